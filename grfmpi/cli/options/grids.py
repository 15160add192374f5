"""From grid:NXxNY, --extent and --spacing to the nodes of a grid."""

import math
import shlex

import numpy as np

from grfmpi.base.checks import InputError, warn
from grfmpi.cli.options.declarations import GridOptions
from grfmpi.domains.grid import checked_extent, grid_coordinates, longitude_bounds
from grfmpi.io.sites import Sites, domain_at
from grfmpi.parallel.memory import require_room_for_domain

Bounds = list[tuple[float, float]]

_ROUNDING = 1e-6  # of a cell


def grid_sites(where: str, counts: list[int], settings: GridOptions, data: Sites | None) -> Sites:
    """The grid with `counts` nodes, or with none that of --spacing. Its box is by default that of the `data`."""
    # A config file's spacing gives way to a typed number of nodes.
    spacing = None if counts and not settings.typed("spacing") and settings.extent else settings.spacing
    if not counts and not spacing:
        raise InputError(f"{where} needs a size: write grid:200x100 for the nodes on each axis, or pass --spacing.")
    if counts and spacing and settings.extent:
        raise InputError(f"{where}, --extent and --spacing say too much. Leave one out, or write plain grid.")
    names, radius = _axes(where, len(counts), settings, data)
    if settings.extent:
        bounds = checked_extent("--extent", _eastwards(settings.extent, radius), counts or [1] * len(names))
    else:
        bounds = [(0.0, 1.0)] * len(names) if data is None else _box(data)
    if spacing:
        counts, bounds = _spaced(spacing, counts, bounds, covering=data is not None and not settings.extent)
    if radius is not None and not settings.extent:
        counts[1], bounds[1] = _short_of_the_pole(counts[1], *bounds[1])
    if radius is not None and max(map(abs, bounds[1])) > 90:
        raise InputError("--extent has latitudes outside -90 to 90. Give it as WEST,EAST,SOUTH,NORTH in degrees.")
    require_room_for_domain(math.prod(counts), where, "Take a coarser grid.")
    nodes = grid_coordinates(counts, bounds)
    return Sites(domain_at(nodes, radius), dict(zip(names, nodes, strict=True)), grid=tuple(counts[::-1]))


def require_no_grid_options(where: str | None, settings: GridOptions) -> None:
    """Refuse --extent and --spacing beside places that are no generated grid."""
    if typed := settings.typed("extent", "spacing"):
        instead = f", not {where}" if where else ""
        raise InputError(f"--{typed[0]} describes a grid, so it needs grid or grid:NXxNY for the places{instead}.")


def _axes(where: str, count: int, settings: GridOptions, data: Sites | None) -> tuple[list[str], float | None]:
    """The coordinates' names, and the sphere's radius if they are longitude and latitude."""
    if data is not None:
        names, radius = list(data.places()), data.domain.radius
    elif settings.lonlat and settings.extent:
        names, radius = list(settings.lonlat), settings.radius
    else:
        by_options = len(settings.extent) // 2 if settings.extent else max(2, len(settings.spacing or ()))
        names, radius = list("xyz"[: count or by_options]), None
    if count and count != len(names):
        two = shlex.quote(",".join(f'"{name}"' if "," in name else name for name in names[:2]))
        flat = f" If {names[-1]} is no coordinate, pass --coords {two}." * ((count, len(names)) == (2, 3))
        example, whose = "x".join(["100"] * len(names)), "the data's" if data else "the"
        raise InputError(f"{where} does not fit {whose} coordinates {', '.join(names)}. Write grid:{example}.{flat}")
    return names, radius


def _box(data: Sites) -> Bounds:
    columns = list(data.places().values())
    bounds = [(float(column.min()), float(column.max())) for column in columns]
    return [longitude_bounds(columns[0]), *bounds[1:]] if data.geographic else bounds


def _eastwards(extent: list[float], radius: float | None) -> list[float]:
    """From 170 to -170 is across the date line."""
    across = radius is not None and extent[1] < 0 < extent[0]
    return [extent[0], extent[1] + 360 * across, *extent[2:]]


def _spaced(spacing: list[float], counts: list[int], bounds: Bounds, covering: bool) -> tuple[list[int], Bounds]:
    """Nodes from the lower bounds on. With no `counts` they end within the upper ones, or if `covering` beyond."""
    if len(spacing) not in (1, len(bounds)):
        raise InputError(f"--spacing has {len(spacing)} numbers, but the grid has {len(bounds)} axes.")
    steps, (lows, highs) = np.resize(spacing, len(bounds)), np.array(bounds).T
    if not counts:
        cells = np.minimum((highs - lows) / steps, 1e18)
        counts = [1 + (math.ceil(one - _ROUNDING) if covering else math.floor(one + _ROUNDING)) for one in cells]
        if not covering and (short := np.flatnonzero(cells - np.array(counts) + 1 > _ROUNDING)).size:
            axis = short[0]
            end = lows[axis] + steps[axis] * (counts[axis] - 1)
            warn(f"--spacing does not divide the extent, so the grid ends at {end:.10g}, not at {highs[axis]:.10g}.")
    return counts, list(zip(lows.tolist(), (lows + steps * (np.array(counts) - 1)).tolist(), strict=True))


def _short_of_the_pole(count: int, south: float, north: float) -> tuple[int, tuple[float, float]]:
    """Rows that cover the data may reach past the pole."""
    if north <= 90 or count == 1:
        return count, (south, north)
    step = (north - south) / (count - 1)
    count = 1 + math.floor((90 - south) / step + _ROUNDING)
    return count, (south, min(90.0, south + step * (count - 1)))
