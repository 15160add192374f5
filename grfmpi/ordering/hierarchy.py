"""Points in levels: their order, their neighbours among coarser points, and blocks of rows."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from grfmpi.base.arrays import Entries, Floats, Indices, lazy_zeros, ranges
from grfmpi.base.compiled import compiled
from grfmpi.ordering import search
from grfmpi.ordering.blocks import order_by_blocks
from grfmpi.ordering.levels import coincident_square, order_by_levels
from grfmpi.ordering.neighbours import BlockNeighbours, CoarseTrees, coarse_trees, find_neighbours
from grfmpi.ordering.tree import Tree, build_tree, lowest_in_nodes, padded
from grfmpi.parallel.errors import on_first_rank
from grfmpi.parallel.exchange import ranks_by_work, send_to, send_to_shares, share_of
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.replicated import replicate, replicate_at, replicate_from
from grfmpi.parallel.stack import MPI, Comm, PETSc

_BLOCK_SIZE = 64


class Hierarchy:
    """The distinct points of a set, from coarse to fine; the same on all ranks, and on any number of them.

    A *row* is a position in that order.

    Attributes:
        order: the user's index of each row.
        row_of: the row of each of the user's points; coincident points share one.
        ends: the number of rows up to and including each level.
        places: each row's position in the space-filling order, which rises within a block.
        points: the coordinates of each row, at least three.
        blocks: (count, 2) first and end rows of compact groups within one level. Level 0 is one block.
    """

    def __init__(self, positions: Floats | Tree, comm: Comm, resolutions: Indices | None = None, span: int = 0) -> None:
        """Collective.

        Args:
            positions: (n, axes) coordinates, or their tree.
            comm: the ranks that share the work.
            resolutions: one small number per point. Lower ones come first and end a level.
            span: if given, levels and blocks are those of `order_by_blocks`.
        """
        self.comm = comm
        self._tree = tree = positions if isinstance(positions, Tree) else build_tree(positions, comm)
        self.ends, own, rows, twins, firsts = order_by_levels(tree, resolutions, comm)
        self.size, self._row_at = int(self.ends[-1]), replicate(comm, rows)
        if span:
            self._row_at, self.ends, self.blocks = on_first_rank(
                comm, lambda: order_by_blocks(tree.spans, self._row_at, self.ends, firsts, span)
            )
            rows = self._row_at[own]
        distinct = np.flatnonzero(rows < self.size)
        self.places = replicate_from(comm, self.size, rows[distinct], own.start + distinct)
        self.order, self.points = (
            replicate_at(comm, tree.given, self.places),
            replicate_at(comm, tree.points, self.places),
        )
        self.row_of = replicate_from(comm, len(tree.given), tree.given[own], self._row_at[twins])
        self._lowest_row = on_first_rank(comm, lambda: lowest_in_nodes(tree.spans, self._row_at))
        if not span:
            self.blocks = on_first_rank(comm, self._cut_blocks)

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

    def surroundings(self, places: Floats, count: int) -> tuple[Floats, Floats]:
        """Each place's distances to its `count` nearest points, rising; and from 0 to 1 how one-sided those lie."""
        offsets = self.points[self.nearest(places, self.size, count)] - padded(places)[:, None]
        distances = np.sort(np.sqrt(np.einsum("ijk,ijk->ij", offsets, offsets))) + 1e-300
        return distances, np.linalg.norm(offsets.mean(axis=1), axis=1) / distances[:, -1]

    def spacings(self) -> Floats:
        """For each level, about the typical distance between neighbours among the points up to it."""
        typical = self._tree.points[np.linspace(0, len(self.row_of) - 1, 32).astype(np.int64)]
        fourth = self.points[np.array([self.nearest(typical, end, 4)[:, 0] for end in self.ends])]
        return np.asarray(np.quantile(np.linalg.norm(fourth - typical, axis=2), 0.7, axis=1))

    def neighbourhoods(self, blocks: Indices, counts: Indices, antipodes: bool) -> BlockNeighbours:
        """The earlier rows on which some blocks rest: for each block, about its one of `counts` per member."""
        points, _, spans, boxes = self._tree
        among = (points, spans, boxes), self._row_at, self._lowest_row, self._coarse_trees, self.points, self.ends
        return BlockNeighbours(
            *find_neighbours(*among, np.array(blocks), counts, antipodes, lazy_zeros(self.size, bool))
        )

    @cached_property
    def _coarse_trees(self) -> CoarseTrees:
        return coarse_trees(self.points, self.ends)

    def rows_at(self, queries: Floats) -> Indices:
        """The row that coincides with each query, or -1."""
        rows = self.nearest(queries, self.size, 1)[:, 0]
        squares = np.square(self.points[rows] - padded(queries)).sum(axis=1)
        return np.where(squares <= coincident_square(self._tree), rows, -1)

    def _cut_blocks(self) -> Indices:
        cuts = [self.ends[:1]]
        for start, end in list(self.levels())[1:]:
            cuts.append(start + search.cut_into_blocks(self._tree.spans, self.places[start:end], _BLOCK_SIZE)[1:])
        edges = np.concatenate([[0], *cuts])
        return np.column_stack([edges[:-1], edges[1:]])

    def level_bounds(self, rows: Indices) -> tuple[Indices, Indices]:
        """The first row of each row's level, and the one after its last."""
        level = np.searchsorted(self.ends, rows, side="right")
        return np.concatenate([[0], self.ends])[level], self.ends[level]

    def deal_blocks(self, work_per_row: Callable[[Indices], Floats | float] = lambda _: 1.0) -> tuple[Indices, Layout]:
        """This rank's blocks, one patch of space with an equal share of the work, and their rows. Collective.

        `work_per_row` is given the first rows of some blocks.
        """
        firsts, ends = self.blocks[share_of(self.comm, len(self.blocks))].T
        own = self.blocks[own_blocks(self.comm, self.blocks, self.places, (ends - firsts) * work_per_row(firsts))]
        return own, Layout(self.comm, ranges(own[:, 0], own[:, 1] - own[:, 0]))


