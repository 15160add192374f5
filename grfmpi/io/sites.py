"""The places that a file names: a domain, with the coordinates as given and any columns of data."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError
from grfmpi.domains.chart import Chart, NodeGrid
from grfmpi.domains.domain import Domain
from grfmpi.domains.grid import grid_shape
from grfmpi.domains.lattice import lattice_of, node_sizes
from grfmpi.domains.scattered import lonlat, points, to_lonlat
from grfmpi.io.choosing import format_to_read
from grfmpi.io.coordinates import Coordinates, coordinate_names, step_names
from grfmpi.io.paths import PathLike
from grfmpi.io.projections import is_geographic
from grfmpi.io.rows import (
    complete_rows,
    data_column,
    require_latitudes,
    selected_rows,
    warn_of_fill_values,
    without_codes,
)
from grfmpi.io.tables.columns import Columns
from grfmpi.io.tables.kept import Kept, kept_columns
from grfmpi.parallel.memory import require_room_for_domain


@dataclass(frozen=True)
class Sites:
    """A domain as a user named it.

    Attributes:
        domain: the points.
        given: the spatial coordinates under their own names; empty if there were none, as for a mesh. Places that
            repeat at several times or heights may be here once.
        data: other columns, under the names by which they were asked for. A category holds text.
        grid: the shape, slowest axis first, if the points are all nodes of a grid.
        chart: the rest of what the file said, which outputs repeat.
        kept: the columns and rows that --keep copies.
        selected: the names in --select that applied to the file.
        unused: the names of a table's other columns.
    """

    domain: Domain
    given: dict[str, Floats] = field(default_factory=dict)
    data: dict[str, Any] = field(default_factory=dict)
    grid: tuple[int, ...] | None = None
    chart: Chart = Chart()
    kept: Kept | None = None
    selected: Collection[str] = ()
    unused: Sequence[str] = ()

    @classmethod
    def of(cls, domain: Domain) -> "Sites":
        """The sites of a domain that came with no table, or from a stored covariance."""
        chart = domain.chart or Chart()
        if chart.grid is not None:
            complete = chart.grid.nodes is None and chart.grid.size == len(domain)
            return cls(domain, chart.given, grid=chart.grid.shape if complete else None, chart=chart)
        columns = list(chart.given.values()) or (list(domain.points.T) if domain.kind == "points" else [])
        shape = grid_shape(columns)
        return cls(domain, chart.given, grid=shape if shape and math.prod(shape) == len(domain) else None, chart=chart)

    @property
    def geographic(self) -> bool:
        """Whether the domain lies on a sphere."""
        return self.domain.radius is not None

    @property
    def in_degrees(self) -> bool:
        """Whether `coordinates` are longitude and latitude. After a conversion, the domain may be of the other kind."""
        return self.geographic if self.chart.degrees is None else self.chart.degrees

    def coordinates(self) -> dict[str, Floats]:
        """The columns that say where the points are: as given, or else lon and lat, or x, y and z."""
        count = len(self.domain)
        if self.given:
            return {name: one if len(one) == count else np.resize(one, count) for name, one in self.given.items()}
        if self.geographic:
            return dict(zip(("lon", "lat"), to_lonlat(self.domain.points), strict=True))
        plane = [] if self.chart.plane is None else [np.full(count, self.chart.plane)]
        return dict(zip("xyz", [*self.domain.points.T, *plane], strict=False))

    def places(self) -> dict[str, Floats]:
        """`coordinates`, without the z of a flat mesh."""
        return dict(list(self.coordinates().items())[: 2 if self.chart.plane is not None else None])

    def node_grid(self) -> NodeGrid | None:
        """The file's grid, or else the lattice that the places lie on, if any."""
        if self.chart.grid is not None or self.domain.kind not in ("points", "lonlat", "mesh"):
            return self.chart.grid
        given = self.given or self.places()
        if self.geographic and not self.given:  # rounding undoes the way through Cartesian coordinates
            given = {name: np.round(angles, 8) for name, angles in given.items()}
        return lattice_of(given, self.in_degrees)

    def charted(self, **changes: Any) -> "Sites":
        """The sites with `changes` to their chart, which the domain then carries into a stored covariance."""
        chart = replace(self.chart, given=self.given, **changes)
        return replace(self, domain=replace(self.domain, chart=chart), chart=chart)

    def over(self, times: Any = None, heights: Any = None, dated: bool = False) -> "Sites":
        """Every place at each of the `times` and `heights`."""
        domain = self.domain.over(times, heights=heights, dated=dated)
        repeats = len(domain) // len(self.domain)
        data = {name: np.tile(column, repeats) for name, column in self.data.items()}
        return replace(self, domain=domain, data=data, grid=None, kept=self.kept and self.kept.repeated(repeats))

    def places_per_step(self) -> int | None:
        """How many points each time and height has, if all have the same places in the same order."""
        domain = self.domain
        changes = [(steps != steps[0]).argmax() for steps in (domain.times, domain.heights) if steps is not None]
        count = int(min(filter(None, changes), default=len(domain)))
        if len(domain) % count:
            return None
        steps = domain.points.reshape(-1, count, domain.points.shape[1])
        return count if (steps[1:] == steps[0]).all() else None

    def part(self, rows: Indices) -> "Sites":
        """Some of the points. They stay on their grid, whose other nodes are masked. Whole steps keep their cells."""
        whole, grid, changes = self.domain, self.node_grid(), {"solids": {}, "plane": None}  # type: ignore[var-annotated]
        domain = whole.take(rows)
        count = self.places_per_step() if whole.kind in ("mesh", "sphere", "cells") else None
        if count and not len(rows) % count and (rows.reshape(-1, count) % count == np.arange(count)).all():
            cells = {"kind": whole.kind, "triangles": whole.triangles, "tetrahedra": whole.tetrahedra}
            domain, changes = replace(domain, weights=whole.weights[rows], **cells), {}  # type: ignore[arg-type]
        elif (weights := whole.weights[rows]).sum() > 0:
            domain = replace(domain, weights=weights / weights.sum())
        named = self.given or (self.places() if changes else {})
        sites = replace(
            self,
            domain=domain,
            given={name: column[rows % len(column)] for name, column in named.items()},
            data={name: column[rows] for name, column in self.data.items()},
            grid=None,
            kept=self.kept and self.kept.part(rows),
        )
        nodes = None if grid is None else rows % grid.size if grid.nodes is None else grid.nodes[rows % len(grid.nodes)]
        return sites.charted(grid=grid and replace(grid, nodes=nodes), **changes)

    def in_space(self) -> "Sites":
        """A flat mesh with its z back, to go with what has three coordinates."""
        if self.chart.plane is None:
            return self
        lifted = replace(self.domain, points=np.column_stack(list(self.coordinates().values())))
        return replace(self, domain=lifted).charted(plane=None)


