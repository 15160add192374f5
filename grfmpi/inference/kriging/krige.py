"""Kriging: the best linear prediction of a field from noisy observations."""

from typing import Any

import numpy as np
from scipy import linalg

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, warn
from grfmpi.base.reports import Report
from grfmpi.covariance.covariance import Covariance
from grfmpi.domains.domain import Domain, require_domain
from grfmpi.inference.kriging.arrangement import Arrangement
from grfmpi.inference.kriging.compression import compress_for_kriging
from grfmpi.inference.kriging.prediction import Prediction
from grfmpi.inference.kriging.prior import CompressedPrior, KernelPrior
from grfmpi.inference.kriging.sites import checked_observe, place
from grfmpi.inference.kriging.system import KrigingSystem
from grfmpi.inference.repeats import Merged, checked_noise, checked_values, merge_repeats
from grfmpi.inference.trend import Detrended, checked_covariates, trend_terms
from grfmpi.methods.compress import checked_tolerance
from grfmpi.models.model import Model, require_model
from grfmpi.models.units import warn_of_units
from grfmpi.parallel.errors import on_first_rank, together
from grfmpi.parallel.exchange import sum_over_ranks
from grfmpi.parallel.monitor import Stopwatch, make_report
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
        nugget: the noise variance, one number or one per observation.
        mean: a known constant mean, for simple kriging. None estimates the trend's coefficients.
        trend: "constant" for ordinary kriging, or "linear" in the Cartesian coordinates for universal kriging.
        covariates: (len(domain), k) further terms of the trend, the external drift.
        covariates_at: (len(at), k) the same terms at the targets.
        observe: a SciPy sparse matrix over `domain`, whose rows give the observations, such as local averages.
        tol: that of `compress`. Up to 2,000 observed points need no compression and are kriged exactly.
        comm: the ranks that share the work; by default all, or those of the Covariance.

    Returns:
        A Prediction, with `mean`, `sd`, `coefficients`, `sample()` and `report`.

    Example:
        >>> import grfmpi
        >>> wells, model = grfmpi.points([[0, 0], [1, 0], [0, 1]]), grfmpi.Matern(nu=1.5, length=2)
        >>> result = grfmpi.krige(model, wells, [1.0, 2.0, 2.0], at=grfmpi.points([[0.5, 0.5]]), nugget=0.01)
        >>> result.mean.round(1).tolist()
        [1.8]
    """
    comm, watch = _ranks_for(model, comm), Stopwatch()
    with together(comm):
        model = model if isinstance(model, Covariance) else require_model(model)
        domain, tol = require_domain("domain", domain), checked_tolerance(tol)
        at = domain if at is None else require_domain("at", at)
    observe = on_first_rank(comm, lambda: None if observe is None else checked_observe(observe, domain))
    with together(comm):
        count = len(domain) if observe is None else observe.shape[0]
        values, noise = checked_values(values, count), checked_noise("nugget", nugget, count)
        covariates, covariates_at = _checked_covariates(domain, at, covariates, covariates_at)

    def detrended() -> Detrended:
        terms = trend_terms(trend, domain.points, covariates)
        return Detrended(values, terms if observe is None else observe @ terms, covariates.shape[1], mean)

    known = [domain, at, model.domain if isinstance(model, Covariance) else domain]
    rest, sites = on_first_rank(comm, lambda: (detrended(), place(model, domain, at, observe)), known)
    if isinstance(model, Model):
        warn_of_units(model, domain)

    with watch.stage("levels"):
        arrangement = Arrangement(model, sites, comm)
    data = on_first_rank(comm, lambda: merge_repeats(arrangement.hierarchy.row_of, rest.columns, noise))

    def compress() -> CompressedPrior:
        return CompressedPrior(arrangement, compress_for_kriging(model, arrangement, tol))

    prior = KernelPrior(arrangement, arrangement.kernel) if arrangement.is_direct and arrangement.kernel else compress()
    figures = _figures_of(prior.covariance, watch) if isinstance(prior, CompressedPrior) else {"error": 0.0}
    with watch.stage("preconditioner"):
        system = KrigingSystem(prior, data.noise, tol)
    with watch.stage("solve"):
        kriged, products = _krige_columns(system, data)

    # The trend's basis is kriged like the values; what it then misses at the targets carries the trend's error.
    target_terms = trend_terms(trend, at.points[prior.targets.owned], covariates_at[prior.targets.owned])
    misses = rest.basis_at(target_terms) - kriged[:, 1:]
    root = linalg.inv(linalg.cholesky(products[1:, 1:])) if mean is None else np.empty((0, 0))
    weights = root @ (root.T @ products[1:, 0])
    coefficients = rest.coefficients(weights)
    whitened_variance = float(max(products[0, 0] - weights @ products[1:, 0], 0.0) / count)
    if system.factor is None:
        _warn_of_misfit(whitened_variance)
    figures |= {"iterations": system.iterations, "observations": count, "targets": len(at), "tol": tol}
    figures |= {"coefficients": coefficients.tolist(), "whitened_variance": whitened_variance}
    report = make_report(comm, len(sites.support), watch, **figures)
    local_mean = target_terms @ rest.start + kriged[:, 0] + misses @ weights
    return Prediction(system, compress, local_mean, misses @ root, coefficients, report)


def _ranks_for(model: object, comm: Comm | None) -> Comm:
    if not isinstance(model, Covariance):
        return communicator(comm)
    if comm is not None and MPI.Comm.Compare(communicator(comm), model.layout.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("The covariance lives on other ranks than `comm`. Leave `comm` out.")
    return model.layout.comm


def _checked_covariates(domain: Domain, at: Domain, covariates: Any, covariates_at: Any) -> tuple[Floats, Floats]:
    """Those on `domain`, and those at the targets."""
    known = checked_covariates("covariates", covariates, len(domain))
    wanted = (
        known if covariates_at is None and at is domain else checked_covariates("covariates_at", covariates_at, len(at))
    )
    if known.shape[1] != wanted.shape[1]:
        raise InputError(
            f"covariates has {known.shape[1]} column(s) and covariates_at has {wanted.shape[1]}. "
            "Each covariate is needed at the observations and at the targets."
        )
    return known, wanted


def _figures_of(covariance: Covariance, watch: Stopwatch) -> Report:
    """The compression's figures. Its times go into `watch`."""
    report = covariance.figures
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
