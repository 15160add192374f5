"""Regular grids."""

from collections.abc import Sequence

import numpy as np

from grfmpi.base.arrays import Floats, Indices

_WIDEST_DETOUR = 90


def grid_coordinates(counts: Sequence[int], bounds: Sequence[tuple[float, float]]) -> list[Floats]:
    """Each coordinate of all nodes, the first axis running fastest. The outer nodes lie on the bounds."""
    axes = [
        np.linspace(low, high, count) if count > 1 else np.array([(low + high) / 2])
        for count, (low, high) in zip(counts, bounds, strict=True)
    ]
    return [axis.ravel() for axis in np.meshgrid(*axes[::-1], indexing="ij")[::-1]]


def grid_shape(coordinates: Sequence[Floats]) -> tuple[int, int] | None:
    """The shape, slowest axis first, if two coordinates list all nodes of a grid line by line."""
    for fast, slow in (coordinates, coordinates[::-1]) if len(coordinates) == 2 else ():
        length = int(np.argmax(slow != slow[0]))
        if length > 1 and len(slow) % length == 0:
            fast, slow = fast.reshape(-1, length), slow.reshape(-1, length)
            if (fast == fast[0]).all() and (slow == slow[:, :1]).all():
                return len(slow), length
    return None


def longitude_bounds(lon: Floats) -> tuple[float, float]:
    """West and east of the longitudes: as given, unless a box across the date line is much narrower."""
    west, east = float(lon.min()), float(lon.max())
    around = np.sort(np.mod(lon, 360))
    gaps = np.diff(around, append=around[0] + 360)
    widest = int(gaps.argmax())
    if east - west <= min(360, 360 - gaps[widest] + _WIDEST_DETOUR):
        return west, east
    start = float(around[(widest + 1) % len(around)])
    start -= 360 * (start >= 180)
    return start, start + 360 - float(gaps[widest])


def grid_triangles(rows: int, columns: int) -> Indices:
    """Two triangles for each cell of a grid whose nodes are numbered row by row."""
    corner = np.arange(rows * columns).reshape(rows, columns)[:-1, :-1].reshape(-1, 1)
    return (corner + np.array([0, 1, columns + 1, 0, columns + 1, columns])).reshape(-1, 3)