def read_sites(
    path: PathLike,
    coordinates: Coordinates,
    data: Sequence[str] = (),
    *,
    value_first: bool = True,
    categories: Collection[str] = (),
    optional: Collection[str] = (),
) -> Sites:
    """The points of a file in any format, with the columns `data`. Not collective.

    Rows that lack a value in any of these are dropped, with a warning.

    Args:
        value_first: the first of `data` is the observed quantity. It is no coordinate, even if it is called z.
        categories: those of `data` that may be text.
        optional: those of `data` that the file may lack.
    """
    columns = open_columns(path, data, coordinates)
    data = [name for name in data if columns.lookup(name) is not None or name not in optional]
    return sites_in(columns, coordinates, data, value_first=value_first, categories=categories)


def open_columns(path: PathLike, data: Sequence[str], coordinates: Coordinates) -> Columns:
    """The columns of a file in any format. `data` and `coordinates` name those that will be asked for."""
    columns = format_to_read(path).read(path, data, coordinates)
    if coordinates.crs and not columns.chart.has_crs:
        columns.chart = replace(columns.chart, crs=coordinates.crs)
    return columns


def sites_in(
    columns: Columns,
    coordinates: Coordinates,
    data: Sequence[str] = (),
    *,
    value_first: bool = True,
    categories: Collection[str] = (),
    among: NDArray[np.bool_] | None = None,
    quiet: bool = False,
) -> Sites:
    """Like `read_sites`, for a file that is open, and only `among` some of its rows. If `quiet`, gaps are no news."""
    found = {name: columns.require(name) for name in data}
    if columns.grid:
        require_room_for_domain(math.prod(columns.grid), columns.path, "Cut out a part, or take a coarser grid.")
    chosen, selected = selected_rows(columns, coordinates)
    for mask in (among, _present(columns, coordinates.missing) if coordinates.masked else None):
        chosen = chosen if mask is None else mask if chosen is None else chosen & mask
    values = {
        name: data_column(columns, name, coordinates.missing, asked in categories) for asked, name in found.items()
    }
    quiet = quiet or bool(coordinates.masked and columns.grid)
    fate = None if quiet else "left empty" if coordinates.keep else "dropped"
    if columns.domain is None:
        taken = list(found.values())[: int(value_first and not coordinates.or_usual)]
        sites, rows = _located(columns, coordinates, taken, values, chosen, fate)
    else:
        sites, rows = _on_own_domain(columns, Sites.of(columns.domain), values, chosen)
        sites = sites if sites.chart.has_crs else sites.charted(crs=columns.chart.crs)
    warn_of_fill_values(columns, values, rows)
    used = [*sites.given, *values, sites.chart.time, sites.chart.height]
    sites = replace(
        sites,
        data={asked: values[name][rows] for asked, name in found.items()},
        kept=kept_columns(columns, coordinates.keep, sites.given, rows, chosen) if coordinates.keep else None,
        selected=selected,
        unused=[] if columns.grid or columns.domain else [name for name in columns.names if name not in used],
    )
    if data and value_first:
        name = found[data[0]]
        return sites.charted(quantity={"name": name, **columns.labels(name)})
    return sites.charted(quantity={})


