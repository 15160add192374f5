"""Observations that are local averages of a field."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, finite_array, positive
from grfmpi.domains.domain import Domain, require_domain, require_same_steps
from grfmpi.parallel.memory import require_local_memory
from grfmpi.parallel.stack import ranks_doing_this

_BYTES_PER_ENTRY = 64
_ROUNDING = 1e-12  # on a regular grid, points lie exactly on the footprint's rim


def footprint_matrix(domain: Domain, centres: Domain | ArrayLike, radius: float) -> sparse.csr_matrix:
    """One row for each centre: the average, by the domain's weights, over the points within `radius` of it.

    `centres` is a domain or a (count, dim) array. Distances are straight lines, in the units of the points.
    Where there are times or heights, only the points at the centre's own count.
    """
    from scipy.spatial import cKDTree

    domain, radius = require_domain("domain", domain), positive("The footprint's radius", radius)
    places = centres.points if isinstance(centres, Domain) else finite_array("centres", centres)
    dimension = domain.points.shape[1]
    if places.ndim == 1 and dimension == 1:
        places = places[:, None]
    if places.ndim != 2 or places.shape[1] != dimension or not len(places):
        raise InputError(
            f"The footprints' centres have shape {places.shape}, but the domain's points have {dimension} coordinates."
        )
    weighty = np.flatnonzero(domain.weights > 0)
    points = domain.points
    if domain.has_steps or (isinstance(centres, Domain) and centres.has_steps):
        points, places = _steps_apart(domain, require_domain("With times or heights, centres", centres), radius)
    tree, reach = cKDTree(points[weighty]), radius * (1 + _ROUNDING)
    counts = tree.query_ball_point(places, reach, return_length=True)
    if (empty := np.flatnonzero(counts == 0)).size:
        gaps = tree.query(places[empty])[0]
        raise InputError(
            f"The footprint of observation {empty[0]} (counted from 0) holds no point of the domain: the nearest is "
            f"{gaps[0]:.3g} away, and the radius is {radius:g}. Take more points, or a radius above {gaps.max():.3g}."
        )
    needed = _BYTES_PER_ENTRY * float(counts.sum())
    require_local_memory(needed, f"Footprints of radius {radius:g}", ranks_doing_this(), "Take a coarser domain.")
    pairs = cKDTree(places).sparse_distance_matrix(tree, reach, output_type="ndarray")
    rows, columns = pairs["i"], weighty[pairs["j"]]
    shares = domain.weights[columns] / np.bincount(rows, domain.weights[columns])[rows]
    return sparse.csr_matrix((shares, (rows, columns)), (len(places), len(domain)))


def _steps_apart(domain: Domain, centres: Domain, radius: float) -> tuple[Floats, Floats]:
    """The points of both, with a further coordinate that puts different times and heights out of each other's reach."""
    require_same_steps(centres, domain)
    steps = np.vstack([np.column_stack(list(part.steps().values())) for part in (domain, centres)])
    own, wanted = np.split(np.unique(steps, axis=0, return_inverse=True)[1].ravel(), [len(domain)])
    if (lone := np.flatnonzero(~np.isin(wanted, own))).size:
        raise InputError(
            f"Observation {lone[0]} (counted from 0) is at a time or height at which the domain has no point, so its "
            "footprint is empty. Add that step to the targets."
        )
    apart = 2 * (radius + np.ptp(np.vstack([domain.points, centres.points]), axis=0).sum())
    return np.column_stack([domain.points, apart * own]), np.column_stack([centres.points, apart * wanted])
