"""The running sums: all that an estimate keeps of its samples."""

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Floats, Indices, lazy_zeros, offsets
from grfmpi.base.checks import InputError
from grfmpi.inference.mlmc.counts import reaching
from grfmpi.inference.mlmc.pairs import GramPairs, PatternPairs
from grfmpi.ordering.numbering import renumber
from grfmpi.parallel.errors import together
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.memory import require_memory

_BYTES_PER_ENTRY = 100  # of the pattern, in the matrices that are made from the sums


class Sums:
    """Sums over all samples that reach each of this rank's rows.

    The whole state is `done`, `products`, `totals` and `squares`. After a given number of batches, a
    row's part of it is the same on any number of ranks, up to rounding.

    Attributes:
        done: how many samples of each resolution have been added.
        products: from starts[row] on, the row's products with its columns in `pattern`; or with `pairs`,
            the lower triangle of all products among those columns.
        totals, squares: (rows, resolutions) sums of the coordinates, and of their squares.
        sizes: how many rows each resolution gives.
        resolution_of: the coarsest resolution that gives each of this rank's rows.
        needed: the rows that this rank's pattern names, rising.
        slots: the pattern's columns as places in `needed`; `own_slots` are those of the rows themselves.
    """

    def __init__(self, layout: Layout, pattern: sparse.csr_matrix, sizes: Indices, pairs: bool) -> None:
        """Each row of `pattern` rises to its diagonal. Collective."""
        self.layout, self.pattern, self._pairs = layout, pattern, pairs
        self.pointers, self.sizes = pattern.indptr.astype(np.int64), sizes
        lengths = np.diff(self.pointers)
        self.starts = offsets(lengths * (lengths + 1) // 2 if pairs else lengths)
        bytes_per_rank = 8.0 * self.starts[-1] + _BYTES_PER_ENTRY * pattern.nnz
        require_memory(layout.comm, bytes_per_rank, f"Estimating on {layout.size:,} points", "Use more machines.")
        slot_of = lazy_zeros(layout.size)
        self.needed = np.sort(renumber(pattern.indices, slot_of)[0])
        slot_of[self.needed] = np.arange(len(self.needed))
        self.slots, self.own_slots = slot_of[pattern.indices], slot_of[layout.owned]
        self.resolution_of = np.searchsorted(self.sizes, layout.owned, side="right")

        self.done = [0] * len(sizes)
        self.products = np.zeros(self.starts[-1])
        self.totals, self.squares = np.zeros((2, layout.local_size, len(sizes)))

    def rows_in(self, resolution: int) -> int:
        """How many of this rank's rows a resolution gives. They are the first."""
        return int(np.count_nonzero(self.resolution_of <= resolution))

    def needed_by(self, resolution: int) -> Indices:
        """Those of `needed` that a resolution gives. They are the first."""
        return self.needed[self.needed < self.sizes[resolution]]

    def pairs_of(self, resolution: int) -> PatternPairs:
        """The pairs of slots whose products those rows need."""
        return (GramPairs if self._pairs else PatternPairs)(self.pointers[: self.rows_in(resolution) + 1], self.slots)

    def add(self, resolution: int, pairs: PatternPairs, products: Floats, moments: Floats) -> None:
        """Take in sums over some samples: of the `pairs`, and of each row's coordinate and its square."""
        pairs.add_to_rows(products, self.starts, self.products)
        self.totals[: len(moments), resolution] += moments[:, 0]
        self.squares[: len(moments), resolution] += moments[:, 1]

    def freedom(self, centred: bool) -> Floats:
        """The degrees of freedom of each resolution's rows: the samples that reach them, less one for a mean."""
        return reaching(self.done) - (0.0 if centred else 1.0)

    def mean_terms(self, centred: bool) -> Floats:
        """(needed, resolutions) totals over √M, whose products take the mean out of `products`. Collective."""
        if centred:
            return np.zeros((len(self.needed), len(self.done)))
        return self.layout.halo(self.needed).fetch(_from_finest(self.totals) / np.sqrt(reaching(self.done)))

    def variances(self, centred: bool) -> Floats:
        """The variance of each of this rank's rows. Collective."""
        with together(self.layout.comm):
            if not np.isfinite(self.squares).all():
                raise InputError("The samples are so large that their squares overflow. Change their unit.")
        squares = self.squares.sum(axis=1)
        if not centred:
            squares -= np.square(self.totals.sum(axis=1)) / reaching(self.done)[self.resolution_of]
        return np.asarray(np.maximum(squares, 0.0) / self.freedom(centred)[self.resolution_of])

    def local_matrix(self, entries: Floats) -> sparse.csr_matrix:
        """The matrix with this pattern, which acts on the rows `needed`."""
        return sparse.csr_matrix((entries, self.slots, self.pointers), (self.layout.local_size, len(self.needed)))


def _from_finest(sums: Floats) -> Floats:
    return np.cumsum(sums[:, ::-1], axis=1)[:, ::-1]
