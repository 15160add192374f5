"""From --domain, --at and a table of observations to domains. Every function is collective."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, warn
from grfmpi.cli.options.declarations import (
    PLACES,
    CoordinateOptions,
    DomainOptions,
    GridOptions,
    ObservationOptions,
    TargetOptions,
)
from grfmpi.cli.options.files import (
    as_map_of,
    columns_to_keep,
    coordinates_of,
    grid_source,
    in_space_of,
    mask_column,
    masked,
    require_options_used,
    with_grid_values,
    with_step_names,
)
from grfmpi.cli.options.grids import grid_sites, require_no_grid_options
from grfmpi.cli.options.steps import steps_asked
from grfmpi.domains.domain import Domain
from grfmpi.domains.sphere import sphere
from grfmpi.io.coordinates import warn_of_unused_height
from grfmpi.io.paths import as_path, same_file
from grfmpi.io.projections import is_geographic
from grfmpi.io.sites import Coordinates, Sites, read_sites
from grfmpi.io.tables.columns import find_name
from grfmpi.parallel.errors import on_first_rank
from grfmpi.parallel.stack import Comm


@dataclass(frozen=True)
class Observations:
    """A table's `sites`, its `values`, and where asked for its `noise` variances and (n, k) `covariates`."""

    sites: Sites
    values: Floats
    noise: Floats | None
    covariates: Floats | None

    def noise_with(self, nugget: float) -> Floats | float:
        """Each observation's total noise variance, or one for all."""
        return nugget if self.noise is None else nugget + self.noise

    def part(self, chosen: np.ndarray) -> "Observations":
        """The rows where `chosen` is true, as scattered points."""
        sites, domain = self.sites, self.sites.domain.take(chosen)
        given, data = ({name: column[chosen] for name, column in part.items()} for part in (sites.given, sites.data))
        noise, covariates = (None if part is None else part[chosen] for part in (self.noise, self.covariates))
        return Observations(Sites(domain, given, data), self.values[chosen], noise, covariates)


def load_observations(
    settings: ObservationOptions,
    comm: Comm,
    columns: Sequence[str] = (),
    radius: float | None = None,
    covariates: bool = True,
) -> Observations:
    """What the options name. `sites.data` also holds `columns`.

    `radius` replaces the default of --radius. Without `covariates`, the table need not hold those.
    """
    covariate_names = settings.covariates if covariates else ()
    coordinates = coordinates_of(settings)
    if radius is not None and not settings.given("radius"):
        coordinates = replace(coordinates, radius=radius)
    where, at = settings.observations, getattr(settings, "at", None)
    if at:  # --select and --crs may be meant for the targets
        coordinates = replace(coordinates, may_lack=list(coordinates.select))
    elif isinstance(settings, TargetOptions) and not settings["covariance"]:
        coordinates = replace(coordinates, keep=columns_to_keep(settings))

    def read() -> Sites:
        sources = {name: source for name in covariate_names if (source := grid_source(name))}
        own = [name for name in covariate_names if name not in sources]
        names = [settings.value, *filter(None, [settings.noise]), *own, *columns]
        optional = own if at and as_path(at).is_file() else ()
        sites = read_sites(where, coordinates, names, categories=own, optional=optional)
        sources |= {name: (str(at), name) for name in own if name not in sites.data}
        sites = with_grid_values(sites, where, sources, settings)
        if not at and not sources:
            require_options_used(settings, {where: sites})
        return sites

    sites = on_first_rank(comm, read)
    _warn_of_unused(where, settings, sites)
    noise = sites.data[settings.noise] if settings.noise else None
    if noise is not None and noise.min() < 0:
        place = ", ".join(f"{name} {values[noise.argmin()]:.10g}" for name, values in sites.coordinates().items())
        raise InputError(
            f"{settings.observations}: {settings.noise} is {noise.min():g} at {place}, a negative variance."
        )
    return Observations(sites, sites.data[settings.value], noise, covariates_at(sites, covariate_names))


def covariates_at(sites: Sites, names: Sequence[str]) -> Floats | None:
    """The columns `names` of `sites.data` side by side, or None if there are no names."""
    return np.column_stack([sites.data[name] for name in names]) if names else None


