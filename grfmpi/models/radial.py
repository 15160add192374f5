"""Kernels that depend on a distance alone, in compiled loops that the processor's vector units run."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.polynomial import chebyshev, polynomial

from grfmpi.base.arrays import Floats, Indices, read_only
from grfmpi.base.compiled import compiled, compiled_exactly
from grfmpi.models.model import PointKernel

_PIECE_BITS = 4  # 16 polynomial pieces for each doubling of the squared distance
_TERMS = 8
_FRACTION_BITS = 52 - _PIECE_BITS
_SMALLEST_SQUARE = 2.0**-160
_FIRST_PIECE = int(np.float64(_SMALLEST_SQUARE).view(np.int64)) >> _FRACTION_BITS
# A Chebyshev fit of 2**f on [-1/2, 1/2] is not exact to the last bit; Taylor's series is.
_POWER_SERIES = tuple(math.log(2) ** k / math.factorial(k) for k in range(13, -1, -1))


@intrinsic
def _float_from_bits(typing_context: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.float64))

    return types.float64(types.int64), generate


@compiled
def _squared_distances(positions: Floats, rows: Indices, columns: Indices, sign: float) -> Floats:
    """|x - sign y|² for x among the rows and y among the columns."""
    axes = max(3, positions.shape[1])
    far, near = np.zeros((axes, len(columns))), np.zeros(axes)
    for column in range(len(columns)):
        for axis in range(positions.shape[1]):
            far[axis, column] = sign * positions[columns[column], axis]
    squares = np.empty((len(rows), len(columns)))
    xs, ys, zs = far[0], far[1], far[2]
    for row in range(len(rows)):
        for axis in range(positions.shape[1]):
            near[axis] = positions[rows[row], axis]
        x, y, z, line = near[0], near[1], near[2], squares[row]
        for column in range(len(columns)):
            line[column] = (x - xs[column]) ** 2 + (y - ys[column]) ** 2 + (z - zs[column]) ** 2
        for axis in range(3, axes):
            at, along = near[axis], far[axis]
            for column in range(len(columns)):
                line[column] += (at - along[column]) ** 2
    return squares


@compiled
def _squared_triangles(positions: Floats, pointers: Indices, indices: Indices, starts: Indices) -> Floats:
    """The squared distances within each run of `indices`, laid out as `PointKernel.triangles` has them."""
    squares, axes = np.empty(starts[-1] + 8), max(3, positions.shape[1])
    for run in range(len(pointers) - 1):
        size, at = pointers[run + 1] - pointers[run], starts[run]
        along = np.zeros((axes, size + 8))
        for point in range(size):
            for axis in range(positions.shape[1]):
                along[axis, point] = positions[indices[pointers[run] + point], axis]
        for row in range(size):
            # Whole vectors overrun into the next row, which is written later.
            to, start, length = np.uint64(at), np.uint64(row), np.uint64((size - row + 7) & -8)
            x, y, z = along[0, row], along[1, row], along[2, row]
            for i in range(length):
                dx, dy, dz = x - along[0, start + i], y - along[1, start + i], z - along[2, start + i]
                squares[to + i] = dx * dx + dy * dy + dz * dz
            for axis in range(3, axes):
                for i in range(length):
                    squares[to + i] += (along[axis, row] - along[axis, start + i]) ** 2
            at += size - row
        squares[at : starts[run + 1]] = 0.0
    return squares[: starts[-1]]


@compiled
def _damped_quadratic(squares: Floats, rate: float, constant: float, linear: float, quadratic: float) -> None:
    """Overwrite r² with (constant + linear z + quadratic z²) exp(-z), z = rate r. The library's exp is scalar."""
    for i in range(len(squares)):
        squares[i] = min(rate * math.sqrt(squares[i]), 300.0)  # tinier values would slow later products
    for i in range(len(squares)):
        z = squares[i]
        power = -z * (1 / math.log(2))
        whole = np.rint(power)
        fraction, odd, even = power - whole, _POWER_SERIES[0], _POWER_SERIES[1]
        for term in range(2, len(_POWER_SERIES), 2):  # two short chains wait less than a long one
            odd, even = odd * fraction**2 + _POWER_SERIES[term], even * fraction**2 + _POWER_SERIES[term + 1]
        series = even + fraction * odd
        scale: float = _float_from_bits((np.int64(np.int32(whole)) + 1023) << 52)  # type: ignore[call-arg]
        squares[i] = (constant + z * (linear + z * quadratic)) * series * scale


