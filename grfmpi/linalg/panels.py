"""The rows of a block triangular matrix T as dense panels, and compiled sweeps over them. Nothing here is collective.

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
from grfmpi.linalg.tiles import prefetch, streaming_4_by_4, streaming_4_by_16
from grfmpi.parallel.stack import PETSc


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

    @classmethod
    def of_one(cls, panel: NDArray[Any]) -> "Panels":
        """A single panel, whose columns are numbered from 0."""
        (height, width), is_double = panel.shape, panel.dtype == np.float64
        singles, doubles = np.empty(0, np.float32), np.empty(0)
        pools = (singles, panel.flatten()) if is_double else (panel.flatten(), doubles)
        columns = np.array([0, width]), np.arange(width, dtype=PETSc.IntType)
        return cls(np.array([[width - height, width]]), *columns, np.array([is_double]), np.array([0]), *pools)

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

    def columns_of(self, block: int) -> Indices:
        return self.columns[self.pointers[block] : self.pointers[block + 1]]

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
def _sweep(
    kind: int, which: Indices, blocks: Indices, pointers: Indices, columns: Indices, is_double: np.ndarray,
    starts: Indices, singles: np.ndarray, doubles: Floats, source: Floats, target: Floats,
) -> None:  # fmt: skip
    widest = 0
    for block in which:
        widest = max(widest, pointers[block + 1] - pointers[block])
    line = np.empty(widest)
    for step, block in enumerate(which):
        rows, height = columns[pointers[block] : pointers[block + 1]], blocks[block, 1] - blocks[block, 0]
        # A sweep would wait for memory half of the time, so each block fetches what the next one needs.
        following = which[min(step + 1, len(which) - 1)]
        first, start = columns[pointers[following + 1] - 1] * source.shape[1], starts[block]
        for back in range(0, (blocks[following, 1] - blocks[following, 0]) * source.shape[1], 8):
            prefetch(source, first - back)
            prefetch(target, first - back)
        if is_double[block]:
            _step(kind, doubles[start:], starts[following] - start, rows, height, source, target, line)
        else:
            _step(kind, singles[start:], starts[following] - start, rows, height, source, target, line)


@compiled
def _step(
    kind: int, panel: np.ndarray, ahead: int, rows: Indices, height: int, source: Floats, target: Floats, line: Floats
) -> None:
    """`ahead` is where the next panel starts, counted from this one."""
    known, width = len(rows) - height, len(rows)
    neighbours, own = rows[:known], rows[known:]
    given, wanted = source[own[0] : own[0] + height].reshape(-1), target[own[0] : own[0] + height].reshape(-1)
    if kind == 0:
        for entry in range(len(given)):
            wanted[entry] = given[entry]
        _add_product(1.0, -1.0, panel, 0, width, 1, ahead, source, neighbours, target, own, line)
        _substitute(panel, known, width, 1, target, own[0], 1, height)
    elif kind == 1:
        _substitute(panel, height * width - 1, -1, -width, source, own[-1], -1, height)
        for entry in range(len(given)):
            wanted[entry] += given[entry]
        _add_product(1.0, -1.0, panel, 0, 1, width, ahead, source, own, target, neighbours, line)
    elif kind == 2:
        for entry in range(len(given)):
            wanted[entry] = given[entry]
        _add_product(0.0, 1.0, panel, 0, width, 1, ahead, target, rows, target, own, line)
    else:
        for entry in range(len(wanted)):
            wanted[entry] = 0.0
        _add_product(1.0, 1.0, panel, 0, 1, width, ahead, source, own, source, neighbours, line)
        _add_product(1.0, 1.0, panel, known, 1, width, ahead + height * known, source, own, target, own, line)


@compiled
def _substitute(
    panel: np.ndarray, at: int, down: int, along: int, x: Floats, first: int, step: int, height: int
) -> None:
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
    keep: float, sign: float, a: np.ndarray, at: int, down: int, along: int, ahead: int,
    x: Floats, x_rows: Indices, y: Floats, y_rows: Indices, line: Floats,
) -> None:  # fmt: skip
    """y[y_rows] += sign A x[x_rows], where A[i, j] = a[at + i down + j along], and one of those steps is 1.

    If `keep` is 0, A is a whole panel and the product replaces y. The rows go upwards, so x may be y.
    """
    width, last, count = x.shape[1], len(y_rows) - 1, len(x_rows)
    if width >= 4:
        for done in range(0, last + 1, 4):
            m = last - done
            i, j, k, used = max(m - 3, 0), max(m - 2, 0), max(m - 1, 0), count if keep else count - done
            lefts, column, soon = (at + i * down, at + j * down, at + k * down, at + m * down), 0, ahead + done * count
            p, q, r, s = y_rows[i] * width, y_rows[j] * width, y_rows[k] * width, y_rows[m] * width
            while column < width:
                outs = (p + column, q + column, r + column, s + column)
                if column + 16 <= width:
                    streaming_4_by_16(y, outs, keep, sign, a, lefts, along, x, column, width, x_rows, soon, used)
                    column += 16
                else:
                    streaming_4_by_4(y, outs, keep, sign, a, lefts, along, x, column, width, x_rows, soon, used)
                    column += 4
        return
    # With few columns, the vectors run along the panel's rows instead.
    for column in range(width):
        if along == 1:
            for j in range(count):
                line[j] = x[np.uint64(x_rows[j]), column]
            for i in range(last + 1):
                total, row = 0.0, a[at + i * down :]
                for j in range(0, count, 16):
                    prefetch(a, ahead + i * count + j)
                for j in range(count):
                    total += row[j] * line[j]
                y[np.uint64(y_rows[i]), column] = keep * y[np.uint64(y_rows[i]), column] + sign * total
        else:
            line[: last + 1] = 0.0
            for j in range(count):
                number, row = sign * x[np.uint64(x_rows[j]), column], a[at + j * along :]
                for i in range(0, last + 1, 16):
                    prefetch(a, ahead + j * (last + 1) + i)
                for i in range(last + 1):
                    line[i] += number * row[i]
            for i in range(last + 1):
                y[np.uint64(y_rows[i]), column] += line[i]
