"""Smooth functions of the operator, as Chebyshev series, on blocks in single precision.

The estimate of the variances takes a hundred thousand products, and needs only three digits of them.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray
from scipy import fft, sparse

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.compiled import compiled, compiled_exactly
from grfmpi.linalg.products import aligned_zeros
from grfmpi.methods.spde.assembly import in_run
from grfmpi.methods.spde.elements import Discretisation
from grfmpi.parallel.exchange import Halo
from grfmpi.parallel.stack import MPI

Singles = NDArray[np.float32]

FILTER_WIDTH = 32
_BOUND_STEPS = 8
_FINEST_TAIL = 1e-7  # of a function's largest value


@intrinsic
def _row_adder(typing_context: Any, target: Any, to: Any, factor: Any, source: Any, at: Any) -> Any:
    """target[to] += factor * source[at], in vector registers, which Numba's own loops would not use."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        vector = ir.VectorType(ir.FloatType(), FILTER_WIDTH)
        rows = [
            builder.gep(
                builder.bitcast(context.make_array(kind)(context, builder, array).data, vector.as_pointer()), [row]
            )
            for kind, array, row in ((target, given[0], given[1]), (source, given[3], given[4]))
        ]
        first = builder.insert_element(vector(None), given[2], ir.IntType(32)(0))
        factors = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), FILTER_WIDTH)(None))
        term = builder.fmul(factors, builder.load(rows[1], align=4))
        builder.store(builder.fadd(builder.load(rows[0], align=4), term), rows[0], align=4)
        return context.get_dummy_value()

    return types.void(target, types.intp, types.float32, source, types.intp), generate


_add_row: Any = _row_adder  # its first argument is Numba's, not the caller's


@compiled_exactly
def _step(
    pointers: Indices, columns: Indices, values: Singles, current: Singles, other: Singles, weights: Singles,
    totals: Singles,
) -> None:  # fmt: skip
    """Overwrite the term before `current` with the one after it, and add that to the first len(weights) totals."""
    size = len(pointers) - 1
    for row in range(size):
        _add_row(other, row, np.float32(-2), other, row)
        for entry in range(pointers[row], pointers[row + 1]):
            _add_row(other, row, values[np.uint64(entry)], current, columns[np.uint64(entry)])
        for number in range(len(weights)):
            _add_row(totals, number * size + row, weights[number], other, row)


@compiled
def _product(pointers: Indices, columns: Indices, values: Floats, block: Singles, result: Floats) -> None:
    for row in range(len(result)):
        for entry in range(pointers[row], pointers[row + 1]):
            value, source, target = values[entry], block[columns[entry]], result[row]
            for lane in range(len(target)):
                target[lane] += value * source[lane]


class Filters:
    """For the symmetric L = inv(√M) A inv(√M) / lowest, whose spectrum lies in [1, high]. Collective.

    A row's terms are added in the order of the nodes, so the rounding does not depend on the ranks.

    Attributes:
        diagonal: that of L, on this rank's nodes.
    """

    def __init__(self, pencil: Discretisation) -> None:
        layout = self.layout = pencil.operator.layout
        rows, columns, values = pencil.operator.entries()
        matrix = sparse.csr_matrix((values, (rows - layout.start, columns)), (layout.local_size, layout.size))
        matrix.sort_indices()
        own = in_run(layout, matrix.indices)
        ghosts, places = np.unique(matrix.indices[~own], return_inverse=True)
        self._halo, self._pointers = Halo(layout.comm, layout.local_size, ghosts), matrix.indptr
        self._columns = matrix.indices - layout.start
        self._columns[~own] = layout.local_size + places
        roots, rows = (
            self._extended(np.sqrt(pencil.mass)),
            np.repeat(np.arange(layout.local_size), np.diff(matrix.indptr)),
        )
        self._values = matrix.data / (roots[rows] * roots[self._columns] * pencil.lowest)
        self._on_diagonal = np.flatnonzero(rows == self._columns)
        self.diagonal, self.high = self._values[self._on_diagonal], max(2.0, self._upper_bound())

    def _extended(self, vector: Floats) -> Floats:
        return np.concatenate([vector, self._halo.fetch(vector[:, None])[:, 0]])

    def _upper_bound(self) -> float:
        """Gershgorin's, after a scaling that a few steps of the power method on |L| have made tight."""
        size = self.layout.local_size
        sizes = sparse.csr_matrix((np.abs(self._values), self._columns, self._pointers), (size, size + self._halo.size))
        vector, bound = np.ones(size), math.inf
        for _ in range(_BOUND_STEPS):
            product = sizes @ self._extended(vector)
            bound = self.layout.comm.allreduce(np.max(product / vector, initial=0.0), MPI.MAX)
            vector = product / bound
        return 1.001 * float(bound)

    def with_ghosts(self, width: int) -> Singles:
        """A block of zeros, with rows for this rank's nodes and then for their neighbours."""
        return aligned_zeros(self.layout.local_size + self._halo.size, width // 2).view(np.float32)

    def update_ghosts(self, block: Singles) -> None:
        """Fill in the neighbours' rows. Pairs of singles travel as one double."""
        size = self.layout.local_size
        if self.layout.comm.size > 1:
            block[size:] = self._halo.fetch(block[:size].view(np.float64)).view(np.float32)

    def rows_times(self, rows: slice, block: Singles) -> Floats:
        """Some rows of L times a block with ghosts, in double precision. Not collective."""
        pointers = self._pointers[rows.start : rows.stop + 1]
        result = np.zeros((len(pointers) - 1, block.shape[1]))
        _product(pointers, self._columns, self._values, block, result)
        return result

    def series(self, function: Callable[[Floats], Floats], tail: float) -> Floats:
        """The Chebyshev coefficients of `function` on [1, high], as few as keep within `tail` of it."""
        count = 64
        while True:
            angles = np.pi * (np.arange(count) + 0.5) / count
            values = function(1 + (self.high - 1) * np.cos(angles / 2) ** 2)
            coefficients = fft.dct(values) / count
            coefficients[0] /= 2
            largest = float(function(np.ones(1))[0])
            tails = np.cumsum(np.abs(coefficients[::-1]))[::-1]
            kept = max(2, np.count_nonzero(tails > max(tail, _FINEST_TAIL * largest)))
            if 2 * kept < count and values[-1] >= largest / 2:  # the nodes have seen the peak at 1
                return np.asarray(coefficients[:kept])
            count *= 2

    def apply(self, series: Sequence[Floats], block: Floats | Singles, low: float = 1.0) -> Singles:
        """Each of `series` on [low, high], the longest first, times a block of FILTER_WIDTH columns."""
        size, values = self.layout.local_size, 4 / (self.high - low) * self._values
        values[self._on_diagonal] -= 2 * (self.high + low) / (self.high - low)
        doubled = values.astype(np.float32)
        current, other = self.with_ghosts(FILTER_WIDTH), self.with_ghosts(FILTER_WIDTH)
        current[:size] = block
        totals = np.array([part[0] for part in series], np.float32)[:, None, None] * current[:size]
        for degree in range(1, len(series[0])):
            self.update_ghosts(current)
            weights = np.array([part[degree] for part in series if degree < len(part)], np.float32)
            _step(
                self._pointers, self._columns, doubled / 2 if degree == 1 else doubled, current, other, weights, totals
            )
            current, other = other, current
        return totals
