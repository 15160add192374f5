"""Leaving observations out, and scoring their prediction."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError
from grfmpi.inference.transforms import Untransformed, ValueTransform
from grfmpi.parallel.streams import Stream, uniform

_LEVEL = 0.95


def held_out(points: Floats, fraction: float, seed: int, block: float | None = None) -> NDArray[np.bool_]:
    """Which of the (n, dim) `points` to leave out: about `fraction`, place by place or in cubes of side `block`.

    Rows at one place leave together: a copy that stayed would give its twin away.
    """
    if block is None:
        _, firsts, place_of = np.unique(points + 0.0, axis=0, return_index=True, return_inverse=True)
        unit_of = np.argsort(np.argsort(firsts))[place_of.ravel()]
    else:
        cells = np.floor((points - points.min(axis=0)) / block)
        unit_of = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    sizes = np.bincount(unit_of)
    if len(sizes) < 2:
        cause = "they are all at one place" if block is None else f"one block of side {block:g} holds them all"
        cause = "there is only one observation" if len(points) < 2 else cause
        advice = " Take smaller blocks." * (len(points) > 1 and block is not None)
        raise InputError(f"No observations can be held out: {cause}.{advice}")
    order = np.argsort(uniform(seed, np.arange(len(sizes)), stream=Stream.PROBE)[:, 0], kind="stable")
    count = 1 + np.abs(np.cumsum(sizes[order])[:-1] - fraction * len(points)).argmin()
    return np.isin(unit_of, order[:count])


def scores(values: Floats, mean: Floats, sd: Floats, transform: ValueTransform | None = None) -> dict[str, Any]:
    """MAE, RMSE, CRPS and the coverage of 95 % intervals, for predictions that are normal after the `transform`.

    With a transform, the scores of the transformed values stand under "transformed".
    """
    mapping = transform or Untransformed()
    misses = np.abs(values - mapping.moments(mean, sd)[0])
    low, high = (mapping.quantile((1 + sign * _LEVEL) / 2, mean, sd) for sign in (-1, 1))
    found: dict[str, Any] = {
        "mae": float(misses.mean()),
        "rmse": float(np.sqrt(np.mean(misses**2))),
        "crps": float(mapping.crps(values, mean, sd).mean()),
        "coverage": float(np.mean((low <= values) & (values <= high))),
    }
    if not isinstance(mapping, Untransformed):
        found["transformed"] = scores(mapping.forward(values), mean, sd)
    return found
