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

from grfmpi.base.arrays import Floats, Indices, aligned_empty
from grfmpi.base.compiled import compiled, inlined

LANES = 16


def _row_adder(lanes: int) -> Any:
    """A step that keeps `lanes` sums in vector registers, which Numba's own loops cannot."""

    @intrinsic
    def add_row(
        typing_context: Any, columns: Any, values: Any, start: Any, stop: Any, block: Any, at: Any, result: Any, to: Any
    ) -> Any:
        """result.flat[to:][:lanes] += values[start:stop] @ block[columns[start:stop], at:][:, :lanes]."""

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            columns, values, block, result = (
                context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 1, 4, 6)
            )
            vector, width = ir.VectorType(ir.DoubleType(), lanes), builder.extract_value(block.shape, 1)
            first_lane = ir.Constant(ir.VectorType(ir.IntType(32), lanes), None)

            def lanes_at(array: Any, offset: Any) -> Any:
                return builder.bitcast(builder.gep(array.data, [offset]), vector.as_pointer())

            # Two sums take turns, so that no addition waits for the one before.
            target = lanes_at(result, arguments[7])
            sums = [cgutils.alloca_once_value(builder, v) for v in (builder.load(target, align=8), vector(None))]
            with cgutils.for_range(builder, arguments[3], start=arguments[2]) as loop:
                column = builder.load(builder.gep(columns.data, [loop.index]))
                column = context.cast(builder, column, signature.args[0].dtype, types.intp)
                row = builder.load(lanes_at(block, builder.add(builder.mul(column, width), arguments[5])), align=8)
                value = builder.load(builder.gep(values.data, [loop.index]))
                spread = builder.insert_element(vector(None), value, ir.IntType(32)(0))
                term = builder.fmul(builder.shuffle_vector(spread, spread, first_lane), row, flags=["contract"])
                grown = builder.fadd(builder.load(sums[0]), term, flags=["contract"])
                builder.store(builder.load(sums[1]), sums[0])
                builder.store(grown, sums[1])
            builder.store(builder.fadd(*map(builder.load, sums)), target, align=8)
            return context.get_dummy_value()

        return types.void(columns, values, types.intp, types.intp, block, types.intp, result, types.intp), generate

    return add_row


_add_32, _add_16, _add_4, _add_1 = map(_row_adder, (32, 16, 4, 1))


def aligned_zeros(rows: int, width: int) -> Floats:
    """Like `aligned_empty`, filled. NumPy 1 would give np.zeros no huge pages."""
    block = aligned_empty((rows, width))
    block[:] = 0.0
    return block


@inlined
def _add_row(columns: Indices, values: Floats, start: int, stop: int, block: Floats, result: Floats, to: int) -> None:
    at, width = 0, block.shape[1]
    while at + 32 <= width:
        _add_32(columns, values, start, stop, block, at, result, to + at)
        at += 32
    if at + 16 <= width:
        _add_16(columns, values, start, stop, block, at, result, to + at)
        at += 16
    while at + 4 <= width:
        _add_4(columns, values, start, stop, block, at, result, to + at)
        at += 4
    while at < width:
        _add_1(columns, values, start, stop, block, at, result, to + at)
        at += 1


@compiled
def add_product(pointers: Indices, columns: Indices, values: Floats, block: Floats, result: Floats) -> None:
    """result += A @ block, for a matrix A in CSR form and C-ordered blocks."""
    for row in range(len(pointers) - 1):
        if pointers[row] < pointers[row + 1]:  # few rows have entries in other ranks' columns
            _add_row(columns, values, pointers[row], pointers[row + 1], block, result, row * block.shape[1])


@compiled
def substitute(pointers: Indices, columns: Indices, values: Floats, block: Floats) -> None:
    """Overwrite `block` with inv(A) block. Each of A's rows ends with its diagonal, and rests on earlier ones alone.

    The diagonal's column names the row, so `block` may be in any order.
    """
    known = np.zeros(block.shape[1])
    for step in range(len(pointers) - 1):
        last = pointers[step + 1] - 1
        row = np.uint64(columns[last])
        _add_row(columns, values, pointers[step], last, block, known, 0)
        for column in range(len(known)):
            block[row, column], known[column] = (block[row, column] - known[column]) / values[last], 0.0


@compiled
def substitute_transposed(pointers: Indices, columns: Indices, values: Floats, block: Floats) -> None:
    """Overwrite `block` with inv(A)' block, for A as in `substitute`."""
    solved = np.empty(block.shape[1])
    for step in range(len(pointers) - 2, -1, -1):
        last = pointers[step + 1] - 1
        row = np.uint64(columns[last])
        for column in range(len(solved)):
            solved[column] = block[row, column] = block[row, column] / values[last]
        for entry in range(pointers[step], last):
            coarser, value = np.uint64(columns[entry]), values[entry]
            for column in range(len(solved)):
                block[coarser, column] -= value * solved[column]
