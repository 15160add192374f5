"""From the kernel on a block and its neighbours to the block's panel, by one Cholesky factor K = U'U.

U is kept in strips of 16 columns, each strip row by row, so that a tile of it stays in vector registers.
"""

import math

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.compiled import compiled, inlined
from grfmpi.linalg.tiles import copy_16, tile_1_by_16, tile_4_by_16
from grfmpi.methods.lifted.rounding import SINGLE_ROUNDING, round_keeping_sums


def scratch_for(size: int) -> Floats:
    """Room to factor `size` points, from the start of a cache line on."""
    strips = -(-size // 16)
    room = np.empty(128 * strips * (strips + 1) + 8)
    return room[-room.ctypes.data % 64 // 8 :]


@inlined
def _strip(column: int) -> int:
    """Where the strip of `column` starts. Each strip has the rows down to its own last column."""
    return 128 * (column >> 4) * ((column >> 4) + 1)


@inlined
def _at(row: int, column: int) -> np.uint64:
    return np.uint64(_strip(column) + 16 * row + (column & 15))


@compiled
def factor_panels(
    triangles: Floats, starts: Indices, diagonal: Floats, pointers: Indices, own: Indices, near: Indices,
    limits: Floats, rounding: float, work: Floats, panels: Floats, signs: Floats, needs_doubles: np.ndarray,
) -> int:  # fmt: skip
    """Write the panels of some blocks one after the other. Returns -1, or where in `diagonal` a factor broke down.

    Args:
        triangles, starts: the kernel on each block's neighbours and own points, as `PointKernel.triangles` gives it.
        diagonal, pointers: what to add on the diagonals, and where each block's run of it starts.
        own, near: how many of the points are the block's own, and how many its near neighbours.
        limits: a block whose sign exceeds its limit gets no panel.
        rounding: the error in a wavelet, in units of its sd, that single precision may cause.
        work: from `scratch_for`.
        panels, signs, needs_doubles: the results. A sign is the weight of a block's far neighbours.
    """
    done = 0
    for block in range(len(own)):
        first, size, count = pointers[block], pointers[block + 1] - pointers[block], own[block]
        triangle, known = triangles[starts[block] : starts[block + 1]], size - count
        largest = _unpack(triangle, diagonal[first : first + size], work)
        inverses = np.empty(size + 16)
        failed = _cholesky(work, size, inverses)
        if failed >= 0:
            return int(first + failed)
        signs[block] = _far_weight(work, near[block], known, size, inverses)
        if signs[block] <= limits[block]:
            panel = panels[done : done + count * size].reshape(count, size)
            harm = SINGLE_ROUNDING * math.sqrt(largest) * _write_panel(work, inverses, panel)
            needs_doubles[block] = not 1e-40 < largest < 1e40 or (
                harm > rounding and not round_keeping_sums(panel, triangle, near[block], rounding)
            )
            done += count * size
    return -1


@compiled
def _unpack(triangle: Floats, diagonal: Floats, work: Floats) -> float:
    """Fill the strips, and the identity up to a whole strip. Returns the largest variance."""
    size, start, largest = len(diagonal), 0, 0.0
    for row in range(size + -size % 16):
        for column in range(row & -16, size, 16):
            to, source = _strip(column) + 16 * row, start + column - row
            if column >= row and column + 16 <= size:
                copy_16(work, to, triangle, source)
            else:
                for lane in range(16):
                    work[np.uint64(to + lane)] = triangle[source + lane] if row <= column + lane < size else 0.0
        if row < size:
            largest = max(largest, triangle[start])
        work[_at(row, row)] += diagonal[row] if row < size else 1.0
        start += size - row
    return largest


@compiled
def _cholesky(u: Floats, size: int, inverses: Floats) -> int:
    """Overwrite the strips with U, and note its inverse diagonal. Returns -1, or a row with no positive pivot."""
    steps = np.arange(size + 16)
    for column in range(0, size, 16):
        strip = _strip(column)
        for top in range(0, column + 16, 4):
            to, left = strip + 16 * top, _strip(top) + (top & 15)
            outs, lefts = (to, to + 16, to + 32, to + 48), (left, left + 1, left + 2, left + 3)
            tile_4_by_16(u, outs, 1.0, -1.0, u, lefts, 16, u, strip, 16, steps, 0, top)
            for step in range(4):
                row, out, above = top + step, (to + 16 * step,), (left + 16 * top + step,)
                if row >= column:
                    tile_1_by_16(u, out, 1.0, -1.0, u, above, 16, u, to, 16, steps, 0, step)
                    if not u[_at(row, row)] > 0:
                        return row
                    inverses[row] = 1 / math.sqrt(u[_at(row, row)])
                scale = inverses[np.uint64(row)]
                tile_1_by_16(u, out, scale, -scale, u, above, 16, u, to, 16, steps, 0, step if row < column else 0)
    return -1


@compiled
def _far_weight(u: Floats, near: int, known: int, size: int, inverses: Floats) -> float:
    """The largest correlation that the block's wavelets would have with earlier ones, but for the far neighbours."""
    count, width = size - known, known - near + (near - known) % 16
    part, steps = np.zeros((count, width)), np.arange(count)
    for member in range(count):
        column, scale = known + member, inverses[known + member]
        for row in range(near, known):
            part[member, np.uint64(row - near)] = u[_at(row, column)]
        above = (np.int64(_at(known, column)),)
        for at in range(0, width, 16):
            tile_1_by_16(part, (member * width + at,), scale, -scale, u, above, 16, part, at, width, steps, 0, member)
    # A few steps of the power iteration, from the row that is largest.
    left, right, square = np.zeros(count), np.zeros(width), 0.0
    for member in range(count):
        for column in range(width):
            left[member] += part[member, column] ** 2
    largest = left.argmax()
    left[:], left[largest] = 0.0, 1.0
    for _ in range(3):
        right[:], square = 0.0, 0.0
        for member in range(count):
            for column in range(width):
                right[column] += left[member] * part[member, column]
        for member in range(count):
            total = 0.0
            for column in range(width):
                total += right[column] * part[member, column]
            left[member], square = total, square + total * total
        left /= math.sqrt(square) + 1e-300
    return float(square**0.25)


@compiled
def _write_panel(u: Floats, inverses: Floats, panel: Floats) -> float:
    """The kriging weights, and beside them the root of what they leave. Returns the largest |weights| / sd."""
    count, size = panel.shape
    known = size - count
    stop = known + -known % 4
    solved, steps, worst = np.empty((stop, 16)), np.arange(size + 16), 0.0
    for first in range(0, count, 16):
        solved[:] = 0.0
        for lane in range(min(16, count - first)):
            start = _at(0, known + first + lane)
            for row in range(known):
                solved[row, lane] = u[start + np.uint64(16 * row)]
        for top in range(stop - 4, -1, -4):
            outs, row = (16 * top, 16 * top + 16, 16 * top + 32, 16 * top + 48), top + 4
            while row < known:
                left, length = np.int64(_at(top, row)), min(16 - (row & 15), known - row)
                lefts = (left, left + 16, left + 32, left + 48)
                tile_4_by_16(solved, outs, 1.0, -1.0, u, lefts, 1, solved, 0, 16, steps, row, length)
                row += length
            for row in range(min(top + 4, known) - 1, top - 1, -1):
                scale, right = inverses[row], (np.int64(_at(row, row)) + 1,)
                tile_1_by_16(
                    solved, (16 * row,), scale, -scale, u, right, 1, solved, 0, 16, steps, row + 1, top + 3 - row
                )
        for lane in range(min(16, count - first)):
            member, square = first + lane, 1.0
            for row in range(known):
                panel[member, row] = solved[row, lane]
                square += solved[row, lane] ** 2
            for other in range(count):
                panel[member, known + other] = u[_at(known + other, known + member)] if other <= member else 0.0
            worst = max(worst, math.sqrt(square) * inverses[known + member])
    return worst
