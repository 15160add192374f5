"""A distributed block triangular matrix, whose inverse is taken in stages with a halo exchange between them.

A rank holds its own panels alone. Borrowing all that they rest on would repeat half of the work on two ranks.
"""

from copy import copy
from functools import cached_property

import numpy as np

from grfmpi.base.arrays import Floats, Indices, aligned_empty, offsets
from grfmpi.base.compiled import compiled
from grfmpi.linalg.panels import Panels, Sweep
from grfmpi.parallel.exchange import Halo
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.stack import MPI


class BlockTriangular:
    """T, from each rank's panels. All methods are collective, and leave their argument alone.

    Attributes:
        layout: the rows of this rank's blocks, rising.
        panels: with indices for columns.
    """

    def __init__(self, layout: Layout, panels: Panels, ends: Indices, places: Indices) -> None:
        """`ends` are those of the levels, and `places` tells where each row lies along the space-filling order."""
        self.layout, self.panels, self._ends, self._places = layout, panels, ends, places
        self._local, self._all = panels, np.arange(len(panels.blocks))
        self._ghosts = np.empty(0, np.int64)
        if layout.comm.size > 1:
            columns = layout.local_of(panels.columns)
            abroad = np.flatnonzero((columns < 0) | (columns >= layout.local_size))
            self._ghosts, slots = np.unique(panels.columns[abroad], return_inverse=True)
            columns[abroad] = layout.local_size + slots
            self._local = panels.numbered(columns)
        self._halo = layout.halo(self._ghosts)

    def restricted_to(self, rows: Indices) -> "BlockTriangular":
        """A copy whose two solves serve only these local rows, and skip the blocks that they do not rest on."""
        marks = np.zeros((self.layout.local_size, 1))
        marks[rows] = np.nan  # which no weight can cancel
        reached = np.isnan(self.solve_transposed(marks)[:, 0])
        needed = np.logical_or.reduceat(reached, offsets(self.panels.heights)[:-1]) if len(reached) else reached
        part = copy(self)
        part._stages = [(blocks[needed[blocks]], *rest) for blocks, *rest in self._stages]  # type: ignore[misc]
        part._room = np.zeros
        return part

    def times(self, block: Floats) -> Floats:
        """T block."""
        source = self._extended(block)
        source[len(block) :] = self._halo.fetch(source[: len(block)])
        self._local.sweep(Sweep.FORWARD, self._all, source, target := self._empty(block))
        return _cut(target, block)

    def transpose_times(self, block: Floats) -> Floats:
        """T' block."""
        target = self._empty(block)
        target[:] = 0.0
        self._local.sweep(Sweep.FORWARD_TRANSPOSE, self._all, self._extended(block), target)
        self._halo.add_to_owners(target[len(block) :], target[: len(block)])
        return _cut(target, block)

    def solve(self, block: Floats) -> Floats:
        """inv(T) block."""
        target = self._empty(block)
        fits = block.shape[1] == target.shape[1] and block.flags.c_contiguous and block.flags.writeable
        source = np.asarray(block, np.float64) if fits else self._extended(block)
        for blocks, ghosts, halo in self._stages:
            self._local.sweep(Sweep.INVERSE, blocks, source, target)
            if halo is not None:
                target[ghosts] = halo.fetch(target[: len(block)])
        return _cut(target, block)

    def solve_transposed(self, block: Floats) -> Floats:
        """inv(T)' block."""
        source, target = self._extended(block), self._empty(block)
        for blocks, ghosts, halo in reversed(self._stages):
            if halo is not None:
                halo.add_to_owners(source[ghosts], source[: len(block)])
            self._local.sweep(Sweep.INVERSE_TRANSPOSE, blocks[::-1].copy(), source, target)
        return _cut(target, block)

    _room = staticmethod(aligned_empty)

    def _empty(self, block: Floats) -> Floats:
        """Room for this rank's rows and its ghosts, in a width that the sweeps take."""
        width = block.shape[1]
        return self._room((len(block) + len(self._ghosts), width if width < 4 else width + -width % 4))

    def _extended(self, block: Floats) -> Floats:
        extended, (rows, width) = self._empty(block), block.shape
        extended[:rows, :width], extended[:rows, width:], extended[rows:] = block, 0.0, 0.0
        return extended

    @cached_property
    def _stages(self) -> list[tuple[Indices, Indices, Halo | None]]:
        """For each stage its blocks in a valid order, and the ghosts that become known in it, with their halo.

        Within a level, a block waits one stage longer than a neighbour on another rank, and no longer than one on
        its own. So most of a level is a single stage, and each exchange waits for neighbouring ranks alone.
        """
        layout, local, heights = self.layout, self._local, self.panels.heights
        levels, ghost_levels = (
            np.searchsorted(self._ends, rows, "right") for rows in (local.blocks[:, 0], self._ghosts)
        )
        block_of = np.repeat(np.arange(len(heights), dtype=np.int32), heights)
        starts, rests_on = _within_levels(local.pointers, local.columns, heights, block_of, levels, ghost_levels)
        order = _depth_first(np.lexsort([self._places[local.blocks[:, 0]], levels]), starts, rests_on)
        if layout.comm.size == 1:
            return [(order, self._ghosts, None)]

        rounds = np.zeros(len(heights) + len(self._ghosts), np.int64)
        while layout.comm.allreduce(_delay(starts, rests_on, rounds)):
            rounds[len(heights) :] = self._halo.fetch(np.repeat(rounds[: len(heights)], heights)[:, None])[:, 0]
        most = layout.comm.allreduce(int(rounds.max(initial=0)), MPI.MAX) + 1
        stage, ghost_stage = np.split(np.append(levels, ghost_levels) * most + rounds, [len(heights)])
        # Stages that no message follows merge with the next.
        sending = np.bincount(ghost_stage, minlength=len(self._ends) * most)
        layout.comm.Allreduce(MPI.IN_PLACE, sending)
        sending = np.flatnonzero(sending)
        order = order[np.argsort(stage[order], kind="stable")]
        parts = np.split(order, np.searchsorted(stage[order], sending, side="right"))
        stages: list[tuple[Indices, Indices, Halo | None]] = []
        for blocks, number in zip(parts, sending, strict=False):
            ghosts = np.flatnonzero(ghost_stage == number)
            stages.append((blocks, layout.local_size + ghosts, layout.halo(self._ghosts[ghosts])))
        return [*stages, (parts[-1], self._ghosts[:0], None)]


