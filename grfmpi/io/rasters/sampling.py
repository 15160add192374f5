"""Reading a raster or a NetCDF grid at other points: each takes the value of the cell that holds it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError
from grfmpi.domains.chart import NodeGrid
from grfmpi.domains.lattice import cell_edges, unwrapped
from grfmpi.domains.scattered import lonlat
from grfmpi.io.coordinates import Coordinates, coordinate_names
from grfmpi.io.paths import PathLike
from grfmpi.io.projections import Reference, converted
from grfmpi.io.rows import data_column
from grfmpi.io.sites import Sites, open_columns

_RIM = 1e-6  # of a cell, so that a point on the outer edge is inside


def values_at(path: PathLike, name: str | None, sites: Sites, where: PathLike, coordinates: Coordinates) -> Floats:
    """The variable `name`, or else the only one, at the sites of `where`. NaN off the grid and in its gaps."""
    given = sites.places()
    like = replace(
        coordinates, names=list(given), geographic=sites.in_degrees, or_usual=True, convertible=sites.chart.has_crs
    )
    like = replace(like, time=None, height=None, may_lack=list(like.select))
    columns = open_columns(path, [name] if name else [], like)
    if (grid := columns.chart.grid) is None or columns.grid is None or len(grid.shape) < 2:
        raise InputError(f"{where} has no column {name or path}, and {path} is no grid from which to read it.")
    if name is None and len(columns.fields()) != 1:
        raise InputError(f"{path} has {', '.join(columns.fields()) or 'no variable'}. Name one, as in {path}:NAME.")
    values = data_column(columns, columns.require(name) if name else columns.fields()[0], coordinates.missing)
    if len(values) != grid.size:
        raise InputError(f"{path} has several times or heights. Pick one with --select.")
    names, degrees = coordinate_names(columns, like, ())
    if len(names) > len(given):
        raise InputError(f"{path} has the coordinates {', '.join(names)}, but {where} only {', '.join(given)}.")
    here, there = (
        Reference(where, sites.chart, list(given), sites.in_degrees),
        Reference(path, columns.chart, names, degrees),
    )
    places = converted(list(given.values()), here, there) or list(given.values())
    nodes = cells_at(grid, names, degrees, places[: len(names)])
    return np.where(nodes < 0, np.nan, values[nodes])


def cells_at(grid: NodeGrid, names: Sequence[str], degrees: bool, places: Sequence[Floats]) -> Indices:
    """The flat index of the cell that holds each place, or -1."""
    axes = [grid.axis_of(name) for name in names]
    if None in axes or len(set(axes)) < len(grid.shape):
        return _nearest_nodes(grid, names, degrees, places)
    indices, outside = {}, np.zeros(len(places[0]), bool)
    for number, (name, axis, place) in enumerate(zip(names, axes, places, strict=True)):
        centres = grid.coordinates[name].ravel()
        order = np.argsort(centres := unwrapped(centres) if degrees and not number else centres)
        edges = cell_edges(centres[order])
        rim = _RIM * (edges[1] - edges[0])
        if degrees and not number:
            place = edges[0] - rim + np.mod(place - edges[0] + rim, 360)
        outside |= ~((place >= edges[0] - rim) & (place <= edges[-1] + rim))
        # As in GDAL, a point on the border belongs to the later cell in the file.
        side = "right" if order[0] <= order[-1] else "left"
        indices[axis] = order[np.searchsorted(edges[1:-1], place, side)]  # type: ignore[call-overload]
    return np.where(outside, -1, np.ravel_multi_index([indices[axis] for axis in range(len(axes))], grid.shape))


def _nearest_nodes(grid: NodeGrid, names: Sequence[str], degrees: bool, places: Sequence[Floats]) -> Indices:
    from scipy.spatial import cKDTree

    def cartesian(columns: Sequence[Floats]) -> Floats:
        known = np.isfinite(columns).all(axis=0)
        plain = [np.where(known, column, 0) for column in columns]
        return np.where(
            known[:, None], lonlat(plain[0], plain[1]).points if degrees else np.column_stack(plain), np.nan
        )

    nodes, points = cartesian([grid.column(name) for name in names]), cartesian(places)
    known = np.flatnonzero(np.isfinite(nodes[:, 0]))
    distance, nearest = cKDTree(nodes[known]).query(np.nan_to_num(points))
    shaped, along = nodes.reshape(*grid.shape, -1), [axis for axis, size in enumerate(grid.shape) if size > 1]
    steps = [np.gradient(shaped, axis=axis).reshape(len(nodes), -1)[known[nearest]] for axis in along]
    reach = 0.505 * sum(np.linalg.norm(step, axis=1) ** 2 for step in steps) ** 0.5  # half a cell's diagonal
    return np.where(
        np.isfinite(points[:, 0]) & (distance <= np.nan_to_num(reach, nan=np.nanmedian(reach))), known[nearest], -1
    )
