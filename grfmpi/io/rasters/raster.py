"""What the raster formats share: bands as columns, and fields as images with their place on the map."""

import re
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError
from grfmpi.domains.chart import Chart, NodeGrid
from grfmpi.domains.lattice import OFF_LATTICE, unwrapped
from grfmpi.io.choosing import require_plausible_size
from grfmpi.io.coordinates import Coordinates
from grfmpi.io.exports import Export, each_field, field_names
from grfmpi.io.paths import PathLike, as_path
from grfmpi.io.projections import WGS84, Reference
from grfmpi.io.selection import chosen_part
from grfmpi.io.sites import Sites
from grfmpi.io.stacks import Stack, stack_of, step_titles
from grfmpi.io.tables.columns import COORDINATE_NAMES, Columns, loose

Transform = tuple[float, float, float, float, float, float]
"""x = t[0] column + t[1] row + t[2] and y = t[3] column + t[4] row + t[5], from the first cell's outer corner."""


class Raster(Columns):
    """The cells' centres, row by row, and a column for each band."""

    content = "raster"
    grid: tuple[int, ...]

    def lay_out(
        self, shape: Sequence[int], transform: Transform, titles: Sequence[str | None], crs: str, geographic: bool
    ) -> None:
        """Set the grid and the names. A band with no title is called after its number, or a lone one after the file."""
        require_plausible_size(self.path, shape)
        self.grid, axes = tuple(shape), ["lon", "lat"] if geographic else ["x", "y"]
        rows, columns = np.arange(shape[0])[:, None] + 0.5, np.arange(shape[1])[None] + 0.5
        a, b, c, d, e, f = transform
        x, y = (a * columns + b * rows + c, d * columns + e * rows + f) if b or d else (a * columns + c, e * rows + f)
        dimensions = ("row", "column") if b or d else (axes[1], axes[0])
        self.chart = Chart(grid=NodeGrid(dimensions, self.grid, dict(zip(axes, (x, y), strict=True))), crs=crs)
        self.usual = {geographic: axes}
        stem = as_path(self.path).name.partition(".")[0]
        self._untitled = len(titles) == 1 and bool(re.fullmatch(r"(?i)((band|layer|lyr)[ _.]?1?)?", titles[0] or ""))
        titles = [stem] if self._untitled else titles
        self._bands = {
            title if title and titles.count(title) == 1 and title not in axes else f"band_{band}": band
            for band, title in enumerate(titles, 1)
        }
        self._all_bands, self._stem, self._guessed = dict(self._bands), stem, ""
        self.names = [*axes, *self._bands]

    def select(self, coordinates: Coordinates) -> None:
        """Keep only the band that --select picks, by its title or by its number from 1."""
        select = {key: self._band_called(value) or value for key, value in coordinates.select.items()}
        key, name = chosen_part("band", list(self._bands), select, self.path)
        if key and name:
            self._bands, self.selected = {name: self._bands[name]}, [key]
            self.names = [*self.names[:2], name]

    @abstractmethod
    def band(self, number: int) -> Floats:
        """The image of a band, counted from 1, with NaN where it has no data."""

    def band_number(self, name: str) -> int | None:
        """The band that has one of `names`."""
        return self._bands.get(name)

    def lookup(self, name: str) -> str | None:
        if found := super().lookup(name) or self._band_called(name):
            return found if found in self.names else None
        # A lone band with no title is whatever the user calls it, but only one thing.
        lone = len(self._bands) == 1 and (
            loose(name) == loose(self._stem) or (self._untitled and self._guessed in ("", name))
        )
        if lone and loose(name) not in COORDINATE_NAMES - {"z"}:
            self._guessed = name
            return self.names[-1]
        return None

    def numbers(self, name: str) -> Floats:
        assert self.chart.grid is not None
        return self.band(self._bands[name]).ravel() if name in self._bands else self.chart.grid.column(name)

    def place(self, row: int) -> str:
        return f"row {row // self.grid[1] + 1}, column {row % self.grid[1] + 1}"

    def fields(self) -> list[str]:
        return list(self._bands)

    def layers(self) -> Iterator[Floats]:
        return map(self.numbers, self._bands)

    def _band_called(self, name: str) -> str | None:
        number = re.fullmatch(r"(?i)(?:band[_ ]?)?(\d{1,5})", name)
        return next((title for title, band in self._all_bands.items() if number and band == int(number[1])), None)


