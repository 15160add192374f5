"""Compiled walks through the tree. All distances here are squared."""

import numpy as np

from grfmpi.parallel.arrays import Floats, Indices
from grfmpi.parallel.compiled import compiled_exactly

_STACK = 128  # two nodes for each depth of the tree


@compiled_exactly
def _to_box(boxes: Floats, node: int, x: float, y: float, z: float) -> float:
    dx = max(max(boxes[node, 0] - x, x - boxes[node, 3]), 0.0)
    dy = max(max(boxes[node, 1] - y, y - boxes[node, 4]), 0.0)
    dz = max(max(boxes[node, 2] - z, z - boxes[node, 5]), 0.0)
    return float(dx * dx + dy * dy + dz * dz)


@compiled_exactly
def _to_point(points: Floats, place: int, x: float, y: float, z: float) -> float:
    dx, dy, dz = points[place, 0] - x, points[place, 1] - y, points[place, 2] - z
    return float(dx * dx + dy * dy + dz * dz)


@compiled_exactly
def spread_out(points: Floats, spans: Indices, boxes: Floats, nodes: Indices, free: Indices, apart: float) -> Indices:
    """In each of `nodes`, pick in turn the `free` places that are `apart` from its earlier picks. Uses up `free`."""
    picks, count, stack = np.empty(np.count_nonzero(free), np.int64), 0, np.empty(_STACK, np.int64)
    for top in nodes:
        for pick in range(spans[top, 0], spans[top, 1]):
            if not free[pick]:
                continue
            picks[count], count = pick, count + 1
            x, y, z, stack[0], height = points[pick, 0], points[pick, 1], points[pick, 2], top, 1
            while height:
                height -= 1
                node = stack[height]
                if spans[node, 1] <= pick or _to_box(boxes, node, x, y, z) >= apart:
                    continue
                if 2 * node < len(spans):
                    stack[height], stack[height + 1], height = 2 * node, 2 * node + 1, height + 2
                else:
                    for place in range(spans[node, 0], spans[node, 1]):
                        free[place] &= _to_point(points, place, x, y, z) >= apart
    return picks[:count]


@compiled_exactly
def near_other_node(
    points: Floats, spans: Indices, boxes: Floats, first: int, places: Indices, apart: float
) -> Indices:
    """Which places are closer than `apart` to another's box, among the nodes from `first` to 2 `first`."""
    near, stack = np.zeros(len(places), np.int8), np.empty(_STACK, np.int64)
    for i, place in enumerate(places):
        x, y, z, stack[0], height = points[place, 0], points[place, 1], points[place, 2], 1, 1
        while height and not near[i]:
            height -= 1
            node = stack[height]
            if _to_box(boxes, node, x, y, z) >= apart:
                continue
            if node < first:
                stack[height], stack[height + 1], height = 2 * node, 2 * node + 1, height + 2
            elif not spans[node, 0] <= place < spans[node, 1]:
                near[i] = 1
    return near


@compiled_exactly
def close_gaps(
    points: Floats, spans: Indices, boxes: Floats, picks: Indices, widest: Floats, gaps: Floats, nearest: Indices
) -> None:
    """Lower each place's gap to its distance from `picks`. `widest` bounds the gaps in each node; 0 skips it."""
    stack = np.empty(_STACK, np.int64)
    for pick in picks:
        x, y, z, stack[0], height = points[pick, 0], points[pick, 1], points[pick, 2], 1, 1
        while height:
            height -= 1
            node = stack[height]
            if _to_box(boxes, node, x, y, z) >= widest[node]:
                continue
            if 2 * node < len(spans):
                stack[height], stack[height + 1], height = 2 * node, 2 * node + 1, height + 2
                continue
            largest = 0.0
            for place in range(spans[node, 0], spans[node, 1]):
                distance = _to_point(points, place, x, y, z)
                nearest[place] = pick if distance < gaps[place] else nearest[place]
                gaps[place] = min(gaps[place], distance)
                largest = max(largest, gaps[place])
            while node and largest < widest[node]:
                widest[node] = largest
                largest, node = max(largest, widest[node ^ 1]), node // 2


@compiled_exactly
def nearest_coarser(
    points: Floats,
    spans: Indices,
    boxes: Floats,
    ranks: Indices,
    lowest: Indices,
    queries: Floats,
    bound: int,
    count: int,
) -> Indices:
    """For each query, the `count` nearest points whose rank is below `bound`, as ranks; the farthest comes first.

    `lowest` is the lowest rank in each node. Of two points at one distance, the lower rank wins.
    """
    found = np.empty((len(queries), count), np.int64)
    distances, stack, reaches = np.empty(count), np.empty(_STACK, np.int64), np.empty(_STACK)
    for query in range(len(queries)):
        x, y, z, heap = queries[query, 0], queries[query, 1], queries[query, 2], found[query]
        distances[:], heap[:], stack[0], reaches[0], height = np.inf, bound, 1, 0.0, 1
        while height:
            height -= 1
            node = stack[height]
            if reaches[height] > distances[0] or lowest[node] >= bound:
                continue
            if 2 * node < len(spans):
                left, right = _to_box(boxes, 2 * node, x, y, z), _to_box(boxes, 2 * node + 1, x, y, z)
                stack[height], reaches[height] = 2 * node + (left <= right), max(left, right)
                stack[height + 1], reaches[height + 1] = 2 * node + (left > right), min(left, right)
                height += 2
                continue
            for place in range(spans[node, 0], spans[node, 1]):
                distance, rank = _to_point(points, place, x, y, z), ranks[place]
                if (rank < bound) & _before(distance, rank, distances[0], heap[0]):
                    parent, child = 0, 1
                    while child < count:
                        other = min(child + 1, count - 1)
                        child += _before(distances[child], heap[child], distances[other], heap[other])
                        if _before(distances[child], heap[child], distance, rank):
                            break
                        distances[parent], heap[parent] = distances[child], heap[child]
                        parent, child = child, 2 * child + 1
                    distances[parent], heap[parent] = distance, rank
    return found


@compiled_exactly
def _before(distance: float, rank: int, other_distance: float, other_rank: int) -> bool:
    return (distance < other_distance) | ((distance == other_distance) & (rank < other_rank))


def over_nodes(combine: np.ufunc, spans: Indices, values: np.ndarray) -> np.ndarray:
    """For each node, the `combine` (np.minimum or np.maximum) of the values at its places."""
    first = len(spans) // 2
    result = np.zeros(len(spans), values.dtype)
    result[first:] = combine.reduceat(values, spans[first:, 0])
    while first > 1:
        result[first // 2 : first] = combine(result[first : 2 * first : 2], result[first + 1 : 2 * first : 2])
        first //= 2
    return result


@compiled_exactly
def cut_into_blocks(spans: Indices, places: Indices, most: int) -> Indices:
    """Where to cut rising `places` so that each piece lies in one node and has at most `most` of them."""
    cuts, count, stack, height = np.zeros(len(places) + 1, np.int64), 0, np.ones(_STACK, np.int64), 1
    while height:
        height -= 1
        node, stop = stack[height], np.searchsorted(places, spans[stack[height], 1])
        if stop - cuts[count] > most and 2 * node < len(spans):
            stack[height], stack[height + 1], height = 2 * node + 1, 2 * node, height + 2
        elif stop > cuts[count]:
            # Two small neighbours share a block.
            count += count == 0 or stop - cuts[count - 1] > most // 2
            cuts[count] = stop
    return cuts[: count + 1]
