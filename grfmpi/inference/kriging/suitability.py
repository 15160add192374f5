"""Warnings for requests that give a map, but a useless one."""

import numpy as np
from scipy import special

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import warn
from grfmpi.covariance.measure import spread_picks
from grfmpi.inference.kriging.arrangement import Arrangement
from grfmpi.models.model import PointKernel

_PLAUSIBLE_RATIO = 9.0  # between the whitened data's variance and 1
_CHANCE = 1e-4  # that a sound model draws a warning
_UNCORRELATED = 0.02
_PROBES, _LEAST_OBSERVATIONS = 200, 5
_FAR = 3.0  # times the data's extent
_FIT_IT = "Pass --length fit, or give the length in the unit of the coordinates."


def warn_of_misfit(misfit: float, freedom: int) -> None:
    """`misfit` is the sum of squares of the whitened residuals: χ² with `freedom` degrees, if the model holds."""
    if freedom < 1:
        return
    ratio = misfit / freedom
    if ratio > _PLAUSIBLE_RATIO and special.chdtrc(freedom, misfit) < _CHANCE:
        warn(
            f"The data are far rougher than the model: whitened, they have variance {ratio:.3g}, not 1. The map may "
            "overshoot, and the sd is too small. Fit the model with --length fit, or give a larger --nugget."
        )
    elif ratio < 1 / _PLAUSIBLE_RATIO and freedom >= _LEAST_OBSERVATIONS and special.chdtr(freedom, misfit) < _CHANCE:
        warn(
            f"The data are far smoother than the model: whitened, they have variance {ratio:.3g}, not 1. "
            "The sd is then too large. Fit the model with --length fit, or with --nu fit."
        )


def warn_of_distances(arrangement: Arrangement) -> None:
    """Warn where the model ties the observations neither to each other nor to the targets. Not collective."""
    hierarchy, sites, field = arrangement.hierarchy, arrangement.sites, arrangement.field
    if not sites.pointwise or sites.support.kind == "graph":
        return
    # One point of the support stands for each observation and each target.
    observed, targets = (part.indices[part.indptr[:-1]] for part in (arrangement.observed, sites.targets))
    points = sites.support.points

    is_short = False
    if hierarchy.size >= _LEAST_OBSERVATIONS:
        rows = spread_picks(hierarchy.size, _PROBES)
        pairs = hierarchy.nearest(hierarchy.points[rows], hierarchy.size, 2)
        own, others = observed[rows], observed[np.where(pairs[:, 0] == rows, pairs[:, 1], pairs[:, 0])]
        if is_short := float(np.quantile(_correlations(field, own, others), 0.75)) < _UNCORRELATED:
            spacing = float(np.median(np.linalg.norm(points[own] - points[others], axis=1)))
            about = f", about {spacing:.3g}" * (spacing > 0)
            warn(
                f"The model's length is far below the spacing of the observations{about}, "
                f"so the map is just the mean, except right beside them. {_FIT_IT}"
            )

    low, high = points[observed].min(axis=0), points[observed].max(axis=0)
    outside = np.linalg.norm(np.maximum(low - points[targets], points[targets] - high).clip(0), axis=1)
    extent = float(np.linalg.norm(high - low))

    def are_loose(picks: Indices) -> np.ndarray:
        nearest = hierarchy.nearest(field.positions[targets[picks]], hierarchy.size, 1)[:, 0]
        return _correlations(field, targets[picks], observed[nearest]) < _UNCORRELATED

    picks, far = spread_picks(len(targets), _PROBES), np.flatnonzero(outside > _FAR * extent)
    loose = are_loose(picks)
    far = far if extent and len(far) and are_loose(far[spread_picks(len(far), _PROBES)]).mean() > 0.5 else far[:0]
    if len(far) or np.mean(loose & (outside[picks] > extent / 4)) > 0.5:
        which = f"{len(far):,} of the {len(targets):,}" if len(far) else "Most of the"
        warn(
            f"{which} targets lie far from all observations, up to {outside.max():.3g} beyond their bounding box, so "
            "there the prediction is just the mean or the trend. Check that targets and observations have the same "
            "coordinates, in the same order and unit."
        )
    elif loose.mean() > 0.75 and not is_short:
        warn(
            f"{100 * loose.mean():.0f} % of the targets lie many lengths from every observation, so there the "
            f"prediction is just the mean or the trend. {_FIT_IT} Or check the targets' coordinates and times."
        )


def _correlations(kernel: PointKernel, first: Indices, second: Indices) -> Floats:
    """The size of the correlation in each pair of points."""
    first, second = first.astype(np.int64), second.astype(np.int64)
    scales = np.sqrt(np.abs(kernel.variances(first) * kernel.variances(second))) + 1e-300
    return np.asarray(np.abs(kernel.block(first, second).diagonal()) / scales)
