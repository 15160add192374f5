"""Bounds and starting values from the data alone."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import warn
from grfmpi.inference.fitting.measurements import Measurements
from grfmpi.inference.fitting.parameters import Parameters
from grfmpi.models.axes import angles_of, rotation

_NUGGET_SHARES = 1e-3, 0.1, 1.0
_MOST_LENGTHS = 7
_SLIGHTLY, _CLEARLY = 1.2, 2.5  # factors by which a trial draws out one axis
_OTHER_RANGES = np.geomspace(1 / 3, 3, 24)


class Metric(NamedTuple):
    """The axes in which to look for neighbours: turned by `angles`, each with its unit."""

    units: Floats
    angles: Floats

    def distortion_from(self, other: "Metric", dimension: int) -> float:
        """The longest axis over the shortest, of the other metric's unit ball as this one sees it."""
        turn = np.eye(len(self.units))
        mine, theirs = (rotation(metric.angles.tolist(), dimension) for metric in (self, other))
        turn[:dimension, :dimension] = mine.T @ theirs
        return float(np.linalg.cond(turn * other.units / self.units[:, None]))


class _Lengths(NamedTuple):
    """For each coordinate, the entry of a term's length along it, and the extent of the points that way."""

    entries: Indices
    extents: Floats


class Guesses:
    """The scales of the data.

    Attributes:
        variance: that of the values about their least-squares trend.
        metric: the one in which to look for neighbours until the lengths are known.
    """

    def __init__(self, data: Measurements, parameters: Parameters) -> None:
        """This also holds each length or angle that the points say nothing about."""
        self._data, self._parameters, self._base = data, parameters, parameters.given.copy()
        self.variance = max(data.mean_square, 1e-3 * data.median_noise)
        self._dimension = dimension = data.places.points.shape[1]
        extents = np.ptp(data.box, axis=0)
        self._flat = extents <= 1e-13 * np.abs(data.box).max(axis=0)
        self._extents = np.where(self._flat, extents[:dimension].max() or 1.0, extents)
        self._base[parameters.free & (parameters.names == "angles")] = 0.0
        self._lengths = [self._lengths_of(number) for number in range(len(parameters.terms))]
        for number, term in enumerate(parameters.terms):
            for name in term.shape_bounds:
                if parameters.free[entry := parameters.of(number, name)[0]]:
                    self._base[entry] = np.clip(getattr(type(term), name, self._base[entry]), *term.bounds(name))
        units = self._extents.copy()
        if any(np.size(term.length) == 1 for term in parameters.terms):
            units[:dimension] = units[:dimension].max()
        self.metric = Metric(units, np.empty(0))

    def _lengths_of(self, number: int) -> _Lengths:
        parameters, dimension = self._parameters, self._dimension
        spatial, angles = parameters.of(number, "length"), parameters.of(number, "angles")
        entries = np.append(np.resize(spatial, dimension), parameters.of(number, "height_length", "time_length"))
        extents, flat = self._extents.copy(), self._flat.copy()
        if len(spatial) == 1:
            extents[:dimension], flat[:dimension] = extents[:dimension].max(), flat[:dimension].all()
        elif len(angles):
            mixing = np.abs(rotation(self._base[angles].tolist(), dimension)).T
            extents[:dimension], flat[:dimension] = mixing @ extents[:dimension], mixing @ ~flat[:dimension] == 0
        self._base[entries[flat & parameters.free[entries]]] = self._extents[:dimension].max()
        # Points in a level plane still fix the turn about z.
        idle_angles = angles if self._flat[:2].any() else angles[1:] if self._flat[:dimension].any() else angles[:0]
        for entry in np.union1d(entries[flat], idle_angles):
            if parameters.free[entry]:
                parameters.free[entry] = False
                warn(f"The positions do not vary, so the {parameters.label(entry)} cannot be fitted.")
        return _Lengths(entries, extents)

    def bounds(self, spacings: Floats) -> Floats:
        """The lowest and the highest vector. `spacings` are distances to nearest neighbours, in the metric."""
        parameters, finest = self._parameters, max(float(np.quantile(spacings, 0.02)), 1e-12)
        bounds = np.outer([-np.inf, np.inf], np.ones(len(self._base)))
        bounds.T[parameters.names == "variance"] = 1e-9 * self.variance, 1e12 * self.variance
        for number, (term, (entries, extents)) in enumerate(zip(parameters.terms, self._lengths, strict=True)):
            for name in term.shape_bounds:
                bounds.T[parameters.of(number, name)] = term.bounds(name)
            bounds[:, entries] = np.outer([finest / 100, 1000.0 if np.ptp(entries) else 100.0], extents)
            if self._turns_freely(number):  # any axis may come to point any way
                spatial = parameters.of(number, "length")
                bounds.T[spatial] = bounds[0, spatial].min(), bounds[1, spatial].max()
        bounds[:, -1] = 1e-20 * self.variance * self._data.needs_nugget, 1e12 * self.variance
        return bounds

    def starts(self, spacings: Floats) -> list[list[Floats]]:
        """Groups of vectors, with lengths from the spacing to the extent. Each may lead to another maximum."""
        shortest = float(np.clip(2 * np.median(spacings), 1e-9, 0.1))
        sizes = np.geomspace(shortest, 0.5, min(_MOST_LENGTHS, 2 + round(math.log(0.5 / shortest, 3))))
        terms, nuggets = self._parameters.terms, _NUGGET_SHARES if self._parameters.free[-1] else (0.0,)
        if len(terms) == 1:
            return [[self.vector([size], nugget) for size in sizes] for nugget in nuggets]
        # The short term may take the nugget's place, or stand between it and the long one.
        pairs = [(sizes[0] / 2, sizes[1:]), (sizes[(len(sizes) - 1) // 2], sizes[(len(sizes) + 1) // 2 :])]
        return [
            [self.vector([short, long][::order], nugget) for long, nugget in itertools.product(longer, nuggets)]
            for order in ((1,) if self._are_alike() else (1, -1))
            for short, longer in pairs
        ]

    def _are_alike(self) -> bool:
        """Whether the two terms may change places."""
        parameters = self._parameters
        one, other = parameters.models(self.vector([1.0, 1.0], 0.0))
        return one == other and np.array_equal(parameters.free[parameters.of(0)], parameters.free[parameters.of(1)])

    def _turns_freely(self, number: int) -> bool:
        return bool(self._parameters.free[self._parameters.of(number, "angles")].any())

    def vector(self, sizes: list[float], nugget_share: float) -> Floats:
        """The vector whose terms have lengths of `sizes` times the extent, as far as its entries are free."""
        guess, shares = self._base.copy(), np.sqrt(sizes) / np.sqrt(sizes).sum()
        signal = max(self.variance - self._data.median_noise, self.variance / 10) / (1 + nugget_share)
        guess[self._parameters.names == "variance"] = shares * signal
        for (entries, extents), size in zip(self._lengths, sizes, strict=True):
            guess[entries] = size * extents
        guess[-1] = nugget_share * signal
        return np.where(self._parameters.free, guess, self._base)

    def turned(self, vector: Floats, number: int) -> list[Floats]:
        """`vector` with one term drawn out in each of several directions, if its angles are free.

        Equal lengths are a saddle of the likelihood, where no angle matters.
        """
        if not self._turns_freely(number):
            return [vector]
        parameters, trials = self._parameters, []
        lengths, angles = parameters.of(number, "length"), parameters.of(number, "angles")
        in_space = parameters.free[angles].sum() == 3
        moved = lengths if in_space else lengths[:2]
        ratios = np.array([1, 0, -1] if in_space else [1, -1])
        drawn_out = np.exp(np.log(vector[moved]).mean()) * _CLEARLY**ratios
        turns = _turns_in_space() if in_space else np.arange(-60.0, 120.0, 30.0)
        for shape, turn in [(vector[moved] * _SLIGHTLY**ratios, 0.0), *((drawn_out, turn) for turn in turns)]:
            trial = vector.copy()
            trial[moved], trial[angles] = shape, turn
            trials.append(np.where(parameters.free, trial, vector))
        return trials

    def other_ranges(self, vector: Floats, number: int) -> list[Floats]:
        """`vector` with one term longer and shorter, but with the same variogram near zero."""
        scaled = np.zeros(len(vector), bool)
        scaled[self._lengths[number].entries] = scaled[self._parameters.of(number, "variance")] = True
        return [np.where(scaled & self._parameters.free, factor * vector, vector) for factor in _OTHER_RANGES]

    def metric_at(self, vector: Floats) -> Metric:
        """That in which the shortest term of `vector` is about isotropic."""
        number = int(np.argmin([np.prod(vector[entries]) for entries, _ in self._lengths]))
        lengths, angles = vector[self._lengths[number].entries], vector[self._parameters.of(number, "angles")]
        # Rounding keeps the neighbours from depending on the last digits, and so on the ranks.
        return Metric(2.0 ** np.round(np.log2(lengths / lengths[self._flat.argmin()])), np.round(angles))


def _turns_in_space() -> list[Floats]:
    """The long axis through a cube's faces, edges and corners, each with two rolls about it."""
    directions = [np.array(one, float) for one in itertools.product((1, 0, -1), repeat=3)][:13]
    aimed = [angles_of(np.column_stack([direction, direction]))[:2] for direction in directions]
    # Straight up, the first and the third angle would turn about one axis.
    return [np.array([about_z, np.clip(about_y, -75, 75), roll]) for about_z, about_y in aimed for roll in (0.0, 90.0)]
