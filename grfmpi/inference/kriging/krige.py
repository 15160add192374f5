"""Kriging: the best linear prediction of a field from noisy observations."""

from typing import Any

import numpy as np
from scipy import linalg

from grfmpi.compression.compress import checked_tolerance
from grfmpi.compression.covariance import Covariance
from grfmpi.domains.domain import Domain, require_domain
from grfmpi.inference.kriging.prediction import Prediction
from grfmpi.inference.kriging.prior import Prior
from grfmpi.inference.kriging.sites import checked_observe, place
from grfmpi.inference.kriging.system import KrigingSystem
from grfmpi.inference.repeats import Merged, checked_noise, checked_values, merge_repeats
from grfmpi.inference.trend import TrendBasis, checked_covariates, trend_terms
from grfmpi.models.model import Model, require_model
from grfmpi.models.units import warn_of_units
from grfmpi.parallel.arrays import Floats
from grfmpi.parallel.checks import InputError, finite_number, warn
from grfmpi.parallel.errors import together
from grfmpi.parallel.exchange import sum_over_ranks
from grfmpi.parallel.monitor import Report, Stopwatch, make_report
from grfmpi.parallel.stack import MPI, Comm, communicator

_PLAUSIBLE_RATIO = 9.0  # between the whitened data's variance and 1


def krige(
    model: Model | Covariance,
    domain: Domain,
    values: Any,
    *,
    at: Domain | None = None,
    nugget: Any = 0.0,
    mean: float | None = None,
    trend: str = "constant",
    covariates: Any = None,
    covariates_at: Any = None,
    observe: Any = None,
    tol: float = 1e-3,
    comm: Comm | None = None,
) -> Prediction:
    """Predict a field from observations of it. Collective; all ranks pass the same arrays.

    Args:
        model: a model, or a Covariance whose domain holds all the points.
        domain: where the field was observed.
        values: (n,) observations.
        at: the targets; by default `domain` itself.
        nugget: the noise variance, one number or one an observation.
        mean: a known constant mean. None estimates the trend's coefficients.
        trend: "constant", or "linear" in the Cartesian coordinates.
        covariates: (len(domain), k) further terms of the trend.
        covariates_at: the same terms at the targets.
        observe: a SciPy sparse matrix over `domain`, whose rows give the observations, such as local averages.
        tol: that of `compress`. Up to 2,000 observed points need no compression and are kriged exactly.
        comm: the ranks that share the work; by default all, or those of the Covariance.

    Returns:
        An object with `mean`, `sd`, `coefficients`, `sample()` and `report`.
    """
    comm, watch = _ranks_for(model, comm), Stopwatch()
    with together(comm):
        model = model if isinstance(model, Covariance) else require_model(model)
        domain, tol = require_domain("domain", domain), checked_tolerance(tol)
        at = domain if at is None else require_domain("at", at)
        observe = None if observe is None else checked_observe(observe, domain)
        count = len(domain) if observe is None else observe.shape[0]
        values, noise = checked_values(values, count), checked_noise("nugget", nugget, count)
        terms, target_terms, covariate_count = _terms(domain, at, trend, covariates, covariates_at)
        terms = terms if observe is None else observe @ terms
        if mean is None:
            basis = TrendBasis(terms, covariate_count)
            columns = basis.of(terms)
            # Taking off the least-squares trend first lets the solver's tolerance act on the field alone.
            start = basis.coefficients(values @ columns / count)
        elif terms.shape[1] > 1:
            raise InputError("A known mean is a constant. Leave `mean` out to have a trend or covariates estimated.")
        else:
            columns, start = terms[:, :0], np.array([finite_number("mean", mean)])
        sites = place(model, domain, at, observe)
    if isinstance(model, Model):
        warn_of_units(model, domain)

    prior = Prior(model, sites, tol, comm, watch)
    data = merge_repeats(prior.hierarchy.row_of, np.column_stack([values - terms @ start, columns]), noise)
    figures = _compression_figures(prior, watch)
    with watch.stage("preconditioner"):
        system = KrigingSystem(prior, data.noise, tol)
    with watch.stage("solve"):
        kriged, products = _krige_columns(system, data)

    # The trend's basis is kriged like the values; what it then misses at the targets carries the trend's error.
    target_terms = target_terms[prior.targets.owned]
    misses = (basis.of(target_terms) if mean is None else target_terms[:, :0]) - kriged[:, 1:]
    root = linalg.inv(linalg.cholesky(products[1:, 1:])) if mean is None else np.empty((0, 0))
    weights = root @ (root.T @ products[1:, 0])
    coefficients = start + basis.coefficients(weights) if mean is None else start
    whitened_variance = float(max(products[0, 0] - weights @ products[1:, 0], 0.0) / count)
    if system.factor is None:
        _warn_of_misfit(whitened_variance)
    figures |= {"iterations": system.iterations, "observations": count, "targets": len(at), "tol": tol}
    figures |= {"coefficients": coefficients.tolist(), "whitened_variance": whitened_variance}
    report = make_report(comm, len(sites.carrier), watch, **figures)
    return Prediction(
        system, target_terms @ start + kriged[:, 0] + misses @ weights, misses @ root, coefficients, report
    )


