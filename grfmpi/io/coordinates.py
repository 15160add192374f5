"""What a user says about a file's points, and which of its columns are their coordinates."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from grfmpi.base.checks import InputError, warn
from grfmpi.io.tables.columns import AXES, LATITUDE, LONGITUDE, Columns, find_name, loose, without_unit

# Names that count only in a table with no column x, as GSLIB files and exports from a GIS have them.
_OTHER_AXES = [
    re.compile(
        rf"(?:(?:point |utm ?)?{letter}|{letter}[ -]?(?:loc|location|coord|coordinate|pos|utm){more})(?:[ ,(\[].*)?"
    )
    for letter, more in (("x", "|east|easting"), ("y", "|north|northing"), ("z", ""))
]
_HEIGHTS = ("z", "height", "depth", "altitude", "alt", "level")


@dataclass(frozen=True)
class Coordinates:
    """How to find the points in a file.

    Attributes:
        names: the columns of the spatial coordinates; with none, the usual ones.
        geographic: whether they are longitude and latitude, if that is fixed.
        radius: that of the sphere.
        or_usual: a file that lacks `names` may have the usual ones, and it may lack `time` and `height`.
        convertible: it may then have coordinates of the other kind, as a known projection links the two.
        time: the column of the times.
        height: that of the heights beside longitude and latitude.
        all_steps: take the times and heights that a grid has, though no column is named.
        select: by the name of a dimension or a column, the one step to read: a value, or "#" and an index.
        may_lack: the names in `select` that may be meant for another file.
        missing: further codes for a missing value.
        crs: the projection of coordinates for which the file declares none, as WKT.
        masked: leave out the nodes of a grid where the file has no value at all.
        keep: columns to copy to the output with all their rows, or "all".
    """

    names: Sequence[str] = ()
    geographic: bool | None = None
    radius: float = 1.0
    or_usual: bool = False
    convertible: bool = False
    time: str | None = None
    height: str | None = None
    all_steps: bool = False
    select: Mapping[str, str] = field(default_factory=dict)
    may_lack: Collection[str] = ()
    missing: Sequence[str] = ()
    crs: str = ""
    masked: bool = False
    keep: Sequence[str] = ()

    def wanted(self) -> list[str]:
        """All the columns that are named here."""
        return [*self.names, *filter(None, [self.time, self.height])]


def coordinate_names(columns: Columns, coordinates: Coordinates, taken: Collection[str]) -> tuple[list[str], bool]:
    """The columns of the spatial coordinates, and whether they are longitude and latitude.

    Those in `taken` have another use, so their names alone do not make them coordinates.
    """
    asked, geographic = coordinates.names, coordinates.geographic
    if asked and not coordinates.or_usual:
        names = list(map(columns.require, asked))
    # Attributes called x or lon may be stale, or in another projection, so features go by their geometry.
    elif (
        asked
        and columns.content != "points"
        and len(found := [name for one in asked if (name := columns.find([one]))]) == len(asked)
    ):
        names = found
    else:
        either = coordinates.convertible or bool(coordinates.crs) or columns.chart.has_crs
        names, geographic = usual_coordinates(columns, taken, geographic, either)
        names = names[: len(asked) or None]
    if len(set(names)) < len(names):
        raise InputError(f"{columns.path}: the coordinates {', '.join(names)} name one column twice.")
    return names, bool(geographic)


def step_names(columns: Columns, coordinates: Coordinates) -> tuple[str | None, str | None]:
    """The columns of the times and of the heights."""

    def named(asked: str | None, own: str | None) -> str | None:
        if asked is None:
            return own
        return (columns.find([asked]) or own) if coordinates.or_usual else columns.require(asked)

    return named(coordinates.time, columns.steps[0]), named(coordinates.height, columns.steps[1])


def usual_coordinates(
    columns: Columns, taken: Collection[str], geographic: bool | None, either: bool = False
) -> tuple[list[str], bool]:
    """The columns that the file marks or names as coordinates, and whether they are longitude and latitude.

    With `either`, those of the other kind than `geographic` do where there are no better.
    """
    for kind in (True, False) if geographic is None else (geographic, not geographic)[: 1 + either]:
        if names := columns.usual.get(kind) if columns.usual else _by_name(columns, taken, kind, geographic is None):
            return [*names[:2], *(name for name in names[2:] if name not in taken)], kind
    usual = {None: "lon and lat, or x, y, z", True: "lon and lat, like the data", False: "x, y, z, like the data"}
    other = geographic is not None and (columns.usual or _by_name(columns, taken, not geographic, False))
    raise InputError(
        f"{columns.path} needs coordinate columns named {usual[geographic]}; "
        "name others with --lonlat a,b or --coords a,b"
        + ", or the projection of x and y with --crs" * bool(other)
        + f". {columns.listing()}"
    )


def warn_of_unused_height(path: str, unused: Sequence[str]) -> None:
    """Beside longitude and latitude, a height counts only if it is named. Say so if one is among the `unused`."""
    if name := next((name for name in unused if without_unit(name) in _HEIGHTS), None):
        warn(f"{path}: {name} is not used, so all rows lie on one sphere. To use it, pass --height {name}.")


def _by_name(columns: Columns, taken: Collection[str], geographic: bool, free_choice: bool) -> list[str]:
    angles = [name for spellings in (LONGITUDE, LATITUDE) if (name := columns.find(spellings, taken))]
    if geographic:
        if len(angles) == 2 and free_choice and all(_has(columns, axis, taken) for axis in AXES[:2]):
            warn(f"{columns.path} has two kinds of coordinates; using {' and '.join(angles)}. --coords names others.")
        return angles if len(angles) == 2 else []
    axes = [name for spellings in AXES if (name := columns.find(spellings, taken))]
    if not _has(columns, AXES[0], taken):
        others = [
            [name for name in columns.names if name not in taken and one.fullmatch(loose(name))] for one in _OTHER_AXES
        ]
        if len(others[0]) == len(others[1]) == 1:
            return [found[0] for found in others if len(found) == 1]
    # One of lon and lat beside one axis is more likely a misspelt pair than a line.
    if not axes or (len(axes) == 1 and angles):
        return []
    if not _has(columns, AXES[0], taken) and len(axes) < 3:
        warn(f"{columns.path} has no column x, so only {' and '.join(axes)} counts. --coords names others.")
    return axes


def _has(columns: Columns, spellings: Sequence[str], taken: Collection[str]) -> bool:
    return any(find_name([name], spellings, columns.path) for name in columns.names if name not in taken)
