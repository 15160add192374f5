"""The one place that imports MPI, PETSc and SLEPc, and so starts them."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import TracebackType
from typing import TypeAlias, cast

import numpy as np

from grfmpi.base.checks import InputError, MissingStackError
from grfmpi.parallel.debian import find_packaged_stack

find_packaged_stack()
try:
    from mpi4py import MPI
    from petsc4py import PETSc
    from slepc4py import SLEPc
except ImportError as error:
    raise MissingStackError(str(error)) from None

if np.dtype(PETSc.ScalarType) != np.float64:
    raise MissingStackError(f"this PETSc holds {np.dtype(PETSc.ScalarType)}, not real doubles")

__all__ = ["MPI", "PETSc", "SLEPc"]  # passed on from their packages

Comm: TypeAlias = MPI.Intracomm
_HAS_PETSC_COPY = MPI.Comm.Create_keyval()
_MACHINE = MPI.Comm.Create_keyval(delete_fn=lambda _, __, machine: machine.Free())
_petsc_copies: list[PETSc.Comm] = []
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
    return 1 if _is_alone.get() else _WORLD_RANKS_HERE


def require_company(comm: Comm) -> None:
    """Refuse collective work that the other ranks would never join."""
    if _is_alone.get() and comm.size > 1:
        raise InputError(
            "Each rank calls this function on its own, so it can use only objects made with comm=MPI.COMM_SELF."
        )


def communicator(comm: object) -> Comm:
    """The mpi4py communicator for a user's `comm`: None, or one of mpi4py's or PETSc's. Collective."""
    if comm is None:
        comm = MPI.COMM_SELF if _is_alone.get() else MPI.COMM_WORLD
    if isinstance(comm, PETSc.Comm):
        comm = comm.tompi4py()
    if not isinstance(comm, MPI.Intracomm):
        raise InputError(f"comm must be an MPI communicator, not {type(comm).__name__}.")
    require_company(comm)
    _keep_petsc_copy(comm)
    PETSc.garbage_cleanup(comm)  # on several ranks, PETSc frees its unused objects only when told to
    return comm


def same_machine(comm: Comm) -> Comm:
    """The ranks of `comm` that share this rank's memory. It is freed with `comm`. Collective at first."""
    if comm.size == 1:
        return comm
    if comm.Get_attr(_MACHINE) is None:
        comm.Set_attr(_MACHINE, Comm(comm.Split_type(MPI.COMM_TYPE_SHARED, comm.rank)))
    return cast(Comm, comm.Get_attr(_MACHINE))


def _keep_petsc_copy(comm: Comm) -> None:
    """PETSc frees its copy of a communicator with the last object on it, and makes a new one collectively.

    Ranks whose garbage collectors disagreed about that moment would hang, so one reference stays.
    """
    if comm.Get_attr(_HAS_PETSC_COPY) is None:
        _petsc_copies.append(PETSc.Comm(comm).duplicate())
        comm.Set_attr(_HAS_PETSC_COPY, True)


def _abort_on_uncaught_exceptions() -> None:
    """An exception that ends one rank would leave the others waiting for ever."""
    show = sys.excepthook

    def abort(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        show(kind, error, trace)
        sys.stderr.flush()
        MPI.COMM_WORLD.Abort(2 if isinstance(error, InputError) else 1)

    sys.excepthook = abort


_keep_petsc_copy(MPI.COMM_WORLD)
_WORLD_RANKS_HERE = same_machine(MPI.COMM_WORLD).size
if MPI.COMM_WORLD.size > 1:
    _abort_on_uncaught_exceptions()