def _ranks_for(model: object, comm: Comm | None) -> Comm:
    if not isinstance(model, Covariance):
        return communicator(comm)
    if comm is not None and MPI.Comm.Compare(communicator(comm), model.layout.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("The covariance lives on other ranks than `comm`. Leave `comm` out.")
    return model.layout.comm


def _terms(domain: Domain, at: Domain, trend: str, covariates: Any, covariates_at: Any) -> tuple[Floats, Floats, int]:
    """The trend's terms on `domain` and at the targets, and how many of them are covariates."""
    known = checked_covariates("covariates", covariates, len(domain))
    wanted = (
        known if covariates_at is None and at is domain else checked_covariates("covariates_at", covariates_at, len(at))
    )
    if known.shape[1] != wanted.shape[1]:
        raise InputError(
            f"covariates has {known.shape[1]} column(s) and covariates_at has {wanted.shape[1]}. "
            "Each covariate is needed at the observations and at the targets."
        )
    return trend_terms(trend, domain.points, known), trend_terms(trend, at.points, wanted), known.shape[1]


def _compression_figures(prior: Prior, watch: Stopwatch) -> Report:
    """Compress if that is needed, and take over the figures and the times."""
    if prior.is_direct:
        return {"error": 0.0}
    report = prior.covariance.report
    for stage, seconds in report["seconds"].items():
        watch.seconds[stage] = watch.seconds.get(stage, 0.0) + seconds
    return {
        key: report.get(key) for key in ("nnz_per_row", "nnz_by_rank", "error", "whitened_error", "spectrum", "floor")
    }


def _krige_columns(system: KrigingSystem, data: Merged) -> tuple[Floats, Floats]:
    """The simple kriging of each column Y to this rank's targets, and Y' inv(S) Y over all observations."""
    own = data.columns[system.layout.owned]
    weights = system.solve(own)
    kriged, known = system.prior.to_targets(weights), system.exact_row >= 0
    kriged[known] = data.columns[system.exact_row[known]]
    products = sum_over_ranks(system.layout.comm, own.T @ weights)
    return kriged, (products + products.T) / 2 + data.scatter


def _warn_of_misfit(whitened_variance: float) -> None:
    if whitened_variance > _PLAUSIBLE_RATIO:
        warn(
            f"The data are far rougher than the model: whitened, they have variance {whitened_variance:.3g}, not 1. "
            "That amplifies the compression error, and the sd is too small. Fit the model, or give a larger nugget."
        )
    elif whitened_variance < 1 / _PLAUSIBLE_RATIO:
        warn(
            f"The data are far smoother than the model: whitened, they have variance {whitened_variance:.3g}, not 1. "
            "The sd is then too large. Fit the model."
        )
