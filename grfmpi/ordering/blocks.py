"""Cutting levels into compact blocks, and putting each level's blocks in an order of their own.

A block may rest on all earlier blocks, those of its own level too. In a shuffled order, the chains of blocks that
rest on each other stay short.
"""

import numpy as np

from grfmpi.base.arrays import Indices, offsets, ranges
from grfmpi.base.compiled import compiled
from grfmpi.ordering.search import cut_into_blocks

_TAIL = 0.25  # of a node's points
_MERGED = 3


def order_by_blocks(
    spans: Indices, row_at: Indices, ends: Indices, resolutions: Indices, span: int
) -> tuple[Indices, Indices, Indices]:
    """The new row at each place, the ends of the new levels, and each block's first and end row. Not collective.

    Args:
        spans: those of the tree.
        row_at: the row at each place in the order by levels; ends[-1] where a point repeats another.
        ends: those of the levels.
        resolutions: the first level of each resolution. Points of two resolutions never share a level.
        span: a block is a level's part of a node that holds at most so many points up to that level.
    """
    firsts = np.union1d([0, 1], resolutions)
    level_at = np.repeat(np.arange(len(ends) + 1, dtype=np.int16), np.diff(ends, prepend=0, append=ends[-1] + 1))[
        row_at
    ]
    nodes = min(len(spans) // 2, 1 << ((len(row_at) - 1) // span).bit_length())
    lowest = firsts[np.searchsorted(firsts, np.arange(len(ends)), side="right") - 1]
    _promote_tails(spans[nodes : 2 * nodes], level_at, lowest)

    places, sizes, new_ends, before = list[Indices](), [], [0], level_at < 0
    for stop in _merged_stops(firsts, len(ends)):
        upto = level_at < stop
        level, so_far, before = np.flatnonzero(upto ^ before), np.flatnonzero(upto), upto
        if len(level):
            cuts = cut_into_blocks(spans, so_far, span)[:-1] if places else [0]
            edges = np.unique(np.append(np.searchsorted(level, so_far[cuts]), len(level)))
            shuffled = np.random.default_rng(len(level)).permutation(len(edges) - 1)
            sizes.append(np.diff(edges)[shuffled])
            places.append(level[ranges(edges[shuffled], sizes[-1])])
            new_ends.append(new_ends[-1] + len(level))
    new_rows, edges = np.full(len(row_at), ends[-1]), offsets(np.concatenate(sizes))
    new_rows[np.concatenate(places)] = np.arange(ends[-1])
    return new_rows, np.array(new_ends[1:]), np.column_stack([edges[:-1], edges[1:]])


def _merged_stops(firsts: Indices, count: int) -> list[int]:
    """Levels join in threes, so that more points share each factorisation."""
    edges = np.union1d(firsts, [count]).tolist()
    return sorted(stop for start, end in zip(edges, edges[1:], strict=False) for stop in range(end, start, -_MERGED))


@compiled
def _promote_tails(spans: Indices, level_at: Indices, lowest: Indices) -> None:
    """Give the finest points of each node one level, but none below the `lowest` that their own may join.

    Random points come close to each other at every scale. Each such scale would cost as much as a full level.
    """
    counts = np.zeros(len(lowest) + 1, np.int64)
    for node in range(len(spans)):
        counts[:] = 0
        for place in range(spans[node, 0], spans[node, 1]):
            counts[level_at[place]] += 1
        waiting, level = _TAIL * (spans[node, 1] - spans[node, 0] - counts[-1]), len(lowest)
        while level and waiting >= counts[level - 1]:
            level, waiting = level - 1, waiting - counts[level - 1]
        for place in range(spans[node, 0], spans[node, 1]):
            if level < level_at[place] < len(lowest):
                level_at[place] = max(level, lowest[level_at[place]])
