"""The signals with which a batch system asks a run to end. Nothing here needs MPI.

SIGUSR1 and SIGUSR2 warn of the time limit; srun and Open MPI's mpiexec pass them on to the ranks. SIGTERM comes
from scancel and at the limit itself, shortly before SIGKILL.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

STOPPED = 75  # EX_TEMPFAIL of sysexits.h: try again later
WARNINGS = (signal.SIGUSR1, signal.SIGUSR2)


class Listener:
    """What this rank has heard.

    Attributes:
        heard: the number of the latest signal, or 0.
        patient: there is work to save, so SIGTERM too is only noted. Otherwise it acts like Ctrl-C.
    """

    def __init__(self) -> None:
        self.heard, self.patient = 0, False

    def hear(self, number: int, _: Any) -> None:
        self.heard = number
        if number == signal.SIGTERM and not self.patient:
            raise KeyboardInterrupt


listener = Listener()


@contextmanager
def listening(*numbers: int) -> Iterator[None]:
    """In the block these signals go to `listener`, and do not end the process."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {number: signal.signal(number, listener.hear) for number in numbers}
    for number in set(numbers) & set(WARNINGS):
        signal.siginterrupt(number, False)  # MPI and HDF5 may not expect a system call to be cut short
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)
