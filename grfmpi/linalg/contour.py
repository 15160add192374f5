"""The square root of a well-conditioned matrix, by a contour integral.

With the spectrum of R in [low, high], the rule of Hale, Higham and Trefethen reads

    √R ≈ Σ weight_k R (R + shift_k)⁻¹.

Known bounds let Chebyshev's iteration solve all the shifted systems in one Krylov space, with no
inner products. Their weighted sum is then a single series in Chebyshev polynomials of R.
"""

import math

import numpy as np
from scipy import special

from grfmpi.base.arrays import Floats, aligned_empty
from grfmpi.base.checks import InputError
from grfmpi.base.compiled import compiled
from grfmpi.linalg.matrix import SparseMatrix
from grfmpi.parallel.exchange import sum_over_ranks

_WIDENING = (0.85, 1.06)  # SLEPc's estimates lie inside the spectrum
_MOST_WIDENINGS = 6


def quadrature(low: float, high: float, nodes: int) -> tuple[Floats, Floats]:
    """The shifts and the weights of the rule."""
    parameter = 1 - low / high
    quarter_period = special.ellipkm1(low / high)
    sn, cn, dn, _ = special.ellipj((np.arange(nodes) + 0.5) * quarter_period / nodes, parameter)
    return low * (sn / cn) ** 2, dn / cn**2 * (2 * quarter_period * math.sqrt(low) / (math.pi * nodes))


def nodes_for(low: float, high: float, tolerance: float) -> int:
    """How many nodes give the relative error `tolerance`: it falls like exp(-2π² nodes / log(16 high / low))."""
    return math.ceil(math.log(8 / tolerance) * math.log(16 * high / low) / (2 * math.pi**2))


def chebyshev_series(low: float, high: float, nodes: int, tolerance: float) -> Floats:
    """The rule's coefficients in Chebyshev polynomials on [low, high], cut at the relative `tolerance`."""
    shifts, weights = quadrature(low, high, nodes)
    geometric_mean = np.sqrt((low + shifts) * (high + shifts))
    ratios = (high - low) / (np.sqrt(high + shifts) + np.sqrt(low + shifts)) ** 2
    terms = 2 + math.ceil(math.log(1e-17 * low / high) / math.log(ratios.max()))
    # R / (R + s) = 1 - s / (R + s), and the series of 1 / (R + s) is geometric.
    series = -2 * (-ratios) ** np.arange(terms)[:, None] @ (weights * shifts / geometric_mean)
    series[0] = weights @ (1 - shifts / geometric_mean)
    tails = np.cumsum(np.abs(series[::-1]))[::-1]
    return np.asarray(series[: max(2, np.count_nonzero(tails > tolerance * math.sqrt(low)))])


@compiled
def _advance(
    newest: Floats, current: Floats, earlier: Floats, factor: float, centre: float, weight: float, total: Floats
) -> float:
    """Turn the product R `current` in `newest` into the next term, add it to `total`, and return its square."""
    square = 0.0
    for i in range(len(newest)):
        newest[i] = term = factor * (newest[i] - centre * current[i]) - earlier[i]
        total[i] += weight * term
        square += term * term
    return square


@compiled
def _begin(
    newest: Floats, given: Floats, factor: float, centre: float, series: Floats, total: Floats
) -> tuple[float, float]:
    """Like `_advance` for the first product, with the square of `given` too. `total` may be `newest`."""
    first, second, before, after = series[0], series[1], 0.0, 0.0
    for i in range(len(newest)):
        newest[i] = term = factor * (newest[i] - centre * given[i])
        total[i] = first * given[i] + second * term
        before, after = before + given[i] * given[i], after + term * term
    return before, after


class SquareRoot:
    """√R to a relative `tolerance`, for a matrix whose spectrum is about [low, high]."""

    def __init__(
        self, matrix: SparseMatrix, spectrum: tuple[float, float], tolerance: float, nodes: int | None = None
    ) -> None:
        self._matrix, self._tolerance, self._given_nodes = matrix, tolerance, nodes
        low, high = spectrum
        most = (high - low) / 4 + 1e-6 * high  # near the identity, each product counts
        self._set_bounds(max(low * _WIDENING[0], low - most), min(high * _WIDENING[1], high + most))

    def _set_bounds(self, low: float, high: float) -> None:
        self._low, self._high = low, high
        self.nodes = self._given_nodes or nodes_for(low, high, self._tolerance / 4)
        self._series = chebyshev_series(low, high, self.nodes, self._tolerance * 0.75)

    @property
    def products(self) -> int:
        """How many products with R one root costs."""
        return len(self._series) - 1

    def times(self, block: Floats) -> Floats:
        """√R block. Collective."""
        for _ in range(_MOST_WIDENINGS):
            result, bounded = self._sum_series(np.ascontiguousarray(block, np.float64))
            if bounded:
                return result
            self._set_bounds(self._low / 2, self._high * 1.25)
        raise InputError("The matrix R has eigenvalues far outside its recorded spectrum. Compress it again.")

    def _sum_series(self, block: Floats) -> tuple[Floats, bool]:
        centre, half_width = (self._high + self._low) / 2, (self._high - self._low) / 2
        earlier, current = block, self._matrix.times(block)
        total = current if self.products == 1 else aligned_empty(block.shape)
        before, after = _begin(current.ravel(), block.ravel(), 1 / half_width, centre, self._series, total.ravel())
        for weight in self._series[2:]:
            newest = self._matrix.times(current)
            terms = newest.ravel(), current.ravel(), earlier.ravel()
            after = _advance(*terms, 2 / half_width, centre, weight, total.ravel())
            earlier, current = current, newest
        # Chebyshev polynomials stay within ±1 on the interval and soar outside it.
        before, after = sum_over_ranks(self._matrix.layout.comm, [before, after])
        return total, bool(after <= 1.001 * before)
