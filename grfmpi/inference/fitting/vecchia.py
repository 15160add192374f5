"""The block Vecchia approximation: blocks of points, each with the earlier points on which it is conditioned.

The points go from coarse to fine in tiers, each with about four times the points of the one before. A
compact block of a tier shares one set of neighbours, so the work is that of a few dense matrices.
"""

from dataclasses import dataclass

import numpy as np

from grfmpi.base.arrays import Floats, Indices, inverse_permutation, read_only
from grfmpi.ordering import search
from grfmpi.ordering.levels import order_by_levels
from grfmpi.ordering.tree import build_tree, lowest_in_nodes
from grfmpi.parallel.errors import on_first_rank
from grfmpi.parallel.replicated import replicate
from grfmpi.parallel.stack import Comm

LARGEST_BLOCK = 4000
"""Up to this many points may form one block, whose likelihood is exact."""

_BLOCK, _NEAREST, _NEAREST_PER_TIER = 96, 16, 8  # at width 1
_GROWTH = 4


@dataclass(frozen=True)
class Block:
    """`rows` holds the neighbours and then the block's `own` points. In a sample it stands for `weight` blocks."""

    rows: Indices
    own: int
    weight: float = 1.0


class VecchiaOrder:
    """The order of a set of points; the same on any number of ranks."""

    def __init__(self, positions: Floats, comm: Comm) -> None:
        """Near `positions` must mean strongly correlated. Collective."""
        self.comm, self.size, self._tree = comm, len(positions), build_tree(positions, comm)
        levels = order_by_levels(self._tree, None, comm)
        self._ends = np.append(levels.ends[:-1], self.size)
        self._row_at = replicate(comm, np.minimum(levels.rows, self.size - 1))  # twins up to rounding come last

    def is_exact(self, width: int) -> bool:
        """Whether all points form one block. That is then cheaper than blocks that overlap."""
        return self.size <= min(3 * _BLOCK * width, LARGEST_BLOCK)

    def spacings(self) -> Floats:
        """The distance to the nearest other point, for some points from all over. Collective."""
        points, _, spans, boxes = self._tree
        probes = points[:: 1 + self.size // 1000].copy()

        def nearest() -> Indices:
            ranks = read_only(np.arange(self.size))
            lowest = read_only(lowest_in_nodes(spans, ranks))
            return search.nearest_coarser(points, spans, boxes, ranks, lowest, probes, self.size, min(2, self.size))

        return np.asarray(np.linalg.norm(points[on_first_rank(self.comm, nearest)[:, 0]] - probes, axis=1))

    def blocks(self, width: int, most_per_tier: int | None = None) -> list[Block]:
        """This rank's blocks. Their size and their neighbours grow with `width`. Collective.

        With `most_per_tier` they are a weighted sample, which still sees all scales.
        """
        if self.is_exact(width):
            return [Block(self._tree.given, self.size)][self.comm.rank :]
        ends = self._tier_ends(_BLOCK * width)
        places, ranks, lowest = on_first_rank(self.comm, lambda: self._order_by_tiers(ends))
        spans = [(0, ends[0], 1.0)]
        for start, end in zip(ends[:-1], ends[1:], strict=True):
            cuts = start + search.cut_into_blocks(self._tree.spans, places[start:end], _BLOCK * width)
            count = min(len(cuts) - 1, most_per_tier or len(cuts))
            kept = (2 * np.arange(count) + 1) * (len(cuts) - 1) // (2 * count)
            spans += [(cuts[i], cuts[i + 1], (end - start) / np.diff(cuts)[kept].sum()) for i in kept]
        blocks = []
        for first, end, weight in spans[self.comm.rank :: self.comm.size]:
            near = self._neighbours(places[first:end], first, ends, ranks, lowest, width)
            blocks.append(Block(self._tree.given[np.append(places[near], places[first:end])], end - first, weight))
        return blocks

    def _order_by_tiers(self, ends: list[int]) -> tuple[Indices, Indices, Indices]:
        """The places tier by tier, each one's rank in that order, and the lowest rank in each node."""
        places = np.argsort(np.searchsorted(ends, self._row_at, side="right"), kind="stable")
        ranks = inverse_permutation(places)
        return places, ranks, lowest_in_nodes(self._tree.spans, ranks)

    def _tier_ends(self, block_size: int) -> list[int]:
        ends = [self.size]
        while ends[0] > 3 * block_size:
            ends.insert(0, int(self._ends[np.abs(self._ends - ends[0] / _GROWTH).argmin()]))
        return ends

    def _neighbours(
        self, own: Indices, first: int, ends: list[int], ranks: Indices, lowest: Indices, width: int
    ) -> Indices:
        """The ranks of the nearest points before `first`, and of the nearest in each coarser tier."""
        points, _, spans, boxes = self._tree
        # Wide neighbourhoods overlap so much that a few of the block's points span them all.
        asked = [(own[::width], first, _NEAREST * width)]
        asked += [(own[4 * width :: 16 * width], end, _NEAREST_PER_TIER * width) for end in ends if end <= first]
        found = [
            search.nearest_coarser(points, spans, boxes, ranks, lowest, points[queries], int(bound), min(count, bound))
            for queries, bound, count in asked
        ]
        return np.unique(np.concatenate([part.ravel() for part in found]))
