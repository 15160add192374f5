"""The a-priori pattern of a raw estimate in lifted wavelets.

A row of level j looks at its reach * p / p_j nearest points among the p_j of levels up to j. Its
columns are the wavelets whose stencil holds one of them. The rows of a block share their columns.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Floats, Indices, lazy_zeros
from grfmpi.base.compiled import compiled
from grfmpi.linalg.rows import RowCache
from grfmpi.ordering.hierarchy import Hierarchy
from grfmpi.ordering.numbering import renumber
from grfmpi.parallel.exchange import send_to
from grfmpi.parallel.layout import Layout


def near_counts(hierarchy: Hierarchy, rows: Indices, reach: float) -> Floats:
    """How many points each of `rows` looks at."""
    _, ends = hierarchy.level_bounds(rows)
    return np.clip(np.floor(reach * hierarchy.size / ends), 1, ends)


class LiftedPattern:
    """The pattern's lower triangle for this rank's blocks, found block by block and never held whole.

    Attributes:
        stencils: T's rows, for this rank's rows and all their columns.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        blocks: Indices,
        layout: Layout,
        own: sparse.csr_matrix,
        reach: float,
        antipodes: bool,
    ) -> None:
        """`own` holds T's rows for `blocks`. With `antipodes`, rows look at the opposite point too. Collective."""
        self._blocks, self._slots = blocks.tolist(), lazy_zeros(layout.size)
        counts, (_, ends) = near_counts(hierarchy, blocks[:, 0], reach), hierarchy.level_bounds(blocks[:, 0])
        self._near = [
            self._near_points(hierarchy, block, int(end), int(count), antipodes)
            for block, end, count in zip(self._blocks, ends, counts, strict=True)
        ]
        self._users, self.stencils = RowCache(layout, _transposed_pattern(layout, own)), RowCache(layout, own)
        if layout.comm.size > 1:
            # Of all blocks that look at a point, the last has the most columns through it.
            looked_at = np.concatenate([np.empty(0, np.int64), *self._near])
            points, local = renumber(looked_at, self._slots)
            bounds = np.zeros(len(points), np.int64)
            bounds[local] = np.repeat(blocks[:, 1], np.array(list(map(len, self._near)), np.int64))
            self._users.borrow(points)
            self.stencils.borrow(self._columns(points, bounds))

    def _columns(self, points: Indices, bounds: Indices) -> Indices:
        """The wavelets whose stencil holds one of the `points`, as far as they lie below that point's bound."""
        users = self._users
        return _union_below(users.slots[points], bounds, *users.own[:2], *users.borrowed[:2], self._slots)

    def _near_points(self, hierarchy: Hierarchy, block: list[int], end: int, count: int, antipodes: bool) -> Indices:
        if count == end:
            return np.arange(end)
        if count == 1 and not antipodes:
            return np.arange(*block)
        # Wide neighbourhoods overlap so much that a few of the block's rows span them all.
        queries = hierarchy.points[block[0] : block[1] : 1 + count // 64]
        near = hierarchy.nearest(np.vstack([queries, -queries]) if antipodes else queries, end, count)
        return renumber(np.concatenate([np.arange(*block), near.ravel()]), self._slots)[0].copy()

    def __len__(self) -> int:
        return len(self._blocks)

    def __iter__(self) -> Iterator[tuple[int, int, Indices]]:
        """For each block its first row, its end, and its columns, all of which lie below that end."""
        for (first, end), near in zip(self._blocks, self._near, strict=True):
            yield first, end, self._columns(near, np.full(len(near), end))


def _transposed_pattern(layout: Layout, stencils: sparse.csr_matrix) -> sparse.csr_matrix:
    """For each of this rank's points, the rows whose stencil holds it, in rising order. Collective."""
    places = layout.local_of(stencils.indices)
    abroad = np.flatnonzero((places < 0) | (places >= layout.local_size))
    points, rows = stencils.indices[abroad], layout.owned[np.searchsorted(stencils.indptr, abroad, side="right") - 1]
    points, rows = send_to(layout.comm, layout.owner_of(points), points.astype(np.int64), rows)
    rising = np.argsort(rows, kind="stable")
    pointers, users = _transpose(stencils.indptr, places, layout.owned, layout.local_of(points[rising]), rows[rising])
    return sparse.csr_matrix((np.ones(len(users), bool), users, pointers), stencils.shape)


@compiled
def _transpose(
    pointers: Indices, places: Indices, rows: Indices, other_places: Indices, other_rows: Indices
) -> tuple[Indices, Indices]:
    """Merge this rank's rising `rows`, whose `places` may lie abroad, with the rising entries of other ranks."""
    starts = np.zeros(len(rows) + 1, np.int64)
    for part in (places, other_places):
        for place in part:
            if 0 <= place < len(rows):
                starts[place + 1] += 1
    starts = np.cumsum(starts)
    users, ends, other = np.empty(starts[-1], places.dtype), starts[:-1].copy(), 0
    for row in range(len(rows) + 1):
        while other < len(other_rows) and (row == len(rows) or other_rows[other] < rows[row]):
            users[ends[other_places[other]]] = other_rows[other]
            ends[other_places[other]] += 1
            other += 1
        for place in places[pointers[row] : pointers[min(row + 1, len(rows))]]:
            if 0 <= place < len(rows):
                users[ends[place]] = rows[row]
                ends[place] += 1
    return starts, users


@compiled
def _union_below(
    slots: Indices, bounds: Indices, own_pointers: Indices, own_columns: Indices,
    pointers: Indices, columns: Indices, marks: Indices,
) -> Indices:  # fmt: skip
    """The distinct columns of the rows in a RowCache's `slots`, each up to its bound. `marks` is scratch, all 0."""
    room = 0
    for slot in slots:
        room += own_pointers[slot] - own_pointers[slot - 1] if slot > 0 else pointers[-slot] - pointers[-slot - 1]
    union, count = np.empty(min(room, len(marks)) + 1, np.int64), 0
    for i, slot in enumerate(slots):
        starts, row = (own_pointers, slot - 1) if slot > 0 else (pointers, -slot - 1)
        source, bound = own_columns if slot > 0 else columns, bounds[i]
        for entry in range(starts[row], starts[row + 1]):
            column = source[entry]
            if column >= bound:
                break
            union[count] = column
            count += marks[column] == 0
            marks[column] = 1
    for i in range(count):
        marks[union[i]] = 0
    return union[:count]
