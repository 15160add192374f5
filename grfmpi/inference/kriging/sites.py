"""Where a field is observed and where it is wanted, as functionals on one domain."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Indices
from grfmpi.base.checks import InputError, finite_array
from grfmpi.covariance.covariance import Covariance
from grfmpi.domains.domain import Domain, require_same_steps, union_of
from grfmpi.methods.compress import require_places
from grfmpi.models.model import Model

_SAME_POINT = 1e-7  # relative to the extent; coordinates that went through a table have lost digits


@dataclass(frozen=True)
class KrigingSites:
    """Observations and targets.

    Attributes:
        support: the domain on which the covariance is needed.
        observed: one row per observation, over the support.
        targets: one row per target, over the support.
        pointwise: whether each observation is the field's value at one place.
        split: how many of the targets each rank passed, if they came with `local=True`.
    """

    support: Domain
    observed: sparse.csr_matrix
    targets: sparse.csr_matrix
    pointwise: bool
    split: tuple[int, ...] | None = None


def checked_observe(observe: Any, domain: Domain) -> sparse.csr_matrix:
    """The user's observation matrix, in CSR form."""
    try:
        matrix = sparse.csr_matrix(observe, dtype=np.float64, copy=True)
    except (TypeError, ValueError):
        raise InputError(f"observe must be a SciPy sparse matrix, not {type(observe).__name__}.") from None
    if matrix.shape[1] != len(domain) or not matrix.shape[0]:
        raise InputError(
            f"observe must have one row per observation and {len(domain)} columns, not shape {matrix.shape}."
        )
    finite_array("observe.data", matrix.data)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if (empty := np.flatnonzero(np.diff(matrix.indptr) == 0)).size:
        raise InputError(f"Row {empty[0]} of observe is empty, so that observation sees no point of the domain.")
    return matrix


def place(model: Model | Covariance, domain: Domain, at: Domain, observe: sparse.csr_matrix | None) -> KrigingSites:
    """Choose the support for observations on `domain` and targets `at`."""
    _require_one_space(domain, at)
    if isinstance(model, Model):
        require_places(model, domain)
        require_places(model, at)
    if isinstance(model, Covariance):
        support = model.domain
        _require_one_space(domain, support)
        between = model.model is not None and not model.model.is_kernel_on(support)
        observed, targets = (_located(support, part, between) for part in (domain, at))
    elif at is domain or (at.kind == domain.kind and np.array_equal(at.coordinates(), domain.coordinates())):
        support = domain
        observed = targets = _picking(np.arange(len(domain)), len(domain))
    elif _needs_one_surface(model, domain, at):
        support = max(domain, at, key=lambda part: (part.kind != "points", part.kind != "lonlat", len(part)))
        observed, targets = (_located(support, part, True) for part in (domain, at))
    else:
        support = _union(domain, at)
        observed, targets = (_picking(part, len(support)) for part in np.split(np.arange(len(support)), [len(domain)]))
    return KrigingSites(
        support, observed if observe is None else observe @ observed, targets, observe is None, at.split
    )


def _needs_one_surface(model: Model, domain: Domain, at: Domain) -> bool:
    """An operator lives on a mesh. Only scattered points of the globe can be joined into a new one."""
    if model.is_kernel_on(domain) and model.is_kernel_on(at):
        return False
    return model.has_point_data or {domain.kind, at.kind} != {"lonlat"}


def _require_one_space(domain: Domain, other: Domain) -> None:
    if domain.points.shape[1] != other.points.shape[1]:
        raise InputError(
            f"The observations have {domain.points.shape[1]} Cartesian coordinates and the other points have "
            f"{other.points.shape[1]}. Give both as longitude and latitude, or both in the same axes."
        )
    require_same_steps(domain, other)
    if domain.radius and other.radius and not np.isclose(domain.radius, other.radius, rtol=1e-9, atol=0):
        raise InputError(
            f"The observations lie on a sphere of radius {domain.radius:g} and the other points on one of "
            f"radius {other.radius:g}. Give both the same radius."
        )


def _union(domain: Domain, at: Domain) -> Domain:
    if "cells" in (domain.kind, at.kind):
        raise InputError("Cell averages cannot be kriged to or from other points. Observe the cells, with a footprint.")
    return union_of(domain, at)


def _picking(indices: Indices, size: int) -> sparse.csr_matrix:
    return sparse.csr_matrix((np.ones(len(indices)), indices, np.arange(len(indices) + 1)), (len(indices), size))


def _located(support: Domain, part: Domain, between: bool) -> sparse.csr_matrix:
    """The field at the points of `part`. They must be the support's, unless they may lie `between` those."""
    if np.array_equal(part.coordinates(), support.coordinates()):
        return _picking(np.arange(len(support)), len(support))
    if between:
        from grfmpi.domains.surface import interpolation_matrix

        return interpolation_matrix(support, part.points)
    from scipy.spatial import cKDTree

    known = support.comparable_coordinates()
    distances, nearest = cKDTree(known).query(support.comparable_coordinates(part))
    if (off := np.flatnonzero(distances > _SAME_POINT * np.ptp(known, axis=0).max())).size:
        raise InputError(
            f"Point {off[0]}, at {part.coordinates()[off[0]].round(6).tolist()}, is {distances[off[0]]:.3g} from the "
            "covariance's nearest point. A covariance serves only its own points; for others, give a model."
        )
    return _picking(nearest, len(support))
