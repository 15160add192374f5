"""Regular grids."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError, finite_array, whole_number
from grfmpi.domains.domain import Domain
from grfmpi.domains.scattered import points
from grfmpi.parallel.memory import require_room_for_domain

_WIDEST_DETOUR = 90


def grid(shape: int | Sequence[int], *, extent: ArrayLike | None = None) -> Domain:
    """The nodes of a regular grid, each of weight 1/n. x runs fastest, so a field reshapes to `shape[::-1]`.

    Args:
        shape: the number of nodes along x, and along y and z if there are such.
        extent: (xmin, xmax, ymin, ymax, …) of the outer nodes; by default 0 to 1 on each axis.

    Example:
        >>> grfmpi.grid((3, 2), extent=(0, 100, 0, 20)).points.T.tolist()
        [[0.0, 50.0, 100.0, 0.0, 50.0, 100.0], [0.0, 0.0, 0.0, 20.0, 20.0, 20.0]]
    """
    given = np.asarray(shape, object)
    if given.ndim > 1 or not 1 <= given.size <= 3:
        raise InputError(f"shape must hold the number of nodes on each of 1 to 3 axes, not {shape!r}.")
    counts = [whole_number("Each number in shape", count, 1) for count in given.ravel()]
    bounds = [(0.0, 1.0)] * len(counts) if extent is None else checked_extent("extent", extent, counts)
    require_room_for_domain(math.prod(counts), f"A grid of shape {tuple(counts)}", "Take a coarser grid.")
    return points(np.column_stack(grid_coordinates(counts, bounds)))


def checked_extent(name: str, extent: ArrayLike, counts: Sequence[int]) -> list[tuple[float, float]]:
    """The lowest and the highest coordinate on each axis of a grid with `counts` nodes."""
    numbers, form = finite_array(name, extent), ",".join(f"{axis}min,{axis}max" for axis in "xyz"[: len(counts)])
    if numbers.shape not in ((2 * len(counts),), (len(counts), 2)):
        raise InputError(f"{name} must be the {2 * len(counts)} numbers {form}, but it has {numbers.size}.")
    bounds = [(low, high) for low, high in numbers.reshape(-1, 2).tolist()]
    for axis, count, (low, high) in zip("xyz", counts, bounds, strict=False):
        if high < low or (high == low and count > 1):
            raise InputError(f"{name} has {axis} from {low:.10g} to {high:.10g}, which does not rise. Give {form}.")
    return bounds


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