def load_domain(settings: DomainOptions, comm: Comm, columns: Sequence[str] = ()) -> Sites:
    """What the options name, with `columns` in its `data`."""
    if not (where := settings.domain):
        raise InputError(f"Missing --domain: {PLACES}.")
    coordinates = coordinates_of(settings)
    made = _generated(where, settings, comm, settings.radius, None, [*columns], settings.cells)

    def finish() -> Sites:
        sites = _found(where, made, coordinates, settings, columns)
        require_options_used(settings, {where: sites})
        lengths = [term.get("length") for term in (*settings.component, {"length": settings["length"]})]
        return sites.in_space() if any(isinstance(one, list) and len(one) == 3 for one in lengths) else sites

    sites = on_first_rank(comm, lambda: _repeated(masked(finish(), where, settings), settings), _arrays_of(made))
    if settings.cells and sites.domain.kind != "cells":
        raise InputError(f"--cells needs --domain sphere:LEVEL with no --mask, not {where}.")
    _warn_of_unused(where, settings, sites)
    return sites


def load_targets(
    where: str, settings: TargetOptions, observed: Sites, comm: Comm, columns: Sequence[str] = ()
) -> Sites:
    """What --at names, in the space of the `observed` sites, with `columns` in its `data`."""
    radius, source = observed.domain.sphere_radius() or 1.0, settings["observations"]
    sources = on_first_rank(comm, lambda: {name: found for name in columns if (found := grid_source(name))})
    own = [name for name in columns if name not in sources]
    made = _generated(where, settings, comm, radius, observed, own)
    like = replace(
        coordinates_of(settings),
        names=list(observed.places()),
        geographic=observed.geographic,
        radius=radius,
        or_usual=True,
        convertible=observed.chart.has_crs,
        time=None if settings.times or not settings.time else observed.chart.time,
        height=None if settings.heights or not settings.height else observed.chart.height,
        may_lack=list(settings.select or ()),
    )

    def finish() -> Sites:
        sites = _found(where, made, like, settings, own, is_masked=not same_file(where, source))
        if not sources:
            require_options_used(settings, {source: observed, where: sites})
        sites = sites.in_space() if observed.domain.points.shape[1] == 3 else sites
        sites = in_space_of(observed, source, sites, where)
        _require_one_space(where, observed, sites)
        sites = as_map_of(observed, source, sites, where)
        sites = _repeated(masked(with_grid_values(sites, where, sources, settings), where, settings), settings)
        return with_step_names(observed, sites)

    return on_first_rank(comm, finish, _arrays_of(made))


def default_targets(settings: TargetOptions, observed: Sites, stored: Domain | None, comm: Comm) -> Sites:
    """With no --at: the domain of a `stored` covariance, or else the observations, or their places at other times."""
    source, covariates = settings["observations"], settings["covariates"]
    if settings.typed("mask") or (stored is not None and settings.typed("keep", "times", "heights")):
        raise InputError(f"--{settings.typed('mask', 'keep', 'times', 'heights')[0]} needs --at: the targets.")
    if stored is not None:
        where = str(settings["covariance"])
        sites = _with_coordinates_as(covariates, Sites.of(stored), where)
        if on_first_rank(comm, lambda: in_space_of(observed, source, sites, where) is not sites):
            raise InputError(f"{source} must be in the coordinates of {where}. Convert it first.")
        return replace(sites, chart=on_first_rank(comm, lambda: as_map_of(observed, source, sites, where).chart))
    if not settings.times and not settings.heights:
        return observed
    if observed.kept:
        raise InputError("--keep with --times or --heights needs --at: the targets.")
    dropped: dict[str, Any] = {name: None for name in ("times", "heights") if settings[name]}
    sites = replace(observed, domain=replace(observed.domain, **dropped))

    def distinct() -> Sites:
        rows = np.sort(np.unique(sites.domain.coordinates(), axis=0, return_index=True)[1])
        return _repeated(sites.part(rows), settings)

    return on_first_rank(comm, distinct)


def _found(
    where: str,
    made: Sites | None,
    coordinates: Coordinates,
    settings: TargetOptions,
    columns: Sequence[str],
    is_masked: bool = True,
) -> Sites:
    """The sites of the file `where`, unless they were `made` already."""
    if made is not None:
        if settings.typed("keep") or mask_column(settings):
            raise InputError(f"{where} has no columns for --keep or --mask. Name a file.")
        fits = coordinates.crs and (not made.in_degrees or is_geographic(coordinates.crs, "--crs"))
        return made.charted(crs=coordinates.crs) if fits else made.charted() if made.given else made
    is_masked = is_masked and (settings.mask or "").lower() != "none"
    coordinates = replace(coordinates, masked=is_masked, keep=columns_to_keep(settings))
    categories = getattr(settings, "covariates", ())
    return read_sites(where, coordinates, [*columns, *mask_column(settings)], value_first=False, categories=categories)


