"""Fields as NetCDF that follows the CF conventions, so that GDAL can place it and xarray can label it."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from grfmpi.base.checks import InputError
from grfmpi.domains.chart import NodeGrid
from grfmpi.domains.lattice import unwrapped
from grfmpi.io.exports import Export, field_labels
from grfmpi.io.netcdf.calendars import DAYS
from grfmpi.io.netcdf.catalogue import netcdf_library
from grfmpi.io.paths import PathLike
from grfmpi.io.projections import WGS84, crs_of
from grfmpi.io.sites import Sites
from grfmpi.io.stacks import Stack, stack_of
from grfmpi.io.tables.columns import COORDINATE_NAMES, loose

# The series /samples runs along the dimension `sample`, and /eigenvalues along that of /modes.
_SERIES = {"eigenvalues": "mode", "modes": "mode", "samples": "sample"}
_ANGLES = [
    {"units": "degrees_east", "standard_name": "longitude"},
    {"units": "degrees_north", "standard_name": "latitude"},
]
_WGS84 = {"grid_mapping_name": "latitude_longitude", "semi_major_axis": 6378137.0, "inverse_flattening": 298.257223563}
_NOT_COPIED = ("grid", "chart", "dated")


def require_netcdf(path: PathLike, sites: Sites, fields: int) -> Stack:
    """How the points lie in the file. Those with times or heights may also be stations, or a plain list."""
    stack = stack_of(sites, sites.node_grid())
    if stack is None and (sites.domain.times is not None or sites.domain.heights is not None or sites.chart.grid):
        stack = stack_of(sites, _stations(sites)) or _list(sites)
    if stack is None:
        raise InputError(
            f"{path}: NetCDF needs points on a grid, each once: grid:NXxNY, a raster, a .nc file, or a table whose "
            "points lie on a lattice. Write .h5 or .csv."
        )
    _mapping(sites, stack.grid, path)
    return stack


def write_netcdf(file: Path, export: Export) -> None:
    """Write the fields on their grid, one at a time."""
    sites = export.sites
    stack = require_netcdf(export.name, sites, 1)
    attributes = {key: value for key, value in export.attributes.items() if key not in _NOT_COPIED}
    try:
        with netcdf_library(export.name).Dataset(file, "w") as target:
            target.setncatts({"Conventions": "CF-1.8", **attributes})
            names = _Names([*export.fields, *export.lists, *_SERIES.values(), "observations"])
            axes, links = _write_coordinates(target, sites, stack, names)
            if mapping := _mapping(sites, stack.grid, export.name):
                links["grid_mapping"] = names.free(mapping.pop("name", "crs"), "crs")
                target.createVariable(links["grid_mapping"], "i4").setncatts(mapping)
            for name, values in {**export.fields, **export.lists}.items():
                series = [_SERIES.get(name, f"{name}_index")] if name in export.lists or values.ndim > 1 else []
                if series and series[0] not in target.dimensions:
                    target.createDimension(series[0], len(values))
                if name in export.lists:
                    target.createVariable(name, "f8", series)[:] = values[...]
                    continue
                variable = target.createVariable(
                    name, "f8", (*series, *axes), fill_value=np.nan if stack.has_gaps else False
                )
                variable.setncatts(field_labels(name, sites) | links)
                for row in range(len(values)) if series else [...]:
                    variable[row] = stack.array(values[row])
            _write_stations(target, sites)
    except RuntimeError as error:
        raise OSError(str(error)) from None


class _Names:
    """Names that NetCDF allows, each given out once."""

    def __init__(self, taken: list[str]) -> None:
        self._taken = set(taken)

    def free(self, wish: str, plain: str) -> str:
        name = wish if re.fullmatch(r"[A-Za-z]\w*", wish, re.ASCII) and wish not in self._taken else plain
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name


def _stations(sites: Sites) -> NodeGrid:
    places = sites.places()
    rows = np.ascontiguousarray(np.column_stack(list(places.values())) + 0.0)
    keys = rows.view(f"V{rows.shape[1] * 8}").ravel()
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first)
    coordinates = {name: column[first[order]] for name, column in places.items()}
    return NodeGrid(("station",), (len(first),), coordinates, np.argsort(order)[inverse])


def _list(sites: Sites) -> Stack:
    count = len(sites.domain)
    return Stack(NodeGrid(("point",), (count,), sites.places()), None, None, np.arange(count))


def _write_coordinates(target: Any, sites: Sites, stack: Stack, names: _Names) -> tuple[list[str], dict[str, str]]:
    """Returns the fields' dimensions, and the attributes by which they name their other coordinates."""
    grid, domain, chart, given = stack.grid, sites.domain, sites.chart, list(sites.places())
    usual = dict(zip(given, ("lon", "lat") if sites.in_degrees else "xyz", strict=False))
    renamed = {}
    for name in grid.coordinates:
        telling = chart.grid is not None or loose(name) in COORDINATE_NAMES or not sites.in_degrees
        renamed[name] = names.free(name if telling else "", usual.get(name, "coordinate"))
    lines = {axis: name for name in reversed(grid.coordinates) if (axis := grid.axis_of(name)) is not None}
    space = [
        renamed[lines[axis]] if axis in lines else names.free(one, f"index_{axis}")
        for axis, one in enumerate(grid.dimensions)
    ]
    for name, size in zip(space, grid.shape, strict=True):
        target.createDimension(name, size)
    outer: list[str] = []
    auxiliary: list[str] = []
    for name, plain, steps, column, labels in [
        (chart.time, "time", stack.times, domain.times, {"axis": "T"} | _time_labels(sites)),
        (chart.height, "height", stack.heights, domain.heights, chart.labels.get(chart.height, {}) | {"axis": "Z"}),
    ]:
        if column is not None:
            name = names.free(name, plain)
            (auxiliary if steps is None else outer).append(name)
            along = space if steps is None else [target.createDimension(name, len(steps)).name]
            _write(target, name, along, column if steps is None else steps, labels)
    for name, values in grid.coordinates.items():
        labels = _labels(sites, grid, name, given)
        if labels.get("standard_name") == "longitude" and (len(grid.shape) > 1 or name in grid.dimensions):
            values = unwrapped(values)
        if renamed[name] in space:
            _write(target, renamed[name], [renamed[name]], values.ravel(), labels)
        else:
            auxiliary.append(renamed[name])
            labels.pop("axis", None)
            _write(target, renamed[name], space, np.broadcast_to(values, grid.shape), labels)
    return [*outer, *space], {"coordinates": " ".join(auxiliary)} if auxiliary else {}


