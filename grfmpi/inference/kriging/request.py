"""The arguments of `krige`, checked, and reduced to sites and to detrended Gaussian values."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError
from grfmpi.covariance.covariance import Covariance
from grfmpi.covariance.means import checked_mean
from grfmpi.domains.domain import Domain
from grfmpi.inference.kriging.sites import KrigingSites, checked_observe, place
from grfmpi.inference.repeats import checked_noise, checked_values
from grfmpi.inference.transforms import ValueTransform, value_transform
from grfmpi.inference.trend import Detrended, checked_covariates, trend_terms
from grfmpi.models.model import Model


@dataclass(frozen=True)
class KrigingData:
    """What is known before any covariance is formed.

    Attributes:
        values, noise: each observation's, as given.
        trend: the transformed values, less the known mean or a first fit of the trend.
        offset: what was taken off, at the targets.
        basis: the trend's at the targets.
        quadrature_error: that of the variance of a block.
    """

    sites: KrigingSites
    values: Floats
    noise: Floats
    transform: ValueTransform
    trend: Detrended
    offset: Floats
    basis: Floats
    quadrature_error: float


def prepare_kriging(
    model: Model | Covariance,
    domain: Domain,
    at: Domain,
    values: Any,
    nugget: Any,
    mean: Any,
    trend: str,
    covariates: Any,
    covariates_at: Any,
    observe: Any,
    transform: str | None,
    block: Any,
) -> KrigingData:
    """The arguments are those of `krige`. Not collective."""
    observe = None if observe is None else checked_observe(observe, domain)
    count = len(domain) if observe is None else observe.shape[0]
    values, noise = checked_values(values, count), checked_noise("nugget", nugget, count)
    covariates, covariates_at = _checked_covariates(domain, at, covariates, covariates_at)
    mapping = value_transform(transform, values)
    if transform is not None and (block is not None or observe is not None):
        raise InputError(
            "A transform does not carry over to averages, so it goes with neither blocks nor footprints. "
            "For blocks, krige a fine grid with the transform, and average its conditional samples."
        )
    if block is None:
        sites, quadrature_error = place(model, domain, at, observe), 0.0
    else:
        from grfmpi.inference.kriging.blocks import place_blocks

        sites, quadrature_error = place_blocks(model, domain, at, observe, block)

    gaussian, offset = mapping.forward(values), np.zeros(len(at))
    if mean is not None and np.ndim(mean):
        field = _checked_mean_field(mean, model, domain, sites)
        gaussian, offset, mean = gaussian - sites.observed @ field, sites.targets @ field, 0.0
    terms = trend_terms(trend, domain.points, covariates)
    rest = Detrended(gaussian, terms if observe is None else observe @ terms, covariates.shape[1], mean)
    terms_at = trend_terms(trend, domain.points, covariates_at, at.points)
    offset = offset + terms_at @ rest.start
    return KrigingData(sites, values, noise, mapping, rest, offset, rest.basis_at(terms_at), quadrature_error)


def _checked_mean_field(mean: Any, model: Model | Covariance, domain: Domain, sites: KrigingSites) -> Floats:
    if not isinstance(model, Covariance) and sites.support is not domain:
        raise InputError("A mean that varies needs a Covariance, on whose points it is given. Or make it a covariate.")
    return checked_mean(mean, len(sites.support))


def _checked_covariates(domain: Domain, at: Domain, covariates: Any, covariates_at: Any) -> tuple[Floats, Floats]:
    """Those on `domain`, and those at the targets."""
    known = checked_covariates("covariates", covariates, len(domain))
    if covariates_at is None and at is domain:
        return known, known
    return known, checked_covariates(
        "covariates_at", covariates_at, len(at), np.empty((1, 0)) if covariates is None else covariates
    )
