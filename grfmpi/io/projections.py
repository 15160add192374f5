"""Coordinate reference systems, through the optional package pyproj. It loads only where two must be compared."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError
from grfmpi.domains.chart import Chart
from grfmpi.io.choosing import optional_library
from grfmpi.io.paths import PathLike, cause_of

# Longitudes and latitudes that come with no datum are taken to have this one.
WGS84 = (
    'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563,AUTHORITY["EPSG","7030"]],'
    'AUTHORITY["EPSG","6326"]],PRIMEM["Greenwich",0,AUTHORITY["EPSG","8901"]],'
    'UNIT["degree",0.0174532925199433,AUTHORITY["EPSG","9122"]],AUTHORITY["EPSG","4326"]]'
)
_METRES = dict.fromkeys(["m", "metre", "meter", "metres", "meters"], 1.0)
_METRES |= dict.fromkeys(["km", "kilometre", "kilometer", "kilometres", "kilometers"], 1000.0)


@dataclass(frozen=True)
class Reference:
    """What two columns of coordinates mean.

    Attributes:
        where: the file, for messages.
        chart: what it says.
        names: the columns.
        degrees: whether they are longitude and latitude.
    """

    where: PathLike
    chart: Chart
    names: Sequence[str]
    degrees: bool

    def crs(self) -> Any:
        """Their system as pyproj's CRS, or None if it is not known."""
        declared = crs_of(self.chart, self.where)
        if self.degrees and (declared is None or not declared.is_geographic or declared.is_derived):
            return parsed_crs(WGS84, self.where)
        return declared

    def metres(self) -> float | None:
        """The length of their unit, if the file labels them with one."""
        return None if self.degrees else _METRES.get(self.chart.units_of(self.names[0]).strip().lower())

    def scale(self, crs: Any) -> float:
        """The factor from their unit to that of `crs`. NetCDF often has kilometres where a projection has metres."""
        metres = self.metres()
        return metres / float(crs.axis_info[0].unit_conversion_factor) if metres and crs.is_projected else 1.0

    def in_words(self) -> str:
        """A short name for their system."""
        crs = self.crs() if self.chart.has_crs else None
        units = f" in {self.chart.units_of(self.names[0])}" if self.metres() else ""
        return (crs_name(crs) if crs else "longitude and latitude" if self.degrees else "x and y") + units


def parsed_crs(text: str, where: PathLike) -> Any:
    """pyproj's CRS for a code, a PROJ string or WKT."""
    library = _pyproj(where)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return library.CRS.from_user_input(f"EPSG:{text}" if text.isdecimal() else text)
    except library.exceptions.CRSError:
        raise InputError(f"{where}: the projection {text[:60]!r} is not known. Name one as in EPSG:32632.") from None


def crs_of(chart: Chart, where: PathLike) -> Any:
    """The system that a file declares, as pyproj's CRS, or None."""
    if chart.crs:
        return parsed_crs(chart.crs, where)
    if not chart.mapping:
        return None
    library = _pyproj(where)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return library.CRS.from_cf(chart.mapping)
    except (library.exceptions.CRSError, KeyError, ValueError, TypeError):
        return None  # too little is said to place it


def is_geographic(text: str, where: PathLike) -> bool:
    """Whether a system's coordinates are longitude and latitude."""
    if text.upper() in ("EPSG:4326", "OGC:CRS84") or text.lstrip().startswith(("GEOGCS[", "PROJCS[")):
        return not text.lstrip().startswith("PROJCS[")
    crs = parsed_crs(text, where)
    return bool(crs.is_geographic and not crs.is_derived)


def crs_name(crs: Any) -> str:
    """Its code and name, or failing those its method."""
    if code := crs.to_authority(min_confidence=90):
        return f"{':'.join(code)} ({crs.name})"
    nameless = crs.name.lower() in ("unknown", "undefined", "unnamed")
    return str(crs.coordinate_operation.method_name if nameless and crs.coordinate_operation else crs.name)


def same_crs(one: Any, other: Any) -> bool:
    """Whether two systems put every point in the same place."""
    return bool(one.equals(other, ignore_axis_order=True))


def converted(columns: Sequence[Floats], source: Reference, target: Reference) -> list[Floats] | None:
    """The first two `columns` in the terms of `target`, or None if they are so already, as far as anyone can tell."""
    known = [one.chart.has_crs or one.degrees for one in (source, target)]
    alike = source.degrees == target.degrees
    here, there = ((one.chart.crs, one.chart.mapping) for one in (source, target))
    systems = None
    if all(known) and (not alike or (source.chart.has_crs and target.chart.has_crs and here != there)):
        systems = source.crs(), target.crs()
    if len(columns) < 2 or systems is None or any(crs is None for crs in systems):
        if not alike:
            planar = target if source.degrees else source
            raise InputError(
                f"{source.where} has {', '.join(source.names)}, but {target.where} has {', '.join(target.names)}. "
                f"To convert between them, name the projection of {planar.where} with --crs."
            )
        ratio = (source.metres() or np.nan) / (target.metres() or np.nan)
        return None if np.isnan(ratio) or ratio == 1 else [*(ratio * one for one in columns[:2]), *columns[2:]]
    before, after = source.scale(systems[0]), target.scale(systems[1])
    if same_crs(*systems):
        scaled = [before / after * one for one in columns[:2]]
        return None if alike and before == after else [*scaled, *columns[2:]]
    library = _pyproj(source.where)
    try:
        x, y = library.Transformer.from_crs(*systems, always_xy=True).transform(
            before * columns[0], before * columns[1]
        )
    except library.exceptions.ProjError as error:
        raise InputError(
            f"Cannot convert {source.where} to the projection of {target.where}: {cause_of(error)}."
        ) from None
    return [np.asarray(x) / after, np.asarray(y) / after, *columns[2:]]


def _pyproj(where: PathLike) -> Any:
    library = optional_library("pyproj", where)
    library.network.set_network_enabled(False)  # it could else fetch grids of datum shifts
    return library
