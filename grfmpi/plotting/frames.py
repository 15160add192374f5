"""Cutting a field into what one panel can show: a time, a height, or a slice of a 3-D grid."""

from dataclasses import dataclass, replace

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import warn
from grfmpi.domains.chart import NodeGrid
from grfmpi.domains.scattered import points
from grfmpi.io.paths import PathLike
from grfmpi.io.sites import Sites
from grfmpi.io.stacks import distinct_steps, step_titles

_MOST_FRAMES = 48
_SLICES = 4
_FULLEST_CLOUD = 0.15
_SPANS = 6  # for times or heights that are not steps, as along a satellite's track
_FEWEST_POINTS_PER_STEP = 16


@dataclass(frozen=True)
class Frame:
    """Some `rows` of the points, and their sites. Frames of the same places share those."""

    title: str
    rows: Indices
    sites: Sites


def frames_of(sites: Sites, path: PathLike, sliced: bool = True) -> list[Frame]:
    """One frame for each time and height, and within those for a few slices of a 3-D grid, if it is `sliced`."""
    sites = replace(sites, data={}, chart=replace(sites.chart, grid=_grid_to_keep(sites)))
    steps = _steps(sites)
    if len(steps) > _MOST_FRAMES:
        shown = _MOST_FRAMES // 4
        warn(f"{path} has {len(steps):,} steps, of which {shown} are drawn. --select picks others.")
        steps = [steps[place] for place in np.linspace(0, len(steps) - 1, shown).round().astype(int)]
    frames: list[Frame] = []
    known: list[Frame] = []
    points, first = sites.domain.points, None
    for title, rows in steps:
        if first is None or not np.array_equal(points[rows], points[first]):
            step = sites if len(rows) == len(points) else sites.part(rows)
            first, known = rows, _slices(step, sliced * max(1, min(_SLICES, _MOST_FRAMES // len(steps))))
        frames += [Frame(", ".join(filter(None, [title, one.title])), rows[one.rows], one.sites) for one in known]
    return frames


def _grid_to_keep(sites: Sites) -> NodeGrid | None:
    """The lattice of all steps together, which one step alone may not show."""
    return sites.node_grid() if sites.domain.has_steps else sites.chart.grid


def _steps(sites: Sites) -> list[tuple[str, Indices]]:
    domain, index = sites.domain, np.zeros(len(sites.domain), np.int64)
    titles = [""]
    for is_time, column in ((True, domain.times), (False, domain.heights)):
        if column is not None:
            own, place = _groups(sites, column, is_time)
            index, titles = index * len(own) + place, [", ".join(filter(None, [a, b])) for a in titles for b in own]
    order = np.argsort(index, kind="stable")
    present, starts = np.unique(index[order], return_index=True)
    return [(titles[step], rows) for step, rows in zip(present, np.split(order, starts[1:]), strict=True)]


def _groups(sites: Sites, column: Floats, is_time: bool) -> tuple[list[str], Indices]:
    def titles(values: Floats) -> list[str]:
        return step_titles(sites, *((values, None) if is_time else (None, values)))

    distinct, place = distinct_steps(column)
    repeated = (sites.places_per_step() or 1) > 1
    if repeated or len(distinct) <= max(_MOST_FRAMES // 4, len(column) / _FEWEST_POINTS_PER_STEP):
        return titles(distinct), place
    edges = np.linspace(column.min(), column.max(), _SPANS + 1)
    shown = (
        np.round(edges * 1440) / 1440
        if is_time and sites.domain.dated
        else np.array([float(f"{one:.6g}") for one in edges])
    )
    return [f"from {title}" for title in titles(shown[:-1])], np.searchsorted(edges[1:-1], column, "right")


def _slices(sites: Sites, count: int) -> list[Frame]:
    """Planes of a 3-D grid across its last coordinate, or across one that has a single value."""
    everything, places = [Frame("", np.arange(len(sites.domain)), sites)], sites.places()
    if not count or len(places) != 3 or sites.domain.triangles is not None or (grid := sites.node_grid()) is None:
        return everything
    # A few points, or the vertices of a mesh, may lie on a lattice by chance.
    if sites.chart.grid is None and len(sites.domain) < grid.size * (
        1 if sites.domain.kind == "mesh" else _FULLEST_CLOUD
    ):
        return everything
    across = next((name for name in places if not np.ptp(places[name])), list(places)[2])
    if len(grid.shape) != 3 or (axis := grid.axis_of(across)) is None:
        return everything
    names, indices = (
        [name for name in places if name != across],
        np.unravel_index(grid.nodes_of(len(sites.domain)), grid.shape),
    )
    levels, frames = np.unique(indices[axis]), []
    shape = grid.shape[:axis] + grid.shape[axis + 1 :]
    for level in levels[np.unique(np.linspace(0, len(levels) - 1, count).round().astype(int))]:
        rows = np.flatnonzero(indices[axis] == level)
        given = {name: places[name][rows] for name in names}
        axes = {name: grid.coordinates[name].take(level, axis, mode="clip") for name in names}
        nodes = np.ravel_multi_index([one[rows] for other, one in enumerate(indices) if other != axis], shape)
        plane = NodeGrid(grid.dimensions[:axis] + grid.dimensions[axis + 1 :], shape, axes, nodes)
        chart = replace(sites.chart, given=given, grid=plane, solids={}, stations=None)
        title = f"{across} = {places[across][rows[0]]:.6g} {chart.units_of(across)}".strip()
        frames.append(Frame(title, rows, Sites(points(np.column_stack(list(given.values()))), given, chart=chart)))
    return frames
