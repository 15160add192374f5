"""The observations of a fit: one per place, and what repeated ones tell of the noise."""

from dataclasses import dataclass, replace

import numpy as np

from grfmpi.base.arrays import Floats, Indices, offsets, ranges
from grfmpi.base.checks import warn
from grfmpi.domains.domain import Domain
from grfmpi.inference.repeats import merge_repeats
from grfmpi.ordering.hierarchy import Hierarchy
from grfmpi.parallel.errors import on_first_rank
from grfmpi.parallel.stack import Comm


@dataclass(frozen=True)
class AtPlaces:
    """The observations merged by place, for one nugget. Derivatives are by the nugget.

    Attributes:
        columns, column_derivatives: the weighted means at each place.
        noise, noise_derivatives: the variance of their noise.
        deviations: the repeated rows less their place's mean, whitened. The field does not enter them.
        precisions: one over the noise variance of those rows.
        log_determinant, trace: what the deviations add to log det K, and its derivative.
    """

    columns: Floats
    column_derivatives: Floats
    noise: Floats
    noise_derivatives: Floats
    deviations: Floats
    precisions: Floats
    log_determinant: float = 0.0
    trace: float = 0.0


class Measurements:
    """Columns of data, the values first and then the trend's basis, with their known noise.

    Attributes:
        places: the distinct points. `box` has their lowest and their highest coordinates.
        repeated_places: those with several rows.
        count: the observations that enter the likelihood.
        needs_nugget: whether values without known noise differ at one place.
        mean_square: that of the values.
    """

    @classmethod
    def of(cls, domain: Domain, columns: Floats, noise: Floats, fit_nugget: bool, comm: Comm) -> "Measurements":
        """Points that differ by rounding alone are one place, as in kriging. Collective."""
        distinct = Hierarchy(on_first_rank(comm, domain.comparable_coordinates, [domain.points]), comm)
        return on_first_rank(comm, lambda: cls(domain, distinct, columns, noise, fit_nugget))

    def __init__(self, domain: Domain, distinct: Hierarchy, columns: Floats, noise: Floats, fit_nugget: bool) -> None:
        self.places = replace(domain.take(distinct.order), radius=domain.sphere_radius())
        points = self.places.coordinates()
        self._place_of, self.columns, self.noise = distinct.row_of, columns, noise
        self.needs_nugget = False
        exact = np.flatnonzero(noise == 0)
        _, first, group = np.unique(self._place_of[exact], return_index=True, return_inverse=True)
        if len(first) < len(exact):
            self._settle_exact_repeats(exact, exact[first], group, fit_nugget)
        by_place, counts = np.argsort(self._place_of, kind="stable"), np.bincount(self._place_of)
        self._place_of, self.columns, self.noise = (
            self._place_of[by_place],
            self.columns[by_place],
            self.noise[by_place],
        )
        self._starts, self.repeated_places = offsets(counts), np.flatnonzero(counts > 1)
        self._noisiest_repeat = self.noise[counts[self._place_of] > 1].max(initial=0.0)
        self.count, self.box = len(self.noise), np.array([points.min(axis=0), points.max(axis=0)])
        self.mean_square = float(np.mean(self.columns[:, 0] ** 2))
        self.mean_noise, self.median_noise = float(self.noise.mean()), float(np.median(self.noise))

    def _settle_exact_repeats(self, exact: Indices, firsts: Indices, group: Indices, fit_nugget: bool) -> None:
        """With no nugget they have no likelihood, and if they all agree it has no maximum."""
        values = self.columns[:, 0]
        differ = np.abs(values[exact] - values[firsts][group]).max() > 1e-10 * np.abs(values).max()
        self.needs_nugget = bool(fit_nugget and differ)
        if self.needs_nugget:
            return
        self.columns = self.columns.copy()
        if fit_nugget:
            warn(f"{len(exact) - len(firsts):,} row(s) repeat another's position and value. The fit counts them once.")
        else:
            self.columns[firsts] = merge_repeats(group, self.columns[exact], self.noise[exact]).columns
        kept = np.union1d(firsts, np.flatnonzero(self.noise))
        self._place_of, self.columns, self.noise = self._place_of[kept], self.columns[kept], self.noise[kept]

    def part(self, places: Indices) -> "Part":
        """The rows at some of the places."""
        counts = self._starts[places + 1] - self._starts[places]
        rows = ranges(self._starts[places], counts)
        return Part(self.places.take(places), counts, self.columns[rows], self.noise[rows], self._noisiest_repeat)


class Part:
    """The measurements at some `places`, each with `counts` rows in turn."""

    def __init__(self, places: Domain, counts: Indices, columns: Floats, noise: Floats, noisiest_repeat: float) -> None:
        self.places, self._columns, self._noise, self._noisiest_repeat = places, columns, noise, noisiest_repeat
        self._row_at, self._shared = offsets(counts)[:-1], np.flatnonzero(counts > 1)
        self._repeated = ranges(self._row_at[self._shared], counts[self._shared])
        self._group = np.repeat(np.arange(len(self._shared)), counts[self._shared])

    def at_places(self, nugget: float) -> AtPlaces:
        """Merge the rows of each place, with no loss of likelihood."""
        columns, noise = self._columns[self._row_at], self._noise[self._row_at] + nugget
        column_derivatives, noise_derivatives = np.zeros(columns.shape), np.ones(len(noise))
        if not len(self._repeated):
            return AtPlaces(columns, column_derivatives, noise, noise_derivatives, columns[:0], noise[:0])
        shared, group = self._shared, self._group
        rows, variances = self._columns[self._repeated], self._noise[self._repeated] + nugget
        # An exact row may stand among noisy ones.
        precisions = 1 / np.maximum(variances, 1e-10 * (self._noisiest_repeat + nugget))

        def sums(weights: Floats) -> Floats:
            return np.column_stack([np.bincount(group, column) for column in weights.reshape(len(group), -1).T])

        noise[shared] = 1 / sums(precisions)[:, 0]
        shares = precisions * noise[shared][group]
        columns[shared], noise_derivatives[shared] = sums(shares[:, None] * rows), sums(shares**2)[:, 0]
        deviations = rows - columns[shared][group]
        column_derivatives[shared] = -sums((shares * precisions)[:, None] * deviations)
        log_determinant = -np.log(precisions).sum() - np.log(noise[shared]).sum()
        within = deviations * np.sqrt(precisions)[:, None], precisions, log_determinant, precisions @ (1 - shares)
        return AtPlaces(columns, column_derivatives, noise, noise_derivatives, *within)
