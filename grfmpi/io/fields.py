"""Choosing and reading the fields of any file that a picture shows. Not collective."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from grfmpi.base.checks import InputError, holding_warnings
from grfmpi.domains.scattered import to_lonlat
from grfmpi.domains.sphere import sphere
from grfmpi.io.coordinates import Coordinates, coordinate_names
from grfmpi.io.paths import PathLike
from grfmpi.io.rows import selected_rows
from grfmpi.io.sites import Sites, open_columns, sites_in
from grfmpi.io.tables.columns import Columns, without_unit

_MOST_SHOWN = {"sample": 4, "mode": 6}
_MOST_BANDS = 12
_OURS = re.compile(r"mean|sd|(sample|mode)_\d+")


def read_fields(path: PathLike, coordinates: Coordinates, value: str | None, insist: bool, first: int) -> Sites:
    """The sites of a file, at all its times and heights, with the fields to show in their `data`.

    These are `value`, which must be there if `insist`; or else mean and sd, or a few samples or modes from `first`.
    """
    coordinates = replace(coordinates, all_steps=True)
    columns = open_columns(path, [value] if value else [], coordinates)
    coordinates = with_own_steps(columns, coordinates)
    fields = [name for name in columns.fields() if without_unit(name) not in map(without_unit, coordinates.wanted())]
    if value and insist and columns.domain is not None and columns.lookup(value) is None:
        raise InputError(f"{path} has no field {value!r}. It has {_listing(fields)}.")
    found = value and (columns.require(value) if insist else columns.find([value]))
    names = [found] if found else _chosen(fields, first, path)
    if columns.domain is None:
        return _recognised(sites_in(columns, coordinates, names, quiet=columns.grid is not None))
    sites = replace(Sites.of(columns.domain), data={name: columns.numbers(name) for name in names})
    if (chosen := selected_rows(columns, coordinates)[0]) is not None:
        sites = sites.part(np.flatnonzero(chosen))
    return _recognised(sites.charted(quantity={"name": names[0], **columns.labels(names[0])}))


def with_own_steps(columns: Columns, coordinates: Coordinates) -> Coordinates:
    """A table of ours has its height and its time between the coordinates and the fields."""
    start = next((place for place, name in enumerate(columns.names) if _OURS.fullmatch(name)), 0)
    if columns.content != "table" or not start or coordinates.time or coordinates.height:
        return coordinates
    with suppress(InputError), holding_warnings():
        names, geographic = coordinate_names(columns, coordinates, ())
        others = columns.names[len(names) : start]
        if columns.names[: len(names)] != names or not 1 <= len(others) <= 1 + geographic:
            return coordinates
        dated = [columns.times(name)[1] for name in others]
        places = np.column_stack([columns.numbers(name) for name in names])
        if others[-1] in ("time", "height") or dated[-1] or len(np.unique(places, axis=0)) <= len(places) / 2:
            is_height = geographic and len(others) == 1 and re.match(r"(?i)z$|height|depth|alt|lev", others[0])
            height, time = [*others, None] if is_height else [None, *others][-2:]
            return replace(coordinates, time=time, height=height)
    return coordinates


def _listing(names: Sequence[str]) -> str:
    return ", ".join(names if len(names) < 12 else [*names[:8], "...", names[-1]]) or "no fields"


def _chosen(names: Sequence[str], first: int, path: PathLike) -> list[str]:
    chosen = [name for name in ("mean", "sd") if name in names]
    for kind, most in _MOST_SHOWN.items():
        if series := [name for name in names if re.fullmatch(rf"{kind}_\d+", name)]:
            if first >= len(series):
                raise InputError(
                    f"{path} holds {len(series):,} {kind}s, numbered from 0, so --first {first} is too high."
                )
            chosen += series[first : first + most - len(chosen)]
    # A raster of ours has a band for each time and height.
    chosen = chosen or [name for name in names if re.match(rf"(mean|(sample|mode)_{first}), ", name)][:_MOST_BANDS]
    if not chosen and len(names) != 1:
        raise InputError(f"{path} has {_listing(names)}." + " Say which to draw with --value." * bool(names))
    return chosen or list(names)


def _recognised(sites: Sites) -> Sites:
    """Give points the kind that a format could not hold, since it says how to draw them."""
    domain, count = sites.domain, sites.places_per_step() or len(sites.domain)
    level = round(math.log(max(count / 6, 1), 4))
    radius = domain.sphere_radius() if count == 6 * 4**level else None
    if radius and np.allclose(domain.points[:count], sphere(level, radius=radius).points, rtol=0, atol=1e-6 * radius):
        return replace(sites, domain=replace(domain, kind="sphere", radius=radius))
    if sites.geographic and not sites.given:  # rounding undoes the way through Cartesian coordinates
        lon, lat = (np.round(angles, 8) for angles in to_lonlat(domain.points))
        return replace(sites, given={"lon": lon, "lat": lat})
    if domain.points.shape[1] == 3 and not sites.geographic and not np.ptp(domain.points[:, 2]):
        flat, chart = replace(domain, points=domain.points[:, :2].copy()), replace(sites.chart, grid=None)
        return replace(sites, domain=flat, given=dict(list(sites.given.items())[:2]), chart=chart)
    return sites