def own_blocks(comm: Comm, blocks: Indices, places: Indices, work: Floats) -> Indices:
    """The rising numbers of the blocks in this rank's patch, from the `work` of its `share_of` them. Collective."""
    share = share_of(comm, len(blocks))
    return _dealt_by_place(comm, np.arange(share.start, share.stop), places[blocks[share].sum(axis=1) // 2], work)


def deal_rows(comm: Comm, places: Indices, lower: Entries) -> Layout:
    """The layout that cuts the space-filling order into patches with equally many entries. Collective.

    `lower` is this rank's part of a symmetric matrix's lower triangle, with the diagonal.
    """
    rows, columns = (np.ascontiguousarray(part, PETSc.IntType) for part in lower[:2])
    rows = _count_entries(rows, columns, counts := lazy_zeros(len(places)))
    return Layout(comm, _dealt_by_place(comm, rows, places[rows], counts[rows]))


def _dealt_by_place(comm: Comm, items: Indices, places: Indices, work: np.ndarray) -> Indices:
    """This rank's items, rising, when they are ordered by their distinct `places` and cut into runs of equal work.

    Any rank may name an item and add to its work.
    """
    extent = comm.allreduce(int(places.max(initial=0)), MPI.MAX) + 1
    places, items, work = send_to_shares(comm, extent, places, items, work)
    work = np.bincount(places, work)
    item_at, present = np.empty(len(work), np.int64), work > 0
    item_at[places] = items
    return np.sort(send_to(comm, ranks_by_work(comm, work[present]), item_at[present])[0])


@compiled
def _count_entries(rows: Indices, columns: Indices, counts: Indices) -> Indices:
    """Add each entry and its mirror image to the `counts` of their rows, and return those rows."""
    met, number = np.empty(min(2 * len(rows), len(counts)) + 1, np.int64), 0
    for entry in range(len(rows)):
        for row, weight in ((rows[entry], True), (columns[entry], rows[entry] != columns[entry])):
            if not counts[row]:
                met[number], number = row, number + 1
            counts[row] += weight
    return met[:number]
