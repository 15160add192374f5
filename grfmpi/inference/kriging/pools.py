"""Observations pooled in the nodes of a k-d tree, and the cut through that tree which a group of targets sees.

Far from a target, or where the noise is heavy, the observations of a node say about as much as one at its centre
with their joint precision. A cut holds every observation once: alone near the targets, and pooled further out.
"""

import math
from typing import NamedTuple

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.compiled import compiled_exactly
from grfmpi.ordering.tree import LEAF_SIZE, build_tree
from grfmpi.parallel.errors import on_first_rank
from grfmpi.parallel.stack import Comm

_INHERITED_DEPTHS, _SHRINKING = 5, 1.8


class Pools(NamedTuple):
    """Node 1 is the root, and node k has the children 2k and 2k + 1.

    Attributes:
        rows: for each node, the observation that is nearest to its centre of precision.
        counts: the number of its observations, which is 0 below a single one.
        radii: the largest distance of those from that observation. A tight cluster tells of slopes and curvature
            from afar, so for a few depths a node keeps a share of its parent's radius.
        noise: one over their joint precision.
        dimension: that of the set of observations, as its small nodes show it: 2 on a sphere.
    """

    rows: Indices
    counts: Indices
    radii: Floats
    noise: Floats
    dimension: float


def pool(positions: Floats, noise: Floats, comm: Comm) -> Pools:
    """The pools of distinct observations with these `noise` variances. Collective."""
    order = build_tree(positions, comm).given

    def build() -> Pools:
        given, depth = np.array(order, np.int64), (len(order) - 1).bit_length()
        precisions = 1 / np.maximum(noise[given], 1e-100 * noise.max() + 1e-200)
        rows, counts, radii, pooled = _summarise(positions[given], precisions, given, depth, LEAF_SIZE)
        dimension = 2.0
        if depth >= 8:
            coarse, fine = (np.median(radii[1 << level : 2 << level]) for level in (depth - 7, depth - 4))
            dimension = 3 / min(max(math.log2(coarse / fine), 0.6), 2.0)
        for _ in range(_INHERITED_DEPTHS):
            radii[2:] = np.maximum(radii[2:], np.repeat(radii[1 : len(radii) // 2], 2) / _SHRINKING)
        return Pools(rows, counts, radii, pooled, dimension)

    return on_first_rank(comm, build)


@compiled_exactly
def _summarise(
    points: Floats, precisions: Floats, given: Indices, depth: int, unsorted: int
) -> tuple[Indices, Indices, Floats, Floats]:
    """The arrays of Pools. The points come in the tree's order, but for runs of at most `unsorted`."""
    size, width = 2 << depth, points.shape[1]
    starts, rows, counts = np.zeros(size, np.int32), np.zeros(size, np.int32), np.zeros(size, np.int32)
    radii, noise, centre = np.zeros(size), np.zeros(size), np.empty(width)
    counts[1] = len(points)
    for node in range(1, size):
        start, stop = starts[node], starts[node] + counts[node]
        if start == stop:
            continue
        if 2 < stop - start <= unsorted:
            _sort_along_widest(points, precisions, given, start, stop)
        if stop - start > 1:
            middle = (start + stop) // 2
            starts[2 * node], counts[2 * node] = start, middle - start
            starts[2 * node + 1], counts[2 * node + 1] = middle, stop - middle
        total, best, least, radius = precisions[start:stop].sum(), start, np.inf, 0.0
        for axis in range(width):
            centre[axis] = 0.0
            for i in range(start, stop):
                centre[axis] += precisions[i] / total * points[i, axis]
        for i in range(start, stop):
            square = 0.0
            for axis in range(width):
                square += (points[i, axis] - centre[axis]) ** 2
            if square < least:
                best, least = i, square
        for i in range(start, stop):
            square = 0.0
            for axis in range(width):
                square += (points[i, axis] - points[best, axis]) ** 2
            radius = max(radius, square)
        rows[node], radii[node], noise[node] = given[best], math.sqrt(radius), 1 / total
    return rows, counts, radii, noise


@compiled_exactly
def _sort_along_widest(points: Floats, precisions: Floats, given: Indices, start: int, stop: int) -> None:
    widest, extent = 0, -1.0
    for axis in range(points.shape[1]):
        low, high = np.inf, -np.inf
        for i in range(start, stop):
            low, high = min(low, points[i, axis]), max(high, points[i, axis])
        if high - low > extent:
            widest, extent = axis, high - low
    for last in range(start + 1, stop):
        i = last
        while i > start and points[i - 1, widest] > points[i, widest]:
            for axis in range(points.shape[1]):
                points[i - 1, axis], points[i, axis] = points[i, axis], points[i - 1, axis]
            precisions[i - 1], precisions[i] = precisions[i], precisions[i - 1]
            given[i - 1], given[i] = given[i], given[i - 1]
            i -= 1


@compiled_exactly
def cut_through(
    rows: Indices, counts: Indices, radii: Floats, noise: Floats, positions: Floats, low: Floats, high: Floats,
    far: float, close: float, anchors: Floats, nearest: int, quiet: float, most: int,
) -> Indices:  # fmt: skip
    """The nodes that targets in the box from `low` to `high` see; none if they are more than `most`.

    A node is split if the box is within `far` times its radius, and `close` times more at the last scales, which
    matter most. So are the `nearest` nodes of each depth to each of the `anchors`, which are targets.
    A node whose noise is at least `quiet` stays whole.
    """
    kept, current, following = np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most, np.int64)
    is_split, squares, size, waiting = np.empty(most, np.bool_), np.empty(most), 0, 1
    current[0] = 1
    while waiting:
        candidates = 0
        for i in range(waiting):
            node = current[i]
            if counts[node] == 1 or noise[node] >= quiet:
                kept[size], size = node, size + 1
                continue
            square = 0.0
            for axis in range(len(low)):
                x = positions[rows[node], axis]
                square += max(low[axis] - x, x - high[axis], 0.0) ** 2
            fineness = max(1 / counts[node], noise[node] / quiet)
            is_split[candidates] = math.sqrt(square) <= radii[node] * (far + close * math.sqrt(fineness))
            current[candidates], candidates = node, candidates + 1
        for anchor in anchors:
            for i in range(candidates):
                squares[i] = 0.0
                for axis in range(len(anchor)):
                    squares[i] += (positions[rows[current[i]], axis] - anchor[axis]) ** 2
            # Most often the nearest are split already.
            least, nearer = np.inf, 0
            for i in range(candidates):
                least = least if is_split[i] else min(least, squares[i])
            for i in range(candidates):
                nearer += squares[i] < least
            if nearer < min(nearest, candidates):
                bound = np.inf if candidates <= nearest else np.sort(squares[:candidates])[nearest]
                for i in range(candidates):
                    is_split[i] |= squares[i] < bound
        waiting = 0
        for i in range(candidates):
            node = current[i]
            if size + waiting + 2 > most:
                return kept[:0]
            if is_split[i]:
                following[waiting], following[waiting + 1], waiting = 2 * node, 2 * node + 1, waiting + 2
            else:
                kept[size], size = node, size + 1
        current, following = following, current
    return kept[:size].copy()
