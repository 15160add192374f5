"""The earlier points on which each block rests. All distances here are squared."""

from typing import NamedTuple

import numpy as np

from grfmpi.base.arrays import Floats, Indices, offsets, read_only
from grfmpi.base.compiled import compiled, inlined
from grfmpi.ordering.search import STACK, TreeArrays, collect, search_with_heap, to_shared
from grfmpi.ordering.tree import build_tree
from grfmpi.parallel.stack import MPI

_SHARED_REACH = 1.8
_FEW, _FAR = 6, 0.2  # each coarser level adds so many neighbours, and this share of the near ones' number
_SMALL = 0.3
_MOST_COARSE = 2**17  # rows with trees of their own, which every rank holds

CoarseTrees = tuple[Floats, Indices, Indices, Floats, Indices, Indices, Indices]
"""The arrays of several trees, joined; a zero for each node; and where each tree's places and nodes start."""


class BlockNeighbours(NamedTuple):
    """For some blocks, their neighbours and then their own rows.

    Attributes:
        pointers: where each block's run of `rows` starts, and where the last ends.
        rows: first the near neighbours, then the far ones, and last the block's own.
        near: for each block, how many are near.
    """

    pointers: Indices
    rows: Indices
    near: Indices


def coarse_trees(points: Floats, ends: Indices) -> CoarseTrees:
    """For each coarse level, a tree of the rows up to it. In the tree of all rows they lie far apart, and deep down."""
    coarse = ends[: max(1, np.searchsorted(ends, min(ends[-1] // 12, _MOST_COARSE), side="right"))]
    trees = [build_tree(points[:end], MPI.COMM_SELF) for end in coarse]
    places, nodes = (offsets([len(getattr(tree, name)) for tree in trees]) for name in ("given", "spans"))
    joined = (read_only(np.concatenate(parts)) for parts in zip(*trees, strict=True))
    return *joined, read_only(np.zeros(nodes[-1], np.int64)), places, nodes  # type: ignore[return-value]


@compiled
def find_neighbours(
    tree: TreeArrays, row_at: Indices, lowest: Indices, coarse: CoarseTrees, points: Floats, ends: Indices,
    blocks: Indices, counts: Indices, antipodes: bool, marks: np.ndarray,
) -> tuple[Indices, Indices, Indices]:  # fmt: skip
    """The arrays of `BlockNeighbours`.

    Each member's nearest earlier rows are near. At the edge of a cluster or a track they all lie on one side, so
    the nearest few among each coarser level and those before it are added as far ones.

    Args:
        tree, row_at, lowest: as for `nearest_coarser`.
        coarse: from `coarse_trees`.
        points: the coordinates of each row.
        ends: those of the levels.
        blocks: first and end rows.
        counts: for each block, about how many near rows each member brings.
        antipodes: whether to look at the opposite side of the sphere too.
        marks: scratch with an entry for every row, all False.
    """
    pointers, near, rows = np.zeros(len(blocks) + 1, np.int64), np.zeros(len(blocks), np.int64), np.empty(0, np.int64)
    coarse_points, coarse_rows, spans, boxes, zeros, places, nodes = coarse
    for block in range(len(blocks)):
        first, end, count = blocks[block, 0], blocks[block, 1], min(counts[block], blocks[block, 0])
        members, start, level = points[first:end].copy(), pointers[block], np.searchsorted(ends, first, side="right")
        room = start + min(first, ((end - first + 16) * count + 1024) * (level + 2)) + end - first + 1
        if room > len(rows):
            rows, written = np.empty(2 * room, np.int64), rows
            for entry in range(start):
                rows[entry] = written[entry]
        if count == first:
            for row in range(first):
                rows[start + row] = row
            at, near[block] = start + first, first
        else:
            at = _add_nearest(tree, row_at, lowest, members, first, count, 0.0, rows, start, marks)
            if antipodes:
                at = _add_nearest(tree, row_at, lowest, -members, first, 1 + count // 3, 0.0, rows, at, marks)
            near[block] = at - start
            for coarser in range(level - 2, -1, -1):
                few = min(int(_FEW + _FAR * count), ends[coarser])
                among = tree, row_at, lowest
                if coarser + 1 < len(places):
                    own, its = slice(places[coarser], places[coarser + 1]), slice(nodes[coarser], nodes[coarser + 1])
                    among = (coarse_points[own], spans[its], boxes[its]), coarse_rows[own], zeros[its]
                at = _add_nearest(*among, members, ends[coarser], few, _SMALL, rows, at, marks)
        for entry in range(start, at):
            marks[rows[entry]] = False
        for row in range(first, end):
            rows[at + row - first] = row
        pointers[block + 1] = at + end - first
    return pointers, rows[: pointers[-1]], near


@inlined
def _add(row: int, rows: Indices, at: int, marks: np.ndarray) -> int:
    rows[at], was_there = row, marks[row]
    marks[row] = True
    return at if was_there else at + 1


@compiled
def _add_nearest(
    tree: TreeArrays, row_at: Indices, lowest: Indices, queries: Floats, bound: int, count: int, small: float,
    rows: Indices, at: int, marks: np.ndarray,
) -> int:  # fmt: skip
    """List in `rows`, from `at` on, each query's nearest rows below `bound`. Returns where the list then ends.

    If all queries lie within the share `small` of the first one's radius, that one stands for them.
    """
    room, stack, reaches = 16 * count + len(queries) + 1024, np.empty(STACK, np.int64), np.empty(STACK)
    distances, heap = np.empty(room), np.empty(count, np.int64)
    radius = search_with_heap(tree, row_at, lowest, queries, 0, bound, stack, reaches, distances, heap)
    for row in heap:
        at = _add(row, rows, at, marks)
    to_shared(queries.T, len(queries), queries, 0, distances)
    if distances[: len(queries)].max() <= small * radius:
        return at
    # The members reach about equally far, so they share one walk through the tree.
    shared, shared_rows, reach = np.empty((queries.shape[1], room)), np.empty(room, np.int64), _SHARED_REACH * radius
    size = collect(tree, row_at, lowest, queries, bound, reach, stack, shared, shared_rows)
    users = np.zeros(size, np.int64)
    for query in range(1, len(queries)):
        to_shared(shared, size, queries, query, distances)
        own_radius = _radius_for(distances, size, count, radius, reach)
        if own_radius > 0:
            radius = own_radius
            for entry in range(size):
                users[entry] += distances[entry] <= radius
        else:
            search_with_heap(tree, row_at, lowest, queries, query, bound, stack, reaches, distances, heap)
            for row in heap:
                at = _add(row, rows, at, marks)
    for entry in range(size):
        if users[entry]:
            at = _add(shared_rows[entry], rows, at, marks)
    return at


@compiled
def _radius_for(distances: Floats, size: int, count: int, radius: float, reach: float) -> float:
    """From a first guess, a radius that holds `count` distances or a few more; 0 if `reach` holds too few."""
    low, high, most = 0.0, 0.0, count + count // 8 + 1
    for _ in range(8):
        within = 0
        for entry in range(size):
            within += distances[entry] <= radius
        if count <= within <= most:
            return radius
        if within > most:
            high = radius
        elif radius >= reach:
            return 0.0
        else:
            low = radius
        radius = (low + high) / 2 if low and high else min(radius * (count + most + 2) / (2 * within + 2), reach)
    return high
