"""The rows of a block triangular matrix T as dense panels, and compiled sweeps over them. Nothing here needs MPI.

A block's panel is [W L], with L lower triangular. It says that

    the block's values = W (its neighbours' values) + L (its coefficients).
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grfmpi.base.arrays import Floats, Indices, offsets, ranges
from grfmpi.base.compiled import compiled
from grfmpi.linalg.tiles import tile_4_by_4, tile_4_by_16


@dataclass(frozen=True)
class Panels:
    """The panels of some blocks.

    Attributes:
        blocks: first and end rows, rising.
        pointers, columns: each block's run of rows: its neighbours, and then its own.
        is_double, starts: the pool that holds each panel, and where it starts there. Panels are stored by rows.
        singles, doubles: the pools.
    """

    blocks: Indices
    pointers: Indices
    columns: Indices
    is_double: NDArray[np.bool_]
    starts: Indices
    singles: NDArray[np.float32]
    doubles: Floats

    @property
    def heights(self) -> Indices:
        return self.blocks[:, 1] - self.blocks[:, 0]

    @property
    def widths(self) -> Indices:
        return np.diff(self.pointers)

    def rows(self) -> Indices:
        """The rows of all blocks."""
        return ranges(self.blocks[:, 0], self.heights)

    def take(self, which: Indices) -> "Panels":
        """Some of the blocks. They share the pools."""
        widths = self.widths[which]
        columns = self.columns[ranges(self.pointers[which], widths)]
        chosen = self.blocks[which], offsets(widths), columns, self.is_double[which], self.starts[which]
        return Panels(*chosen, self.singles, self.doubles)

    def numbered(self, columns: Indices) -> "Panels":
        """The same panels, with other numbers for their columns."""
        return replace(self, columns=columns)

    def dense(self, block: int) -> NDArray[Any]:
        """One panel."""
        height, width = np.diff(self.blocks[block])[0], self.pointers[block + 1] - self.pointers[block]
        pool: NDArray[Any] = self.doubles if self.is_double[block] else self.singles
        return pool[self.starts[block] :][: height * width].reshape(height, width)

    def diagonal(self) -> Floats:
        """That of each block's L, and so of inv(T)."""
        member = ranges(np.zeros(len(self.blocks), np.int64), self.heights)
        block = np.repeat(np.arange(len(self.blocks)), self.heights)
        widths, is_double = self.widths[block], self.is_double[block]
        at, result = self.starts[block] + member * (widths + 1) + widths - self.heights[block], np.empty(len(block))
        result[is_double], result[~is_double] = self.doubles[at[is_double]], self.singles[at[~is_double]]
        return result

    def sweep(self, kind: "Sweep", which: Indices, source: Floats, target: Floats) -> None:
        """Take the step `kind` for the blocks `which` in turn. The columns name rows of the C-ordered arrays.

        These have one width, which is below 4 or a multiple of it.
        """
        arrays = self.blocks, self.pointers, self.columns, self.is_double, self.starts, self.singles, self.doubles
        _sweep(int(kind), which, *arrays, source, target)


class Sweep(IntEnum):
    """What a block does. The two inverse steps need the blocks in their order, or in its reverse."""

    FORWARD = 0  # target[own] = inv(L) (source[own] - W source[neighbours])
    FORWARD_TRANSPOSE = 1  # source[own] = inv(L)' source[own], which target[own] gains; target[neighbours] -= W' that
    INVERSE = 2  # target[own] = L source[own] + W target[neighbours]
    INVERSE_TRANSPOSE = 3  # source[neighbours] += W' source[own]; target[own] = L' source[own]


@compiled
def copy_runs(source: np.ndarray, starts: Indices, sizes: Indices, target: np.ndarray, places: Indices) -> None:
    """Copy runs of numbers to their `places`. Within one array, they may move towards its start."""
    for run in range(len(sizes)):
        start, place = np.uint64(starts[run]), np.uint64(places[run])
        for entry in range(np.uint64(sizes[run])):
            target[place + entry] = source[start + entry]


@compiled
def _sweep(
    kind: int, which: Indices, blocks: Indices, pointers: Indices, columns: Indices, is_double: np.ndarray,
    starts: Indices, singles: np.ndarray, doubles: Floats, source: Floats, target: Floats,
) -> None:  # fmt: skip
    widest, largest = 0, 0
    for block in which:
        width = pointers[block + 1] - pointers[block]
        widest, largest = max(widest, width), max(largest, width * (blocks[block, 1] - blocks[block, 0]))
    widened, line = np.empty(largest), np.empty(widest)
    for block in which:
        rows, height = columns[pointers[block] : pointers[block + 1]], blocks[block, 1] - blocks[block, 0]
        start, size = np.uint64(starts[block]), np.uint64(height * len(rows))
        if is_double[block]:
            _step(kind, doubles[start : start + size], rows, height, source, target, line)
        else:
            for entry in range(size):
                widened[entry] = singles[start + entry]
            _step(kind, widened[:size], rows, height, source, target, line)


