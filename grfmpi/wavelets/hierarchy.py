"""Points in levels: their order, their neighbours among coarser points, and blocks of rows."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from grfmpi.parallel.arrays import Floats, Indices, ranges
from grfmpi.parallel.exchange import cut_by_work, sum_over_ranks
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.matrix import Entries
from grfmpi.parallel.stack import Comm
from grfmpi.wavelets import search
from grfmpi.wavelets.levels import coincident_square, order_by_levels
from grfmpi.wavelets.tree import build_tree, padded

_BLOCK_SIZE = 64


class Hierarchy:
    """The distinct points of a set, from coarse to fine; the same on all ranks, and on any number of them.

    A *row* is a position in that order.

    Attributes:
        order: the user's index of each row.
        row_of: the row of each of the user's points; coincident points share one.
        ends: the number of rows up to and including each level.
        places: each row's position in the space-filling order, which rises within a level.
        points: (rows, 3) coordinates.
    """

    def __init__(self, positions: Floats, comm: Comm, resolutions: Indices | None = None) -> None:
        """With `resolutions`, one small number a point, lower ones come first and end a level. Collective."""
        self.comm = comm
        self._tree = tree = build_tree(positions, comm)
        by_place = None if resolutions is None else resolutions[tree.given]
        self.places, self.ends, twins = order_by_levels(tree, by_place, comm)
        self.size = len(self.places)
        self.order, self.points = tree.given[self.places], tree.points[self.places]
        self._row_at = np.full(len(positions), self.size)
        self._row_at[self.places] = np.arange(self.size)
        self._lowest_row = search.over_nodes(np.minimum, tree.spans, self._row_at)
        self.row_of = np.empty(len(positions), np.int64)
        self.row_of[tree.given] = self._row_at[twins]

    def levels(self) -> Iterator[tuple[int, int]]:
        """The first row of each level, and the one after its last."""
        return zip([0, *self.ends[:-1].tolist()], self.ends.tolist(), strict=True)

    def given_at(self, places: Indices) -> Indices:
        """The user's indices of the points at `places` in the space-filling order."""
        return self._tree.given[places]

    def nearest(self, queries: Floats, before: int, count: int) -> Indices:
        """For each query, the `count` nearest rows below `before`, or all if they are fewer; the farthest is first."""
        points, _, spans, boxes = self._tree
        return search.nearest_coarser(
            points, spans, boxes, self._row_at, self._lowest_row, padded(queries), int(before), int(min(count, before))
        )

    def rows_at(self, queries: Floats) -> Indices:
        """The row that coincides with each query, or -1."""
        rows = self.nearest(queries, self.size, 1)[:, 0]
        squares = np.square(self.points[rows] - padded(queries)).sum(axis=1)
        return np.where(squares <= coincident_square(self._tree), rows, -1)

    @cached_property
    def blocks(self) -> Indices:
        """(count, 2) first and end rows of compact groups within one level. Level 0 is one block."""
        cuts = [self.ends[:1]]
        for start, end in list(self.levels())[1:]:
            cuts.append(start + search.cut_into_blocks(self._tree.spans, self.places[start:end], _BLOCK_SIZE)[1:])
        edges = np.concatenate([[0], *cuts])
        return np.column_stack([edges[:-1], edges[1:]])

    def level_bounds(self, rows: Indices) -> tuple[Indices, Indices]:
        """The first row of each row's level, and the one after its last."""
        level = np.searchsorted(self.ends, rows, side="right")
        return np.concatenate([[0], self.ends])[level], self.ends[level]

    def deal_blocks(self, work_a_row: Floats | float = 1.0) -> tuple[Indices, Layout]:
        """This rank's blocks, one patch of space with an equal share of the work, and their rows. Collective."""
        sizes, in_space = np.diff(self.blocks)[:, 0], np.argsort(self.places[self.blocks.sum(axis=1) // 2])
        ranks = cut_by_work((sizes * work_a_row)[in_space], self.comm.size)
        own = np.sort(in_space[ranks == self.comm.rank])
        return self.blocks[own], Layout(self.comm, ranges(self.blocks[own, 0], sizes[own]))


def deal_rows(comm: Comm, places: Indices, lower: Entries) -> Layout:
    """The layout that cuts the space-filling order into patches with equally many entries. Collective.

    `lower` is this rank's part of a symmetric matrix's lower triangle, with the diagonal.
    """
    counts = sum(np.bincount(part, minlength=len(places)).astype(np.int32) for part in lower[:2])
    by_place = np.zeros(places.max() + 1)
    by_place[places] = sum_over_ranks(comm, counts) - 1  # the diagonal was counted twice
    return Layout.from_owners(comm, cut_by_work(by_place, comm.size)[places])
