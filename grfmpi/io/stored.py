"""Reading fields back from an output of ours, or from a table, a NetCDF grid or a mesh. Not collective."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from grfmpi.base.checks import InputError
from grfmpi.domains.domain import Domain
from grfmpi.domains.mesh import mesh
from grfmpi.domains.scattered import points, to_lonlat
from grfmpi.domains.sphere import sphere
from grfmpi.io.choosing import format_to_read
from grfmpi.io.formats import HDF5
from grfmpi.io.hdf5 import reading_hdf5
from grfmpi.io.netcdf import GriddedFile, netcdf_library
from grfmpi.io.paths import PathLike, as_path
from grfmpi.io.sites import Coordinates, Sites, open_columns, sites_in
from grfmpi.io.tables.columns import COORDINATE_NAMES, Columns, without_unit

_FIELDS = ("mean", "sd", "samples", "modes")
_MOST_SHOWN = {"sample": 4, "mode": 6}


def is_our_hdf5(path: PathLike) -> bool:
    """Whether the file is to be read as HDF5 with /points. NetCDF and some meshes are HDF5 too."""
    return format_to_read(path) is HDF5


def stored_sites(stored: h5py.File, path: PathLike) -> Sites:
    """The domain of an open HDF5 file. Another program's needs to hold only /points."""
    if "points" not in stored:
        raise InputError(f"{path} has no dataset /points, so it is not a file of fields or a covariance.")
    domain: Domain = mesh(stored["points"], stored["triangles"]) if "triangles" in stored else points(stored["points"])
    radius = stored.attrs.get("radius")
    domain = replace(domain, kind=str(stored.attrs.get("domain", domain.kind)), radius=radius and float(radius))
    if "weights" in stored:
        domain = replace(domain, weights=stored["weights"][...])
    return Sites(domain, grid=tuple(stored.attrs["grid"]) if "grid" in stored.attrs else None)


def read_fields(path: PathLike, coordinates: Coordinates, value: str | None, insist: bool, first: int) -> Sites:
    """The sites of a file, with the fields to show in their `data`.

    These are `value`, which must be there if `insist`; or else mean and sd, or a few samples or modes from `first`.
    """

    def choose(names: Sequence[str]) -> list[str]:
        return _chosen(names, value, insist, first, path)

    if is_our_hdf5(path):
        with reading_hdf5(path) as stored:
            sites = stored_sites(stored, path)
            data = _rows_of({name: stored[name] for name in _FIELDS if name in stored}, choose)
        if any(len(values) != len(sites.domain) for values in data.values()):
            raise InputError(f"{path}: its fields do not have one value for each of its {len(sites.domain):,} points.")
        return _recognised(replace(sites, data=data))
    columns = open_columns(path, [value] if value and insist else [], coordinates)
    if columns.domain is not None:
        return _recognised(Sites(columns.domain, data={name: columns.numbers(name) for name in choose(columns.names)}))
    if isinstance(columns, GriddedFile) and {"samples", "modes"} & set(columns.names):
        with netcdf_library(path).Dataset(as_path(path).resolve()) as dataset:
            data = _rows_of({name: dataset[name] for name in _FIELDS if name in columns.names}, choose, series=True)
        return replace(sites_in(columns, coordinates), data=data)
    found = value and (columns.require(value) if insist else columns.find([value]))
    return _recognised(
        sites_in(columns, coordinates, [found] if found else choose(_data_columns(columns, coordinates)))
    )


def _rows_of(datasets: dict[str, Any], choose: Any, series: bool = False) -> dict[str, Any]:
    """The chosen fields, each read by itself."""
    places: dict[str, Any] = {}
    for name, dataset in datasets.items():
        if name in ("samples", "modes") and (series or dataset.ndim > 1):
            places |= {f"{name[:-1]}_{row}": (dataset, row) for row in range(len(dataset))}
        else:
            places[name] = (dataset, ...)
    return {name: np.ravel(np.asarray(places[name][0][places[name][1]], float)) for name in choose(list(places))}


def _data_columns(columns: Columns, coordinates: Coordinates) -> list[str]:
    places = COORDINATE_NAMES | set(map(without_unit, coordinates.names))
    return [name for name in columns.names if name and without_unit(name) not in places]


def _chosen(names: Sequence[str], value: str | None, insist: bool, first: int, path: PathLike) -> list[str]:
    listing = ", ".join(names if len(names) < 12 else [*names[:8], "...", names[-1]]) or "no fields"
    if named := [name for name in names if value and name.lower() == value.lower()]:
        return named[:1]
    if insist:
        raise InputError(f"{path} has no field {value!r}. It has {listing}.")
    chosen = [name for name in ("mean", "sd") if name in names]
    for kind, most in _MOST_SHOWN.items():
        if series := [name for name in names if re.fullmatch(rf"{kind}_\d+", name)]:
            if first >= len(series):
                raise InputError(
                    f"{path} holds {len(series):,} {kind}s, numbered from 0, so --first {first} is too high."
                )
            chosen += series[first : first + most - len(chosen)]
    if not chosen and len(names) != 1:
        raise InputError(f"{path} has {listing}." + " Say which to draw with --value." * bool(names))
    return chosen or list(names)


def _recognised(sites: Sites) -> Sites:
    """Give points the kind that a format could not hold, since it says how to draw them."""
    domain, level = sites.domain, round(math.log(max(len(sites.domain) / 6, 1), 4))
    radius = domain.sphere_radius() if len(domain) == 6 * 4**level else None
    if radius and np.allclose(domain.points, sphere(level, radius=radius).points, rtol=0, atol=1e-6 * radius):
        return replace(sites, domain=replace(domain, kind="sphere", radius=radius))
    if sites.geographic and not sites.given:  # rounding undoes the way through Cartesian coordinates
        lon, lat = (np.round(angles, 8) for angles in to_lonlat(domain.points))
        return replace(sites, given={"lon": lon, "lat": lat})
    if domain.points.shape[1] == 3 and not sites.geographic and not np.ptp(domain.points[:, 2]):
        flat = replace(domain, points=domain.points[:, :2].copy())
        return replace(sites, domain=flat, given=dict(list(sites.given.items())[:2]))
    return sites
