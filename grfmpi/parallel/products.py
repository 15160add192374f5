"""Compiled products of sparse rows with blocks of vectors.

PETSc keeps dense blocks by columns, so its products gather one number at a time. With the block
kept by rows, each entry of the matrix meets 16 neighbouring numbers in vector registers.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from grfmpi.parallel.arrays import Floats, Indices
from grfmpi.parallel.compiled import compiled

LANES = 16


@intrinsic
def _add_row(typing_context: Any, columns: Any, values: Any, block: Any, first: Any, result: Any) -> Any:
    """result[:LANES] += values @ block[columns, first : first + LANES]. Numba cannot keep such sums in registers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        columns, values, block, result = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 1, 2, 4)
        )
        vector = ir.VectorType(ir.DoubleType(), LANES)
        zeros = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None)
        width, target = builder.extract_value(block.shape, 1), builder.bitcast(result.data, vector.as_pointer())
        total = cgutils.alloca_once_value(builder, builder.load(target, align=8))
        with cgutils.for_range(builder, values.nitems) as loop:
            column = builder.load(builder.gep(columns.data, [loop.index]))
            column = context.cast(builder, column, signature.args[0].dtype, types.intp)
            source = builder.gep(block.data, [builder.add(builder.mul(column, width), arguments[3])])
            row = builder.load(builder.bitcast(source, vector.as_pointer()), align=8)
            value = builder.load(builder.gep(values.data, [loop.index]))
            spread = builder.insert_element(ir.Constant(vector, None), value, ir.IntType(32)(0))
            term = builder.fmul(builder.shuffle_vector(spread, spread, zeros), row, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        builder.store(builder.load(total), target, align=8)
        return context.get_dummy_value()

    return types.void(columns, values, block, types.intp, result), generate


@compiled
def _add_row_product(columns: Indices, values: Floats, block: Floats, result: Floats) -> None:
    whole = block.shape[1] // LANES * LANES
    for first in range(0, whole, LANES):
        _add_row(columns, values, block, first, result[first:])  # type: ignore[call-arg]
    for column in range(whole, block.shape[1]):
        total = 0.0
        for entry in range(len(values)):
            total += values[entry] * block[np.uint64(columns[entry]), column]
        result[column] += total


@compiled
def add_product(pointers: Indices, columns: Indices, values: Floats, block: Floats, result: Floats) -> None:
    """result += A @ block, for a matrix A in CSR form and C-ordered blocks."""
    for row in range(len(pointers) - 1):
        start, stop = pointers[row], pointers[row + 1]
        _add_row_product(columns[start:stop], values[start:stop], block, result[row])


@compiled
def substitute(pointers: Indices, columns: Indices, values: Floats, block: Floats) -> None:
    """Overwrite `block` with inv(A) block, for a lower triangular A whose rows end with the diagonal."""
    known = np.empty(block.shape[1])
    for row in range(len(pointers) - 1):
        start, last = pointers[row], pointers[row + 1] - 1
        known[:] = 0.0
        _add_row_product(columns[start:last], values[start:last], block, known)
        for column in range(len(known)):
            block[row, column] = (block[row, column] - known[column]) / values[last]


@compiled
def substitute_transposed(pointers: Indices, columns: Indices, values: Floats, block: Floats) -> None:
    """Overwrite `block` with inv(A)' block, for A as in `substitute`."""
    solved = np.empty(block.shape[1])
    for row in range(len(pointers) - 2, -1, -1):
        last = pointers[row + 1] - 1
        for column in range(len(solved)):
            solved[column] = block[row, column] = block[row, column] / values[last]
        for entry in range(pointers[row], last):
            coarser, value = np.uint64(columns[entry]), values[entry]
            for column in range(len(solved)):
                block[coarser, column] -= value * solved[column]