@compiled
def _look_up(squares: Floats, stretch: float, table: Floats, at_zero: float, factor: float) -> None:
    """Overwrite r² with the table's value at stretch r²; the bits of that double name its piece."""
    for i in range(len(squares)):
        squares[i] *= stretch
    bits = squares.view(np.int64)
    for i in range(len(squares)):
        piece = (bits[i] >> _FRACTION_BITS) - _FIRST_PIECE
        if piece < 0:
            squares[i] = factor * at_zero
        elif piece >= len(table):
            squares[i] = 0.0
        else:
            t = (bits[i] & ((1 << _FRACTION_BITS) - 1)) * 2.0 ** (1 - _FRACTION_BITS) - 1.0
            p, u = np.uint64(piece), t * t
            low = table[p, 0] + table[p, 1] * t + u * (table[p, 2] + table[p, 3] * t)
            high = table[p, 4] + table[p, 5] * t + u * (table[p, 6] + table[p, 7] * t)
            squares[i] = factor * (low + u * u * high)


@compiled_exactly
def _squared_arcs(angles: Floats, chords: Floats, antichords: Floats) -> None:
    for i in range(len(angles)):
        angles[i] = (angles[i] if chords[i] <= antichords[i] else math.pi - angles[i]) ** 2


class Profile(ABC):
    """A function of distance."""

    @abstractmethod
    def overwrite(self, squares: Floats, rate: float, factor: float) -> None:
        """Replace each squared distance r² in a flat array by factor * f(rate * r)."""


class DampedQuadratic(Profile):
    """(1 + linear z + quadratic z²) exp(-z)."""

    def __init__(self, linear: float, quadratic: float) -> None:
        self._linear, self._quadratic = linear, quadratic

    def overwrite(self, squares: Floats, rate: float, factor: float) -> None:
        _damped_quadratic(squares, rate, factor, factor * self._linear, factor * self._quadratic)


class TabulatedProfile(Profile):
    """A slow function of distance as polynomial pieces, good to about 1e-14 where it is smooth.

    The pieces shrink towards distance zero, so a kink there costs no accuracy. The table reaches
    `largest`, and up to 3 % beyond, where `function` must still be smooth; further out it is zero.
    """

    def __init__(self, function: Callable[[Floats], Floats], at_zero: float, largest: float) -> None:
        last = int(np.float64(largest**2).view(np.int64)) >> _FRACTION_BITS
        edges = (np.arange(_FIRST_PIECE, last + 2) << _FRACTION_BITS).view(np.float64)
        nodes = chebyshev.chebpts1(_TERMS)
        squares = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
        values = function(np.sqrt(squares).ravel()).reshape(squares.shape)
        table = np.linalg.solve(polynomial.polyvander(nodes, _TERMS - 1), values.T).T.copy()
        self._table, self._at_zero = read_only(table), at_zero

    def overwrite(self, squares: Floats, rate: float, factor: float) -> None:
        _look_up(squares, rate**2, self._table, self._at_zero, factor)


@cache
def _angle_of_chord() -> TabulatedProfile:
    return TabulatedProfile(lambda chord: 2 * np.arcsin(chord / 2), 0.0, 1.5)


class RadialKernel(PointKernel):
    """factor * profile(rate * r), where r is the distance between `positions`.

    With `geodesic`, the positions are unit vectors and r is the angle between them.
    """

    def __init__(
        self, positions: Floats, profile: Profile, rate: float, factor: float, smoothness: float, geodesic: bool = False
    ) -> None:
        self.positions, self.smoothness = read_only(np.ascontiguousarray(positions)), smoothness
        self._profile, self._rate, self._factor, self._geodesic = profile, float(rate), float(factor), geodesic
        self.kink_at_antipode = geodesic and self._at(math.pi) > 1e-12 * self._at(0.0)

    def with_profile(self, profile: Profile) -> "RadialKernel":
        """Another function of the same scaled distances, with the same factor."""
        return RadialKernel(self.positions, profile, self._rate, self._factor, self.smoothness, self._geodesic)

    def _at(self, distance: float) -> float:
        value = np.array([distance**2])
        self._profile.overwrite(value, self._rate, self._factor)
        return float(value[0])

    def block(self, rows: Indices, columns: Indices) -> Floats:
        rows, columns = np.ascontiguousarray(rows, np.int64), np.ascontiguousarray(columns, np.int64)
        squares = _squared_distances(self.positions, rows, columns, 1.0)
        if self._geodesic:
            # The chord says little about angles near π; there the chord to the antipode says more.
            chords, antichords = squares, _squared_distances(self.positions, rows, columns, -1.0)
            squares = np.minimum(chords, antichords)
            _angle_of_chord().overwrite(squares.ravel(), 1.0, 1.0)
            _squared_arcs(squares.ravel(), chords.ravel(), antichords.ravel())
        self._profile.overwrite(squares.ravel(), self._rate, self._factor)
        return squares

    def triangles(self, pointers: Indices, indices: Indices, starts: Indices) -> Floats:
        if self._geodesic:
            return super().triangles(pointers, indices, starts)
        squares = _squared_triangles(self.positions, pointers, np.asarray(indices, np.int64), starts)
        self._profile.overwrite(squares, self._rate, self._factor)
        return squares

    def variances(self, indices: Indices) -> Floats:
        return np.full(len(indices), self._at(0.0))
