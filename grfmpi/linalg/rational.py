"""Negative powers as sums of simple fractions, so that a fractional operator costs a few shifted solves."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError

_MOST_TERMS = 60
_TRIAL_POINTS = 4000


@dataclass(frozen=True)
class RationalPower:
    """λ^(−power) ≈ λ^(−whole) Σ weights / (λ + shifts). Shifts and weights are positive, or the shift is 0.

    Attributes:
        error: the largest relative error on the interval for which it was made.
    """

    whole: int
    shifts: Floats
    weights: Floats
    error: float

    def fraction(self, values: Floats) -> Floats:
        """The sum alone."""
        return np.asarray(1 / (values[:, None] + self.shifts) @ self.weights)

    def reciprocal(self) -> tuple[float, Floats, Floats]:
        """c, z and u with 1 / fraction(λ) = (λ + shifts[0]) (c + Σ u / (λ + z)). All are positive.

        The sum has one zero, −z, between each two of its poles.
        """
        from scipy import optimize  # slow to load

        poles, zeros = self.shifts, np.empty(len(self.shifts) - 1)
        for k, (low, high) in enumerate(zip(poles, poles[1:], strict=False)):
            bracket = np.nextafter(low, high), np.nextafter(high, low)
            zeros[k] = optimize.brentq(lambda z: self.weights @ (1 / (poles - z)), *bracket, xtol=1e-300, maxiter=500)
        derivatives = (poles - zeros[:, None]) ** -2 @ self.weights
        return 1 / float(self.weights.sum()), zeros, 1 / ((zeros - poles[0]) * derivatives)


def rational_power(power: float, high: float, tolerance: float) -> RationalPower:
    """The fewest terms that give λ^(−power) on [1, high] to the relative `tolerance`."""
    high = max(high, 2.0)
    rounding = math.expm1(abs(power - round(power)) * math.log(high))
    if round(power) and rounding <= tolerance:
        return RationalPower(round(power) - 1, np.zeros(1), np.ones(1), rounding)
    whole, exponent = divmod(power, 1)
    trial, best = np.geomspace(1, high, _TRIAL_POINTS), math.inf
    for terms in range(1, _MOST_TERMS):
        shifts = _shifts(exponent, high, terms)
        if not (np.isfinite(shifts) & (shifts > 0)).all():
            continue
        fractions = trial[:, None] ** exponent / (trial[:, None] + shifts)
        sizes = fractions.max(axis=0)
        weights = linalg.lstsq(fractions / sizes, np.ones(len(trial)))[0] / sizes
        error = float(np.abs(fractions @ weights - 1).max())
        if error <= tolerance and (weights > 0).all():
            return RationalPower(int(whole), shifts, weights, error)
        best = min(best, error)
    raise InputError(f"Rounding keeps the fractional power's error at {best:.1g}, above {tolerance:.1g}. Raise tol.")


def _shifts(exponent: float, high: float, terms: int) -> Floats:
    """Minus the poles of the rational function that interpolates λ^(−exponent) at Zolotarev's nodes.

    That is close to the best in relative error. The poles are the eigenvalues of the Loewner pencil.
    """
    phases = (np.arange(terms) + 0.5) / (2 * terms) * special.ellipkm1(high**-2)
    lower = 1 / special.ellipj(phases, 1 - high**-2)[2]
    nodes = np.concatenate([lower, high / lower[::-1]])  # the elliptic function is accurate on one half only
    x, y = nodes[::2, None], nodes[1::2]
    logs = np.log(x / y)
    # Both matrices are scaled from both sides, so that their entries are of one size.
    balance = np.sqrt(x * y) ** (0.5 + exponent) / (x - y) * y**-exponent
    loewner, shifted = balance * np.expm1(-exponent * logs), balance * y * np.expm1((1 - exponent) * logs)
    with np.errstate(all="ignore"):
        return np.sort(-linalg.eigvals(shifted, loewner).real)