def _repeated(sites: Sites, settings: TargetOptions) -> Sites:
    return sites.over(*steps_asked(settings)) if settings.times or settings.heights else sites


def _arrays_of(sites: Sites | None) -> list[object]:
    """What every rank has already."""
    return [] if sites is None else [sites.domain, sites.domain.points, sites.domain.weights, *sites.given.values()]


def _generated(
    where: str,
    settings: GridOptions,
    comm: Comm,
    radius: float,
    data: Sites | None,
    columns: Sequence[str],
    cells: bool = False,
) -> Sites | None:
    """The sites of sphere:LEVEL, curve:LEVEL or grid:NXxNY, or None for the name of a file."""
    kind, colon, size = (part.strip() for part in where.lower().partition(":"))
    if kind != "grid":
        require_no_grid_options(where, settings)
    if kind not in ("sphere", "curve", "grid"):
        if re.fullmatch(r"\w+:[\dx]+", where) and not on_first_rank(comm, as_path(where).exists):
            raise InputError(f"{where} is not understood. Name {PLACES}.")
        return None
    if not colon and on_first_rank(comm, as_path(where).is_file):
        return None
    if (colon or kind != "grid") and not re.fullmatch(
        r"0*[1-9]\d{0,11}([x×]0*[1-9]\d{0,11}){0,2}" if kind == "grid" else r"\d{1,9}", size
    ):
        example = "grid:200x100, with the number of nodes on each axis" if kind == "grid" else f"{kind}:6"
        raise InputError(f"{where} is not understood. Write it as in {example}.")

    def make() -> Sites:
        if kind == "grid":
            sites = grid_sites(where, [int(count) for count in re.findall(r"\d+", size)], settings, data)
        else:
            sites = Sites(sphere(int(size), radius=radius, cells=cells) if kind == "sphere" else _curve(int(size)))
        return _with_coordinates_as(columns, sites, where)

    return on_first_rank(comm, make)


def _curve(level: int) -> Domain:
    from grfmpi.domains.curve import curve

    return curve(level)


def _with_coordinates_as(columns: Sequence[str], sites: Sites, where: str) -> Sites:
    """Sites that come from no table have no other columns than their coordinates."""
    coordinates, data = sites.coordinates() if columns else {}, {}
    for name in columns:
        if (found := find_name(list(coordinates), [name], where)) is None:
            raise InputError(f"{where} has no column {name!r}. Name a table, a raster or a mesh that holds it.")
        data[name] = coordinates[found]
    return replace(sites, data=data)


def _require_one_space(where: str, observed: Sites, targets: Sites) -> None:
    here, there = observed.domain, targets.domain
    if here.points.shape[1] != there.points.shape[1]:
        raise InputError(
            f"The observations have the coordinates {', '.join(observed.coordinates())}, but {where} has "
            f"{', '.join(targets.coordinates())}. Name the right columns with --lonlat or --coords, or other targets."
        )
    if here.radius is not None and not math.isclose(there.sphere_radius() or 0, here.radius, rel_tol=1e-4):
        raise InputError(f"{where} does not lie on the observations' sphere of radius {here.radius:g}. Set --radius.")
    if observed.given and targets.given and len(observed.given) == 2 and targets.chart.degrees is None:
        data, wanted = (np.array(list(sites.given.values())) for sites in (observed, targets))
        if _share_inside(wanted, data) == 0 and _share_inside(wanted[::-1], data) > 0.5:
            warn(f"{where} lies outside the data, but would lie inside if its two coordinates were swapped. Are they?")


def _share_inside(points: Floats, box: Floats) -> float:
    return float(((box.min(axis=1) <= points.T) & (box.max(axis=1) >= points.T)).all(axis=1).mean())


def _warn_of_unused(where: str, settings: CoordinateOptions, sites: Sites) -> None:
    if settings.typed("radius") and not sites.geographic:
        warn("--radius has no effect, as the coordinates are Euclidean. --lonlat names longitude and latitude.")
    if sites.geographic and sites.domain.heights is None:
        warn_of_unused_height(where, sites.unused)
