"""The variables on one grid of a NetCDF file, as columns."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, holding_warnings, warn
from grfmpi.domains.chart import Chart, NodeGrid
from grfmpi.io.choosing import require_plausible_size
from grfmpi.io.coordinates import Coordinates, coordinate_names, step_names
from grfmpi.io.netcdf import conventions
from grfmpi.io.netcdf.calendars import cf_days
from grfmpi.io.netcdf.catalogue import Catalogue, Picks, Variable
from grfmpi.io.paths import PathLike
from grfmpi.io.selection import matching
from grfmpi.io.tables.columns import Columns, find_name
from grfmpi.io.tables.dates import BadDate, date_texts, parse_dates

_SERIES = {"samples": "sample", "modes": "mode"}


class GriddedFile(Columns):
    """One row per node, at each time and height that counts. Masked and fill values become NaN.

    The grid is that of the first variable in `data`, or else of the largest. The fields of our own series are
    columns such as sample_0.
    """

    content = "grid"
    grid: tuple[int, ...]

    def __init__(self, path: PathLike, data: Sequence[str], coordinates: Coordinates) -> None:
        self.path, self.file = str(path), Catalogue(path)
        self._picks: dict[str, int] = {}
        self._list_names()
        self.main = self._main_variable(data, coordinates)
        conventions.complete_coordinates(self.file, self.main)
        self._list_names()
        mapping = conventions.mapping_of(self.file, self.main)
        self.chart = Chart(crs=str(mapping.get("crs_wkt") or mapping.get("spatial_ref") or ""), mapping=mapping)
        names, geographic = self._coordinates(coordinates)
        self._angles = {*(names if geographic else ()), *self.usual.get(True, ())}
        self._select(coordinates)
        if not coordinates.names and len(names) == 3 and len(left := list(filter(self._spans, names))) == 2:
            names, self.usual = left, {False: left}  # a selected slice is planar
        self._space = self._dimensions_of(names)
        if coordinates.all_steps or self.is_ours:
            self.steps = self._own_steps()
        outer = [one for name in step_names(self, coordinates) if name for one in self._spans(name)]
        self._axes = [*(one for one in dict.fromkeys(outer) if one not in self._space), *self._space]
        self.grid = tuple(self.file.sizes.get(axis, 1) for axis in self._axes)
        if not math.prod(self.grid):
            raise InputError(f"{path} holds no values: its dimension {self._axes[self.grid.index(0)]} is empty.")
        require_plausible_size(path, self.grid)
        self.chart = self._chart(names)

    @property
    def is_ours(self) -> bool:
        """Whether grfmpi wrote the file."""
        return str(self.file.attributes.get("software", "")).startswith("grfmpi ")

    def place(self, row: int) -> str:
        indices = np.unravel_index(row, self.grid)
        return "at " + ", ".join(f"{axis}[{index}]" for axis, index in zip(self._axes, indices, strict=True))

    def numbers(self, name: str) -> Floats:
        if self.is_text(name):
            raise InputError(f"{self.path}: {name} holds text, not numbers.")
        return self._column(name)

    def is_text(self, name: str) -> bool:
        return name not in self._members and self.file.variables[name].is_text

    def texts(self, name: str) -> list[str]:
        if self.is_text(name):
            return list(self._column(name).tolist())
        values, dated = self.times(name)
        return date_texts(values) if dated else super().texts(name)

    def times(self, name: str) -> tuple[Floats, bool]:
        if self.is_text(name):
            try:
                return parse_dates(self.texts(name)), True
            except BadDate as bad:
                raise InputError(f"{self.path}, {self.place(bad.row)}: in {name}, {bad}") from None
        values, left = self._part(name, {})
        days = None if name in self._members else cf_days(values, self.file.variables[name], self.path)
        return self._column(name) if days is None else self._on_rows(name, days, left)[0], days is not None

    def labels(self, name: str) -> dict[str, Any]:
        variable = self.file.variables[self._members.get(name, (name,))[0]]
        return conventions.labels_of(variable) | ({"units": "degrees"} if self._is_radians(name) else {})

    def layers(self) -> Iterator[Floats]:
        return (self._column(name, dict.fromkeys(self.other_dimensions(name), 0)) for name in self._on_grid())

    def areas(self) -> Floats | None:
        words = self.file.variables[self.main].says("cell_measures").split() if self.main else []
        name = words[words.index("area:") + 1] if "area:" in words[:-1] else ""
        if name not in self.file.variables or not set(self._spans(name)) <= set(self._space):
            return None
        areas = self._column(name)[: math.prod(self.grid[-len(self._space) :])]
        return np.where(areas > 0, areas, np.median(areas[areas > 0])) if (areas > 0).any() else None

    def fields(self) -> list[str]:
        return [*(name for name in self._on_grid() if name not in _SERIES or not self._members), *self._members]

    def facts(self) -> dict[str, str]:
        facts = {}
        for name in self.file.variables:
            if self.other_dimensions(name):
                along = ", ".join(f"{axis} ({self.file.sizes[axis]:,})" for axis in self._spans(name))
                facts[f"column {name}"] = f"along {along}"
            elif not self.file.variables[name].dimensions and name not in self.chart.labels:
                facts[f"column {name}"] = "a single value"
        return facts | dict.fromkeys(map("column {}".format, self._members), "")

    def other_dimensions(self, name: str) -> list[str]:
        """Those along which a variable varies besides the rows."""
        return [axis for axis in self._spans(name) if axis not in self._axes]

    def slab(self, name: str, picks: Picks) -> Floats:
        """(count, rows) values of a variable, where `picks` leave at most one of its other dimensions."""
        return self._on_rows(name, *self._part(name, picks), series=True)

    def _spans(self, name: str) -> list[str]:
        return [axis for axis in self.file.spans(name) if axis not in self._picks]

    def _is_radians(self, name: str) -> bool:
        return name in self._angles and conventions.in_radians(name, self.file.variables[name])

    def _part(self, name: str, picks: Picks) -> tuple[NDArray[Any], list[str]]:
        if name in self._members:
            name, axis, index = self._members[name]
            picks = {**picks, axis: index}
        single = {axis: 0 for axis in self.file.variables[name].dimensions if self.file.sizes[axis] == 1}
        values, left = self.file.read(name, {**single, **self._picks, **picks})
        if self._is_radians(name):
            values = np.degrees(values)
            values = np.where(
                np.abs(np.abs(values) - 90) < 1e-5, 90 * np.sign(values), values
            )  # π/2 in single precision
        return values, left

    def _column(self, name: str, picks: Picks | None = None) -> NDArray[Any]:
        if name not in self._members and (
            extra := [one for one in self.other_dimensions(name) if one not in (picks or {})]
        ):
            raise self._off_grid(name, extra[0])
        return self._on_rows(name, *self._part(name, picks or {}))[0]  # type: ignore[no-any-return]

    def _on_rows(self, name: str, values: NDArray[Any], left: list[str], series: bool = False) -> NDArray[Any]:
        extra = [axis for axis in left if axis not in self._axes]
        if len(extra) > series:
            raise self._off_grid(name, extra[0])
        arranged = _arranged(values, left, [extra[0] if extra else "", *self._axes])
        return np.broadcast_to(arranged, (len(arranged), *self.grid)).reshape(len(arranged), -1)

    def _off_grid(self, name: str, axis: str) -> InputError:
        variable = self.file.variables.get(axis)
        if name in self.file.variables and not set(self._space) & set(self.file.variables[name].dimensions):
            return InputError(
                f"{self.path}: {name} varies along {axis}, and not along the grid's {', '.join(self._space)}."
            )
        vertical = f"--height {axis}" if self._angles else "--coords"
        every = (
            f"--time {axis}"
            if conventions.is_time(axis, variable)
            else vertical
            if conventions.is_vertical(axis, variable)
            else ""
        )
        return InputError(
            f"{self.path}: {name} also varies along {axis}, in {self.file.sizes[axis]:,} steps. Pick one with "
            f"--select {axis}=VALUE or {axis}=#INDEX" + f", or take all with {every}" * bool(every) + "."
        )

    def _list_names(self) -> None:
        file = self.file
        self._members = {
            f"{axis}_{index}": (name, axis, index)
            for name, axis in _SERIES.items()
            if name in file.variables and axis in file.variables[name].dimensions
            for index in range(min(file.sizes[axis], 10**6))
        }
        self.names = [name for name, one in file.variables.items() if not one.location.startswith("observations/")]
        self.names += self._members

    def _main_variable(self, data: Sequence[str], coordinates: Coordinates) -> str | None:
        for name in data:
            if found := self.lookup(name):
                return self._members.get(found, (found,))[0]
        named = [found for name in coordinates.names if (found := self.find([name]))]
        for name in conventions.data_variables(self.file):
            if named and len(named) == len(coordinates.names):
                if name not in named and all(set(self.file.spans(one)) <= set(self.file.spans(name)) for one in named):
                    return name
            elif "samples" in self.file.variables or self.file.variables[name].says("coordinates"):
                return "samples" if "samples" in self.file.variables else name
            else:
                with suppress(InputError):
                    if any(map(self.file.spans, sum(conventions.located(self.file, name).values(), []))):
                        return name
        return None

    def _coordinates(self, coordinates: Coordinates) -> tuple[list[str], bool]:
        try:
            self.usual = conventions.located(self.file, self.main) or conventions.located(self.file, None)
        except InputError:
            if not coordinates.names or not all(self.find([name]) for name in coordinates.names):
                raise
        rotated = str(self.chart.mapping.get("grid_mapping_name")).startswith("rotated")
        if len(self.usual) == 2 and coordinates.geographic is None and not self.is_ours and not rotated:
            angles, axes = (" and ".join(self.usual[True]), ",".join(self.usual[False]))
            warn(f"{self.path} has two kinds of coordinates; using {angles}. --coords {axes} names the others.")
        # A dimension with no variable counts its steps.
        for name in coordinates.wanted():
            if name in self.file.sizes and name not in self.file.variables and not coordinates.or_usual:
                self._count_along(name)
        taken = [
            found for name in (self.main, coordinates.time, coordinates.height) if name and (found := self.lookup(name))
        ]
        with holding_warnings():
            return coordinate_names(self, coordinates, taken)

    def _count_along(self, axis: str) -> None:
        require_plausible_size(self.path, [self.file.sizes[axis]])
        self.file.variables[axis] = Variable((axis,), computed=np.arange(float(self.file.sizes[axis])))
        self.names.append(axis)

    def _select(self, coordinates: Coordinates) -> None:
        """Fix the dimensions that are selected. What picks several steps is left to the choice of rows."""
        file, selected = self.file, []
        spatial = {axis for name in (*self._angles, *self.usual.get(False, ())) for axis in file.spans(name)[-2:]}
        for key, wanted in coordinates.select.items():
            if (name := self.find([key]) or find_name(list(file.sizes), [key], self.path)) is None:
                continue
            if name not in file.variables:
                self._count_along(name)
            dimensions = file.variables[name].dimensions
            if len(dimensions) != 1 or (dimensions[0] in spatial and len(spatial) < 3):
                continue
            values = file.read(name)[0]
            days = None if file.variables[name].is_text else cf_days(values, file.variables[name], self.path)
            steps = np.flatnonzero(matching(wanted, values, f"{self.path}: {name}", days))
            if len(steps) == 1:
                self._picks[dimensions[0]] = int(steps[0])
                selected.append(key)
            elif coordinates.time is None and not coordinates.all_steps:
                raise InputError(
                    f"{self.path}: {len(steps)} steps of {name} are {wanted}. Pick one, as with {name}=#{steps[0]}."
                )
        self.selected = selected

    def _dimensions_of(self, names: Sequence[str]) -> list[str]:
        """The dimensions of the grid in space. The first coordinate runs fastest, as on our own grids."""
        own = {name: self._spans(name) for name in names}
        for name, axes in own.items():  # WRF repeats its coordinates at every time
            if len(axes) > 1 and conventions.is_time(axes[0], self.file.variables.get(axes[0])):
                first, last = (self.file.read(name, {axes[0]: step})[0] for step in (0, self.file.sizes[axes[0]] - 1))
                if np.array_equal(first, last, equal_nan=True):
                    self.file.variables[name] = _at_one_step(self.file.variables[name], axes[0], first)
                    own[name] = axes[1:]
            elif not axes and self.file.variables[name].dimensions == (name,) and name not in self._picks:
                own[name] = [name]
        return list(dict.fromkeys(axis for name in reversed(names) for axis in own[name])) or ["station"]

    def _own_steps(self) -> tuple[str | None, str | None]:
        """The times and heights along which the main variable varies."""
        if self.main is None:
            return None, None
        file, main = self.file, self.file.variables[self.main]
        axes = [axis for axis in main.dimensions if axis not in self._space and axis not in self._picks]
        axes = axes if self.is_ours else [axis for axis in axes if file.sizes[axis] > 1]
        names = [*axes, *(one for one in main.says("coordinates").split() if self.is_ours and one in file.variables)]
        time = next((name for name in names if conventions.is_time(name, file.variables.get(name))), None)
        others = [name for name in names if name not in (time, *self.usual.get(False, ()))]
        height = next((name for name in others if conventions.is_vertical(name, file.variables.get(name))), None)
        for name in filter(None, (time, height)):
            if name not in file.variables:
                self._count_along(name)
        return time, height

    def _on_grid(self) -> list[str]:
        space = {axis for axis in self._space if self.file.sizes.get(axis, 1) > 1}
        names = [name for name in conventions.data_variables(self.file) if name not in self.chart.labels]
        return [name for name in self.file.variables if name in names and space <= set(self.file.spans(name))]

    def _chart(self, names: Sequence[str]) -> Chart:
        file, arrays = self.file, {}
        others = [*sum(self.usual.values(), []), *(axis for axis in self._space if axis in file.variables)]
        for name in dict.fromkeys([*names, *others]):
            if not file.variables[name].is_text and set(self._spans(name)) <= set(self._space):
                arrays[name] = _arranged(*self._part(name, {}), self._space)
        shape = tuple(file.sizes.get(axis, 1) for axis in self._space)
        stations = None
        if self.is_ours and (
            stored := [one for one, it in file.variables.items() if it.location.startswith("observations/")]
        ):
            stations = np.column_stack([file.read(name)[0] for name in stored])
        return replace(
            self.chart,
            grid=NodeGrid(tuple(self._space), shape, arrays),
            labels={name: self.labels(name) for name in arrays},
            stations=stations,
        )


def _arranged(values: NDArray[Any], dimensions: Sequence[str], order: Sequence[str]) -> NDArray[Any]:
    """`values` with one axis for each of `order`, of length 1 where they have none."""
    turned = np.asarray(values).transpose([dimensions.index(axis) for axis in order if axis in dimensions])
    return np.asarray(turned[tuple(slice(None) if axis in dimensions else None for axis in order)])


def _at_one_step(variable: Variable, axis: str, values: NDArray[Any]) -> Variable:
    return Variable(tuple(one for one in variable.dimensions if one != axis), variable.attributes, computed=values)
