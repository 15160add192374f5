"""Observations at one place, merged without loss."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError, finite_array, warn


def checked_values(values: Any, count: int) -> Floats:
    """One finite value per observation."""
    array = np.atleast_1d(finite_array("values", values))
    if array.shape != (count,):
        raise InputError(f"values must have shape ({count},), one per observation, not {array.shape}.")
    if max(array.max(), -array.min()) > 1e100:
        raise InputError(f"values[{np.abs(array).argmax()}] is beyond 1e100. Is it a mark for a missing value?")
    return array


def checked_noise(name: str, noise: Any, count: int) -> Floats:
    """One variance per observation, from a number or an array."""
    array = finite_array(name, noise)
    if array.shape not in ((), (count,)):
        raise InputError(f"{name} must be one number, or one per observation with shape ({count},), not {array.shape}.")
    if array.min() < 0:
        where = f"[{array.argmin()}]" if array.ndim else ""
        raise InputError(f"{name}{where} is {array.min():g}, but a variance cannot be negative.")
    return np.broadcast_to(array, (count,))


@dataclass(frozen=True)
class Merged:
    """One observation per place.

    Attributes:
        columns: for each place, the precision-weighted mean of its rows of the data's columns.
        noise: the variance of that mean's noise.
        scatter: Σ d d' / noise over all rows, where d is a row less its place's mean. The field does
            not enter it, but it tells of covariates that differ at one place.
    """

    columns: Floats
    noise: Floats
    scatter: Floats


def merge_repeats(place_of: Indices, columns: Floats, noise: Floats) -> Merged:
    """Merge the rows of `columns` that share a place. Rows without noise outweigh all others."""
    exact = noise == 0
    exact_counts, precision = np.bincount(place_of, exact), 1 / np.where(exact, np.inf, np.maximum(noise, 1e-150))
    weights = np.where(exact_counts[place_of] > 0, exact, precision)
    totals = np.bincount(place_of, weights)
    means = sparse.csr_matrix((weights / totals[place_of], (place_of, np.arange(len(noise))))) @ columns
    if repeated := np.count_nonzero(exact_counts > 1):
        warn(f"{repeated:,} position(s) are repeated, with no nugget. The values at each were averaged.")
    deviations = (columns - means[place_of]) * np.sqrt(precision)[:, None]
    return Merged(means, np.where(exact_counts > 0, 0.0, 1 / totals), deviations.T @ deviations)
