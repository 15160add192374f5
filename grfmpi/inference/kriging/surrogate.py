"""A kernel that resembles a covariance which has none, to precondition it."""

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.covariance.covariance import Covariance
from grfmpi.covariance.measure import spread_picks, unit_columns
from grfmpi.domains.domain import Domain
from grfmpi.models.matern import Matern
from grfmpi.models.model import PointKernel
from grfmpi.parallel.errors import on_first_rank

_PROBES = 16


def resembling_kernel(covariance: Covariance) -> PointKernel:
    """The Matérn kernel with like variance and like increments. Collective."""
    domain, layout = covariance.domain, covariance.layout
    if domain.has_steps:  # no length of time or height is known
        domain = on_first_rank(
            layout.comm, lambda: Domain(covariance.domain.comparable_coordinates(), covariance.domain.weights)
        )
    picks = spread_picks(len(domain), _PROBES)
    nearest, extent = on_first_rank(layout.comm, lambda: _nearest_and_extent(domain.points, picks))
    pairs = np.concatenate([picks, nearest])
    among = layout.halo(pairs).fetch(covariance.multiply(unit_columns(layout, pairs)))
    first, second = np.split(np.arange(len(pairs)), 2)
    variance = max(among.diagonal().mean(), 1e-300)
    increment = variance - among[first, second].mean()

    nu = covariance.figures.get("nu") or (covariance.description or {}).get("nu") or 0.5
    lengths = (extent or 1.0) * np.geomspace(1e-5, 1e2, 50)
    correlations = [Matern(nu, length).on(domain).block(picks, pairs[second]).diagonal().mean() for length in lengths]
    misfit = np.log(np.maximum(variance * (1 - np.array(correlations)), 1e-300) / max(increment, 1e-300))
    return Matern(nu, lengths[np.abs(misfit).argmin()], variance).on(domain)


def _nearest_and_extent(points: Floats, picks: Indices) -> tuple[list[int], float]:
    """The nearest other point to each pick, and the largest distance from any."""
    nearest, extent = [], 0.0
    for pick in picks:
        distances = np.linalg.norm(points - points[pick], axis=1)
        nearest.append(int(np.where(distances > 0, distances, np.inf).argmin()))
        extent = max(extent, distances.max())
    return nearest, extent
