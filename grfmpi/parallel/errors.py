"""Errors that one rank finds and all ranks raise."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from grfmpi.parallel.checks import InputError
from grfmpi.parallel.stack import MPI, Comm, pkl5, require_company

Result = TypeVar("Result")


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Raise on all ranks the InputError of the lowest rank that meets one in the block.

    Collective. The block itself must make no collective call, because a rank may leave it early.
    """
    require_company(comm)
    failure = None
    try:
        yield
    except InputError as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(failure, root=first)
        raise failure if failure is not None and comm.rank == first else shared


def on_first_rank(comm: Comm, work: Callable[[], Result]) -> Result:
    """Run `work` on rank 0 alone, and give all ranks its result or its InputError. Collective."""
    result = None
    with together(comm):
        if comm.rank == 0:
            result = work()
    shared: Result = pkl5.Intracomm(comm).bcast(result)  # a plain broadcast stops at 2 GiB
    return shared
