"""Our HDF5 files as inputs: their domain, and their fields as columns. Not collective."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import h5py

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError
from grfmpi.domains.domain import Domain
from grfmpi.domains.mesh import mesh
from grfmpi.domains.scattered import points
from grfmpi.io.charts import stored_chart
from grfmpi.io.choosing import format_to_read, require_plausible_size
from grfmpi.io.coordinates import Coordinates
from grfmpi.io.exports import field_labels
from grfmpi.io.formats import HDF5, NETCDF
from grfmpi.io.hdf5 import reading_hdf5
from grfmpi.io.packing import unpacked
from grfmpi.io.paths import PathLike
from grfmpi.io.sites import Sites
from grfmpi.io.tables.columns import Columns

_NO_FIELDS = ("points", "weights", "times", "heights", "eigenvalues", "edge_weights")


def is_our_hdf5(path: PathLike) -> bool:
    """Whether the file is to be read as HDF5 with /points. NetCDF is HDF5 too, and may have any name."""
    if format_to_read(path) is not HDF5:
        return False
    with reading_hdf5(path) as stored:
        scales = any(item.attrs.get("CLASS") == b"DIMENSION_SCALE" for item in stored.values() if item is not None)
        return "points" in stored or not scales


def read_stored(path: PathLike, data: Sequence[str], coordinates: Coordinates) -> Columns:
    """The columns of an HDF5 file."""
    return _StoredFields(path) if is_our_hdf5(path) else NETCDF.read(path, data, coordinates)


def stored_sites(stored: h5py.File, path: PathLike) -> Sites:
    """The domain of an open HDF5 file. Another program's needs to hold only /points."""
    if "points" not in stored:
        raise InputError(f"{path} has no dataset /points, so it is not a file of fields or a covariance.")
    require_plausible_size(path, stored["points"].shape)
    cells = next((stored[name][...] for name in ("tetrahedra", "triangles") if name in stored), None)
    domain: Domain = points(stored["points"][...]) if cells is None else mesh(stored["points"][...], cells)
    radius = stored.attrs.get("radius")
    arrays = {name: stored[name][...] for name in ("weights", "times", "heights") if name in stored}
    sites = Sites.of(
        replace(
            domain,
            kind=str(stored.attrs.get("domain", domain.kind)),
            radius=radius and float(radius),
            dated=bool(stored.attrs.get("dated")),
            chart=stored_chart(json.loads(stored.attrs.get("chart", "{}")), stored, domain.points),
            **arrays,
        )
    )
    return replace(sites, grid=tuple(stored.attrs["grid"])) if "grid" in stored.attrs else sites


class _StoredFields(Columns):
    """The fields, with a column for each of a series, and the coordinates, by which --select may go."""

    content = "fields"
    domain: Domain

    def __init__(self, path: PathLike) -> None:
        self.path = str(path)
        self._fields: dict[str, tuple[str, Any]] = {}
        with reading_hdf5(path) as stored:
            self._sites = sites = stored_sites(stored, path)
            for name, item in stored.items():
                if name in ("samples", "modes") and item.ndim > 1:
                    self._fields |= {f"{name[:-1]}_{row}": (name, row) for row in range(len(item))}
                elif name in ("mean", "sd") or (
                    name not in _NO_FIELDS and getattr(item, "shape", 0) == (len(sites.domain),)
                ):
                    self._fields[name] = (name, ...)
        self.domain, self.chart = sites.domain, sites.chart
        steps = {sites.chart.height: self.domain.heights, sites.chart.time: self.domain.times}
        self._places = sites.coordinates() | {name: values for name, values in steps.items() if values is not None}
        self.names = list(dict.fromkeys([*self._fields, *self._places]))

    def numbers(self, name: str) -> Floats:
        if name not in self._fields:
            return self._places[name]
        dataset, row = self._fields[name]
        with reading_hdf5(self.path) as stored:
            values = unpacked(stored[dataset][row], stored[dataset].attrs).ravel()
        if len(values) != len(self.domain):
            raise InputError(
                f"{self.path}: its fields do not have one value for each of its {len(self.domain):,} points."
            )
        return values

    def times(self, name: str) -> tuple[Floats, bool]:
        return self.numbers(name), self.domain.dated and name == self.chart.time

    def labels(self, name: str) -> dict[str, Any]:
        return field_labels(name, self._sites) if self.chart.quantity and name in self._fields else {}

    def fields(self) -> list[str]:
        return list(self._fields)

    def place(self, row: int) -> str:
        return f"point {row}"