def _cut(extended: Floats, like: Floats) -> Floats:
    return np.ascontiguousarray(extended[: len(like), : like.shape[1]])


@compiled
def _within_levels(
    pointers: Indices, columns: Indices, heights: Indices, block_of: Indices, levels: Indices, ghost_levels: Indices
) -> tuple[Indices, Indices]:
    """For each block, what it rests on in its own level: this rank's blocks, and after their numbers the ghosts."""
    starts, found = np.zeros(len(heights) + 1, np.int64), np.empty(len(columns), np.int32)
    last_user, count = np.full(len(heights) + len(ghost_levels), -1), 0
    for block in range(len(heights)):
        for column in columns[pointers[block] : pointers[block + 1] - heights[block]]:
            ghost = column - len(block_of)
            other = block_of[column] if ghost < 0 else len(heights) + ghost
            if last_user[other] != block and (levels[other] if ghost < 0 else ghost_levels[ghost]) == levels[block]:
                last_user[other], found[count], count = block, other, count + 1
        starts[block + 1] = count
    return starts, found[:count]


@compiled
def _delay(starts: Indices, rests_on: Indices, rounds: Indices) -> bool:
    """Put each block into the first round in which it can be solved. Returns whether any had to move."""
    moved, blocks = False, len(starts) - 1
    for block in range(blocks):
        for other in rests_on[starts[block] : starts[block + 1]]:
            if rounds[other] + (other >= blocks) > rounds[block]:
                rounds[block], moved = rounds[other] + (other >= blocks), True
    return moved


@compiled
def _depth_first(wished: Indices, starts: Indices, rests_on: Indices) -> Indices:
    """The order `wished`, but with each block after those it rests on. Neighbours' values then stay in the cache."""
    order, stack, count = np.empty(len(wished), np.int64), np.empty(len(wished), np.int64), 0
    looked, is_met = starts[:-1].copy(), np.zeros(len(wished), np.bool_)
    for first in wished:
        stack[0], height, is_met[first] = first, 0 if is_met[first] else 1, True
        while height:
            block = stack[height - 1]
            if looked[block] == starts[block + 1]:
                order[count], count, height = block, count + 1, height - 1
                continue
            other = rests_on[looked[block]]
            looked[block] += 1
            if other < len(wished) and not is_met[other]:
                stack[height], is_met[other], height = other, True, height + 1
    return order
