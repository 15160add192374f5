"""A square sparse matrix distributed by rows."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import sparse

from grfmpi.parallel.arrays import Floats, Indices, distinct, offsets
from grfmpi.parallel.compiled import compiled
from grfmpi.parallel.errors import together
from grfmpi.parallel.exchange import Halo, send_to
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.memory import require_index_range
from grfmpi.parallel.products import add_product, aligned_zeros
from grfmpi.parallel.stack import PETSc

Entries = tuple[Indices, Indices, Floats]
"""Rows, columns and values. Rows and columns are indices, not positions."""


class SparseMatrix:
    """This rank's rows in MPIAIJ form: the block of its own columns, and the block of all others."""

    def __init__(self, layout: Layout, rows: sparse.csr_matrix, own: sparse.csr_matrix | None = None) -> None:
        """`rows` has shape (local_size, size), with positions for columns. Collective.

        The square block of this rank's own columns is taken from `own`, if that is given.
        """
        rows.sum_duplicates()
        start, stop = layout.start, layout.start + layout.local_size
        if own is None:
            own = rows if layout.comm.size == 1 else rows[:, start:stop]
        self.layout, self._own = layout, own
        self._ghosts = distinct(rows.indices, layout.size)
        self._ghosts = self._ghosts[(self._ghosts < start) | (self._ghosts >= stop)]
        self._other = rows[:, self._ghosts] if len(self._ghosts) else sparse.csr_matrix((layout.local_size, 0))
        self.local_nnz = int(self._own.nnz + self._other.nnz)
        with together(layout.comm):
            require_index_range(self.local_nnz, "entries on one rank")
        self._halo = Halo(layout.comm, layout.local_size, self._ghosts)

    @classmethod
    def from_entries(cls, layout: Layout, entries: Entries, *, mirror: bool = False) -> "SparseMatrix":
        """Assemble entries that any rank may hold; repeated ones add up. Collective.

        With `mirror`, each entry off the diagonal also stands for its transpose.
        """
        start, count = layout.start, layout.local_size
        rows, columns, values = to_row_owners(layout, entries)
        places = layout.position_of[rows] - start, layout.position_of[columns] - start
        outside = np.flatnonzero((places[1] < 0) | (places[1] >= count))
        others = rows[outside], columns[outside], values[outside]
        del rows, columns
        own = _square_block(*places, values, count, mirror)
        if mirror:
            others = joined([others, to_row_owners(layout, (others[1], others[0], others[2]))])
        places = layout.position_of[others[0]] - start, layout.position_of[others[1]]
        return cls(layout, sparse.csr_matrix((others[2], places), (count, layout.size)), own)

    @cached_property
    def petsc(self) -> PETSc.Mat:
        """The PETSc matrix, which shares the large arrays, so it is allocated exactly. Collective at first."""
        own = (self._own.indptr, self._own.indices, self._own.data)
        # PETSc renumbers the other block's columns in place, so it gets its own copy.
        other = (self._other.indptr.copy(), self._ghosts[self._other.indices], self._other.data.copy())
        parts = [(np.asarray(i, PETSc.IntType), np.asarray(j, PETSc.IntType), v) for i, j, v in (own, other)]
        sizes = (self.layout.local_size, self.layout.size)
        arrays = parts[0] if self.layout.comm.size == 1 else parts
        return PETSc.Mat().createAIJWithArrays((sizes, sizes), arrays, comm=self.layout.comm)

    def times(self, block: Floats) -> Floats:
        """The product with a block. Collective."""
        result = aligned_zeros(*block.shape)
        self.add_times(np.ascontiguousarray(block, np.float64), result)
        return result

    def add_times(self, block: Floats, result: Floats) -> None:
        """result += self @ block, for C-ordered blocks. Collective."""
        copies = self._halo.fetch(block)
        add_product(self._own.indptr, self._own.indices, self._own.data, block, result)
        if len(copies):
            add_product(self._other.indptr, self._other.indices, self._other.data, copies, result)

    def transpose_times(self, block: Floats) -> Floats:
        """The transpose's product with a block. Collective."""
        result: Floats = np.ascontiguousarray(self._own.T @ block)
        self._halo.add_to_owners(self._other.T @ block, result)
        return result

    def diagonal(self) -> Floats:
        """The diagonal entries of this rank's rows."""
        return np.asarray(self._own.diagonal() if self.layout.local_size else np.empty(0))

    def entries(self, *, lower: bool = False) -> Entries:
        """This rank's entries; with `lower`, those whose column's index does not exceed the row's."""
        layout, index = self.layout, self.layout.owned.astype(PETSc.IntType)
        parts = []
        for part, column_index in ((self._own, index), (self._other, layout.index_at[self._ghosts])):
            rows, columns = np.repeat(index, np.diff(part.indptr)), column_index[part.indices]
            kept = columns <= rows if lower else slice(None)
            parts.append((rows[kept], columns[kept], part.data[kept]))
        return joined(parts)


def _square_block(rows: Indices, columns: Indices, values: Floats, size: int, mirror: bool) -> sparse.csr_matrix:
    """The entries whose column lies from 0 to `size`, in exactly allocated CSR form."""
    lengths = np.zeros(size, np.int64)
    _count_entries(rows, columns, mirror, lengths)
    pointers: Indices = offsets(lengths).astype(np.int32 if lengths.sum() < 2**31 else np.int64)
    data, indices = np.empty(pointers[-1]), np.empty(pointers[-1], pointers.dtype)
    _place_entries(rows, columns, np.ascontiguousarray(values, np.float64), mirror, data, indices, pointers)
    block = sparse.csr_matrix((data, indices, pointers), (size, size))
    block.sum_duplicates()
    return block


@compiled
def _count_entries(rows: Indices, columns: Indices, mirror: bool, lengths: Indices) -> None:
    for entry in range(len(rows)):
        if 0 <= columns[entry] < len(lengths):
            lengths[rows[entry]] += 1
            lengths[columns[entry]] += mirror and rows[entry] != columns[entry]


@compiled
def _place_entries(
    rows: Indices, columns: Indices, values: Floats, mirror: bool, data: Floats, indices: Indices, pointers: Indices
) -> None:
    """The mirror images follow row by row, so a lower triangle with sorted rows gives sorted rows."""
    ends = pointers[:-1].copy()
    for entry in range(len(rows)):
        if 0 <= columns[entry] < len(ends):
            row = rows[entry]
            indices[ends[row]], data[ends[row]] = columns[entry], values[entry]
            ends[row] += 1
    given_ends = ends.copy()
    for row in range(len(ends) if mirror else 0):
        for entry in range(pointers[row], given_ends[row]):
            column = indices[entry]
            if column != row:
                indices[ends[column]], data[ends[column]] = row, data[entry]
                ends[column] += 1


def joined(parts: Iterable[Entries]) -> Entries:
    """One list of entries from several."""
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return rows, columns, values


def to_row_owners(layout: Layout, entries: Entries) -> Entries:
    """Send each entry to the owner of its row, and return those that this rank then has. Collective."""
    if layout.comm.size == 1:
        return entries
    owners = layout.owner_of[entries[0]]
    stays = owners == layout.comm.rank
    leaving = np.flatnonzero(~stays)
    arrived = send_to(layout.comm, owners[leaving], *(part[leaving] for part in entries))
    rows, columns, values = (np.concatenate([part[stays], new]) for part, new in zip(entries, arrived, strict=True))
    return rows, columns, values
