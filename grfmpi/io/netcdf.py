"""Gridded NetCDF, through the optional package netCDF4."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError
from grfmpi.io.choosing import optional_library
from grfmpi.io.coordinates import Coordinates
from grfmpi.io.exports import Export
from grfmpi.io.paths import PathLike, cause_of, readable
from grfmpi.io.tables.columns import AXES, COORDINATE_NAMES, LATITUDE, LONGITUDE, Columns, loose

# The conventions for climate and forecast data mark coordinates by these attributes, whatever their names.
_MARKED_AS = {
    LONGITUDE: re.compile(r"degrees?_?e(ast)?|longitude"),
    LATITUDE: re.compile(r"degrees?_?n(orth)?|latitude"),
    AXES[0]: re.compile("projection_x_coordinate"),
    AXES[1]: re.compile("projection_y_coordinate"),
}


def netcdf_library(path: PathLike) -> Any:
    """The netCDF4 module, which `path` needs."""
    return optional_library("netCDF4", path)


class GriddedFile(Columns):
    """The variables on one grid, as columns with one row per node. Masked and fill values become NaN."""

    content = "grid"

    def __init__(self, path: PathLike, data: Sequence[str], coordinates: Coordinates) -> None:
        """The grid is that of the named `coordinates`, or else of the usual ones; `data` must lie on it."""
        self.path = str(path)
        with self._opened() as dataset:
            variables = {
                name: variable
                for name, variable in dataset.variables.items()
                if np.dtype(variable.dtype).kind in "biuf"
            }
            self.names = list(variables)
            self._marks = {
                name: [str(getattr(variable, key, "")).lower() for key in ("units", "standard_name")]
                for name, variable in variables.items()
            }
            self._spans = {
                name: [axis for axis, size in zip(variable.dimensions, variable.shape, strict=True) if size != 1]
                for name, variable in variables.items()
            }
            self._axes = self._grid_axes(data, coordinates.names)
            self.grid = tuple(len(dataset.dimensions[axis]) for axis in self._axes)
        # A single height or time is no axis of the grid.
        self.names = [name for name in self.names if self._spans[name] or loose(name) not in AXES[2]]

    def find(self, spellings: Sequence[str], taken: Any = ()) -> str | None:
        if (named := super().find(spellings, taken)) or tuple(spellings) not in _MARKED_AS:
            return named
        marked = _MARKED_AS[tuple(spellings)].fullmatch
        found = [name for name in self.names if name not in taken and any(map(marked, self._marks[name]))]
        return min(found, key=lambda name: len(self._spans[name]), default=None)  # cell bounds have an axis more

    def place(self, row: int) -> str:
        indices = np.unravel_index(row, self.grid or (1,))
        return "at " + ", ".join(f"{axis}[{index}]" for axis, index in zip(self._axes, indices, strict=False))

    def numbers(self, name: str) -> Floats:
        spans = self._spans[name]
        if extra := [axis for axis in spans if axis not in self._axes]:
            raise InputError(
                f"{self.path}: {name} also varies along {extra[0]}, which is not a coordinate. "
                f"Cut out one step first, as with: ncks -d {extra[0]},0 {self.path} one.nc"
            )
        with self._opened() as dataset:
            values = np.ma.filled(np.ma.asarray(dataset.variables[name][...], np.float64), np.nan)
        values = np.squeeze(values).transpose([spans.index(axis) for axis in self._axes if axis in spans])
        values = values[tuple(slice(None) if axis in spans else None for axis in self._axes)]
        return np.broadcast_to(values, self.grid or ()).flatten()

    def _grid_axes(self, data: Sequence[str], coordinates: Sequence[str]) -> list[str]:
        taken = [self.require(name) for name in data[:1]]
        names = [name for asked in coordinates if (name := self.find([asked]))]
        if len(names) < max(1, len(coordinates)):
            names = [name for spellings in (LONGITUDE, LATITUDE) if (name := self.find(spellings, taken))]
        if len(names) < 2 and not (coordinates and len(names) == len(coordinates)):
            names = [name for spellings in AXES if (name := self.find(spellings, taken))]
        # The first coordinate runs fastest, as on our own grids.
        return list(dict.fromkeys(axis for name in reversed(names) for axis in self._spans[name]))

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        # An absolute path is never taken for the address of a server.
        file, library = readable(self.path).resolve(), netcdf_library(self.path)
        try:
            with file.open("rb") as stream:
                classic = stream.read(3) == b"CDF"
            # From disk, the classic format reads zeros beyond the end of a file that was cut short.
            with library.Dataset(file, memory=np.memmap(file, mode="r") if classic else None) as dataset:
                yield dataset
        except (OSError, RuntimeError) as error:
            cause = getattr(error, "strerror", None) or cause_of(error)
            raise InputError(f"{self.path} is damaged, or is not NetCDF ({cause}).") from None


def write_netcdf(file: Path, export: Export) -> None:
    """Write the fields on their grid, one at a time."""
    coordinates, geographic, grid = export.sites.coordinates(), export.sites.geographic, export.sites.grid or ()
    datasets = {**export.fields, **export.lists}
    attributes = {key: value for key, value in export.attributes.items() if key != "grid"}
    try:
        with netcdf_library(file).Dataset(file, "w") as target:
            target.setncatts({"Conventions": "CF-1.8", **attributes})
            axes, auxiliary = _write_coordinates(target, coordinates, geographic, grid)
            for name, values in datasets.items():
                # The series /samples runs along the dimension `sample`, and /eigenvalues along that of /modes.
                series = {"eigenvalues": "mode", "modes": "mode", "samples": "sample"}.get(name)
                if series and series not in target.dimensions:
                    target.createDimension(series, len(values))
                if name == "eigenvalues":
                    target.createVariable(name, "f8", (series,))[:] = values[...]
                    continue
                variable = target.createVariable(name, "f8", (series, *axes) if series else axes, fill_value=False)
                if auxiliary:
                    variable.coordinates = " ".join(auxiliary)
                rows: Iterable[Any] = range(len(values)) if series else [...]
                for row in rows:
                    variable[row] = values[row].reshape(grid)
    except RuntimeError as error:
        raise OSError(str(error)) from None


def _write_coordinates(
    target: Any, coordinates: Mapping[str, Floats], geographic: bool, grid: tuple[int, ...]
) -> tuple[list[str], list[str]]:
    """Returns the names of the grid's axes, and of the coordinates that are not one of them."""
    usual = ("lon", "lat") if geographic else "xyz"
    arrays = {
        name
        if re.fullmatch(r"[A-Za-z]\w*", name) and (loose(name) in COORDINATE_NAMES or not geographic)
        else plain: values.reshape(grid)
        for (name, values), plain in zip(coordinates.items(), usual, strict=False)
    }
    axes, lines = [], {}
    for axis, size in enumerate(grid):
        for name in reversed(arrays):
            along = np.moveaxis(arrays[name], axis, 0).reshape(size, -1)
            if name not in lines and (along == along[:, :1]).all() and (size == 1 or np.ptp(along) > 0):
                lines[name] = along[:, 0]
                break
        else:
            name = f"index_{axis}"
        axes.append(target.createDimension(name, size).name)
    for (name, values), units in zip(arrays.items(), ("degrees_east", "degrees_north", ""), strict=False):
        variable = target.createVariable(name, "f8", (name,) if name in lines else axes)
        variable[...] = lines.get(name, values)
        if geographic:
            variable.units = units
    return axes, [name for name in arrays if name not in lines]
