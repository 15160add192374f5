"""A square PETSc matrix distributed by rows, and its products with blocks of vectors."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Entries, Floats, aligned_empty
from grfmpi.linalg.assembly import assembled
from grfmpi.linalg.interleaved import WIDTHS, interleaved, unviewed
from grfmpi.parallel.errors import together
from grfmpi.parallel.exchange import traffic
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.memory import require_index_range
from grfmpi.parallel.stack import PETSc


class SparseMatrix:
    """An MPIAIJ matrix, allocated exactly, whose rows and columns are in the order of `layout`.

    Attributes:
        petsc: the matrix.
        local_nnz: the nonzeros in this rank's rows.
    """

    def __init__(self, layout: Layout, rows: sparse.csr_matrix, own: sparse.csr_matrix | None = None) -> None:
        """`rows` has shape (local_size, size), with positions for columns. Collective.

        The square block of this rank's own columns is taken from `own`, if that is given.
        """
        rows.sum_duplicates()
        start, stop = layout.start, layout.start + layout.local_size
        if own is None:
            own = rows if layout.comm.size == 1 else rows[:, start:stop]
        abroad = np.flatnonzero((rows.indices < start) | (rows.indices >= stop))
        self.layout, self.local_nnz, ghosts = layout, int(own.nnz + len(abroad)), np.unique(rows.indices[abroad])
        self._received = len(np.unique(np.searchsorted(layout.starts, ghosts, side="right"))), 8 * len(ghosts)
        with together(layout.comm):
            require_index_range(self.local_nnz, "nonzeros on one rank")
        # PETSc takes over these arrays: the block of this rank's own columns, and that of all others.
        other = np.searchsorted(abroad, rows.indptr), rows.indices[abroad], rows.data[abroad]
        blocks = (own.indptr, own.indices, own.data), other
        parts = [(np.asarray(i, PETSc.IntType), np.asarray(j, PETSc.IntType), v) for i, j, v in blocks]
        sizes, arrays = (layout.local_size, layout.size), parts[0] if layout.comm.size == 1 else parts
        with unviewed():
            self.petsc = PETSc.Mat().createAIJWithArrays((sizes, sizes), arrays, comm=layout.comm)
        self._by_width: dict[int, PETSc.Mat | None] = {1: self.petsc}

    @classmethod
    def from_entries(cls, layout: Layout, entries: Entries, *, mirror: bool = False) -> "SparseMatrix":
        """Assemble entries that any rank may hold; repeated ones add up. Collective.

        With `mirror`, each entry off the diagonal also stands for its transpose.
        """
        own, other = assembled(layout, entries, mirror)
        return cls(layout, other, own)

    def show(self, name: str) -> None:
        """Name the matrix, and let PETSc's -mat_view have it. Collective."""
        self.petsc.setName(name)
        self.petsc.viewFromOptions("-mat_view")

    def times(self, block: Floats) -> Floats:
        """The product with a block. Collective."""
        return self._product(PETSc.Mat.mult, block)

    def transpose_times(self, block: Floats) -> Floats:
        """The transpose's product with a block. Collective."""
        return self._product(PETSc.Mat.multTranspose, block)

    def _product(self, multiply: Callable[..., None], block: Floats) -> Floats:
        layout, count = self.layout, block.shape[1]
        width = next((width for width in WIDTHS if width <= count and self._for(width) is not None), 1)
        result = aligned_empty(block.shape)
        if width < count:
            for part in (slice(first, first + width) for first in range(0, count, width)):
                result[:, part] = self._product(multiply, block[:, part])
        elif count:
            sizes, arrays = (
                (layout.local_size * width, layout.size * width),
                (np.require(block, float, ["C", "W"]), result),
            )
            vectors = [PETSc.Vec().createWithArray(array.reshape(-1), sizes, width, layout.comm) for array in arrays]
            multiply(self._for(width), *vectors)
            for vector in vectors:
                vector.destroy()
            traffic.add(self._received[0], self._received[1] * width)
        return result

    def _for(self, width: int) -> PETSc.Mat | None:
        if width not in self._by_width:
            self._by_width[width] = interleaved(self.petsc, width)
        return self._by_width[width]

    def diagonal(self) -> Floats:
        """The diagonal entries of this rank's rows. Collective."""
        return np.array(self.petsc.getDiagonal().array_r)

    def entries(self, *, lower: bool = False) -> Entries:
        """This rank's entries; with `lower`, those whose column's index does not exceed the row's."""
        pointers, positions, values = self.petsc.getValuesCSR()
        rows, columns = (
            np.repeat(self.layout.owned.astype(PETSc.IntType), np.diff(pointers)),
            self.layout.index_at[positions],
        )
        kept = columns <= rows if lower else slice(None)
        return rows[kept], columns[kept], values[kept]
