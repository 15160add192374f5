"""From --domain, --at and a table of observations to domains. Every function is collective."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, warn
from grfmpi.cli.options.declarations import PLACES, CoordinateOptions, DomainOptions, GridOptions, ObservationOptions
from grfmpi.cli.options.grids import grid_sites, require_no_grid_options
from grfmpi.domains.domain import Domain
from grfmpi.domains.sphere import sphere
from grfmpi.io.paths import as_path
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


def coordinates_of(settings: CoordinateOptions) -> Coordinates:
    """What --lonlat, --coords and --radius say."""
    settings.either(["lonlat"], ["coords"], "coordinates are either on the sphere or Euclidean")
    names = settings.lonlat or settings.coords or ()
    return Coordinates(names, bool(settings.lonlat) if names else None, settings.radius)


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
    names = [settings.value, *filter(None, [settings.noise]), *covariate_names, *columns]
    sites = on_first_rank(comm, lambda: read_sites(settings.observations, coordinates, names))
    _warn_of_idle_radius(settings, sites)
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
    sites = _generated(where, settings, comm, settings.radius, None, columns, settings.cells)
    if sites is None:
        coordinates = coordinates_of(settings)
        sites = on_first_rank(comm, lambda: read_sites(where, coordinates, columns, value_first=False))
    if settings.cells and sites.domain.kind != "cells":
        raise InputError(f"--cells needs --domain sphere:LEVEL, not {where}.")
    _warn_of_idle_radius(settings, sites)
    return sites


def load_targets(where: str, settings: GridOptions, observed: Sites, comm: Comm, columns: Sequence[str] = ()) -> Sites:
    """What --at names, in the space of the `observed` sites, with `columns` in its `data`."""
    radius = observed.domain.sphere_radius() or 1.0
    sites = _generated(where, settings, comm, radius, observed, columns)
    if sites is None:
        like = Coordinates(list(observed.coordinates()), observed.geographic, radius, or_usual=True)
        sites = on_first_rank(comm, lambda: read_sites(where, like, columns, value_first=False))
    sites = _in_the_plane(sites) if observed.domain.points.shape[1] == 2 else sites
    on_first_rank(comm, lambda: _require_one_space(where, observed, sites))
    return sites


def sites_with(domain: Domain, columns: Sequence[str], where: str) -> Sites:
    """The sites of a stored `domain`, which messages call `where`, with the coordinates `columns` in their `data`."""
    return _with_coordinates_as(columns, Sites.of(domain), where)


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
            raise InputError(f"{where} has no column {name!r}. Name a table or a mesh that holds it at every point.")
        data[name] = coordinates[found]
    return replace(sites, data=data)


def _in_the_plane(sites: Sites) -> Sites:
    """Mesh files give a flat mesh a third coordinate, of zero."""
    points = sites.domain.points
    if sites.given or points.shape[1] != 3 or points[:, 2].any():
        return sites
    return replace(sites, domain=replace(sites.domain, points=points[:, :2].copy()))


def _require_one_space(where: str, observed: Sites, targets: Sites) -> None:
    here, there = observed.domain, targets.domain
    if here.points.shape[1] != there.points.shape[1]:
        raise InputError(
            f"The observations have the coordinates {', '.join(observed.coordinates())}, but {where} has "
            f"{', '.join(targets.coordinates())}. Name the right columns with --lonlat or --coords, or other targets."
        )
    if here.radius is not None and not math.isclose(there.sphere_radius() or 0, here.radius, rel_tol=1e-4):
        raise InputError(f"{where} does not lie on the observations' sphere of radius {here.radius:g}. Set --radius.")
    if observed.given and targets.given and len(observed.given) == 2:
        data, wanted = (np.array(list(sites.given.values())) for sites in (observed, targets))
        if _share_inside(wanted, data) == 0 and _share_inside(wanted[::-1], data) > 0.5:
            warn(f"{where} lies outside the data, but would lie inside if its two coordinates were swapped. Are they?")


def _share_inside(points: Floats, box: Floats) -> float:
    return float(((box.min(axis=1) <= points.T) & (box.max(axis=1) >= points.T)).all(axis=1).mean())


def _warn_of_idle_radius(settings: CoordinateOptions, sites: Sites) -> None:
    if settings.typed("radius") and not sites.geographic:
        warn("--radius has no effect, as the coordinates are Euclidean. --lonlat names longitude and latitude.")
