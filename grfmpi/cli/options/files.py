"""What the options say about input files: how to read them, and how several come to share one space.

Nothing here is collective.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, warn
from grfmpi.cli.options.declarations import CoordinateOptions, TargetOptions
from grfmpi.io.choosing import format_to_write
from grfmpi.io.coordinates import Coordinates
from grfmpi.io.formats import TEXT
from grfmpi.io.paths import as_path, writable
from grfmpi.io.projections import Reference, converted, crs_name, crs_of, parsed_crs, same_crs
from grfmpi.io.sites import Sites, domain_at, read_sites

_MOST_STATIONS = 10_000  # more would hide the map


def coordinates_of(settings: CoordinateOptions) -> Coordinates:
    """How to read the file that a command is about. A config file's --select may be meant for another."""
    settings.either(["lonlat"], ["coords"], "coordinates are either on the sphere or Euclidean")
    names, select = settings.lonlat or settings.coords or (), settings.select or {}
    return Coordinates(
        names,
        bool(settings.lonlat) if names else None,
        settings.radius,
        time=settings.time,
        height=settings.height,
        select=select,
        may_lack=() if settings.typed("select") else list(select),
        missing=settings.missing or (),
        crs=parsed_crs(settings.crs, "--crs").to_wkt() if settings.crs else "",
    )


def columns_to_keep(settings: TargetOptions) -> Sequence[str]:
    """What --keep names, if the output can hold it."""
    if not settings.keep or (settings["output"] and format_to_write(settings["output"]) is TEXT):
        return settings.keep or ()
    if settings.typed("keep"):
        raise InputError("--keep copies columns into a table. Write .csv or .tsv.")
    return ()


def grid_source(name: str) -> tuple[str, str | None] | None:
    """The file and the variable, if `name` is FILE or FILE:VARIABLE and not the name of a column."""
    file, _, variable = name.rpartition(":")
    for path, found in ((name, None), (file, variable)):
        if "." in path and as_path(path).is_file():
            return path, found
    return None


def with_grid_values(
    sites: Sites, where: str, sources: dict[str, tuple[str, str | None]], settings: CoordinateOptions
) -> Sites:
    """The sites of `where`, with data that are read from grids. Points outside a grid or in its gaps are dropped."""
    for name, (path, variable) in sources.items():
        values = _values_of(path, variable, sites, where, settings)
        if not len(rows := np.flatnonzero(~np.isnan(values))):
            raise InputError(
                f"No point of {where} lies on a cell of {path} that has a value. Do they share a projection?"
            )
        sites = replace(sites, data=sites.data | {name: values})
        if len(rows) < len(values):
            first = ", ".join(f"{axis} {one[np.isnan(values).argmax()]:.10g}" for axis, one in sites.places().items())
            warn(
                f"{where}: dropped {len(values) - len(rows):,} of {len(values):,} points "
                f"where {path} has no value (first: {first})."
            )
            sites = sites.part(rows)
    return sites


def mask_column(settings: TargetOptions) -> list[str]:
    """The variable of the points' own file that --mask names, if it names one."""
    return (
        [settings.mask] if settings.mask and settings.mask.lower() != "none" and not grid_source(settings.mask) else []
    )


def masked(sites: Sites, where: str, settings: TargetOptions) -> Sites:
    """The sites where --mask has a value other than zero."""
    if not settings.mask or settings.mask.lower() == "none":
        return sites
    source = grid_source(settings.mask)
    values = _values_of(*source, sites, where, settings) if source else sites.data[settings.mask]
    if not len(rows := np.flatnonzero(np.nan_to_num(values))):
        raise InputError(f"--mask {settings.mask} leaves no point of {where}. Do they share a projection?")
    return sites if len(rows) == len(values) else sites.part(rows)


def in_space_of(observed: Sites, source: str, targets: Sites, where: str) -> Sites:
    """The targets with their domain in the coordinates of the observations. Outputs keep the targets' own."""
    if not observed.given or not targets.given:
        return targets
    here, there = reference_of(observed, source), reference_of(targets, where)
    if (columns := converted(list(targets.coordinates().values()), there, here)) is None:
        return targets
    if not (inside := np.isfinite(columns).all(axis=0)).all():
        first = ", ".join(f"{name} {one[inside.argmin()]:.10g}" for name, one in targets.coordinates().items())
        raise InputError(f"{where} cannot be converted from {there.in_words()} to {here.in_words()} at {first}.")
    warn(f"{where} is in {there.in_words()}, and {source} in {here.in_words()}. The targets are converted.")
    moved = domain_at(columns, observed.domain.radius)
    domain = replace(targets.domain, points=moved.points, kind=moved.kind, radius=moved.radius)
    return replace(targets, domain=domain).charted(degrees=targets.in_degrees)


