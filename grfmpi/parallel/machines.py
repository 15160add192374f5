"""What a run had to work with, which a comparison of its time with another's must know."""

import math
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from grfmpi.parallel.stack import Comm, same_machine


def cores_in_use(comm: Comm) -> int:
    """How many of the ranks can run at one time. Fewer than all means that some share a core. Collective."""
    neighbours = same_machine(comm)
    own = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
    cores = min(len(set().union(*neighbours.allgather(own))), neighbours.size, _container_cores())
    return int(comm.allreduce(cores if neighbours.rank == 0 else 0))


def _container_cores() -> float:
    """A container sees all cores of its host, but may be given the time of only a few."""
    with suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        return max(1, quota // period)
    return math.inf


@contextmanager
def timing_compiler(wanted: bool) -> Iterator[list[float]]:
    """A list that after the block holds, if `wanted`, the seconds spent on hot loops that were not yet in the cache."""
    seconds: list[float] = []
    with ExitStack() as stack:
        if wanted:
            from numba.core.event import install_timer

            stack.enter_context(install_timer("numba:compile", seconds.append))
        yield seconds
