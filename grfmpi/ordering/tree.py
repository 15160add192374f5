"""A balanced k-d tree. Its leaves, read from left to right, are the space-filling order.

SciPy's tree cannot be built in shares, nor search among the coarser points alone.
"""

import math
from typing import NamedTuple

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.compiled import compiled_exactly
from grfmpi.parallel.errors import on_first_rank
from grfmpi.parallel.exchange import share_of
from grfmpi.parallel.replicated import Draft
from grfmpi.parallel.stack import Comm

LEAF_SIZE = 16


class Tree(NamedTuple):
    """Node 1 is the root, and node k has the children 2k and 2k + 1. The upper half of the nodes are leaves.

    Attributes:
        points: (n, axes), in the space-filling order, with at least three axes. A *place* is a position in that order.
        given: for each place, the point's index in the array that the tree was built from.
        spans: for each node, its first place and the one after its last.
        boxes: for each node, the lowest coordinates and then the highest.
    """

    points: Floats
    given: Indices
    spans: Indices
    boxes: Floats


def padded(points: Floats) -> Floats:
    """A copy of the points with at least three coordinates, which the searches keep in registers."""
    result = np.zeros((len(points), max(3, points.shape[1])))
    result[:, : points.shape[1]] = points
    return result


def build_tree(points: Floats, comm: Comm) -> Tree:
    """The same tree on all ranks; each sorts only the branches that lead to its share. Collective."""
    count, depth = len(points), max(0, math.ceil(math.log2(max(len(points), 1) / LEAF_SIZE)))
    spans = on_first_rank(comm, lambda: _spans(count, depth))
    draft = Draft(comm, count, (np.float64, (max(3, points.shape[1]),)), np.int64)
    (ordered, given), part, share = draft.arrays, share_of(draft.team, count), share_of(comm, count)
    ordered[part], given[part] = padded(points[part]), np.arange(part.start, part.stop)
    # Where ranks write to one copy, the first whose share meets a node sorts it for the others.
    taken = max(draft.team.allgather(share.stop)[: draft.team.rank], default=0)
    for nodes in 2 ** np.arange(depth):
        draft.team.Barrier()
        _sort(ordered, given, spans, nodes, taken, share.start, share.stop)
    ordered, given = draft.finish(np.arange(comm.size + 1) * count // comm.size)
    return Tree(ordered, given, spans, on_first_rank(comm, lambda: _boxes(ordered, spans)))


def local_dimension(tree: Tree) -> float:
    """The dimension of the point set at its finer scales, from how the nodes' boxes shrink with their depth."""
    leaves, axes = len(tree.spans) // 2, tree.points.shape[1]
    if leaves < 64:
        return 2.0
    nodes = np.arange(leaves, 2 * leaves, 1 + leaves // 1024)
    small, large = (
        np.linalg.norm(boxes[:, axes:] - boxes[:, :axes], axis=1)
        for boxes in (tree.boxes[nodes // 4], tree.boxes[nodes // 64])
    )
    return min(math.log(16) / max(float(np.median(np.log((large + 1e-300) / (small + 1e-300)))), 1e-3), axes)


def lowest_in_nodes(spans: Indices, values: Indices) -> Indices:
    """For each node, the least of the `values` at its places."""
    first, lowest = len(spans) // 2, np.zeros(len(spans), values.dtype)
    lowest[first:] = np.minimum.reduceat(values, spans[first:, 0])
    while first > 1:
        lowest[first // 2 : first] = np.minimum(lowest[first : 2 * first : 2], lowest[first + 1 : 2 * first : 2])
        first //= 2
    return lowest


def _spans(count: int, depth: int) -> Indices:
    spans = np.zeros((2 << depth, 2), np.int64)
    spans[1, 1] = count
    for nodes in 2 ** np.arange(depth):
        (starts, stops), children = spans[nodes : 2 * nodes].T, spans[2 * nodes : 4 * nodes]
        children[::2, 0], children[1::2, 1] = starts, stops
        children[::2, 1] = children[1::2, 0] = (starts + stops) // 2
    return spans


@compiled_exactly
def _enclose(points: Floats, start: int, stop: int, step: int, box: Floats) -> None:
    axes = points.shape[1]
    for axis in range(axes):
        low, high = np.inf, -np.inf
        for place in range(start, stop, step):
            low, high = min(low, points[place, axis]), max(high, points[place, axis])
        box[axis], box[axis + axes] = low, high


@compiled_exactly
def _sort(points: Floats, given: Indices, spans: Indices, nodes: int, taken: int, first: int, last: int) -> None:
    """Halve, along its widest axis, each node that holds one of the places from `first` to `last`.

    Only the depth that has so many `nodes` is sorted, and no node that starts before the place `taken`.
    """
    axes = points.shape[1]
    box = np.empty(2 * axes)
    for node in range(max(nodes, nodes + first * nodes // spans[1, 1] - 1), 2 * nodes):
        start, stop = spans[node, 0], spans[node, 1]
        if start >= last:
            break
        if start >= taken and stop > first:
            _enclose(points, start, stop, (stop - start) // 512 * 2 + 1, box)
            widest = 0
            for axis in range(1, axes):
                if box[axis + axes] - box[axis] > box[widest + axes] - box[widest]:
                    widest = axis
            _select(points, given, widest, start, stop - 1, spans[2 * node, 1])


@compiled_exactly
def _select(points: Floats, given: Indices, axis: int, left: int, right: int, middle: int) -> None:
    """Hoare's selection: no point before `middle` lies further along `axis` than one from there on."""
    while left < right:
        # A scattered choice of pivot keeps regular input from being the worst case.
        a, b = points[middle, axis], points[left + (right * 40503 + left) % (right - left + 1), axis]
        pivot = max(min(a, b), min(max(a, b), points[(left + right) // 2, axis]))
        i, j = left, right
        while i <= j:
            while points[i, axis] < pivot:
                i += 1
            while points[j, axis] > pivot:
                j -= 1
            if i <= j:
                given[i], given[j] = given[j], given[i]
                for other in range(points.shape[1]):
                    points[i, other], points[j, other] = points[j, other], points[i, other]
                i, j = i + 1, j - 1
        if j < middle:
            left = i
        if middle < i:
            right = j


@compiled_exactly
def _boxes(points: Floats, spans: Indices) -> Floats:
    axes = points.shape[1]
    boxes = np.zeros((len(spans), 2 * axes))
    for node in range(len(spans) - 1, 0, -1):
        if node >= len(spans) // 2:
            _enclose(points, spans[node, 0], spans[node, 1], 1, boxes[node])
        else:
            for axis in range(axes):
                boxes[node, axis] = min(boxes[2 * node, axis], boxes[2 * node + 1, axis])
                boxes[node, axis + axes] = max(boxes[2 * node, axis + axes], boxes[2 * node + 1, axis + axes])
    return boxes