@dataclass(frozen=True)
class Placement:
    """How a `stack` of fields becomes north-up images.

    Attributes:
        turned: whether the grid's two dimensions are swapped.
        steps: 1 or -1 for the direction of the rows, and of the columns.
        crs: WKT, or nothing.
        in_given_terms: whether the raster's coordinates are those of the sites, in their unit.
    """

    stack: Stack
    turned: bool
    steps: tuple[int, int]
    transform: Transform
    crs: str
    in_given_terms: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stack.grid.shape[:: -1 if self.turned else 1]

    @property
    def layers(self) -> int:
        """The images that one field makes."""
        return int(np.prod(self.stack.shape[:-2]))

    def images(self, export: Export) -> Iterator[tuple[str, str, Floats]]:
        """For each field at each time and height: the field's name, the image's title, and the image."""
        steps = step_titles(export.sites, self.stack.times, self.stack.heights)
        for name, values in zip(field_names(export.fields), each_field(export.fields), strict=True):
            for step, image in zip(steps, self.stack.array(values).reshape(-1, *self.stack.grid.shape), strict=True):
                upright = (image.T if self.turned else image)[:: self.steps[0], :: self.steps[1]]
                yield name, ", ".join(filter(None, [name, step])), upright


def placement_of(path: PathLike, sites: Sites) -> Placement:
    """How to write fields on `sites` as a raster, if their grid is even."""
    stack = stack_of(sites, sites.node_grid())
    if stack is None or len(stack.grid.shape) != 2 or len(given := list(sites.places())) != 2:
        raise InputError(
            f"{path}: a raster needs points on a 2-D grid, each once: grid:NXxNY, a raster, a .nc file, or a table "
            "whose points lie on a lattice. Write .h5 or .csv."
        )
    grid, chart, degrees = stack.grid, sites.chart, sites.in_degrees
    lines = {grid.axis_of(name): name for name in grid.coordinates}
    if grid.axis_of(given[0]) is None and chart.has_crs and degrees and {0, 1} <= set(lines):
        given, degrees = [lines[1], lines[0]], False  # the projection's own axes are even
    crs = None if not chart.has_crs else Reference(path, chart, given, degrees).crs()
    scale = Reference(path, chart, given, degrees).scale(crs) if crs else 1.0
    x, y = (scale * grid.coordinates[name] for name in given)
    x, y = (np.broadcast_to(one, grid.shape) for one in (unwrapped(x) if degrees else x, y))
    turned = grid.axis_of(given[0]) == 0
    x, y = (x.T, y.T) if turned else (x, y)
    steps = (-1 if y[-1, 0] > y[0, 0] else 1, -1 if x[0, -1] < x[0, 0] else 1)
    transform = _transform_of(x[:: steps[0], :: steps[1]], y[:: steps[0], :: steps[1]])
    if transform is None or (crs is not None and crs.is_geographic and crs.is_derived):
        kind = "not evenly spaced" if transform is None else "about a rotated pole"
        raise InputError(f"{path}: a raster cannot hold this grid, which is {kind}. Write .nc.")
    return Placement(
        stack,
        turned,
        steps,
        transform,
        crs.to_wkt() if crs else WGS84 if degrees else "",
        scale == 1 and degrees == sites.in_degrees,
    )


def _transform_of(x: Floats, y: Floats) -> Transform | None:
    """The map from cells to coordinates, if one that is linear fits the centres."""
    rows, columns = x.shape
    a, d = ((one[0, -1] - one[0, 0]) / max(columns - 1, 1) for one in (x, y))
    b, e = ((one[-1, 0] - one[0, 0]) / max(rows - 1, 1) for one in (x, y))
    if columns == 1:  # a lone row or column gets square cells
        a, d = (-e, b) if rows > 1 else (1.0, 0.0)
    if rows == 1:
        b, e = d, -a
    down, across = np.arange(rows)[:, None], np.arange(columns)
    off = np.hypot(x - x[0, 0] - a * across - b * down, y - y[0, 0] - d * across - e * down)
    if not off.max() <= OFF_LATTICE * min(np.hypot(a, d), np.hypot(b, e)) or not a * e - b * d:
        return None
    return float(a), float(b), float(x[0, 0] - (a + b) / 2), float(d), float(e), float(y[0, 0] - (d + e) / 2)
