"""The entries of R = T K T' on the a-priori pattern, cut by the a-posteriori threshold."""

import numpy as np

from grfmpi.base.arrays import Entries, Floats, Indices, lazy_zeros
from grfmpi.base.checks import InputError
from grfmpi.base.compiled import compiled
from grfmpi.linalg.assembly import joined
from grfmpi.linalg.products import LANES, add_product, transposed_product
from grfmpi.linalg.rows import RowCache
from grfmpi.methods.lifted.pattern import LiftedPattern
from grfmpi.methods.lifted.stencils import RowKernel, renumber
from grfmpi.parallel.errors import together
from grfmpi.parallel.monitor import progress
from grfmpi.parallel.stack import PETSc

_TILE = 2**15  # kernel values computed at once; they stay in the cache


class TooManyEntriesError(InputError):
    """R outgrew the room that it was given."""


def lower_entries(kernel: RowKernel, pattern: LiftedPattern, cutoffs: Floats, room: float) -> Entries:
    """This rank's entries, up to the diagonal, that exceed cutoffs[row] * cutoffs[column]. Collective.

    If they are more than `room`, all ranks raise TooManyEntriesError.
    """
    slots = lazy_zeros(len(cutoffs))
    kept = [(np.empty(0, PETSc.IntType), np.empty(0, PETSc.IntType), np.empty(0))]
    with together(kernel.hierarchy.comm), progress("entries", len(pattern)) as advance:
        for first, end, columns in pattern:
            block = _exact_block(kernel, pattern.stencils, np.arange(first, end), columns, slots)
            kept.append(_large_entries(block, first, end, columns, cutoffs, kept[0][0]))
            if (room := room - len(kept[-1][0])) < 0:
                raise TooManyEntriesError
            advance(1)
    return joined(kept)


def _exact_block(kernel: RowKernel, stencils: RowCache, rows: Indices, columns: Indices, slots: Indices) -> Floats:
    """The transpose of T[rows] K T[columns]', padded to whole vectors. The columns include the rows."""
    pointers, points, weights = stencils.take(np.concatenate([rows, columns]))
    left, right = pointers[: len(rows) + 1], pointers[len(rows) :]
    # The rows' points come first among all, so one numbering serves both sides.
    points, local = renumber(points, slots)
    near = int(local[: left[-1]].max()) + 1

    users = kernel.hierarchy.order[np.concatenate([points, points[:1].repeat(-len(points) % LANES)])]
    half = np.empty((len(users), len(rows) + -len(rows) % LANES))
    width = max(4, _TILE // near // LANES) * LANES
    for start in range(0, len(users), width):
        tile = kernel.kernel.block(users[:near], users[start : start + width])
        transposed_product(left, local, weights, tile, half[start : start + width])
    _add_diagonal(left, local, weights, kernel.diagonal[points[:near]], half)
    block = np.zeros((len(columns), half.shape[1]))
    add_product(right, local, weights, half, block)
    return block


@compiled
def _add_diagonal(pointers: Indices, points: Indices, weights: Floats, diagonal: Floats, half: Floats) -> None:
    for row in range(len(pointers) - 1):
        for entry in range(pointers[row], pointers[row + 1]):
            half[points[entry], row] += weights[entry] * diagonal[points[entry]]


@compiled
def _large_entries(block: Floats, first: int, end: int, columns: Indices, cutoffs: Floats, like: Indices) -> Entries:
    """By rising column, so that assembly finds each row sorted. The indices have the type of `like`."""
    row_cutoffs, large = cutoffs[first:end], np.zeros(len(columns), np.int64)
    for i, column in enumerate(columns):
        line, cutoff, count = block[i], cutoffs[column], 0
        for k in range(end - first):
            count += abs(line[k]) > cutoff * row_cutoffs[k]
        large[i] = count
    rows, kept_columns = np.empty(large.sum() + 1, like.dtype), np.empty(large.sum() + 1, like.dtype)
    values, count, used = np.empty(large.sum() + 1), 0, np.flatnonzero(large)
    for i in used[np.argsort(columns[used])]:
        for k in range(max(0, columns[i] - first), end - first):
            rows[count], kept_columns[count] = first + k, columns[i]
            values[count] = 1.0 if first + k == columns[i] else block[i, k]
            count += abs(block[i, k]) > cutoffs[columns[i]] * row_cutoffs[k]
    return rows[:count], kept_columns[:count], values[:count]
