"""Ordering points from coarse to fine.

Each level is a set of points at least r from all earlier ones and from each other, and r shrinks by
2^¼ a level. Patches of the tree, which do not depend on the ranks, propose points on their own; only
proposals near another patch are settled by all ranks together.
"""

import numpy as np

from grfmpi.parallel.arrays import Indices
from grfmpi.parallel.exchange import concatenate_over_ranks, share_of
from grfmpi.parallel.stack import MPI, Comm
from grfmpi.wavelets import search
from grfmpi.wavelets.tree import Tree, build_tree

ROOT_SIZE = 64
_PATCH_LEAVES = 512
_SHRINK = 2**0.5  # of the squared radius
_COINCIDENT = 1e-14  # relative to the largest coordinate
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class _Gaps:
    """The squared distance from each of this rank's places to the nearest point chosen so far."""

    def __init__(self, tree: Tree, comm: Comm) -> None:
        self._tree, self._comm = tree, comm
        self._first_patch = max(1, len(tree.spans) // 2 // _PATCH_LEAVES)
        self._patches = np.arange(self._first_patch, 2 * self._first_patch)[share_of(comm, self._first_patch)]
        edges = tree.spans[self._patches].ravel()
        self.own = slice(edges[0], edges[-1]) if len(edges) else slice(0, 0)
        self._gaps, self.nearest = np.zeros(len(tree.points)), np.zeros(len(tree.points), np.int64)
        self._gaps[self.own] = np.inf
        self._widest = search.over_nodes(np.maximum, tree.spans, self._gaps)
        self._free = np.zeros(len(tree.points), np.int8)

    def largest(self, eligible: np.ndarray) -> float:
        return float(self._comm.allreduce(self._gaps[self.own].max(initial=0.0, where=eligible), MPI.MAX))

    def choose(self, eligible: np.ndarray, apart: float) -> Indices:
        """Add eligible places that are `apart` from the chosen ones and from each other."""
        points, _, spans, boxes = self._tree
        self._free[self.own] = (self._gaps[self.own] >= apart) & eligible
        proposed = search.spread_out(points, spans, boxes, self._patches, self._free, apart)
        at_border = search.near_other_node(points, spans, boxes, self._first_patch, proposed, apart) > 0
        safe, contested = (concatenate_over_ranks(self._comm, proposed[part]) for part in (~at_border, at_border))
        if len(contested):
            rivals = build_tree(points[contested], MPI.COMM_SELF)
            root, free = np.array([1]), np.ones(len(contested), np.int8)
            winners = search.spread_out(rivals.points, rivals.spans, rivals.boxes, root, free, apart)
            safe = np.concatenate([safe, contested[rivals.given[winners]]])
        search.close_gaps(points, spans, boxes, safe, self._widest, self._gaps, self.nearest)
        return safe


def coincident_square(tree: Tree) -> float:
    """The squared distance up to which two points count as one: they differ by rounding alone."""
    return float(_COINCIDENT * np.abs(tree.boxes[1]).max()) ** 2


def order_by_levels(tree: Tree, resolutions: Indices | None, comm: Comm) -> tuple[Indices, Indices, Indices]:
    """The places of the distinct points from coarse to fine, each level's end, and each place's twin. Collective.

    A place's twin is the chosen place that coincides with it, most often itself. All points of
    resolution 0 (given by place) come before those of resolution 1, and so on.
    """
    gaps, levels, count = _Gaps(tree, comm), list[Indices](), 0
    coincident = coincident_square(tree)
    resolutions = np.zeros(len(tree.points), np.int8) if resolutions is None else resolutions
    for resolution in range(int(resolutions.max()) + 1):
        eligible, apart = resolutions[gaps.own] <= resolution, np.inf
        while (largest := gaps.largest(eligible)) > coincident:
            apart = max(min(apart, largest) / _SHRINK, np.nextafter(coincident, np.inf))
            # The second round fills the holes where a proposal lost.
            chosen = np.sort(np.concatenate([gaps.choose(eligible, apart) for _ in range(2)]))
            chosen = (
                chosen[np.argsort(np.arange(len(chosen)) * _GOLDEN_RATIO % 1)] if 2 * len(chosen) > count else chosen
            )
            while len(chosen):
                in_root = count < ROOT_SIZE and (resolution == 0 or not levels)
                level, chosen = np.split(chosen, [ROOT_SIZE - count if in_root else _next_size(count, len(chosen))])
                count += len(level)
                levels.append(np.sort(np.concatenate([levels.pop(), level]) if in_root and levels else level))
    twins = concatenate_over_ranks(comm, gaps.nearest[gaps.own])
    return np.concatenate(levels), np.cumsum([len(level) for level in levels]), twins


def _next_size(before: int, waiting: int) -> int:
    """A level adds at most half as many points as came before, so that its wavelets stay nearly uncorrelated."""
    most = max(1, before // 2)
    return waiting if waiting <= most else min(most, (waiting + 1) // 2)
