"""Bounds and starting values from the data alone."""

import itertools
import math

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import warn
from grfmpi.inference.fitting.measurements import Measurements
from grfmpi.inference.fitting.parameters import Parameters

_NUGGET_SHARES = 1e-3, 0.1, 1.0
_MOST_LENGTHS = 7


class Guesses:
    """The scales of the data.

    Attributes:
        variance: that of the values about their least-squares trend.
        metric: the unit of each axis, in which to look for neighbours until the lengths are known.
    """

    def __init__(self, data: Measurements, parameters: Parameters) -> None:
        """This also holds each length that the points say nothing about. Shapes such as ν start at their defaults."""
        self._data, self._parameters = data, parameters
        self.variance = max(data.mean_square, 1e-3 * data.median_noise)
        extents = np.ptp(data.box, axis=0)
        self._flat = extents <= 1e-13 * np.abs(data.box).max(axis=0)
        self._extents = np.where(self._flat, extents.max() or 1.0, extents)
        self._lengths = [parameters.of(number, "length") for number in range(len(parameters.terms))]
        self._base = parameters.given.copy()
        for entries in self._lengths:
            flat = self._flat if len(entries) > 1 else self._flat.all(keepdims=True)
            for entry in entries[flat & parameters.free[entries]]:
                parameters.free[entry], self._base[entry] = False, self._extents.max()
                warn(f"The positions do not vary, so the {parameters.label(entry)} cannot be fitted.")
        for number, term in enumerate(parameters.terms):
            for name in term.shape_bounds:
                if parameters.free[entry := parameters.of(number, name)[0]]:
                    self._base[entry] = np.clip(getattr(type(term), name, self._base[entry]), *term.bounds(name))
        by_axis = all(len(entries) > 1 for entries in self._lengths)
        self.metric = self._extents if by_axis else np.full(len(extents), self._extents.max())

    def _reach(self, entries: np.ndarray) -> Floats:
        """The extent of the points along each of a term's lengths."""
        return self._extents if len(entries) > 1 else self._extents.max(keepdims=True)

    def bounds(self, spacings: Floats) -> Floats:
        """The lowest and the highest vector. `spacings` are distances to nearest neighbours, in the metric."""
        bounds, finest = np.empty((2, len(self._base))), max(float(np.quantile(spacings, 0.02)), 1e-12)
        bounds.T[self._parameters.names == "variance"] = 1e-9 * self.variance, 1e12 * self.variance
        for number, (term, entries) in enumerate(zip(self._parameters.terms, self._lengths, strict=True)):
            for name in term.shape_bounds:
                bounds.T[self._parameters.of(number, name)] = term.bounds(name)
            bounds[:, entries] = np.outer([finest / 100, 1000.0 if len(entries) > 1 else 100.0], self._reach(entries))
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

    def vector(self, sizes: list[float], nugget_share: float) -> Floats:
        """The vector whose terms have lengths of `sizes` times the extent, as far as its entries are free."""
        guess, shares = self._base.copy(), np.sqrt(sizes) / np.sqrt(sizes).sum()
        signal = max(self.variance - self._data.median_noise, self.variance / 10) / (1 + nugget_share)
        guess[self._parameters.names == "variance"] = shares * signal
        for entries, size in zip(self._lengths, sizes, strict=True):
            guess[entries] = size * self._reach(entries)
        guess[-1] = nugget_share * signal
        return np.where(self._parameters.free, guess, self._base)

    def metric_at(self, vector: Floats) -> Floats:
        """The units of the axes in which the shortest term of `vector` is about isotropic."""
        lengths = min((vector[entries] * np.ones(len(self._flat)) for entries in self._lengths), key=np.prod)
        # Rounded ratios keep the neighbours from depending on the last digits, and so on the ranks.
        return np.asarray(2.0 ** np.round(np.log2(lengths / lengths[self._flat.argmin()])))
