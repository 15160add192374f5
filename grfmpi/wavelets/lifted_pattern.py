"""The a-priori pattern of lifted wavelets.

A row of level j looks at its reach * p / p_j nearest points among the p_j of levels up to j. Its
columns are the wavelets whose stencil holds one of them. The rows of a block share their columns.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from grfmpi.parallel.arrays import Floats, Indices
from grfmpi.parallel.compiled import compiled
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.matrix import to_row_owners
from grfmpi.parallel.rows import RowCache
from grfmpi.wavelets.hierarchy import Hierarchy
from grfmpi.wavelets.stencils import renumber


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
        self._blocks, self._slots = blocks.tolist(), np.full(layout.size, -1, np.int32)
        counts, (_, ends) = near_counts(hierarchy, blocks[:, 0], reach), hierarchy.level_bounds(blocks[:, 0])
        near = [
            self._near_points(hierarchy, block, int(end), int(count), antipodes)
            for block, end, count in zip(self._blocks, ends, counts, strict=True)
        ]
        users, nothing = RowCache(layout, _transposed_pattern(layout, own)), np.empty(0, np.int64)
        users.borrow(np.concatenate([nothing, *near]))
        self._users, self._near = users.rows, [users.slot_of[points] for points in near]
        self.stencils = RowCache(layout, own)
        if layout.comm.size > 1:
            self.stencils.borrow(self._columns_abroad())

    def _columns_abroad(self) -> Indices:
        """The columns whose stencils are on other ranks. Only points that such a stencil holds can lead to them."""
        users, abroad = self._users, self.stencils.slot_of < 0
        at_border = np.zeros(users.shape[0], bool)
        at_border[np.searchsorted(users.indptr, np.flatnonzero(abroad[users.indices]), side="right") - 1] = True
        columns = [np.empty(0, np.int64)]
        for (_, end), near in zip(self._blocks, self._near, strict=True):
            if len(border := near[at_border[near]]):
                union = _union_below(users.indptr, users.indices, border, end, self._slots)
                columns.append(union[abroad[union]])
        return np.concatenate(columns)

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
        users = self._users
        for (first, end), near in zip(self._blocks, self._near, strict=True):
            yield first, end, _union_below(users.indptr, users.indices, near, end, self._slots)


def _transposed_pattern(layout: Layout, stencils: sparse.csr_matrix) -> sparse.csr_matrix:
    """For each of this rank's points, the rows whose stencil holds it, in rising order. Collective."""
    rows = np.repeat(layout.owned.astype(stencils.indices.dtype), np.diff(stencils.indptr))
    points, rows, marks = to_row_owners(layout, (stencils.indices, rows, np.ones(len(rows), bool)))
    return sparse.csr_matrix((marks, (layout.position_of[points] - layout.start, rows)), stencils.shape)


@compiled
def _union_below(pointers: Indices, columns: Indices, rows: Indices, bound: int, slots: Indices) -> Indices:
    room = 0
    for row in rows:
        room += pointers[row + 1] - pointers[row]
    union, count = np.empty(min(room, bound) + 1, np.int64), 0
    for row in rows:
        for entry in range(pointers[row], pointers[row + 1]):
            column = columns[entry]
            if column >= bound:
                break
            union[count] = column
            count += slots[column] < 0
            slots[column] = 0
    for i in range(count):
        slots[union[i]] = -1
    return union[:count]
