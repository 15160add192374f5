"""Errors that one rank finds and all ranks raise."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

from grfmpi.base.checks import InputError, holding_warnings, warn
from grfmpi.parallel.replicated import broadcast
from grfmpi.parallel.stack import MPI, Comm, require_company, working_alone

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


def on_first_rank(comm: Comm, work: Callable[[], Result], known: Sequence[object] = ()) -> Result:
    """Run `work` on rank 0 alone, and give all ranks its result and its warnings, or its InputError. Collective.

    The result's arrays are read-only, and a machine holds large ones once. Objects in `known`, which every rank has
    already, are not sent: the result refers to each rank's own.
    """
    outcome = None
    with together(comm):
        if comm.rank == 0:
            with working_alone(), holding_warnings() as held:
                outcome = work(), held
    result, messages = broadcast(comm, outcome, known)
    for message in messages:
        warn(message)
    return result
