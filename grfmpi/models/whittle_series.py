"""The Whittle–Matérn covariance on the unit sphere and the unit circle, summed to rounding. The series

    Σ (2l + 1) / 4π · (1 + l(l + 1) / κ²)^(−2β) · P_l(cos θ)    and    Σ 1 / 2π · (1 + l² / κ²)^(−2β) · exp(ilθ)

converge far too slowly as they stand. But each is a mixture of heat kernels, with a gamma density in the time.
For long times their series end soon, and for short ones they are Gaussians with known corrections.
"""

import math
from functools import lru_cache

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError
from grfmpi.models.radial import TabulatedProfile

INSIDE_TABLE = 1 - 1e-9
"""The factor on chords that keeps the antipode's within the table, whatever their rounding."""

_SHORT_TIME = 1e-5  # the Gaussians' error goes like its cube
_SHORTEST_TIME = 1e-52  # too short to reach any distance in the table
_NEGLIGIBLE = 40.0  # as an exponent
_KAPPA_RANGE = (1e-12, 1e12)


@lru_cache(maxsize=16)
def series_profile(kappa: float, beta: float, dimension: int) -> tuple[TabulatedProfile, float]:
    """The correlation as a function of INSIDE_TABLE * chord, and the logarithm of the series at θ = 0."""
    if not _KAPPA_RANGE[0] <= kappa <= _KAPPA_RANGE[1]:
        raise InputError(f"kappa times the radius is {kappa:g}, outside 1e-12 to 1e12. Check their units.")
    times, weights, unresolved = _mixture(kappa, 2 * beta, dimension)
    short = times < _SHORT_TIME

    def series(chords: Floats) -> Floats:
        gaussians = _short_times(chords, times[short], weights[short], dimension)
        return gaussians + _long_times(chords, times[~short], weights[~short], dimension)

    variance = float(series(np.zeros(1))[0]) + unresolved
    return TabulatedProfile(lambda z: series(z / INSIDE_TABLE) / variance, 1.0, largest=1.99), math.log(variance)


def _mixture(kappa: float, power: float, dimension: int) -> tuple[Floats, Floats, float]:
    """Times t and weights w with Σ w exp(−λt) = (1 + λ/κ²)^(−power), by the trapezoidal rule in log t.

    The third result is the variance from the times that are shorter still.
    """
    step = 0.25 / math.sqrt(1 + power / 6)
    longest = (_NEGLIGIBLE + 3 * power) / kappa**2
    times = longest * np.exp(-step * np.arange(math.log(longest / _SHORTEST_TIME) / step))
    scaled = kappa**2 * times
    weights = step * np.exp(power * np.log(scaled) - scaled - math.lgamma(power))
    last = weights[-1] / (4 * math.pi * times[-1]) ** (dimension / 2)
    return times, weights, last / math.expm1(step * (power - dimension / 2))


def _short_times(chords: Floats, times: Floats, weights: Floats, dimension: int) -> Floats:
    """Gaussians; on the sphere with Minakshisundaram's corrections, to second order in the time."""
    near = chords**2 < 4 * _NEGLIGIBLE * _SHORT_TIME
    angles = 2 * np.arcsin(chords[near] / 2)
    squares, total = angles**2, np.zeros(len(angles))
    first_order = 1 / 3 + squares / 180 + squares**2 / 1890
    for time, weight in zip(times, weights, strict=True):
        reached = squares < 4 * _NEGLIGIBLE * time
        correction = 1 + time * first_order[reached] + time**2 / 15 if dimension == 2 else 1
        peak = weight / (4 * math.pi * time) ** (dimension / 2)
        total[reached] += peak * np.exp(-squares[reached] / (4 * time)) * correction
    values = np.zeros(len(chords))
    values[near] = total / np.sinc(angles / math.pi) ** ((dimension - 1) / 2)
    return values


def _long_times(chords: Floats, times: Floats, weights: Floats, dimension: int) -> Floats:
    """The heat kernels' series. The polynomials' recurrence runs on differences, which keep their digits near θ = 0."""
    degrees = np.arange(math.sqrt(_NEGLIGIBLE / _SHORT_TIME))
    counts = (2 * degrees + 1) / 2 if dimension == 2 else np.minimum(degrees + 1, 2)
    coefficients = counts / (2 * math.pi) * (np.exp(-np.outer(degrees * (degrees + dimension - 1), times)) @ weights)
    versine = chords**2 / 2
    deficit, difference, total = np.zeros((3, len(chords)))  # the deficit is the polynomial minus 1
    for degree, coefficient in enumerate(coefficients[1:]):
        memory = degree / (degree + dimension - 1) if degree else 0.0
        difference = memory * difference - (1 + memory) * versine * (1 + deficit)
        deficit += difference
        total += coefficient * deficit
    return np.asarray(total + coefficients.sum())
