"""The one place that imports MPI, PETSc and SLEPc, and so starts them. Importing it makes no collective call."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import TracebackType
from typing import TypeAlias, cast

import numpy as np

from grfmpi.base.checks import InputError, MissingStackError
from grfmpi.parallel.starting import end_on_all_ranks, start_stack

start_stack()

from mpi4py import MPI  # noqa: E402
from mpi4py.util import pkl5  # noqa: E402
from petsc4py import PETSc  # noqa: E402
from slepc4py import SLEPc  # noqa: E402

if np.dtype(PETSc.ScalarType) != np.float64:
    raise MissingStackError(f"this PETSc holds {np.dtype(PETSc.ScalarType)}, not real doubles")

__all__ = ["MPI", "PETSc", "SLEPc", "pkl5"]  # passed on from their packages

Comm: TypeAlias = MPI.Intracomm
_MACHINE = MPI.Comm.Create_keyval(delete_fn=lambda _, __, machine: machine.Free())
_LOCAL_SIZE_VARIABLES = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_NTASKS_PER_NODE")
_working_comms: list[tuple[Comm, PETSc.Comm]] = []
_is_alone = ContextVar("is_alone", default=False)


@contextmanager
def working_alone() -> Iterator[None]:
    """For work that a rank does on its own: within the block, grfmpi runs on one rank by default."""
    token = _is_alone.set(True)
    try:
        yield
    finally:
        _is_alone.reset(token)


def ranks_doing_this() -> int:
    """How many ranks on this machine may be taken to run code that names no communicator."""
    if _is_alone.get():
        return 1
    if MPI.COMM_WORLD.Get_attr(_MACHINE) is not None:
        return same_machine(MPI.COMM_WORLD).size
    # Asking MPI would be collective, but the launcher may have said.
    counts = [os.environ.get(name, "") for name in _LOCAL_SIZE_VARIABLES]
    return min(next((int(count) for count in counts if count.isdecimal()), 1), MPI.COMM_WORLD.size)


def require_company(comm: Comm) -> None:
    """Refuse collective work that the other ranks would never join."""
    if _is_alone.get() and comm.size > 1:
        raise InputError(
            "Each rank calls this function on its own, so it can use only objects made with comm=MPI.COMM_SELF."
        )


def communicator(comm: object) -> Comm:
    """The communicator to work on, for a user's `comm`: None, or one of mpi4py's or PETSc's. Collective on that."""
    if comm is None:
        comm = MPI.COMM_SELF if _is_alone.get() else MPI.COMM_WORLD
    if isinstance(comm, PETSc.Comm):
        comm = comm.tompi4py()
    if not isinstance(comm, MPI.Intracomm):
        raise InputError(f"comm must be an MPI communicator, not {type(comm).__name__}.")
    if comm == MPI.COMM_NULL:
        raise InputError("comm is MPI.COMM_NULL: it was freed, or this rank is no part of it.")
    require_company(comm)
    comm = _working_comm(comm)
    PETSc.garbage_cleanup(comm)  # on several ranks, PETSc frees its unused objects only when told to
    return comm


def same_machine(comm: Comm) -> Comm:
    """The ranks of `comm` that share this rank's memory. It is freed with `comm`. Collective at first."""
    if comm.size == 1:
        return comm
    if comm.Get_attr(_MACHINE) is None:
        comm.Set_attr(_MACHINE, Comm(comm.Split_type(MPI.COMM_TYPE_SHARED, comm.rank)))
    return cast(Comm, comm.Get_attr(_MACHINE))


def _working_comm(comm: Comm) -> Comm:
    """MPI's own two as they are; for any other, one lasting duplicate per group of ranks.

    PETSc frees its copy of a communicator with the last object on it, and makes a new one collectively. Ranks whose
    garbage collectors disagreed about that moment would hang, so a reference to the copy stays for good. One for each
    of the user's communicators would soon use up MPI's supply.
    """
    predefined = comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    for known, _ in _working_comms:
        both_ours = not predefined and known not in (MPI.COMM_WORLD, MPI.COMM_SELF)
        if known == comm or (both_ours and MPI.Comm.Compare(known, comm) == MPI.CONGRUENT):
            return known
    if comm.size == MPI.COMM_WORLD.size:
        end_on_all_ranks()
    comm = Comm(comm if predefined else comm.Dup())
    _working_comms.append((comm, PETSc.Comm(comm).duplicate()))
    same_machine(comm)
    return comm


def _abort_on_uncaught_exceptions() -> None:
    """An exception that ends one rank would leave the others waiting for ever."""
    show = sys.excepthook

    def abort(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        show(kind, error, trace)
        sys.stderr.flush()
        MPI.COMM_WORLD.Abort(2 if isinstance(error, InputError) else 1)

    sys.excepthook = abort


if MPI.COMM_WORLD.size > 1:
    _abort_on_uncaught_exceptions()
