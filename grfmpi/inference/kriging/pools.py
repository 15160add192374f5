"""Observations pooled in the nodes of a k-d tree, and the cut through that tree which a group of targets sees.

Far from a target, or where the noise is heavy, the observations of a node say about as much as one at its centre
with their joint precision. A cut holds every observation once: alone near the targets, and pooled further out.
"""

import math
from typing import NamedTuple

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.compiled import compiled_exactly, inlined
from grfmpi.parallel.errors import on_first_rank
from grfmpi.parallel.stack import Comm

_INHERITED_DEPTHS, _SHRINKING = 5, 1.8


class Pools(NamedTuple):
    """Node 0 is the root. A node is halved in space, not in number, so that no cluster swallows an outlier.

    Attributes:
        rows: for each node, the observation that is nearest to its centre of precision.
        counts: the number of its observations.
        children: the first of its two, which follow each other.
        radii: the largest distance of its observations from that one. A tight cluster tells of slopes and curvature
            from afar, so for a few depths a node keeps a share of its parent's radius.
        noise: one over their joint precision.
        dimension: that of the set of observations, as its small nodes show it: 2 on a sphere.
    """

    rows: Indices
    counts: Indices
    children: Indices
    radii: Floats
    noise: Floats
    dimension: float


def pool(positions: Floats, noise: Floats, comm: Comm) -> Pools:
    """The pools of distinct observations with these `noise` variances. Collective."""

    def build() -> Pools:
        precisions = 1 / np.maximum(noise, 1e-100 * noise.max() + 1e-200)
        rows, counts, children, radii, pooled = _summarise(np.column_stack([positions, precisions]))
        dimension, parents = 2.0, np.flatnonzero(counts > 1)
        if len(noise) > 256:
            coarse, fine = (
                np.median(radii[(counts >= size) & (counts < 2 * size)].tolist() or [1]) for size in (96, 12)
            )
            dimension = 3 / min(max(math.log2(coarse / fine), 0.6), 2.0)
        parents = np.repeat(parents, 2)  # of the nodes from 1 on
        for _ in range(_INHERITED_DEPTHS):
            radii[1:] = np.maximum(radii[1:], radii[parents] / _SHRINKING)
        return Pools(rows, counts, children, radii, pooled, dimension)

    return on_first_rank(comm, build)


@compiled_exactly
def _summarise(table: Floats) -> tuple[Indices, Indices, Indices, Floats, Floats]:
    """The arrays of Pools, from a row with each observation's coordinates and precision. Reorders the rows."""
    size, axes, given = 2 * len(table) - 1, table.shape[1] - 1, np.arange(len(table))
    starts, rows, counts = np.zeros(size, np.int32), np.zeros(size, np.int32), np.zeros(size, np.int32)
    children, radii, noise, centre = np.zeros(size, np.int32), np.zeros(size), np.zeros(size), np.empty(axes)
    counts[0], made = len(table), 1
    for node in range(size):
        start, stop = starts[node], starts[node] + counts[node]
        total, widest, extent, middle = 0.0, 0, -1.0, 0.0
        for i in range(start, stop):
            total += table[i, axes]
        for axis in range(axes):
            low, high, moment = np.inf, -np.inf, 0.0
            for i in range(start, stop):
                low, high = min(low, table[i, axis]), max(high, table[i, axis])
                moment += table[i, axes] * table[i, axis]
            centre[axis] = moment / total
            if high - low > extent:
                widest, extent, middle = axis, high - low, (low + high) / 2
        best = _extreme(table, start, stop, centre, 1.0)[0]
        rows[node], noise[node] = given[best], 1 / total
        radii[node] = math.sqrt(_extreme(table, start, stop, table[best, :axes], -1.0)[1])
        if stop - start > 1:
            cut = start
            for i in range(start, stop):
                if table[i, widest] < middle:
                    for column in range(axes + 1):
                        table[cut, column], table[i, column] = table[i, column], table[cut, column]
                    given[cut], given[i], cut = given[i], given[cut], cut + 1
            cut = cut if cut > start else (start + stop) // 2  # they differ by rounding alone
            starts[made], counts[made], starts[made + 1], counts[made + 1] = start, cut - start, cut, stop - cut
            children[node], made = made, made + 2
    return rows, counts, children, radii, noise


@inlined
def _extreme(table: Floats, start: int, stop: int, place: Floats, sign: float) -> tuple[int, float]:
    """The nearest of these rows to `place`, or with a negative `sign` the farthest, and its squared distance."""
    best, least = int(start), np.inf
    for i in range(start, stop):
        square = 0.0
        for axis in range(len(place)):
            square += (table[i, axis] - place[axis]) ** 2
        if sign * square < least:
            best, least = i, sign * square
    return best, sign * least


@compiled_exactly
def cut_through(
    rows: Indices, counts: Indices, children: Indices, radii: Floats, noise: Floats, positions: Floats,
    low: Floats, high: Floats, far: float, close: float, anchors: Floats, nearest: int, quiet: float, most: int,
) -> Indices:  # fmt: skip
    """The nodes that targets in the box from `low` to `high` see; none if they are more than `most`.

    A node is split if the box is within `far` times its radius, and `close` times more at the last scales, which
    matter most. So are the `nearest` nodes of each depth to each of the `anchors`, which are targets.
    A node whose noise is at least `quiet` stays whole.
    """
    kept, current, following = np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most, np.int64)
    is_split, squares, size, waiting = np.empty(most, np.bool_), np.empty(most), 0, 1
    current[0] = 0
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
                following[waiting], following[waiting + 1], waiting = children[node], children[node] + 1, waiting + 2
            else:
                kept[size], size = node, size + 1
        current, following = following, current
    return kept[:size].copy()
