"""Between the users' arrays and PETSc vectors, and blocks in a covariance's own layouts. All collective."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from grfmpi.base.arrays import Floats, Indices, offsets
from grfmpi.base.checks import InputError, finite_array
from grfmpi.covariance.draws import block_width
from grfmpi.linalg.shell import BlockMap
from grfmpi.parallel.errors import together
from grfmpi.parallel.exchange import Halo
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.stack import MPI, PETSc


class UserRows:
    """The rows as a user holds them: those of `inner`, or with a `split`, so many consecutive ones on each rank."""

    def __init__(self, inner: Layout, split: Sequence[int] | None = None) -> None:
        """Not collective."""
        self.inner, self.split = inner, None if split is None else tuple(split)

    @property
    def owned(self) -> Indices:
        """The index of each of this rank's rows. Not collective."""
        if self.split is None:
            return self.inner.owned.copy()
        comm = self.inner.comm
        if len(self.split) != comm.size:
            raise InputError(
                f"The domain's points came from {len(self.split)} ranks, but this covariance lives on {comm.size}. "
                "Give grfmpi.points the same comm."
            )
        return np.arange(*offsets(self.split)[comm.rank : comm.rank + 2])

    @cached_property
    def layout(self) -> Layout:
        return self.inner if self.split is None else Layout(self.inner.comm, self.owned)

    @cached_property
    def _halo(self) -> Halo:
        return self.inner.halo(self.owned)

    def outward(self, block: Floats) -> Floats:
        """The user's rows of a block in `inner`."""
        return block if self.split is None else self._halo.fetch(block)

    def inward(self, block: Floats) -> Floats:
        """The inverse of `outward`."""
        if self.split is None:
            return block
        result = np.zeros((self.inner.local_size, block.shape[1]))
        self._halo.add_to_owners(block, result)
        return result

    def around(self, function: BlockMap) -> BlockMap:
        """A map between blocks in `inner`, as one between blocks of these rows."""
        return lambda block: self.outward(function(self.inward(block)))

    def reordered(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """A matrix whose rows and columns are those of `inner`, with these instead."""
        if self.split is None:
            return matrix
        positions = PETSc.IS().createGeneral(self.inner.position_of[self.owned], comm=self.inner.comm)
        return matrix.createSubMatrix(positions, positions)


def split_of(name: str, vector: PETSc.Vec, layout: Layout) -> tuple[int, ...]:
    """How many rows of `vector` each rank has, if it has the size of `layout` and lives on its ranks."""
    with together(layout.comm):
        if not isinstance(vector, PETSc.Vec) or not vector:
            raise InputError(f"{name} must be a PETSc.Vec that has been created, not this {type(vector).__name__}.")
        if MPI.Comm.Compare(vector.comm.tompi4py(), layout.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError(f"{name} lives on other ranks than the covariance. Create it with the same comm.")
        if vector.getSize() != layout.size:
            raise InputError(f"{name} must have {layout.size} rows in all, not {vector.getSize()}.")
    return tuple(layout.comm.allgather(vector.getLocalSize()))


def default_split(layout: Layout) -> tuple[int, ...]:
    """PETSc's own, for a vector of that size. Not collective."""
    each, extra = divmod(layout.size, layout.comm.size)
    return tuple(each + (rank < extra) for rank in range(layout.comm.size))


def on_vector(
    function: BlockMap, name: str, vector: PETSc.Vec, source: UserRows, target: UserRows, out: Any
) -> PETSc.Vec:
    """`function` of a vector that holds the rows `source`, in `out` or a new vector that holds the rows `target`."""
    for label, given, rows in [(name, vector, source), *([("out", out, target)] if out is not None else [])]:
        with together(rows.inner.comm):
            if isinstance(given, PETSc.Vec) and given and given.getLocalSize() != (size := len(rows.owned)):
                raise InputError(
                    f"{label} has {given.getLocalSize()} rows on rank {rows.inner.comm.rank}, but cov.owned has {size}."
                )
        split_of(label, given, rows.inner)
    with together(source.inner.comm):
        block = finite_array(name, vector.array_r.copy())[:, None]
    result = target.outward(function(source.inward(block)))
    if out is None:
        out = PETSc.Vec().createMPI((len(result), target.inner.size), comm=target.inner.comm)
    out.array[:] = result[:, 0]
    return out


def on_array(function: BlockMap, name: str, array: Any, source: Layout, target: Layout, out: Any) -> Floats:
    """`function` of an array of shape (size,) or (size, k) that all ranks pass; all get the result."""
    with together(source.comm):
        if out is not None:
            raise InputError(f"out serves only when {name} is a PETSc.Vec.")
        replicated = finite_array(name, array)
        if replicated.ndim not in (1, 2) or len(replicated) != source.size:
            raise InputError(f"{name} must have shape ({source.size},) or ({source.size}, k), not {replicated.shape}.")
    columns = replicated.reshape(source.size, -1)
    result, width = np.empty((target.size, columns.shape[1])), block_width(target)
    for first in range(0, columns.shape[1], width):
        part = slice(first, first + width)
        result[:, part] = target.gather(function(np.ascontiguousarray(columns[source.owned, part])))
    return result.reshape(target.size, *replicated.shape[1:])
