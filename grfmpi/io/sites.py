"""The places that a file names: a domain, with the coordinates as given and any columns of data."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError, warn
from grfmpi.domains.domain import Domain
from grfmpi.domains.grid import grid_shape
from grfmpi.domains.scattered import lonlat, points, to_lonlat
from grfmpi.io.choosing import format_to_read
from grfmpi.io.coordinates import Coordinates
from grfmpi.io.paths import PathLike
from grfmpi.io.tables.columns import AXES, LATITUDE, LONGITUDE, Columns, find_name

_FILL_VALUES = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -32768.0, 9999.0, 99999.0)


@dataclass(frozen=True)
class Sites:
    """A domain as a user named it.

    Attributes:
        domain: the points.
        given: the coordinate columns under their own names; empty if there were none, as for a mesh.
        data: other columns, under the names by which they were asked for.
        grid: the shape, slowest axis first, if the points are all nodes of a grid.
    """

    domain: Domain
    given: dict[str, Floats] = field(default_factory=dict)
    data: dict[str, Floats] = field(default_factory=dict)
    grid: tuple[int, ...] | None = None

    @classmethod
    def of(cls, domain: Domain) -> "Sites":
        """The sites of a domain that came with no table."""
        return cls(domain, grid=grid_shape(list(domain.points.T)) if domain.kind == "points" else None)

    @property
    def geographic(self) -> bool:
        """Whether the coordinates are longitude and latitude."""
        return self.domain.radius is not None

    def coordinates(self) -> dict[str, Floats]:
        """The columns that say where the points are: as given, or else lon and lat, or x, y and z."""
        if self.given:
            return self.given
        if self.geographic:
            return dict(zip(("lon", "lat"), to_lonlat(self.domain.points), strict=True))
        return dict(zip("xyz", self.domain.points.T, strict=False))


def read_sites(
    path: PathLike, coordinates: Coordinates, data: Sequence[str] = (), *, value_first: bool = True
) -> Sites:
    """The points of a table, a NetCDF grid or a mesh, with the columns or point fields `data`. Not collective.

    Rows that lack a value in any of these are dropped, with a warning. With `value_first`, the first of `data`
    is not taken for a coordinate, even if it is called z.
    """
    return sites_in(open_columns(path, data, coordinates), coordinates, data, value_first=value_first)


def sites_in(
    columns: Columns, coordinates: Coordinates, data: Sequence[str] = (), *, value_first: bool = True
) -> Sites:
    """Like `read_sites`, for a file that is open."""
    if columns.domain is not None:
        return _sites_on(columns.domain, columns, data)
    found = {name: columns.require(name) for name in data}
    if coordinates.or_usual and not all(columns.find([name]) for name in coordinates.names):
        names, geographic = usual_coordinates(columns, (), coordinates.geographic)
        names = names[: len(coordinates.names)]
    elif coordinates.names:
        names, geographic = list(map(columns.require, coordinates.names)), bool(coordinates.geographic)
    else:
        names, geographic = usual_coordinates(columns, list(found.values())[: int(value_first)], coordinates.geographic)
    if len(set(names)) < len(names):
        raise InputError(f"{columns.path}: the coordinates {', '.join(names)} name one column twice.")
    values = {name: columns.numbers(name) for name in dict.fromkeys([*names, *found.values()])}
    rows = _complete_rows(columns, values)
    given = {name: values[name][rows] for name in names}
    if geographic:
        _require_latitudes(columns, given, rows)
    for name in found.values():
        _warn_of_fill_values(columns, name, values[name][rows], rows)
    return Sites(
        domain_at(list(given.values()), coordinates.radius if geographic else None),
        given,
        {asked: values[name][rows] for asked, name in found.items()},
        columns.grid if columns.grid and len(rows) == len(values[names[0]]) else grid_shape(list(given.values())),
    )


def open_columns(path: PathLike, data: Sequence[str], coordinates: Coordinates) -> Columns:
    """The columns of a file in any format. `data` and `coordinates` name those that will be asked for."""
    if not (found := format_to_read(path)).reader:
        raise InputError(f"{path} is {found.name}, not a table, a grid or a mesh.")
    return found.read(path, data, coordinates)


def domain_at(coordinates: Sequence[Floats], radius: float | None) -> Domain:
    """The domain of Euclidean coordinates, or with a `radius` that of longitude and latitude."""
    if radius is None:
        return points(np.column_stack(coordinates))
    return lonlat(coordinates[0], coordinates[1], radius=radius)


def usual_coordinates(columns: Columns, taken: Collection[str], geographic: bool | None) -> tuple[list[str], bool]:
    """The columns named as coordinates are, and whether they are longitude and latitude."""
    angles = [name for spellings in (LONGITUDE, LATITUDE) if (name := columns.find(spellings, taken))]
    if len(angles) == 2 and geographic is not False:
        if geographic is None and all(_has(columns, axis, taken) for axis in AXES[:2]):
            warn(f"{columns.path} has two kinds of coordinates; using {' and '.join(angles)}. --coords names others.")
        return angles, True
    axes = [name for spellings in AXES if (name := columns.find(spellings, taken))]
    # One of lon and lat beside one axis is more likely a misspelt pair than a line.
    if axes and geographic is not True and (len(axes) > 1 or not angles):
        if not _has(columns, AXES[0], taken) and len(axes) < 3:
            warn(f"{columns.path} has no column x, so only {' and '.join(axes)} counts. --coords names others.")
        return axes, False
    usual = {None: "lon and lat, or x, y, z", True: "lon and lat, like the data", False: "x, y, z, like the data"}
    raise InputError(
        f"{columns.path} needs coordinate columns named {usual[geographic]}; "
        f"name others with --lonlat a,b or --coords a,b. {columns.listing()}"
    )


def _has(columns: Columns, spellings: Sequence[str], taken: Collection[str]) -> bool:
    return any(find_name([name], spellings, columns.path) for name in columns.names if name not in taken)


def _complete_rows(columns: Columns, values: dict[str, Floats]) -> Indices:
    for name, column in values.items():
        if (huge := np.flatnonzero(np.abs(column) > 1e29)).size:
            raise InputError(
                f"{columns.path}, {columns.place(huge[0])}: {name} is {column[huge[0]]:g}. "
                "If that marks a missing value, write NA instead."
            )
    missing = np.isnan(list(values.values()))
    dropped, lacking = np.flatnonzero(missing.any(axis=0)), " or ".join(np.array(list(values))[missing.any(axis=1)])
    if len(dropped) == missing.shape[1]:
        raise InputError(f"{columns.path}: every row lacks a value of {lacking}.")
    if len(dropped):
        warn(
            f"{columns.path}: dropped {len(dropped):,} of {missing.shape[1]:,} rows with a missing value of "
            f"{lacking} (first: {columns.place(dropped[0])})."
        )
    return np.flatnonzero(~missing.any(axis=0))


def _require_latitudes(columns: Columns, given: dict[str, Floats], rows: Indices) -> None:
    (east, lon), (north, lat) = given.items()
    if (outside := np.flatnonzero(np.abs(lat) > 90)).size:
        advice = f"If the columns are swapped, pass --lonlat {north},{east}."
        if np.abs(lat).max() > 360 or np.abs(lon).max() > 360:
            advice = f"If the coordinates are projected, pass --coords {east},{north}."
        place = columns.place(rows[outside[0]])
        raise InputError(f"{columns.path}, {place}: {north} is {lat[outside[0]]:.10g}, outside -90 to 90. {advice}")


def _warn_of_fill_values(columns: Columns, name: str, values: Floats, rows: Indices) -> None:
    marked = np.isin(values, _FILL_VALUES)
    if marked.any() and not marked.all() and np.abs(values[marked]).min() > 3 * np.abs(values[~marked]).max():
        warn(
            f"{columns.path}, {columns.place(rows[marked.argmax()])}: {name} is {values[marked][0]:g}, far from the "
            f"rest, and counts as data ({marked.sum():,} such). If it marks a missing value, write NA instead."
        )


def _sites_on(domain: Domain, columns: Columns, data: Sequence[str]) -> Sites:
    chosen = {}
    for name in data:
        chosen[name] = values = columns.numbers(found := columns.require(name))
        if (bad := np.flatnonzero(~np.isfinite(values))).size:
            raise InputError(
                f"{columns.path}, {columns.place(bad[0])}: {found} is {values[bad[0]]}; it must be finite."
            )
    return Sites(domain, data=chosen)
