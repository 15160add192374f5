"""The a-priori pattern of an operator's matrix in spline wavelets: the paper's two compressions.

Distances are measured in the curve's parameter, on the periodic interval [0, 1).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from grfmpi.base.arrays import Indices
from grfmpi.base.checks import InputError, positive
from grfmpi.methods.splines.basis import MOST_MOMENTS, Group, SplineBasis, checked_orders

_OPTIONS = ("a", "a_prime", "d_prime")
_CANDIDATES_AT_ONCE = 2**20


@dataclass(frozen=True)
class Taper:
    """Which entries to keep, for an operator of order r: -(2ν + 1) for a Matérn covariance.

    `d_prime` defaults to the paper's d + (d̃ - d + r) / 4. Where the wavelets have too few moments
    for a compression's bound to decay, that compression drops nothing.
    """

    basis: SplineBasis
    operator_order: float
    a: float = 2.0
    a_prime: float = 2.0
    d_prime: float | None = None

    def _exponents(self) -> tuple[float, int, float]:
        """d', d̃ and 2J(d' - r/2)."""
        order, moments, r = self.basis.order, self.basis.moments, self.operator_order
        d_prime = order + (moments - order + r) / 4 if self.d_prime is None else self.d_prime
        return d_prime, moments, 2 * self.basis.level * (d_prime - r / 2)

    def reach(self, fine: Group, coarse: Group) -> float:
        """τ: the first compression drops wavelets whose supports are further apart."""
        d_prime, moments, accuracy = self._exponents()
        decay = 2 * moments + self.operator_order
        if decay <= 0 or not coarse.is_wavelet:
            return math.inf
        power = (accuracy - (fine.level + coarse.level) * (d_prime + moments)) / decay
        return float(self.a * 2 ** min(max(-coarse.level, power), 64))

    def knot_reach(self, fine: Group, coarse: Group) -> float:
        """τ': the second compression drops a wavelet that is further from all knots of a coarser function."""
        d_prime, moments, accuracy = self._exponents()
        decay = moments + self.operator_order
        if decay <= 0 or fine.level == coarse.level:
            return math.inf
        power = (accuracy - (fine.level + coarse.level) * d_prime - fine.level * moments) / decay
        return float(self.a_prime * 2 ** min(max(-fine.level, power), 64))

    def between(self, fine: Group, translates: Indices, coarse: Group) -> tuple[Indices, Indices]:
        """The kept pairs of some `translates` of `fine` with `coarse`: places in `translates`, and translates."""
        # Lengths are in units of the coarse level's step, in which all of them are exact.
        ratio, size = coarse.size / fine.size, coarse.size
        reach, knot_reach = min(self.reach(fine, coarse), 1.0) * size, self.knot_reach(fine, coarse) * size
        left, length = (translates[:, None] + fine.left) * ratio, (fine.right - fine.left) * ratio
        both = length + coarse.right - coarse.left
        first = np.ceil(left - reach - coarse.right).astype(np.int64)
        columns = first + np.arange(min(size, math.floor(both + 2 * reach) + 1))
        overlap = (columns + coarse.right - left) % size  # from the fine support's start to the coarse one's end
        apart = np.maximum(np.minimum(overlap - both, size - overlap), 0)
        to_next_knot = -left % coarse.knot_step
        to_grid = np.maximum(np.minimum(to_next_knot - length, coarse.knot_step - to_next_knot), 0)
        near_knots = np.maximum(apart, to_grid) <= knot_reach
        # The bound behind the second compression holds outside the coarser support too, so it applies there.
        kept = (apart <= reach) & near_knots
        if fine == coarse:
            kept &= columns % size <= translates[:, None]
        return np.nonzero(kept)[0], columns[kept] % size

    def pattern(self, rows: Indices) -> tuple[Indices, Indices]:
        """The rows and columns that `rows` have in the lower triangle, as indices from coarse to fine.

        A rank passes its own rows, `SplineWavelets.rows.owned`. Not collective.
        """
        groups, parts = self.basis.groups(), [np.empty((2, 0), np.int64)]
        for number, fine in enumerate(groups):
            translates = rows[(fine.start <= rows) & (rows < fine.start + fine.size)] - fine.start
            for coarse in groups[: number + 1]:
                runs = 1 + int(len(translates) * self._columns_per_row(fine, coarse) / _CANDIDATES_AT_ONCE)
                for run in np.array_split(translates, runs):
                    places, columns = self.between(fine, run, coarse)
                    parts.append(np.array([fine.start + run[places], coarse.start + columns]))
        all_rows, all_columns = np.concatenate(parts, axis=1)
        return all_rows, all_columns

    def most_entries(self) -> float:
        """A bound on the number of entries in the lower triangle."""
        pairs = combinations_with_replacement(self.basis.groups(), 2)
        return sum(fine.size * self._columns_per_row(fine, coarse) for coarse, fine in pairs)

    def _columns_per_row(self, fine: Group, coarse: Group) -> float:
        """A bound on the entries that one function of `fine` has with `coarse`."""
        return min(coarse.size, 2 * (self.reach(fine, coarse) * coarse.size + coarse.right - coarse.left) + 1)


def good_moments(order: int, operator_order: float) -> int:
    """The fewest vanishing moments d̃ > d - r with which the compression is optimal, or the most there are."""
    moments = max(order, math.floor(order - operator_order + 1e-9) + 1)
    return min(moments + (moments + order) % 2, MOST_MOMENTS - order % 2)


def read_wavelets(wavelets: object) -> tuple[tuple[int, int] | None, dict[str, float]]:
    """The pair, if any, and the taper's options in a user's `wavelets`: None, a pair, or a mapping."""
    if not isinstance(wavelets, Mapping):
        return None if wavelets is None else checked_orders(wavelets), {}
    if unknown := [key for key in wavelets if key not in ("orders", *_OPTIONS)]:
        raise InputError(f"wavelets has no option {unknown[0]!r}; it takes orders, {', '.join(_OPTIONS)}.")
    options = {key: positive(f"wavelets[{key!r}]", wavelets[key]) for key in _OPTIONS if wavelets.get(key) is not None}
    return None if wavelets.get("orders") is None else checked_orders(wavelets["orders"]), options
