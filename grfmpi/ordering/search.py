"""Compiled walks through the tree. All distances here are squared."""

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.compiled import compiled_exactly, inlined
from grfmpi.ordering.tree import LEAF_SIZE

TreeArrays = tuple[Floats, Indices, Floats]  # a tree's points, spans and boxes
STACK = 128  # two nodes for each depth of the tree
_SHARED_COUNTS = (6, 256)  # of neighbours; for fewer or more, the heap is faster
_RUN, _PADDING = 64, 32


@inlined
def _to_box(boxes: Floats, node: int, queries: Floats, query: int) -> float:
    axes, x, y, z = queries.shape[1], queries[query, 0], queries[query, 1], queries[query, 2]
    dx = max(max(boxes[node, 0] - x, x - boxes[node, axes]), 0.0)
    dy = max(max(boxes[node, 1] - y, y - boxes[node, axes + 1]), 0.0)
    dz = max(max(boxes[node, 2] - z, z - boxes[node, axes + 2]), 0.0)
    total = dx * dx + dy * dy + dz * dz
    for axis in range(3, axes):
        at = queries[query, axis]
        total += max(max(boxes[node, axis] - at, at - boxes[node, axes + axis]), 0.0) ** 2
    return float(total)


@inlined
def _to_point(points: Floats, place: int, queries: Floats, query: int) -> float:
    x, y, z = queries[query, 0], queries[query, 1], queries[query, 2]
    dx, dy, dz = points[place, 0] - x, points[place, 1] - y, points[place, 2] - z
    total = dx * dx + dy * dy + dz * dz
    for axis in range(3, queries.shape[1]):
        total += (points[place, axis] - queries[query, axis]) ** 2
    return float(total)


@compiled_exactly
def spread_out(points: Floats, spans: Indices, boxes: Floats, nodes: Indices, free: Indices, apart: float) -> Indices:
    """In each of a run of `nodes`, pick in turn the `free` places `apart` from its earlier picks. Uses up `free`."""
    room = np.count_nonzero(free[spans[nodes[0], 0] : spans[nodes[-1], 1]]) if len(nodes) else 0
    picks, count, stack = np.empty(room, np.int64), 0, np.empty(STACK, np.int64)
    for top in nodes:
        for pick in range(spans[top, 0], spans[top, 1]):
            if not free[pick]:
                continue
            picks[count], count = pick, count + 1
            stack[0], height = top, 1
            while height:
                height -= 1
                node = stack[height]
                if spans[node, 1] <= pick or _to_box(boxes, node, points, pick) >= apart:
                    continue
                if 2 * node < len(spans):
                    stack[height], stack[height + 1], height = 2 * node, 2 * node + 1, height + 2
                else:
                    for place in range(spans[node, 0], spans[node, 1]):
                        free[place] &= _to_point(points, place, points, pick) >= apart
    return picks[:count]


@compiled_exactly
def near_other_node(
    points: Floats, spans: Indices, boxes: Floats, first: int, places: Indices, apart: float, start: int, stop: int
) -> np.ndarray:
    """Which places are closer than `apart` to another's box, among the nodes from `first` to 2 `first`.

    Nodes within the places from `start` to `stop` do not count.
    """
    near, stack = np.zeros(len(places), np.bool_), np.empty(STACK, np.int64)
    for i, place in enumerate(places):
        stack[0], height = 1, 1
        while height and not near[i]:
            height -= 1
            node = stack[height]
            if (start <= spans[node, 0] and spans[node, 1] <= stop) or _to_box(boxes, node, points, place) >= apart:
                continue
            if node < first:
                stack[height], stack[height + 1], height = 2 * node, 2 * node + 1, height + 2
            elif not spans[node, 0] <= place < spans[node, 1]:
                near[i] = True
    return near


@compiled_exactly
def close_gaps(
    points: Floats, spans: Indices, boxes: Floats, picks: Indices, widest: Floats, gaps: Floats, nearest: Indices
) -> None:
    """Lower each place's gap to its distance from `picks`. `widest` bounds the gaps in each node; 0 skips it."""
    stack = np.empty(STACK, np.int64)
    for pick in picks:
        stack[0], height = 1, 1
        while height:
            height -= 1
            node = stack[height]
            if _to_box(boxes, node, points, pick) >= widest[node]:
                continue
            if 2 * node < len(spans):
                stack[height], stack[height + 1], height = 2 * node, 2 * node + 1, height + 2
                continue
            largest = 0.0
            for place in range(spans[node, 0], spans[node, 1]):
                distance = _to_point(points, place, points, pick)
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
    rows: Indices,
    lowest: Indices,
    queries: Floats,
    bound: int,
    count: int,
) -> Indices:
    """For each query, the `count` nearest points whose row is below `bound`, as rows; the farthest comes first.

    `rows` has the row at each place, and `lowest` the lowest in each node. At one distance, the lower row wins.
    """
    tree, found = (points, spans, boxes), np.empty((len(queries), count), np.int64)
    sharing = _SHARED_COUNTS[0] <= count <= _SHARED_COUNTS[1]
    room = 16 * count + 512 if sharing else count
    shared, shared_rows = np.empty((points.shape[1], room)), np.empty(room, np.int64)
    distances, candidates = np.empty(room), np.empty(room, np.int64)
    stack, reaches, farthest, reach, size = np.empty(STACK, np.int64), np.empty(STACK), 0.0, 0.0, 0
    # Neighbouring queries reach about equally far, so a run of them shares one walk through the tree.
    for query in range(len(queries)):
        within = 0
        if query % _RUN == 1 and sharing:
            reach = 2 * farthest
            size = collect(tree, rows, lowest, queries[query : query + _RUN], bound, reach, stack, shared, shared_rows)
        if size >= count:
            guess = min(1.25 * farthest, reach)
            within = _filter(shared, shared_rows, size, queries, query, guess, distances, candidates)
            if within < count and guess < reach:
                within = _filter(shared, shared_rows, size, queries, query, reach, distances, candidates)
        if count <= within <= 4 * count:
            farthest = _keep_nearest(distances, candidates, within, found[query])
        else:
            heap = found[query]
            farthest = search_with_heap(tree, rows, lowest, queries, query, bound, stack, reaches, distances, heap)
    return found


