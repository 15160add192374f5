"""Ensembles in files. Those in HDF5 and NetCDF are read a few samples at a time. Not collective."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import h5py
import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError, holding_warnings
from grfmpi.domains.domain import Domain
from grfmpi.io.coordinates import Coordinates
from grfmpi.io.fields import with_own_steps
from grfmpi.io.hdf5 import reading_hdf5
from grfmpi.io.netcdf.ensembles import GridSamples, grid_samples
from grfmpi.io.netcdf.reading import GriddedFile
from grfmpi.io.packing import unpacked
from grfmpi.io.paths import PathLike, same_file
from grfmpi.io.sites import Sites, open_columns, sites_in
from grfmpi.io.stored import is_our_hdf5, stored_sites

_SAME_POINT = 2e-7  # of the largest coordinate, which allows for single precision


@dataclass(frozen=True)
class StoredSamples:
    """A dataset of an HDF5 file, which slices like an array. Cells that it marks as missing read as NaN."""

    path: PathLike
    shape: tuple[int, ...]
    dataset: str = "samples"

    def __getitem__(self, rows: slice) -> Floats:
        with reading_hdf5(self.path) as stored:
            return unpacked(stored[self.dataset][rows], stored[self.dataset].attrs)


@dataclass(frozen=True)
class Ensemble(os.PathLike[str]):
    """A file that has been looked through. It may stand for the file's name, and is then not looked through again.

    Attributes:
        name: how messages call it.
        samples: of shape (count, points), to be sliced by rows.
    """

    path: PathLike
    name: str
    sites: Sites
    samples: Any

    def __fspath__(self) -> str:
        return os.fspath(self.path)

    def __str__(self) -> str:
        return str(self.path)


def survey_ensembles(paths: Sequence[PathLike], value: str | None, coordinates: Coordinates) -> list[Ensemble]:
    """The files' samples of the variable `value`. Files on one grid keep only the nodes that all of them have."""
    ensembles = [_ensemble(path, value, coordinates) for path in paths]
    for place, one in enumerate(ensembles):
        alike = [other.samples.rows for other in ensembles if _on_one_grid(one, other)]
        if len(alike) > 1:
            common = np.flatnonzero(np.bincount(np.concatenate(alike)) == len(alike))
            if not len(common):
                raise InputError(f"{one.path} and the other files have no point with values in common.")
            if len(common) < len(one.samples.rows):
                sites = one.sites.part(np.searchsorted(one.samples.rows, common))
                ensembles[place] = replace(one, sites=sites, samples=replace(one.samples, rows=common))
    return ensembles


def open_ensembles(paths: Sequence[PathLike], domain: Domain) -> Iterator[tuple[str, Indices, Any]]:
    """For each file: its name, the index in `domain` of each of its points, and its samples."""
    for place, path in enumerate(paths):
        one = path if isinstance(path, Ensemble) else _ensemble(path, None, Coordinates(radius=domain.radius or 1.0))
        if any(same_file(path, other) for other in paths[:place]):
            raise InputError(f"{path} is named twice, which would count its samples twice. Name it once.")
        yield one.name, _indices_in(domain, one.sites.domain.coordinates(), path), one.samples


def _ensemble(path: PathLike, value: str | None, coordinates: Coordinates) -> Ensemble:
    if is_our_hdf5(path):
        if asked := [key for key in coordinates.select if key not in coordinates.may_lack]:
            raise InputError(f"--select: {path} has no dimension {asked[0]!r}. All of its /samples are used.")
        return _in_hdf5(path, value)
    columns = open_columns(path, [value] if value else [], coordinates)
    if isinstance(columns, GriddedFile):
        samples = grid_samples(columns, value, coordinates)
        among = np.zeros(np.prod(columns.grid), bool)
        among[samples.rows] = True
        quantity = {"name": samples.name, **columns.labels(samples.name)}
        quantity["long_name"] = quantity.get("long_name", "").removeprefix("samples of " * columns.is_ours)
        sites = sites_in(columns, coordinates, among=among).charted(quantity=quantity)
        return Ensemble(path, f"{path}: {samples.name}", sites, samples)
    names = [name for name in columns.names if re.fullmatch(r"sample_\d+", name)]
    if not names and (columns.content != "raster" or len(names := columns.fields()) < 2):
        raise InputError(
            f"{path} is no ensemble: NetCDF with times or members, HDF5 with /points and /samples, a raster with a "
            f"band per sample, or columns sample_0, sample_1 and so on. {columns.listing()}"
        )
    with holding_warnings():
        coordinates = with_own_steps(columns, coordinates)
    sites = sites_in(columns, coordinates, names, value_first=False, quiet=columns.grid is not None)
    return Ensemble(path, str(path), replace(sites, data={}), np.array(list(sites.data.values())))


def _on_one_grid(one: Ensemble, other: Ensemble) -> bool:
    grids = [each.sites.chart.grid for each in (one, other) if isinstance(each.samples, GridSamples)]
    if len(grids) < 2 or grids[0] is None or grids[1] is None or one.samples.file.grid != other.samples.file.grid:
        return False
    pairs = zip(grids[0].coordinates.values(), grids[1].coordinates.values(), strict=False)
    return all(np.array_equal(*pair, equal_nan=True) for pair in pairs)


def _in_hdf5(path: PathLike, value: str | None) -> Ensemble:
    with reading_hdf5(path) as stored:
        name = value if value and len(getattr(stored.get(value), "shape", ())) == 2 else "samples"
        dataset = stored.get(name)
        if not isinstance(dataset, h5py.Dataset):
            raise InputError(
                f"{path} has no dataset /samples. An ensemble has /points (n, dim) and /samples (count, n); "
                f"this file has {', '.join(f'/{name}' for name in stored) or 'nothing'}."
            )
        if dataset.dtype.kind not in "fiub":
            raise InputError(f"{path}: /{name} must hold real numbers, not {dataset.dtype}.")
        try:
            sites = stored_sites(stored, path)
        except InputError as error:
            raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
        return Ensemble(path, f"{path}:/{name}", sites, StoredSamples(path, tuple(dataset.shape or ()), name))


def _indices_in(domain: Domain, points: Floats, path: PathLike) -> Indices:
    places = domain.coordinates()
    if points.shape[1] != places.shape[1]:
        raise InputError(
            f"The points of {path} have {points.shape[1]} coordinates, and the domain's have {places.shape[1]}."
        )
    tolerance = _SAME_POINT * np.abs(places).max()
    if points.shape == places.shape and np.array_equal(points, places):
        return np.arange(len(points))
    from scipy.spatial import KDTree

    distances, indices = KDTree(places).query(points)
    if distances.max() > tolerance:
        stray = int(np.argmax(distances > tolerance))
        advice = " No sphere:LEVEL lies inside the next." * (domain.kind in ("sphere", "cells"))
        raise InputError(
            f"The resolutions do not nest: point {stray} of {path} is {distances[stray]:.3g} away from the nearest "
            f"of the {len(domain):,} finest points. Each file's points must be among the next one's.{advice}"
        )
    return np.asarray(indices, np.int64)
