"""Starting MPI and PETSc. Importing this module starts neither."""

import atexit
import ctypes
import signal
import sys
import threading
from collections.abc import Sequence
from typing import Any

from grfmpi.base.checks import MissingStackError
from grfmpi.parallel.debian import find_packaged_stack

_ends_together = False


def start_stack(petsc_words: Sequence[str] | None = None) -> None:
    """Start what the program has not yet started.

    With `petsc_words`, PETSc's options, all ranks must call it. Without, any of them may, once MPI is running.
    """
    find_packaged_stack()
    try:
        import mpi4py

        # The default, "multiple", makes Open MPI pass over UCX unless that was built for threads.
        vars(mpi4py.rc).setdefault("thread_level", "serialized")
        import petsc4py
        from mpi4py import MPI  # whoever starts MPI ends it, and that must be after PETSc's end

        if "petsc4py.PETSc" not in sys.modules:
            if petsc_words is None and MPI.COMM_WORLD.size > 1:
                _start_petsc_alone(MPI)
            else:
                petsc4py.init(None if petsc_words is None else ["grfmpi", *petsc_words])
            if threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # as Python had it; PETSc takes a closed pipe for a crash
        from slepc4py import SLEPc  # noqa: F401
    except ImportError as error:
        raise MissingStackError(str(error)) from None


def _start_petsc_alone(mpi: Any) -> None:
    """PETSc's start and end are collective on PETSC_COMM_WORLD, but some ranks may never use grfmpi.

    So that variable is MPI_COMM_SELF for those two moments. In between it is MPI_COMM_WORLD, as a program that goes on
    to use PETSc itself expects.
    """
    import petsc4py.lib

    try:
        world = ctypes.c_char.in_dll(ctypes.CDLL(petsc4py.lib.ImportPETSc().__file__), "PETSC_COMM_WORLD")
    except (OSError, ValueError):  # a build that hides its symbols can only start on all ranks
        petsc4py.init()
        return

    def set_world(comm: Any) -> None:
        ctypes.memmove(ctypes.addressof(world), mpi._addressof(comm), mpi._sizeof(comm))
        petsc4py.init()  # once PETSc runs, this only reads the variable anew

    petsc4py.init(comm=mpi.COMM_SELF)
    from slepc4py import SLEPc  # noqa: F401

    set_world(mpi.COMM_WORLD)
    atexit.register(lambda: set_world(mpi.COMM_WORLD if _ends_together else mpi.COMM_SELF))


def end_on_all_ranks() -> None:
    """Note that all ranks have PETSc, so that it can end on all together, and -log_view gives one table."""
    global _ends_together
    _ends_together = True