def as_map_of(observed: Sites, source: str, targets: Sites, where: str) -> Sites:
    """The targets, with what a map takes from the observations: names, units, projection and stations."""
    own, other = targets.chart, observed.chart
    chart, alike = replace(own, quantity=other.quantity), targets.in_degrees == observed.in_degrees
    if alike and len(names := list(targets.places())) == len(observed.places()):
        # Longitudes and latitudes beside a projected grid do not have its projection.
        if not own.has_crs and not (observed.in_degrees and other.mapping):
            chart = replace(chart, crs=other.crs, mapping=other.mapping)
        units = {name: other.units_of(one) for name, one in zip(names, observed.places(), strict=True)}
        bare = [name for name in names if units[name] and not own.units_of(name) and not own.has_crs]
        chart = replace(chart, labels=own.labels | {name: {"units": units[name]} for name in bare})
    gridded = other.grid is not None and len(other.grid.shape) > 1
    stations = None if gridded else _stations(observed, source, targets, where)
    return replace(targets, chart=replace(chart, stations=stations))


def with_step_names(observed: Sites, targets: Sites) -> Sites:
    """Times and heights that no file named are called as those of the observations."""
    chart = targets.chart
    for key, steps in (("time", targets.domain.times), ("height", targets.domain.heights)):
        if steps is not None and getattr(chart, key) == key and key not in chart.labels:
            names: dict[str, Any] = {key: (name := getattr(observed.chart, key))}
            chart = replace(chart, **names, labels=chart.labels | {name: observed.chart.labels.get(name, {})})
    return replace(targets, chart=chart)


def with_stations(sites: Sites, where: str, path: str, coordinates: Coordinates) -> Sites:
    """The sites, with the points of the file `path` as their stations."""
    like = Coordinates(list(sites.places()), sites.in_degrees, or_usual=True, convertible=True, crs=coordinates.crs)
    stations = _stations(read_sites(path, like, value_first=False), path, sites, where, most=np.inf)
    return replace(sites, chart=replace(sites.chart, stations=stations))


def _stations(observed: Sites, source: str, targets: Sites, where: str, most: float = _MOST_STATIONS) -> Floats | None:
    places = list(observed.places().values())
    first_rows = np.column_stack([place[: int(min(most + 1, len(place)))] for place in places])
    if len(places) != len(targets.places()) or len(np.unique(first_rows, axis=0)) > most:
        return None
    if observed.given and targets.given:
        places = converted(places, reference_of(observed, source), reference_of(targets, where)) or places
    stations = np.unique(np.column_stack(places), axis=0)
    return stations[np.isfinite(stations).all(axis=1)] if len(stations) <= most else None


def reference_of(sites: Sites, where: str) -> Reference:
    """What the coordinates of the sites mean."""
    return Reference(where, sites.chart, list(sites.given or sites.places()), sites.in_degrees)


def require_options_used(settings: CoordinateOptions, files: dict[str, Sites]) -> None:
    """Refuse a --crs that is the projection of none of the `files`, and a --select that applied to none."""
    if settings.typed("select"):
        for key in settings.select or ():
            if not any(key in sites.selected for sites in files.values()):
                raise InputError(f"--select: there is no dimension or column {key!r} in {' or '.join(files)}.")
    if settings.typed("crs") and settings.crs:
        wanted = parsed_crs(settings.crs, "--crs")
        systems = {where: crs_of(sites.chart, where) for where, sites in files.items()}
        if not any(crs is not None and same_crs(crs, wanted) for crs in systems.values()):
            where, crs = next(iter(systems.items()))
            raise InputError(
                f"--crs is {crs_name(wanted)}, but {where} is in {crs_name(crs) if crs else 'longitude and latitude'}. "
                "--crs names the projection of coordinates that have none; to convert, name targets in the new one."
            )


def _values_of(path: str, variable: str | None, sites: Sites, where: str, settings: CoordinateOptions) -> Floats:
    from grfmpi.io.rasters.sampling import values_at

    for output in filter(None, [getattr(settings, "output", None)]):
        writable(output, [path])
    return values_at(path, variable, sites, where, coordinates_of(settings))