def _write(target: Any, name: str, dimensions: list[str], values: Any, labels: dict[str, Any]) -> None:
    variable = target.createVariable(name, "f8", dimensions)
    variable.setncatts(labels)
    variable[...] = values


def _time_labels(sites: Sites) -> dict[str, Any]:
    if sites.domain.dated:
        return {"standard_name": "time", "units": DAYS, "calendar": "proleptic_gregorian"}
    return sites.chart.labels.get(sites.chart.time, {})


def _labels(sites: Sites, grid: NodeGrid, name: str, given: list[str]) -> dict[str, Any]:
    """GDAL takes a variable for an axis only by these attributes."""
    labels, place = dict(sites.chart.labels.get(name, {})), given.index(name) if name in given else None
    if place is not None and sites.in_degrees:
        return labels | _ANGLES[place] | {"axis": "XY"[place]}
    if place is not None:
        labels["axis"] = "XYZ"[place]
    elif len(grid.shape) == 2 and (axis := grid.axis_of(name)) is not None and sites.chart.has_crs:
        labels.setdefault("axis", "YX"[axis])
    if sites.chart.crs and labels.get("axis") in ("X", "Y") and "standard_name" not in labels:
        crs, place = crs_of(sites.chart, "NetCDF"), "XY".index(labels["axis"])
        units = {"metre": "m", "foot": "ft", "US survey foot": "US_survey_foot"}.get(crs.axis_info[0].unit_name)
        projected = {"standard_name": f"projection_{'xy'[place]}_coordinate"} | ({"units": units} if units else {})
        return labels | _ANGLES[place] if crs.is_geographic else projected | labels
    return labels


def _mapping(sites: Sites, grid: NodeGrid, path: PathLike) -> dict[str, Any]:
    chart = sites.chart
    if chart.mapping:
        return dict(chart.mapping)
    if chart.crs:
        crs = crs_of(chart, path)
        return dict(crs.to_cf()) | {"spatial_ref": crs.to_wkt("WKT1_GDAL") or crs.to_wkt()}
    on_axes = all(grid.axis_of(name) is not None for name in sites.places())
    return _WGS84 | {"crs_wkt": WGS84} if sites.in_degrees and on_axes else {}


def _write_stations(target: Any, sites: Sites) -> None:
    """In a group of their own, which programs that open the grid pass over."""
    if (stations := sites.chart.stations) is not None:
        group = target.createGroup("observations")
        group.createDimension("observation", len(stations))
        for axis, column in zip(("lon", "lat") if sites.in_degrees else "xyz", stations.T, strict=False):
            group.createVariable(f"observed_{axis}", "f8", ["observation"])[:] = column
