"""Finding the grid that points lie on, and the cells round a grid's nodes."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.domains.chart import NodeGrid
from grfmpi.domains.grid import longitude_bounds
from grfmpi.domains.scattered import lonlat

EMPTIEST_GRID = 30  # nodes per point
OFF_LATTICE = 0.02  # of a step, which allows for coordinates that were rounded in print
_SAME_LINE = 1e-7  # of an axis's span


def lattice_of(given: Mapping[str, Floats], geographic: bool) -> NodeGrid | None:
    """The rectilinear grid that holds the points, in any order and with gaps, if they fill enough of one.

    The first coordinate runs fastest. Longitudes continue across the date line.
    """
    columns = list(given.values())
    if geographic:
        columns[0] = eastward(columns[0])
    count, lines = len(columns[0]), [_lines(column) for column in columns]
    nodes = math.prod(len(axis) for axis, _ in lines)
    if nodes > EMPTIEST_GRID * count:
        return None
    places = len(np.unique(_flat([index for _, index in lines], [len(axis) for axis, _ in lines])))
    if places < nodes:
        even = [_evenly(axis, index) for axis, index in lines]
        regular = [found for found in even if found is not None]
        if len(regular) == len(lines) and math.prod(len(axis) for axis, _ in regular) <= EMPTIEST_GRID * places:
            lines = regular
        elif nodes > min(8, places**0.4) * places:  # a few scattered points have few lines too
            return None
    lines = [(axis[::-1], len(axis) - 1 - index) if _falls(index) else (axis, index) for axis, index in lines]
    shape = tuple(len(axis) for axis, _ in lines)
    flat = _flat([index for _, index in lines], shape)
    axes = np.meshgrid(*(axis for axis, _ in lines[::-1]), indexing="ij", sparse=True)[::-1]
    in_order = len(flat) == math.prod(shape) and (flat == np.arange(len(flat))).all()
    return NodeGrid(tuple(given)[::-1], shape[::-1], dict(zip(given, axes, strict=True)), None if in_order else flat)


def eastward(lon: Floats) -> Floats:
    """Longitudes with no jump inside the region that they cover."""
    known = lon[np.isfinite(lon)]
    west, east = longitude_bounds(known)
    return lon if (west, east) == (known.min(), known.max()) else lon - 360 * np.floor((lon - west) / 360 + 1e-9)


def unwrapped(lon: Floats) -> Floats:
    """A grid's longitudes with no jump from one node to the next."""
    if not np.isfinite(lon).all():
        return eastward(lon)
    if lon.size == max(lon.shape) and (np.diff(lon.ravel()) > 0).all():
        return lon
    result = lon
    for axis in range(lon.ndim):
        result = np.unwrap(result, period=360, axis=axis)
    turns = np.round((result - lon) / 360)
    turns -= (result.max() > 360 and turns.any()) - int(result.min() < -180 and turns.any())
    return np.asarray(lon + 360 * turns)


def cell_edges(centres: Floats, axis: int = 0) -> Floats:
    """The values halfway between nodes along `axis`, and half a step beyond the outer ones."""
    along = np.moveaxis(centres, axis, 0)
    if len(along) == 1:
        return np.moveaxis(np.concatenate([along - 0.5, along + 0.5]), 0, axis)
    middles = (along[1:] + along[:-1]) / 2
    return np.moveaxis(np.concatenate([2 * along[:1] - middles[:1], middles, 2 * along[-1:] - middles[-1:]]), 0, axis)


def node_sizes(grid: NodeGrid, names: Sequence[str], geographic: bool) -> Floats | None:
    """The relative area or volume of each node's cell, or None if all are alike or the grid does not tell."""
    arrays = [grid.coordinates[name] for name in names]
    axes = [grid.axis_of(name) for name in names]
    if None not in axes and len(set(axes)) == len(axes):
        sizes = np.ones(grid.shape)
        for place, array in enumerate(arrays):
            edges = cell_edges(unwrapped(array.ravel()) if geographic and not place else array.ravel())
            edges = np.sin(np.radians(np.clip(edges, -90, 90))) if geographic and place else edges
            sizes = sizes * np.abs(np.diff(edges)).reshape(array.shape)
    elif len(grid.shape) == len(names) == 2 and min(grid.shape) > 1:
        columns = [grid.column(name) for name in names]
        known = np.isfinite(columns).all(axis=0) & (not geographic or np.abs(columns[1]) <= 90)
        east, north = (np.where(known, column, 0) for column in columns)
        places = lonlat(east, north).points if geographic else np.column_stack([east, north, 0 * east])
        places = np.where(known[:, None], places, np.nan).reshape(*grid.shape, 3)
        sizes = np.linalg.norm(np.cross(*np.gradient(places, axis=(0, 1))), axis=-1)
    else:
        return None
    usable = np.isfinite(sizes) & (sizes > 0)
    if not usable.any() or np.ptp(sizes[usable]) < 1e-3 * sizes[usable].max():
        return None
    return np.where(usable, sizes, np.median(sizes[usable])).ravel()


def _lines(column: Floats) -> tuple[Floats, Indices]:
    """The distinct values, rising, and each point's place among them."""
    values, index = np.unique(column, return_inverse=True)
    new = np.concatenate([[True], np.diff(values) > _SAME_LINE * np.ptp(values)])
    return values[new], (np.cumsum(new) - 1)[index]


def _evenly(axis: Floats, index: Indices) -> tuple[Floats, Indices] | None:
    """The axis with the lines that hold no point put in, if its steps are multiples of the shortest."""
    if len(axis) < 3:
        return axis, index
    gaps = np.diff(axis)
    steps = np.concatenate([[0], np.cumsum(np.round(gaps / gaps[gaps < 1.5 * gaps.min()].mean()))])
    step = (axis[-1] - axis[0]) / steps[-1]
    if steps[-1] > EMPTIEST_GRID * len(axis) or np.abs(axis - axis[0] - step * steps).max() > OFF_LATTICE * step:
        return None
    return np.interp(np.arange(steps[-1] + 1), steps, axis), steps.astype(np.int64)[index]


def _falls(index: Indices) -> bool:
    """Whether the lines first appear from the highest down, as the rows of an image do."""
    first = np.unique(index, return_index=True)[1]
    return len(first) > 1 and bool((np.diff(first) < 0).all())


def _flat(indices: Sequence[Indices], shape: Sequence[int]) -> Indices:
    return np.asarray(np.ravel_multi_index(tuple(indices[::-1]), tuple(shape[::-1])))