@compiled
def _step(kind: int, panel: Floats, rows: Indices, height: int, source: Floats, target: Floats, line: Floats) -> None:
    known, width = len(rows) - height, len(rows)
    neighbours, own = rows[:known], rows[known:]
    given, wanted = source[own[0] : own[0] + height].reshape(-1), target[own[0] : own[0] + height].reshape(-1)
    if kind == 0:
        for entry in range(len(given)):
            wanted[entry] = given[entry]
        _add_product(-1.0, panel, 0, width, source, neighbours, target, own, line)
        _substitute(panel, known, width, 1, target, own[0], 1, height)
    elif kind == 1:
        _substitute(panel, len(panel) - 1, -1, -width, source, own[-1], -1, height)
        for entry in range(len(given)):
            wanted[entry] += given[entry]
        _add_transposed(-1.0, panel, 0, width, source, own, target, neighbours, line)
    else:
        for entry in range(len(wanted)):
            wanted[entry] = 0.0
        if kind == 2:
            _add_product(1.0, panel, known, width, source, own, target, own, line)
            _add_product(1.0, panel, 0, width, target, neighbours, target, own, line)
        else:
            _add_transposed(1.0, panel, 0, width, source, own, source, neighbours, line)
            _add_transposed(1.0, panel, known, width, source, own, target, own, line)


@compiled
def _substitute(panel: Floats, at: int, down: int, along: int, x: Floats, first: int, step: int, height: int) -> None:
    """Solve in place on the rows first, first + step, … with the lower triangle panel[at + i down + j along]."""
    for i in range(height):
        row = np.uint64(first + i * step)
        for j in range(i):
            number, known = panel[at + i * down + j * along], np.uint64(first + j * step)
            for column in range(x.shape[1]):
                x[row, column] -= number * x[known, column]
        scale = 1 / panel[at + i * (down + along)]
        for column in range(x.shape[1]):
            x[row, column] *= scale


@compiled
def _add_product(
    sign: float,
    panel: Floats,
    at: int,
    width: int,
    x: Floats,
    x_rows: Indices,
    y: Floats,
    y_rows: Indices,
    line: Floats,
) -> None:
    """y[y_rows] += sign panel[:, at:] x[x_rows], for a panel of `width` columns."""
    if x.shape[1] >= 4:
        _add_tiles(sign, panel, at, width, 1, x, x_rows, y, y_rows)
        return
    for column in range(x.shape[1]):
        for j in range(len(x_rows)):
            line[j] = x[np.uint64(x_rows[j]), column]
        for i in range(len(y_rows)):
            total, start = 0.0, np.uint64(at + i * width)
            for j in range(np.uint64(len(x_rows))):
                total += panel[start + j] * line[j]
            y[y_rows[i], column] += sign * total


@compiled
def _add_transposed(
    sign: float,
    panel: Floats,
    at: int,
    width: int,
    x: Floats,
    x_rows: Indices,
    y: Floats,
    y_rows: Indices,
    line: Floats,
) -> None:
    """Like `_add_product`, with the transpose of that part of the panel."""
    if x.shape[1] >= 4:
        _add_tiles(sign, panel, at, 1, width, x, x_rows, y, y_rows)
        return
    for column in range(x.shape[1]):
        for j in range(len(y_rows)):
            line[j] = 0.0
        for i in range(len(x_rows)):
            number, start = sign * x[x_rows[i], column], np.uint64(at + i * width)
            for j in range(np.uint64(len(y_rows))):
                line[j] += number * panel[start + j]
        for j in range(len(y_rows)):
            y[np.uint64(y_rows[j]), column] += line[j]


@compiled
def _add_tiles(
    sign: float, a: Floats, at: int, down: int, along: int, x: Floats, x_rows: Indices, y: Floats, y_rows: Indices
) -> None:
    width, last, count = x.shape[1], len(y_rows) - 1, len(x_rows)
    for i in range(0, last + 1, 4):
        j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        lefts, column = (at + i * down, at + j * down, at + k * down, at + m * down), 0
        p, q, r, s = y_rows[i] * width, y_rows[j] * width, y_rows[k] * width, y_rows[m] * width
        while column < width:
            outs = (p + column, q + column, r + column, s + column)
            if column + 16 <= width:
                tile_4_by_16(y, outs, 1.0, sign, a, lefts, along, x, column, width, x_rows, 0, count)
                column += 16
            else:
                tile_4_by_4(y, outs, 1.0, sign, a, lefts, along, x, column, width, x_rows, 0, count)
                column += 4
