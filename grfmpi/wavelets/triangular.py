"""A distributed lower triangular matrix whose inverse costs one round of messages."""

from functools import cached_property

import numpy as np
from scipy import sparse

from grfmpi.parallel.arrays import Floats, Indices, lazy_zeros
from grfmpi.parallel.exchange import Halo
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.matrix import SparseMatrix
from grfmpi.parallel.products import add_product, substitute, substitute_transposed
from grfmpi.parallel.rows import RowCache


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
        """The rows that this rank needs, numbered among themselves; where its own stand; and their halo."""
        layout = self.layout
        if layout.comm.size == 1:
            return self.rows, layout.owned, layout.halo(layout.owned)
        cache, newest = RowCache(layout, self.rows), self.rows.indices
        while layout.comm.allreduce(len(newest)):
            newest = cache.borrow(newest)
        needed = np.sort(np.concatenate([layout.owned, cache.borrowed_indices]), kind="stable")
        (pointers, columns, values), renumbered = cache.take(needed), lazy_zeros(layout.size)
        renumbered[needed] = np.arange(len(needed))
        rows = sparse.csr_matrix((values, renumbered.take(columns), pointers), (len(needed), len(needed)))
        return rows, renumbered[layout.owned], layout.halo(needed)

    def times(self, block: Floats) -> Floats:
        """The product with a block."""
        rows, own, halo = self._closure
        product = np.zeros((halo.size, block.shape[1]))
        add_product(rows.indptr, rows.indices, rows.data, halo.fetch(block), product)
        return product if len(own) == len(product) else product.take(own, axis=0)

    def solve(self, block: Floats) -> Floats:
        """The inverse times a block."""
        rows, own, halo = self._closure
        solution = halo.fetch(block)
        substitute(rows.indptr, rows.indices, rows.data, solution)
        return solution if len(own) == len(solution) else solution.take(own, axis=0)

    def solve_transposed(self, block: Floats) -> Floats:
        """The transposed inverse times a block: the sum of what each rank's rows contribute."""
        rows, own, halo = self._closure
        contribution, result = np.zeros((halo.size, block.shape[1])), np.zeros(block.shape)
        contribution[own] = block
        substitute_transposed(rows.indptr, rows.indices, rows.data, contribution)
        halo.add_to_owners(contribution, result)
        return result
