"""Ordering points from coarse to fine.

Each level is a set of points at least r from all earlier ones and from each other, and r shrinks by
2^¼ a level. Patches of the tree, which do not depend on the ranks, propose points on their own; only
proposals near another patch are settled by all ranks together.
"""

from typing import NamedTuple

import numpy as np

from grfmpi.base.arrays import Indices, lazy_zeros, offsets
from grfmpi.ordering import search
from grfmpi.ordering.tree import Tree, build_tree
from grfmpi.parallel.exchange import concatenate_over_ranks, share_of
from grfmpi.parallel.stack import MPI, Comm

ROOT_SIZE = 64
_PATCH_LEAVES = 512
_SHRINK = 2**0.5  # of the squared radius
_COINCIDENT = 1e-14  # relative to the largest coordinate
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class Levels(NamedTuple):
    """The order from coarse to fine, for this rank's run of the tree's places. The ranks' runs follow one another.

    Attributes:
        ends: the number of distinct points up to and including each level.
        own: the run.
        rows: each of its places' position in the order; ends[-1] for those that repeat another.
        twins: for each of its places, the one in the order that coincides with it, most often itself.
        resolutions: the first level of each resolution.
    """

    ends: Indices
    own: slice
    rows: Indices
    twins: Indices
    resolutions: Indices


