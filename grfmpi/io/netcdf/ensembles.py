"""A NetCDF variable as an ensemble: one sample for each time or member, read a few at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError, warn
from grfmpi.io.choosing import require_plausible_size
from grfmpi.io.coordinates import Coordinates, coordinate_names, step_names
from grfmpi.io.netcdf.conventions import is_vertical
from grfmpi.io.netcdf.reading import GriddedFile
from grfmpi.io.rows import selected_rows, without_codes

_VALUES_PER_SLAB = 2**22


@dataclass(frozen=True)
class GridSamples:
    """The `steps` of a variable along its other dimensions, at the `rows` of its grid. It slices like an array."""

    file: GriddedFile
    name: str
    steps: Indices
    rows: Indices

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.steps), len(self.rows)

    def __getitem__(self, samples: slice) -> Floats:
        return np.vstack(
            [np.empty((0, len(self.rows))), *(one[:, self.rows] for one in self.slabs(self.steps[samples]))]
        )

    def slabs(self, steps: Indices) -> Iterator[Floats]:
        """These samples on the whole grid, in runs that lie together in the file."""
        axes = self.file.other_dimensions(self.name)
        sizes = [self.file.file.sizes[axis] for axis in axes]
        most = max(1, _VALUES_PER_SLAB // math.prod(self.file.grid))
        for run in np.split(steps, 1 + np.flatnonzero((np.diff(steps) != 1) | (steps[1:] % sizes[-1] == 0))):
            for first in range(0, len(run), most):
                *outer, start = map(int, np.unravel_index(run[first], sizes))
                picks = [*outer, slice(start, start + min(most, len(run) - first))]
                yield self.file.slab(self.name, dict(zip(axes, picks, strict=True)))  # type: ignore[arg-type]


def grid_samples(file: GriddedFile, value: str | None, coordinates: Coordinates) -> GridSamples:
    """The samples of the variable `value`, or of the only one that has any, on the nodes where all have a value."""
    name = file.require(value) if value else _only_series(file)
    axes = file.other_dimensions(name) if name in file.file.variables else []
    if not axes:
        raise InputError(f"{file.path}: {name} is one field. An ensemble has a dimension of times or members besides.")
    for axis in axes:
        if is_vertical(axis, file.file.variables.get(axis)):
            raise InputError(
                f"{file.path}: {name} varies along {axis}, whose steps are heights, not samples. "
                f"Pick one with --select {axis}=VALUE or {axis}=#INDEX, or take all with --height {axis}."
            )
    count, nodes = math.prod(file.file.sizes[axis] for axis in axes), math.prod(file.grid)
    require_plausible_size(file.path, (count, nodes), bytes_per_cell=0)
    samples = GridSamples(file, name, np.arange(count), np.arange(nodes))
    always, ever, filled = _located_rows(file, coordinates), np.zeros(nodes, bool), [np.zeros(0, bool)]
    placed = always.copy()
    for slab in samples.slabs(samples.steps):
        known = ~np.isnan(without_codes(slab, coordinates.missing))
        filled.append(known.any(axis=1))
        always &= known[filled[-1]].all(axis=0)
        ever |= known.any(axis=0)
    steps = np.flatnonzero(np.concatenate(filled))
    if not len(steps) or not always.any():
        raise InputError(
            f"{file.path}: no point has a value of {name} in all its {count:,} samples. Fill the gaps first."
        )
    if len(steps) < count:
        warn(f"{file.path}: left out {count - len(steps):,} of {count:,} samples, in which {name} has no value at all.")
    if (partly := np.flatnonzero(placed & ever & ~always)).size:
        warn(
            f"{file.path}: left out {len(partly):,} of {np.sum(placed & ever):,} points, "
            f"where {name} is missing in some samples (first: {file.place(partly[0])})."
        )
    return replace(samples, steps=steps, rows=np.flatnonzero(always))


def _only_series(file: GriddedFile) -> str:
    variables = file.file.variables
    names = [name for name in file.fields() if name in variables and file.other_dimensions(name)]
    if "samples" in variables or len(names) == 1:
        return "samples" if "samples" in variables else names[0]
    if names:
        raise InputError(f"{file.path} has {', '.join(names)}. Say which to use with --value.")
    raise InputError(f"{file.path} has no variable with a dimension of times or members. {file.listing()}")


def _located_rows(file: GriddedFile, coordinates: Coordinates) -> NDArray[np.bool_]:
    names = [*coordinate_names(file, coordinates, ())[0], *filter(None, step_names(file, coordinates))]
    chosen = selected_rows(file, coordinates)[0]
    placed = ~np.isnan([file.times(name)[0] for name in names]).any(axis=0)
    return np.asarray(placed if chosen is None else placed & chosen)
