"""Fields as arrays over time, height and a grid, as NetCDF and rasters hold them."""

import math
from dataclasses import dataclass

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.domains.chart import NodeGrid
from grfmpi.domains.lattice import EMPTIEST_GRID
from grfmpi.io.sites import Sites
from grfmpi.io.tables.columns import number_texts
from grfmpi.io.tables.dates import date_texts


@dataclass(frozen=True)
class Stack:
    """A `grid` at each of the `times` and `heights`, if any. `index` is each point's flat place in that array."""

    grid: NodeGrid
    times: Floats | None
    heights: Floats | None
    index: Indices

    @property
    def shape(self) -> tuple[int, ...]:
        return (*(len(steps) for steps in (self.times, self.heights) if steps is not None), *self.grid.shape)

    @property
    def has_gaps(self) -> bool:
        return len(self.index) < math.prod(self.shape)

    def array(self, values: Floats) -> Floats:
        """One value per point as an array of `shape`, with NaN where there is no point."""
        result = np.full(math.prod(self.shape), np.nan)
        result[self.index] = values
        return result.reshape(self.shape)


def stack_of(sites: Sites, grid: NodeGrid | None) -> Stack | None:
    """The points on `grid` and at their times and heights, unless they repeat or leave nearly all of that empty."""
    if grid is None:
        return None
    domain = sites.domain
    index, size = grid.nodes_of(len(domain)), grid.size
    steps: list[Floats | None] = []
    for column in (domain.heights, domain.times):
        distinct, place = distinct_steps(column) if column is not None else (None, None)
        if distinct is not None and place is not None:
            index, size = index + size * place, size * len(distinct)
        steps.append(distinct)
    places = len(np.unique(grid.nodes)) if grid.nodes is not None else grid.size
    if size / grid.size * places > EMPTIEST_GRID * len(domain) or np.bincount(index).max() > 1:
        return None
    return Stack(grid, steps[1], steps[0], index)


def distinct_steps(column: Floats) -> tuple[Floats, Indices]:
    """The distinct times or heights, rising unless they first appear falling, and each point's place among them."""
    distinct, first, place = np.unique(column, return_index=True, return_inverse=True)
    if len(first) > 1 and (np.diff(first) < 0).all():
        return distinct[::-1], len(distinct) - 1 - place
    return distinct, place


def step_titles(sites: Sites, times: Floats | None, heights: Floats | None) -> list[str]:
    """Words for each pair of a time and a height, time running slowest. With neither, one empty title."""
    chart, when, where = sites.chart, [""], [""]
    if times is not None:
        when = date_texts(times) if sites.domain.dated else [f"{chart.time} {text}" for text in number_texts(times)]
    if heights is not None:
        where = [f"{chart.height} {height:.7g} {chart.units_of(chart.height)}".strip() for height in heights]
    return [", ".join(filter(None, pair)) for pair in ((time, height) for time in when for height in where)]
