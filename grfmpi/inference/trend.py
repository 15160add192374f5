"""The mean of a field: a constant (ordinary kriging), a plane (universal kriging), and an external drift."""

from typing import Any

import numpy as np
from scipy.special import cosdg

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, finite_array, finite_number, one_of, warn
from grfmpi.domains.domain import Domain

_DEPENDENT = 1e-7  # the share of a column that must be new
_REGION = 30.0  # degrees from the centre, within which the globe is too flat to fix three slopes
_MOST_CATEGORIES = 200


def checked_covariates(name: str, covariates: Any, count: int, observed: Any = None) -> Floats:
    """Covariates as a (count, k) array; k is 0 for None.

    A column of text is a category. It becomes an indicator for each of its levels but the first, in alphabetical
    order. The levels are those of the `observed` covariates, by default of these.
    """
    columns = _columns(name, covariates, count)
    known = columns if observed is None else _columns("covariates", observed, len(observed))
    if len(known) != len(columns):
        raise InputError(
            f"covariates has {len(known)} column(s) and {name} has {len(columns)}. "
            "Each covariate is needed at the observations and at the targets."
        )
    coded = [np.empty((count, 0))]
    for number, (column, model) in enumerate(zip(columns, known, strict=True), 1):
        if model.dtype.kind == "U":
            coded.append(_indicators(number, column, np.unique(model)))
        elif column.dtype.kind == "U":
            raise InputError(f"Covariate {number} is numbers at the observations, but text at the targets.")
        else:
            coded.append(column[:, None])
    return np.hstack(coded)


def _columns(name: str, covariates: Any, count: int) -> list[np.ndarray]:
    """Each column as doubles, or as text if any of its entries is no number."""
    if covariates is None:
        return []
    try:
        has_text = np.asarray(covariates).dtype.kind in "UO"
    except ValueError:
        has_text = False
    array = np.asarray(covariates, object) if has_text else finite_array(name, covariates)
    if array.ndim not in (1, 2) or len(array) != count:
        raise InputError(f"{name} must have shape ({count},) or ({count}, k), one row per point, not {array.shape}.")
    columns = []
    for column in [array] if array.ndim == 1 else array.T:
        try:
            numbers = column.astype(float)
        except (TypeError, ValueError):
            if missing := [row for row, entry in enumerate(column) if entry is None or entry != entry or entry == ""]:
                raise InputError(f"{name} has no category in row {missing[0]}.") from None
            columns.append(column.astype(str))
        else:
            columns.append(finite_array(name, numbers))
    return columns


def _indicators(number: int, column: np.ndarray, levels: np.ndarray) -> Floats:
    if column.dtype.kind != "U":  # as where the targets have only those levels that look like numbers
        column = np.char.mod("%g", column)
    if len(levels) > _MOST_CATEGORIES:
        raise InputError(
            f"Covariate {number} is text, so it is a category, but it has {len(levels):,} levels, such as "
            f"{str(levels[-1])!r}; {_MOST_CATEGORIES} are allowed. If it is numbers, mend the cells that are not."
        )
    if (unknown := np.setdiff1d(column, levels)).size:
        raise InputError(
            f"Covariate {number} has the category {str(unknown[0])!r} at the targets, but at no observation, "
            "so its mean is unknown. Merge it with another, or leave those targets out."
        )
    return (column[:, None] == levels[1:]).astype(float)


def trend_terms(trend: str, observed: Floats, covariates: Floats, at: Floats | None = None) -> Floats:
    """The columns 1, the coordinates of a "linear" or "plane" trend, and the covariates.

    They are taken `at` some Cartesian points, by default the `observed` ones.
    """
    points = observed if at is None else at
    if one_of("trend", trend, ("constant", "linear", "plane")) == "constant":
        points = points[:, :0]
    elif len(observed) > 1 and (radius := Domain(observed.view(), np.empty(0)).sphere_radius()):
        centre = observed.mean(axis=0) / radius
        if trend == "plane":
            points = radius * _east_and_north(points / radius, centre)
        elif at is None and (observed @ centre > radius * np.linalg.norm(centre) * cosdg(_REGION)).all():
            warn(
                "On a region of the globe, a trend that is linear in the three Cartesian coordinates has a bowl as "
                "its third term, which runs away beyond the data. Pass --trend plane."
            )
    return np.column_stack([np.ones(len(points)), points, covariates])


def _east_and_north(unit: Floats, centre: Floats) -> Floats:
    """The azimuthal equidistant projection of unit vectors, in radians, about the direction of their mean `centre`."""
    if np.linalg.norm(centre) < 0.3:
        raise InputError("The observations go all round the globe, so they have no plane. Pass --trend linear.")
    up, longitude = centre / np.linalg.norm(centre), np.arctan2(centre[1], centre[0])
    east = np.array([-np.sin(longitude), np.cos(longitude), 0.0])
    flat = unit @ np.column_stack([east, np.cross(up, east)])
    sines = np.linalg.norm(flat, axis=1)
    return np.asarray(flat * (np.arctan2(sines, unit @ up) / np.maximum(sines, 1e-300))[:, None])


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
                f"Covariate {term - width + covariate_count + 1} is constant on the observations, or follows from the "
                "trend and the other covariates. Leave it out. (A category counts once for each level but its first.)"
            )
        elif term == 0:
            raise InputError("These observations say nothing about a constant mean. Give `mean`.")
        else:
            warn(f"The observations do not fix the trend's slope along {'xyz'[term - 1]}, so it is taken as 0.")
    return combinations
