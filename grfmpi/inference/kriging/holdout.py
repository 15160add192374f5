"""Leaving observations out, and scoring their prediction."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import special

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError
from grfmpi.parallel.streams import Stream, uniform

_LEVEL = 0.95


def held_out(points: Floats, fraction: float, seed: int, block: float | None = None) -> NDArray[np.bool_]:
    """Which of the (n, dim) `points` to leave out: about `fraction`, one by one or in cubes of side `block`."""
    unit_of = np.arange(len(points))
    if block is not None:
        cells = np.floor((points - points.min(axis=0)) / block)
        unit_of = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    sizes = np.bincount(unit_of)
    if len(sizes) < 2:
        cause = "there is only one observation" if len(points) < 2 else f"one block of side {block:g} holds them all"
        raise InputError(f"No observations can be held out: {cause}." + " Take smaller blocks." * (len(points) > 1))
    order = np.argsort(uniform(seed, np.arange(len(sizes)), stream=Stream.PROBE)[:, 0], kind="stable")
    count = 1 + np.abs(np.cumsum(sizes[order])[:-1] - fraction * len(points)).argmin()
    return np.isin(unit_of, order[:count])


def scores(values: Floats, mean: Floats, sd: Floats) -> dict[str, float]:
    """MAE, RMSE, CRPS and the coverage of 95 % intervals, for normal predictions with this `sd`."""
    misses = np.abs(values - mean)
    z = np.minimum(misses / np.maximum(sd, 1e-150), 40.0)
    crps = misses * special.erf(z / math.sqrt(2)) + sd * (math.sqrt(2) * np.exp(-(z**2) / 2) - 1) / math.sqrt(math.pi)
    return {
        "mae": float(misses.mean()),
        "rmse": float(np.sqrt(np.mean(misses**2))),
        "crps": float(crps.mean()),
        "coverage": float(np.mean(misses <= special.ndtri((1 + _LEVEL) / 2) * sd)),
    }
