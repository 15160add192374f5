"""A distributed lower triangular matrix whose inverse costs one round of messages."""

from functools import cached_property

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Floats, Indices, lazy_zeros
from grfmpi.linalg.matrix import SparseMatrix
from grfmpi.linalg.products import add_product, aligned_zeros, substitute, substitute_transposed
from grfmpi.linalg.rows import RowCache
from grfmpi.parallel.exchange import Halo
from grfmpi.parallel.layout import Layout


class Triangular:
    """Each rank borrows, once, the coarser rows that its own rest on, and then substitutes alone.

    Those rows lie along the border of its patch. Solving level by level would instead cost a round
    of messages for every level, however tiny. All methods are collective.
    """

    def __init__(self, layout: Layout, rows: sparse.csr_matrix) -> None:
        """`rows` are this rank's, in rising order, with indices for columns and the diagonal entry last."""
        self.layout, self.rows = layout, rows

    @cached_property
    def matrix(self) -> SparseMatrix:
        """The same matrix in MPIAIJ form."""
        rows, layout = self.rows, self.layout
        arrays = rows.data.copy(), layout.position_of[rows.indices], rows.indptr.copy()
        return SparseMatrix(layout, sparse.csr_matrix(arrays, rows.shape))

    @cached_property
    def _closure(self) -> tuple[sparse.csr_matrix, Indices, Halo]:
        """The rows that this rank needs, rising; where its own stand among them; and the halo of the others.

        Their columns number this rank's rows, and then the halo's.
        """
        layout = self.layout
        if layout.comm.size == 1:
            return self.rows, layout.owned, layout.halo(layout.owned[:0])
        cache, newest = RowCache(layout, self.rows), self.rows.indices
        while layout.comm.allreduce(len(newest)):
            newest = cache.borrow(newest)
        held, renumbered = np.concatenate([layout.owned, cache.borrowed_indices]), lazy_zeros(layout.size)
        renumbered[held], rising = np.arange(len(held)), np.argsort(held, kind="stable")
        pointers, columns, values = cache.take(held[rising])
        rows = sparse.csr_matrix((values, renumbered[columns], pointers), (len(held), len(held)))
        return rows, np.flatnonzero(rising < layout.local_size), layout.halo(cache.borrowed_indices)

    def _extended(self, block: Floats, fetch: bool) -> Floats:
        """A copy of `block`, and below it the halo's rows or zeros."""
        halo = self._closure[2]
        extended = aligned_zeros(len(block) + halo.size, block.shape[1])
        extended[: len(block)], extended[len(block) :] = block, halo.fetch(block) if fetch else 0.0
        return extended

    def times(self, block: Floats) -> Floats:
        """The product with a block."""
        (rows, own, _), extended = self._closure, self._extended(block, fetch=True)
        add_product(rows.indptr, rows.indices, rows.data, extended, product := np.zeros(extended.shape))
        return product if len(own) == len(product) else product.take(own, axis=0)

    def log_determinant(self) -> float:
        """That of its absolute value."""
        return float(self.layout.comm.allreduce(float(np.log(np.abs(self.rows.data[self.rows.indptr[1:] - 1])).sum())))

    def solve(self, block: Floats) -> Floats:
        """The inverse times a block."""
        rows, solution = self._closure[0], self._extended(block, fetch=True)
        substitute(rows.indptr, rows.indices, rows.data, solution)
        return solution[: len(block)]

    def solve_transposed(self, block: Floats) -> Floats:
        """The transposed inverse times a block: the sum of what each rank's rows contribute."""
        (rows, _, halo), solution = self._closure, self._extended(block, fetch=False)
        substitute_transposed(rows.indptr, rows.indices, rows.data, solution)
        halo.add_to_owners(solution[len(block) :], solution[: len(block)])
        return solution[: len(block)]
