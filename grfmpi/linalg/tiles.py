"""Small dense products in vector registers, for compiled loops.

The panels of block wavelets are too small for LAPACK to reach a third of the processor's rate, and BLAS can
neither gather their rows nor mix precisions.
"""

import itertools
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _fetch_soon(builder: Any, pointer: Any) -> None:
    address, number = ir.IntType(8).as_pointer(), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [address, number, number, number])
    function = builder.module.declare_intrinsic("llvm.prefetch", [address], kind)
    builder.call(function, [builder.bitcast(pointer, address), number(0), number(2), number(1)])


def _piece(context: Any, rows: int, lanes: int, kind: Any) -> tuple[int, int]:
    """The rows and lanes of a tile whose sums stay in registers. Without AVX-512 there is room for 32."""
    if "+avx512f" in context.codegen().magic_tuple()[2] or rows * lanes <= 32:
        return rows, lanes
    return (32 // lanes, lanes) if kind == types.float32 else (rows, 32 // rows)  # a single is converted once


def _tile(rows: int, lanes: int, ahead: bool = False) -> Any:
    @intrinsic
    def tile(
        typing_context: Any, out: Any, out_at: Any, keep: Any, sign: Any,
        a: Any, a_at: Any, a_step: Any, x: Any, x_at: Any, x_step: Any, index: Any, start: Any, count: Any,
    ) -> Any:  # fmt: skip
        """For each of the rows i, whose offsets in the flat arrays are the tuples `out_at` and `a_at`:

            out[out_at[i]:][:lanes] *= keep
            out[out_at[i]:][:lanes] += sign * Σ a[a_at[i] + t a_step] * x[x_at + index[start + t] x_step:][:lanes]

        The sum runs over t < count. `a` may be in single precision. A row may be named twice.
        A tile that looks `ahead` takes `start` for a place in `a`, from which it fetches as much as it reads.
        """

        def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            out, a, x, index = (
                context.make_array(signature.args[i])(context, builder, given[i]).data for i in (0, 4, 7, 10)
            )
            out_at, a_at = (cgutils.unpack_tuple(builder, given[i]) for i in (1, 5))
            keep, sign, a_step, x_at, x_step, start, count = (given[i] for i in (2, 3, 6, 8, 9, 11, 12))
            height, width = _piece(context, rows, lanes, signature.args[4].dtype)
            vector, results = ir.VectorType(ir.DoubleType(), width), []

            def lanes_at(array: Any, offset: Any, left: int) -> Any:
                return builder.bitcast(
                    builder.gep(array, [builder.add(offset, offset.type(left))]), vector.as_pointer()
                )

            def times(number: Any, factor: Any) -> Any:
                first = builder.insert_element(vector(None), number, ir.IntType(32)(0))
                everywhere = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), width)(None))
                return builder.fmul(everywhere, factor, flags=["contract"])

            for top, left in itertools.product(range(0, rows, height), range(0, lanes, width)):
                sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(height)]
                with cgutils.for_range(builder, count) as loop:
                    if ahead and top == left == 0:
                        soon = builder.add(start, builder.mul(loop.index, start.type(rows)))
                        _fetch_soon(builder, builder.gep(a, [soon]))
                    row = builder.load(builder.gep(index, [loop.index if ahead else builder.add(start, loop.index)]))
                    row = context.cast(builder, row, signature.args[10].dtype, types.intp)
                    factor = builder.load(lanes_at(x, builder.add(x_at, builder.mul(row, x_step)), left), align=8)
                    for total, offset in zip(sums, a_at[top:], strict=False):
                        number = builder.load(builder.gep(a, [builder.add(offset, builder.mul(loop.index, a_step))]))
                        term = times(context.cast(builder, number, signature.args[4].dtype, types.float64), factor)
                        builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
                for total, offset in zip(sums, out_at[top:], strict=False):
                    place = lanes_at(out, offset, left)
                    kept, added = times(keep, builder.load(place, align=8)), times(sign, builder.load(total))
                    results.append((builder.fadd(kept, added, flags=["contract"]), place))
            for result, place in results:
                builder.store(result, place, align=8)
            return context.get_dummy_value()

        whole, real, offsets = types.intp, types.float64, types.UniTuple(types.intp, rows)
        return types.void(out, offsets, real, real, a, offsets, whole, x, whole, whole, index, whole, whole), generate

    return tile


@intrinsic
def _copy_16(typing_context: Any, out: Any, out_at: Any, x: Any, x_at: Any) -> Any:
    """out[out_at:][:16] = x[x_at:][:16]. Numba would copy them one by one, for fear that they overlap."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        out, x = (context.make_array(signature.args[i])(context, builder, given[i]).data for i in (0, 2))
        vector = ir.VectorType(ir.DoubleType(), 16).as_pointer()
        numbers = builder.load(builder.bitcast(builder.gep(x, [given[3]]), vector), align=8)
        builder.store(numbers, builder.bitcast(builder.gep(out, [given[1]]), vector), align=8)
        return context.get_dummy_value()

    return types.void(out, types.intp, x, types.intp), generate


@intrinsic
def _prefetch(typing_context: Any, array: Any, at: Any) -> Any:
    """Start to bring the flat array's entry `at`, which need not exist, into the cache."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, given[0]).data
        _fetch_soon(builder, builder.gep(data, [given[1]]))
        return context.get_dummy_value()

    return types.void(array, types.intp), generate


prefetch: Any = _prefetch
copy_16: Any = _copy_16
tile_4_by_16, tile_1_by_16 = _tile(4, 16), _tile(1, 16)
streaming_4_by_16, streaming_4_by_4 = _tile(4, 16, ahead=True), _tile(4, 4, ahead=True)