@compiled_exactly
def collect(
    tree: TreeArrays, rows: Indices, lowest: Indices, queries: Floats, bound: int, reach: float,
    stack: Indices, shared: Floats, shared_rows: Indices,
) -> int:  # fmt: skip
    """List the points within `reach` of the box round the queries. Returns their number, or 0 if they do not fit."""
    points, spans, boxes = tree
    axes = points.shape[1]
    around = np.empty((1, 2 * axes))
    for axis in range(axes):
        around[0, axis], around[0, axis + axes] = queries[:, axis].min(), queries[:, axis].max()
    stack[0], height, size = 1, 1, 0
    while height:
        height -= 1
        node, apart = stack[height], 0.0
        for axis in range(axes):
            beyond, below = boxes[node, axis] - around[0, axis + axes], around[0, axis] - boxes[node, axis + axes]
            apart += max(beyond, below, 0.0) ** 2
        if apart > reach or lowest[node] >= bound:
            continue
        if 2 * node < len(spans):
            stack[height], stack[height + 1], height = 2 * node, 2 * node + 1, height + 2
            continue
        if size + LEAF_SIZE + _PADDING > len(shared_rows):
            return 0
        for place in range(spans[node, 0], spans[node, 1]):
            if rows[place] < bound:
                for axis in range(axes):
                    shared[axis, size] = points[place, axis]
                shared_rows[size] = rows[place]
                size += _to_box(around, 0, points, place) <= reach
    return size


@inlined
def to_shared(shared: Floats, size: int, queries: Floats, query: int, distances: Floats) -> None:
    x, y, z = queries[query, 0], queries[query, 1], queries[query, 2]
    for i in range(size):
        dx, dy, dz = shared[0, i] - x, shared[1, i] - y, shared[2, i] - z
        distances[i] = dx * dx + dy * dy + dz * dz
    for axis in range(3, queries.shape[1]):
        at = queries[query, axis]
        for i in range(size):
            distances[i] += (shared[axis, i] - at) ** 2


@inlined
def _filter(
    shared: Floats, shared_rows: Indices, size: int, queries: Floats, query: int, radius: float,
    distances: Floats, candidates: Indices,
) -> int:  # fmt: skip
    """List the shared points within `radius`, and return their number."""
    to_shared(shared, size, queries, query, distances)
    within = np.uint64(0)
    for i in range(size):
        distance = distances[i]
        distances[within], candidates[within] = distance, shared_rows[i]
        within += np.uint64(distance <= radius)
    return int(np.int64(within))


@inlined
def _keep_nearest(distances: Floats, candidates: Indices, within: int, found: Indices) -> float:
    """Place each candidate by counting those before it, which needs no branches. Returns the largest distance kept."""
    padded, farthest = within + -within % _PADDING, 0.0
    for i in range(within, padded):
        distances[i] = np.inf
    for i in range(within):
        distance, row, nearer = distances[i], candidates[i], 0
        for j in range(padded):
            nearer += _before(distances[j], candidates[j], distance, row)
        if nearer < len(found):
            found[len(found) - 1 - nearer], farthest = row, max(farthest, distance)
    return farthest


@compiled_exactly
def search_with_heap(
    tree: TreeArrays, rows: Indices, lowest: Indices, queries: Floats, query: int, bound: int,
    stack: Indices, reaches: Floats, distances: Floats, heap: Indices,
) -> float:  # fmt: skip
    """Fill `heap` with the nearest rows, and return the largest distance among them."""
    points, spans, boxes = tree
    distances[: len(heap)], heap[:], stack[0], reaches[0], height = np.inf, bound, 1, 0.0, 1
    while height:
        height -= 1
        node = stack[height]
        if reaches[height] > distances[0] or lowest[node] >= bound:
            continue
        if 2 * node < len(spans):
            left, right = _to_box(boxes, 2 * node, queries, query), _to_box(boxes, 2 * node + 1, queries, query)
            stack[height], reaches[height] = 2 * node + (left <= right), max(left, right)
            stack[height + 1], reaches[height + 1] = 2 * node + (left > right), min(left, right)
            height += 2
            continue
        for place in range(spans[node, 0], spans[node, 1]):
            distance, row = _to_point(points, place, queries, query), rows[place]
            if (row < bound) & _before(distance, row, distances[0], heap[0]):
                parent, child = 0, 1
                while child < len(heap):
                    other = min(child + 1, len(heap) - 1)
                    child += _before(distances[child], heap[child], distances[other], heap[other])
                    if _before(distances[child], heap[child], distance, row):
                        break
                    distances[parent], heap[parent] = distances[child], heap[child]
                    parent, child = child, 2 * child + 1
                distances[parent], heap[parent] = distance, row
    return float(distances[0])


@inlined
def _before(distance: float, row: int, other_distance: float, other_row: int) -> bool:
    return (distance < other_distance) | ((distance == other_distance) & (row < other_row))


@compiled_exactly
def cut_into_blocks(spans: Indices, places: Indices, most: int) -> Indices:
    """Where to cut rising `places` so that each piece lies in one node and has at most `most` of them."""
    cuts, count, stack, height = np.zeros(len(places) + 1, np.int64), 0, np.ones(STACK, np.int64), 1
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
