"""Scattered points, in space or on the globe."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import cosdg, sindg

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, finite_array, positive
from grfmpi.domains.domain import Domain, equal_weights
from grfmpi.domains.local import concatenated
from grfmpi.domains.steps import checked_steps, checked_times


def points(coords: ArrayLike, *, time: Any = None, local: bool = False, comm: Any = None) -> Domain:
    """Scattered points, each of weight 1/n. They may repeat.

    Args:
        coords: Euclidean coordinates, of shape (n,) or (n, 1 to 3), in the unit of the model's length.
        time: (n,) numbers, or dates, which count in days. The model then needs a `time_length`.
        local: whether each rank passes only its own points, perhaps none; the call is then collective. The domain
            is their concatenation by rank. `sample(local=True)` and PETSc vectors keep that split and order.
        comm: with `local`, the ranks that pass points; by default all. Give `compress` the same.

    Example:
        >>> grfmpi.points([[0.0, 0.0], [1.0, 0.0], [0.0, 2.0]])
        <points domain of 3 points in 2 dimensions>
    """
    if not isinstance(local, bool | np.bool_):
        raise InputError(f"local must be True or False, not {local!r}.")
    if local:
        return concatenated(lambda: points(coords, time=time) if finite_array("coords", coords).size else None, comm)
    if comm is not None:
        raise InputError("comm serves only with local=True. Without it, every rank passes all points.")
    array = finite_array("coords", coords)
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or not 1 <= array.shape[1] <= 3 or not len(array):
        raise InputError(f"coords must have shape (n,) or (n, 1 to 3) with n at least 1, not {np.shape(coords)}.")
    if np.abs(array).max() > 1e100:
        raise InputError("coords holds a number beyond 1e100. Is it a mark for a missing value?")
    return _with_steps(Domain(np.array(array, order="C"), equal_weights(len(array))), time, None)


def lonlat(
    lon: ArrayLike, lat: ArrayLike, *, radius: float = 1.0, time: Any = None, height: ArrayLike | None = None
) -> Domain:
    """Scattered points on a sphere, each of weight 1/n.

    Args:
        lon: (n,) degrees east, in any range.
        lat: (n,) degrees north, from -90 to 90.
        radius: the sphere's, which sets the unit of the model's length: 6371 gives kilometres on the Earth.
        time: (n,) numbers, or dates, which count in days. The model then needs a `time_length`.
        height: (n,) heights or depths, in any unit. The model then needs a `height_length` in that unit.

    Example:
        >>> grfmpi.lonlat([0, 0], [0, 90], radius=6371).points
        array([[6371.,    0.,    0.],
               [   0.,    0., 6371.]])
    """
    radius = positive("radius", radius)
    east, north = np.atleast_1d(finite_array("lon", lon)), np.atleast_1d(finite_array("lat", lat))
    if east.ndim != 1 or east.shape != north.shape or not len(east):
        raise InputError(f"lon and lat must have one shape (n,), n at least 1, not {east.shape} and {north.shape}.")
    if (outside := np.flatnonzero(np.abs(north) > 90)).size:
        raise InputError(f"lat[{outside[0]}] is {north[outside[0]]:g}, outside -90 to 90. Are lon and lat swapped?")
    # Sines of degrees are exact at the poles and the date line, so equal places get equal coordinates.
    east = np.mod(east, 360)
    unit = np.column_stack([cosdg(north) * cosdg(east), cosdg(north) * sindg(east), sindg(north)])
    return _with_steps(Domain(radius * unit + 0.0, equal_weights(len(unit)), "lonlat", radius), time, height)


def _with_steps(domain: Domain, time: Any, height: ArrayLike | None) -> Domain:
    times, dated = (None, False) if time is None else checked_times("time", time, len(domain))
    heights = None if height is None else checked_steps("height", height, len(domain))
    return replace(domain, times=times, heights=heights, dated=dated)


def to_lonlat(cartesian: Floats) -> tuple[Floats, Floats]:
    """Longitudes from -180 to 180 and latitudes, in degrees, of (n, 3) points."""
    x, y, z = cartesian.T
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))
