"""The panels of T for a kernel, with each block's neighbourhood as wide as that block needs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from grfmpi.base.arrays import Floats, Indices, offsets, ranges
from grfmpi.linalg.panels import Panels
from grfmpi.linalg.runs import RunPool
from grfmpi.linalg.staged import BlockTriangular
from grfmpi.methods.lifted.factor import factor_panels, scratch_for
from grfmpi.methods.lifted.row_kernel import RowKernel, not_a_covariance
from grfmpi.ordering.neighbours import BlockNeighbours
from grfmpi.parallel.errors import together
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.monitor import Advance, progress
from grfmpi.parallel.stack import PETSc

_WIDENING = 1.5
_BLOCKS_AT_ONCE = 512
_VALUES_AT_ONCE = 2**16  # of the kernel; they stay in the cache


def block_wavelets(kernel: RowKernel, blocks: Indices, layout: Layout, neighbours: int) -> BlockTriangular:
    """T for so many `neighbours`, with nothing measured: good enough to precondition. Collective.

    The kernel's hierarchy should have a `span`; `blocks` and `layout` are from its `deal_blocks`.
    """
    builder, counts = PanelBuilder(kernel, blocks, 1e-3), np.full(len(blocks), neighbours)
    builder.widen(counts, counts, np.full(len(blocks), np.inf))
    return BlockTriangular(layout, builder.panels(), kernel.hierarchy.ends, kernel.hierarchy.places)


class PanelBuilder:
    """This rank's panels, while they are made and remade. What a block gets does not depend on the ranks.

    Attributes:
        counts: for each block, how many neighbours each member brings.
        signs: for each block, the weight of its far neighbours. The larger it is, the more is missing.
        flops: those spent so far.
    """

    def __init__(self, kernel: RowKernel, blocks: Indices, rounding: float) -> None:
        """Single precision holds a panel where that moves no wavelet by more than `rounding` times its sd."""
        self._kernel, self._blocks, self._rounding, self.flops = kernel, blocks, rounding, 0.0
        self.counts, self.signs = np.zeros(len(blocks), np.int64), np.zeros(len(blocks))
        self._heights, self._widths = blocks[:, 1] - blocks[:, 0], np.zeros(len(blocks), np.int64)
        self._columns, self._singles, self._doubles = (
            RunPool(len(blocks), kind) for kind in (PETSc.IntType, np.float32, np.float64)
        )

    def widen(self, least: Indices, most: Indices, limits: Floats) -> None:
        """Remake the blocks that have fewer than the `least` neighbours, or a sign above their limit. Collective.

        Those widen until their sign is within the limit, or they have the `most`. Earlier `panels` become invalid.
        """
        most = np.minimum(np.maximum(least, most), self._blocks[:, 0])
        least = np.minimum(least, most)
        waiting = np.flatnonzero((self._widths == 0) | (self.counts < np.where(self.signs > limits, most, least)))
        for pool in (self._columns, self._singles, self._doubles):
            pool.drop(waiting)
        # From place to place within each level, the searches find their part of the tree in the cache.
        hierarchy, firsts = self._kernel.hierarchy, self._blocks[waiting, 0]
        waiting = waiting[np.lexsort([hierarchy.places[firsts], np.searchsorted(hierarchy.ends, firsts, "right")])]
        with together(hierarchy.comm), progress("wavelets", int(self._heights[waiting].sum())) as advance:
            while len(waiting):
                wider = np.where(
                    self.signs > limits, np.ceil(np.minimum(_WIDENING * self.counts, 1.2 * self.counts + 16)), 0
                )
                self.counts[waiting] = np.clip(wider, least, most)[waiting]
                limits = np.where(self.counts >= most, np.inf, limits)
                for start in range(0, len(waiting), _BLOCKS_AT_ONCE):
                    self._make(waiting[start : start + _BLOCKS_AT_ONCE], limits, advance)
                waiting = waiting[self.signs[waiting] > limits[waiting]]

    def panels(self) -> Panels:
        """The present ones. They share this builder's memory."""
        is_double = self._doubles.sizes > 0
        columns = self._columns.numbers[ranges(self._columns.starts, self._widths)]
        starts = np.where(is_double, self._doubles.starts, self._singles.starts)
        pools = self._singles.numbers, self._doubles.numbers
        return Panels(self._blocks, offsets(self._widths), columns, is_double, starts, *pools)

    def _make(self, which: Indices, limits: Floats, advance: Advance) -> None:
        kernel = self._kernel
        found = kernel.hierarchy.neighbourhoods(self._blocks[which], self.counts[which], kernel.kernel.kink_at_antipode)
        heights, widths = self._heights[which], np.diff(found.pointers)
        self.flops += float(np.sum(widths**3 / 3 + heights * (widths - heights) ** 2))
        panels, signs, needs_doubles = self._factored(found, heights, limits[which])
        self.signs[which], self._widths[which], kept = signs, widths, signs <= limits[which]
        sizes = heights * widths * kept
        self._columns.add(which[kept], found.rows, found.pointers[:-1][kept], widths[kept])
        for pool, chosen in ((self._singles, kept & ~needs_doubles), (self._doubles, kept & needs_doubles)):
            pool.add(which[chosen], panels, offsets(sizes)[:-1][chosen], sizes[chosen])
        advance(int(heights[kept].sum()))

    def _factored(
        self, found: BlockNeighbours, heights: Indices, limits: Floats
    ) -> tuple[Floats, Floats, NDArray[Any]]:
        """The panels that are within their limits, one after the other; the signs; and which need doubles."""
        kernel, (pointers, rows, near), widths = self._kernel, found, np.diff(found.pointers)
        points, diagonal = kernel.hierarchy.order[rows], kernel.diagonal[rows]
        # With whole vectors for each block, no value depends on its neighbours in the batch, and so on the ranks.
        starts = offsets(-(-widths * (widths + 1) // 128) * 64)
        panels, signs, needs_doubles = np.empty(heights @ widths), np.empty(len(widths)), np.zeros(len(widths), bool)
        cuts = [0, *(1 + np.flatnonzero(np.diff(starts[:-1] // _VALUES_AT_ONCE))).tolist(), len(widths)]
        work, done = scratch_for(int(widths.max())), 0
        for first, end in zip(cuts, cuts[1:], strict=False):
            batch, runs, own_starts = (
                slice(first, end),
                pointers[first : end + 1],
                starts[first : end + 1] - starts[first],
            )
            values = kernel.kernel.triangles(runs, points, own_starts)
            about = heights[batch], near[batch], limits[batch], self._rounding
            results = panels[done:], signs[batch], needs_doubles[batch]
            if (failed := factor_panels(values, own_starts, diagonal, runs, *about, work, *results)) >= 0:
                raise not_a_covariance(points[failed])
            done += (heights[batch] * widths[batch]) @ (signs[batch] <= limits[batch])
        return panels, signs, needs_doubles
