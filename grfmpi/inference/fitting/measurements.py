"""The observations of a fit: one a place, and what repeated ones tell of the noise."""

from dataclasses import dataclass

import numpy as np

from grfmpi.domains.domain import Domain, equal_weights
from grfmpi.inference.repeats import merge_repeats
from grfmpi.parallel.arrays import Floats, Indices
from grfmpi.parallel.checks import warn
from grfmpi.parallel.stack import Comm
from grfmpi.wavelets.hierarchy import Hierarchy


@dataclass(frozen=True)
class AtPlaces:
    """The observations merged by place, for one nugget. A slope is a derivative by the nugget.

    Attributes:
        columns, column_slopes: the weighted means at each place.
        noise, noise_slopes: the variance of their noise.
        deviations: the repeated rows less their place's mean, whitened. The field does not enter them.
        precisions: one over the noise variance of those rows.
        log_determinant, trace: what the deviations add to log det K, and its slope.
    """

    columns: Floats
    column_slopes: Floats
    noise: Floats
    noise_slopes: Floats
    deviations: Floats
    precisions: Floats
    log_determinant: float = 0.0
    trace: float = 0.0


class Measurements:
    """Columns of data, the values first and then the trend's basis, with their known noise.

    Attributes:
        places: the distinct points.
        count: the observations that enter the likelihood.
        needs_nugget: whether values without known noise differ at one place.
    """

    def __init__(self, domain: Domain, columns: Floats, noise: Floats, fit_nugget: bool, comm: Comm) -> None:
        """Points that differ by rounding alone are one place, as in kriging. Collective."""
        distinct = Hierarchy(domain.points, comm)
        points = domain.points[distinct.order]
        self.places = Domain(points, equal_weights(len(points)), radius=domain.sphere_radius())
        self._place_of, self.columns, self.noise = distinct.row_of, columns, noise
        self.needs_nugget = False
        exact = np.flatnonzero(noise == 0)
        _, first, group = np.unique(self._place_of[exact], return_index=True, return_inverse=True)
        if len(first) < len(exact):
            self._settle_exact_repeats(exact, exact[first], group, fit_nugget)
        self.count = len(self.noise)
        repeated = np.bincount(self._place_of)[self._place_of] > 1
        self._repeated, self._row_at = np.flatnonzero(repeated), np.unique(self._place_of, return_index=True)[1]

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

    def at_places(self, nugget: float) -> AtPlaces:
        """Merge the rows of each place, with no loss of likelihood."""
        columns, noise = self.columns[self._row_at], self.noise[self._row_at] + nugget
        column_slopes, noise_slopes = np.zeros(columns.shape), np.ones(len(noise))
        if not len(self._repeated):
            return AtPlaces(columns, column_slopes, noise, noise_slopes, columns[:0], noise[:0])
        shared, group = np.unique(self._place_of[self._repeated], return_inverse=True)
        rows, variances = self.columns[self._repeated], self.noise[self._repeated] + nugget
        precisions = 1 / np.maximum(variances, 1e-10 * variances.max())  # an exact row may stand among noisy ones

        def sums(weights: Floats) -> Floats:
            return np.column_stack([np.bincount(group, column) for column in weights.reshape(len(group), -1).T])

        noise[shared] = 1 / sums(precisions)[:, 0]
        shares = precisions * noise[shared][group]
        columns[shared], noise_slopes[shared] = sums(shares[:, None] * rows), sums(shares**2)[:, 0]
        deviations = rows - columns[shared][group]
        column_slopes[shared] = -sums((shares * precisions)[:, None] * deviations)
        log_determinant = -np.log(precisions).sum() - np.log(noise[shared]).sum()
        within = deviations * np.sqrt(precisions)[:, None], precisions, log_determinant, precisions @ (1 - shares)
        return AtPlaces(columns, column_slopes, noise, noise_slopes, *within)