class _Gaps:
    """The squared distance from each of this rank's places to the nearest point chosen so far."""

    def __init__(self, tree: Tree, comm: Comm) -> None:
        self._tree, self._comm, self._reach = tree, comm, np.inf
        self._first_patch = max(1, len(tree.spans) // 2 // _PATCH_LEAVES)
        self._patches = np.arange(self._first_patch, 2 * self._first_patch)[share_of(comm, self._first_patch)]
        edges = tree.spans[self._patches].ravel().tolist()
        self.own = slice(edges[0], edges[-1]) if edges else slice(0, 0)
        self._gaps, self.nearest, self._free = (lazy_zeros(len(tree.points), kind) for kind in (float, np.int64, bool))
        self._gaps[self.own], self._widest = np.inf, lazy_zeros(len(tree.spans), float)
        leaves = len(tree.spans) // 2 // self._first_patch
        for height in range(len(tree.spans).bit_length() - 1 if edges else 0):
            first, last = self._patches[0] * leaves, (self._patches[-1] + 1) * leaves - 1
            self._widest[first >> height : (last >> height) + 1] = np.inf

    def largest(self, eligible: np.ndarray) -> float:
        """The widest gap of an eligible place. Collective."""
        widest = np.array([self._gaps[self.own].max(initial=0.0, where=eligible), self._widest[1]])
        self._comm.Allreduce(MPI.IN_PLACE, widest, MPI.MAX)
        self._reach = float(widest[1])
        return float(widest[0])

    def choose(self, eligible: np.ndarray, apart: float) -> Indices:
        """Add eligible places that are `apart` from the chosen ones and from each other; return this rank's."""
        (points, _, spans, boxes), own = self._tree, self.own
        self._free[own] = (self._gaps[own] >= apart) & eligible
        proposed = search.spread_out(points, spans, boxes, self._patches, self._free, apart)
        contested, abroad = (
            search.near_other_node(points, spans, boxes, self._first_patch, proposed, *limits)
            for limits in ((apart, 0, 0), (self._reach, own.start, own.stop))
        )
        # Other ranks hear only of proposals that may clash with theirs, or narrow one of their gaps.
        told = contested | abroad
        heard, clashing = concatenate_over_ranks(self._comm, np.column_stack([proposed[told], contested[told]])).T
        safe, winners = heard[clashing == 0], _winners(self._tree, heard[clashing > 0], apart)
        picks = np.concatenate([safe[safe < own.start], proposed[~contested], safe[safe >= own.stop], winners])
        search.close_gaps(points, spans, boxes, picks, self._widest, self._gaps, self.nearest)
        return picks[(own.start <= picks) & (picks < own.stop)]


def _winners(tree: Tree, contested: Indices, apart: float) -> Indices:
    if not len(contested):
        return contested
    rivals, root, free = build_tree(tree.points[contested], MPI.COMM_SELF), np.array([1]), np.ones(len(contested), bool)
    return contested[rivals.given[search.spread_out(rivals.points, rivals.spans, rivals.boxes, root, free, apart)]]


def coincident_square(tree: Tree) -> float:
    """The squared distance up to which two points count as one: they differ by rounding alone."""
    return float(_COINCIDENT * np.abs(tree.boxes[1]).max()) ** 2


def order_by_levels(tree: Tree, resolutions: Indices | None, comm: Comm) -> Levels:
    """All points of resolution 0 come before those of resolution 1, and so on. Collective."""
    gaps, levels, count, coincident = _Gaps(tree, comm), list[Indices](), 0, coincident_square(tree)
    given = tree.given[gaps.own]
    own_resolutions = np.zeros(len(given), np.int8) if resolutions is None else resolutions[given]
    firsts = []
    for resolution in range(comm.allreduce(int(own_resolutions.max(initial=0)), MPI.MAX) + 1):
        firsts.append(len(levels))
        eligible, apart = own_resolutions <= resolution, np.inf
        while (largest := gaps.largest(eligible)) > coincident:
            apart = max(min(apart, largest) / _SHRINK, np.nextafter(coincident, np.inf))
            # The second round fills the holes where a proposal lost.
            chosen = np.sort(np.concatenate([gaps.choose(eligible, apart) for _ in range(2)]))
            in_root = count < ROOT_SIZE and (resolution == 0 or not levels)
            parts, added = _split(chosen, count, in_root, comm)
            if in_root and levels:
                parts[0] = np.sort(np.concatenate([levels.pop(), parts[0]]))
            levels, count = levels + parts, count + added
    sizes = np.array(comm.allgather(list(map(len, levels))))
    ends, rows = np.cumsum(sizes.sum(axis=0)), np.full(len(given), count)
    for level, first in zip(levels, ends - sizes[comm.rank :].sum(axis=0), strict=True):
        rows[level - gaps.own.start] = np.arange(first, first + len(level))
    return Levels(ends, gaps.own, rows, gaps.nearest[gaps.own], np.array(firsts))


def _split(chosen: Indices, before: int, in_root: bool, comm: Comm) -> tuple[list[Indices], int]:
    """This rank's `chosen` places in as many levels as all ranks' need, and the number of those. Collective."""
    starts = offsets(comm.allgather(len(chosen)))
    total, numbers = int(starts[-1]), np.arange(starts[comm.rank], starts[comm.rank + 1])
    cuts = [ROOT_SIZE - before if in_root else _next_size(before, total)]
    while cuts[-1] < total:
        cuts.append(cuts[-1] + _next_size(before + cuts[-1], total - cuts[-1]))
    if len(cuts) > 1 and 2 * total > before:
        part_of = _part_by_lot(numbers, total, cuts[:-1], comm)
    else:
        part_of = np.searchsorted(cuts, numbers, side="right")
    return [chosen[part_of == part] for part in range(len(cuts))], total


def _part_by_lot(numbers: Indices, total: int, cuts: list[int], comm: Comm) -> Indices:
    """The part of each number, when all up to `total` are ordered by evenly spread lots and then cut. Collective.

    The k-th smallest lot is so close to k / total that the ranks need compare only the few near there.
    """
    lots, slack = numbers * _GOLDEN_RATIO % 1, 100 / total + total * 2.0**-50
    windows = [(cut / total - slack, cut / total + slack) for cut in cuts]
    own = [(np.count_nonzero(lots < low), lots[(low <= lots) & (lots < high)]) for low, high in windows]
    thresholds = []
    for cut, by_rank in zip(cuts, zip(*comm.allgather(own), strict=True), strict=True):
        below, near = zip(*by_rank, strict=True)
        thresholds.append(np.sort(np.concatenate(near))[cut - sum(below)])
    return np.searchsorted(thresholds, lots, side="right")


def _next_size(before: int, waiting: int) -> int:
    """A level adds at most half as many points as came before, so that its wavelets stay nearly uncorrelated."""
    most = max(1, before // 2)
    return waiting if waiting <= most else min(most, (waiting + 1) // 2)
