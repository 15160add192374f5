"""A square sparse matrix distributed by rows."""

from functools import cached_property

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Entries, Floats
from grfmpi.linalg.assembly import assembled, joined
from grfmpi.linalg.products import add_product, aligned_zeros
from grfmpi.parallel.errors import together
from grfmpi.parallel.exchange import Halo
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.memory import require_index_range
from grfmpi.parallel.stack import PETSc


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
        abroad = np.flatnonzero((rows.indices < start) | (rows.indices >= stop))
        self._ghosts, columns = np.unique(rows.indices[abroad], return_inverse=True)
        other = rows.data[abroad], columns, np.searchsorted(abroad, rows.indptr)
        self._other = sparse.csr_matrix(other, (layout.local_size, len(self._ghosts)))
        self.local_nnz = int(self._own.nnz + self._other.nnz)
        with together(layout.comm):
            require_index_range(self.local_nnz, "entries on one rank")
        self._halo = Halo(layout.comm, layout.local_size, self._ghosts)

    @classmethod
    def from_entries(cls, layout: Layout, entries: Entries, *, mirror: bool = False) -> "SparseMatrix":
        """Assemble entries that any rank may hold; repeated ones add up. Collective.

        With `mirror`, each entry off the diagonal also stands for its transpose.
        """
        own, other = assembled(layout, entries, mirror)
        return cls(layout, other, own)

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