def domain_at(coordinates: Sequence[Floats], radius: float | None) -> Domain:
    """The domain of Euclidean coordinates, or with a `radius` that of longitude and latitude."""
    if radius is None:
        return points(np.column_stack(coordinates))
    return lonlat(coordinates[0], coordinates[1], radius=radius)


def _present(columns: Columns, codes: Sequence[str]) -> NDArray[np.bool_] | None:
    """The rows of a grid where the file has any value, or None for all. A file with none is a template."""
    seen = None
    for layer in columns.layers():
        known = ~np.isnan(without_codes(layer, codes))
        if (seen := known if seen is None else seen | known).all():
            return None
    return seen if seen is not None and seen.any() else None


def _located(
    columns: Columns,
    coordinates: Coordinates,
    taken: list[str],
    data: dict[str, NDArray[Any]],
    among: NDArray[np.bool_] | None,
    fate: str | None,
) -> tuple[Sites, Indices]:
    """The sites of the rows that have their coordinates and all `data`, and those rows."""
    time, height = step_names(columns, coordinates)
    names, geographic = coordinate_names(columns, coordinates, [*taken, *filter(None, [time, height])])
    if twice := set(names) & {time, height}:
        raise InputError(f"{columns.path}: {twice.pop()} is named both as a coordinate and as the time or height.")
    if height and len(names) == 3:
        raise InputError(f"{columns.path} has three coordinates already, {', '.join(names)}, so it takes no height.")
    values = {name: columns.numbers(name) for name in [*names, *filter(None, [height])]}
    dated = False
    if time:
        values[time], dated = columns.times(time)
    if not columns.grid:
        values = {name: without_codes(one, coordinates.missing, places=True) for name, one in values.items()}
    rows = complete_rows(columns, values | data, among, fate)
    given = {name: values[name][rows] for name in names}
    if geographic:
        require_latitudes(columns, given, rows)
    domain = domain_at(list(given.values()), coordinates.radius if geographic else None)
    times, heights = (values[name][rows] if name else None for name in (time, height))
    domain, grid = replace(domain, times=times, heights=heights, dated=dated), columns.chart.grid
    if grid is not None:
        sizes = node_sizes(grid, names, geographic) if (areas := columns.areas()) is None else areas
        if sizes is not None:
            domain = replace(domain, weights=(sizes := sizes[rows % grid.size]) / sizes.sum())
        grid = replace(grid, nodes=None if len(rows) == len(values[names[0]]) else rows % grid.size)
    labels = {name: columns.labels(name) for name in values} | columns.chart.labels
    chart = replace(
        columns.chart, given=given, grid=grid, labels=labels, time=time or "time", height=height or "height"
    )
    if geographic and chart.crs == coordinates.crs != "" and not is_geographic(chart.crs, "--crs"):
        chart = replace(chart, crs="")  # it is meant for another file
    return Sites.of(replace(domain, chart=chart)), rows


def _on_own_domain(
    columns: Columns, sites: Sites, data: dict[str, NDArray[Any]], among: NDArray[np.bool_] | None
) -> tuple[Sites, Indices]:
    rows = np.arange(len(sites.domain)) if among is None else np.flatnonzero(among)
    for name, values in data.items():
        if (bad := rows[~np.isfinite(values[rows])]).size:
            raise InputError(f"{columns.path}, {columns.place(bad[0])}: {name} is {values[bad[0]]}; it must be finite.")
    return sites if among is None else sites.part(rows), rows
