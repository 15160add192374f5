"""The running sums: all that an estimate keeps of its samples."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Floats, Indices, lazy_zeros, offsets
from grfmpi.base.checks import InputError
from grfmpi.base.compiled import compiled
from grfmpi.inference.mlmc.bases import View
from grfmpi.inference.mlmc.counts import reaching
from grfmpi.inference.mlmc.stream import Round, dealt_out
from grfmpi.methods.lifted.stencils import renumber
from grfmpi.parallel.errors import together
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.memory import require_memory
from grfmpi.parallel.monitor import Advance

_BYTES_PER_ENTRY = 100  # of the pattern, in the matrices that are made from the sums


class Sums:
    """Sums over all samples that reach each of this rank's rows.

    The whole state is `done`, `products`, `totals` and `squares`. After a given number of batches, a
    row's part of it is the same on any number of ranks.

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

    def __init__(self, layout: Layout, pattern: sparse.csr_matrix, views: list[View], pairs: bool) -> None:
        """Each row of `pattern` rises to its diagonal. Collective."""
        self.layout, self.pattern, self._views, self._pairs = layout, pattern, views, pairs
        self.pointers, self.sizes = pattern.indptr.astype(np.int64), np.array([view.outputs.size for view in views])
        lengths = np.diff(self.pointers)
        self.starts = offsets(lengths * (lengths + 1) // 2 if pairs else lengths)
        bytes_per_rank = 8.0 * self.starts[-1] + _BYTES_PER_ENTRY * pattern.nnz
        require_memory(layout.comm, bytes_per_rank, f"Estimating on {layout.size:,} points", "Use more machines.")
        slot_of = lazy_zeros(layout.size)
        self.needed = np.sort(renumber(pattern.indices, slot_of)[0])
        slot_of[self.needed] = np.arange(len(self.needed))
        self.slots, self.own_slots = slot_of[pattern.indices], slot_of[layout.owned]
        self.resolution_of = np.searchsorted(self.sizes, layout.owned, side="right")
        self._halos = [view.outputs.halo(self.needed[self.needed < view.outputs.size]) for view in views]

        self.done = [0] * len(views)
        self.products = np.zeros(self.starts[-1])
        self.totals, self.squares = np.zeros((2, layout.local_size, len(views)))

    def add(self, resolution: int, rounds: Iterable[Round], advance: Advance) -> None:
        """Take in the next samples of one resolution. Collective."""
        view, rows = self._views[resolution], int(np.count_nonzero(self.resolution_of <= resolution))
        origin = view.origin[view.columns[view.inputs.start :][: view.inputs.local_size], None]
        for batches in rounds:
            for block in dealt_out(batches, view.inputs, view.columns):
                block -= origin
                values = self._halos[resolution].fetch(view.transform(block))
                _add_products(self.pointers[: rows + 1], self.slots, values, self._pairs, self.starts, self.products)
                own = values[self.own_slots[:rows]]
                self.totals[:rows, resolution] += own.sum(axis=1)
                self.squares[:rows, resolution] += np.einsum("ij,ij->i", own, own)
                self.done[resolution] += block.shape[1]
                advance(block.shape[1] * view.inputs.size)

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


@compiled
def _add_products(
    pointers: Indices, slots: Indices, values: Floats, pairs: bool, starts: Indices, products: Floats
) -> None:
    for row in range(len(pointers) - 1):
        first, last, place = pointers[row], pointers[row + 1] - 1, starts[row]
        for a in range(first if pairs else last, last + 1):
            x, b = values[slots[a]], first
            # Four at a time share the loads of x.
            while b + 3 <= a:
                p, q, r, s = values[slots[b]], values[slots[b + 1]], values[slots[b + 2]], values[slots[b + 3]]
                xp = xq = xr = xs = 0.0
                for k in range(len(x)):
                    xp, xq, xr, xs = xp + x[k] * p[k], xq + x[k] * q[k], xr + x[k] * r[k], xs + x[k] * s[k]
                products[place] += xp
                products[place + 1] += xq
                products[place + 2] += xr
                products[place + 3] += xs
                place, b = place + 4, b + 4
            while b <= a:
                p, xp = values[slots[b]], 0.0
                for k in range(len(x)):
                    xp += x[k] * p[k]
                products[place] += xp
                place, b = place + 1, b + 1
