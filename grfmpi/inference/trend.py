"""The mean of a field: a constant (ordinary kriging), a plane (universal kriging), and an external drift."""

from typing import Any

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, finite_array, finite_number, one_of, warn

_DEPENDENT = 1e-7  # the share of a column that must be new


def checked_covariates(name: str, covariates: Any, count: int) -> Floats:
    """Covariates as a (count, k) array; k is 0 for None."""
    array = np.empty((count, 0)) if covariates is None else finite_array(name, covariates)
    if array.ndim not in (1, 2) or len(array) != count:
        raise InputError(f"{name} must have shape ({count},) or ({count}, k), one row per point, not {array.shape}.")
    return array[:, None] if array.ndim == 1 else array


def trend_terms(trend: str, points: Floats, covariates: Floats) -> Floats:
    """The columns 1, then the Cartesian coordinates if `trend` is "linear", then the covariates."""
    linear = one_of("trend", trend, ("constant", "linear")) == "linear"
    return np.column_stack([np.ones(len(points)), points[:, : None if linear else 0], covariates])


class Detrended:
    """Observations less their least-squares trend, so that a large mean cannot drown the field in rounding.

    Attributes:
        columns: those residuals, and then the trend's basis at the observations, unless the mean is known.
        start: the coefficients of the terms that were taken off.
        size: a bound on what was taken off.
    """

    def __init__(self, values: Floats, terms: Floats, covariate_count: int, mean: float | None) -> None:
        if mean is not None and terms.shape[1] > 1:
            raise InputError("A known mean is a constant. Leave `mean` out to have a trend or covariates estimated.")
        known = mean is not None
        self._combinations = np.empty((1, 0)) if known else _orthogonal_combinations(terms, covariate_count)
        basis = self.basis_at(terms)
        if known:
            self.start = np.array([finite_number("mean", mean)])
        else:
            self.start = self._combinations @ (values @ basis / len(values))
        self.columns = np.column_stack([values - terms @ self.start, basis])
        self.size = float((np.abs(terms) @ np.abs(self.start)).max())

    def basis_at(self, terms: Floats) -> Floats:
        """The basis where the trend's terms are `terms`."""
        return terms @ self._combinations

    def coefficients(self, weights: Floats) -> Floats:
        """The coefficients of the terms, when the residuals have these `weights` in the basis."""
        return np.asarray(self.start + self._combinations @ weights)


def _orthogonal_combinations(observed_terms: Floats, covariate_count: int) -> Floats:
    """Combinations of the trend's terms that are orthogonal on the observations, with mean square 1.

    Raw terms, such as coordinates in the millions beside a constant, would spoil the normal equations.
    """
    count, width = observed_terms.shape
    columns, combinations = np.empty((count, 0)), np.empty((width, 0))
    for term in range(width):
        column, combination, sizes = observed_terms[:, term], np.eye(width)[term], []
        for step in (min(1, columns.shape[1]), columns.shape[1], columns.shape[1]):  # centre, then twice in full
            overlaps = column @ columns[:, :step] / count
            column, combination = (
                column - columns[:, :step] @ overlaps,
                combination - combinations[:, :step] @ overlaps,
            )
            sizes.append(np.sqrt(np.mean(column**2)))
        if sizes[-1] > max(_DEPENDENT * sizes[0], 1e-12 * np.abs(observed_terms[:, term]).max()):
            columns = np.column_stack([columns, column / sizes[-1]])
            combinations = np.column_stack([combinations, combination / sizes[-1]])
        elif term >= width - covariate_count:
            raise InputError(
                f"Covariate {term - width + covariate_count + 1} is constant on the observations, "
                "or follows from the trend and the other covariates. Leave it out."
            )
        elif term == 0:
            raise InputError("These observations say nothing about a constant mean. Give `mean`.")
        else:
            warn(f"The observations do not fix the trend's slope along {'xyz'[term - 1]}, so it is taken as 0.")
    return combinations
