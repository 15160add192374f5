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
