"""Kriging: the best linear prediction of a field from noisy observations."""

import itertools
from collections.abc import Iterator
from typing import Any

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, warn
from grfmpi.base.reports import Report
from grfmpi.covariance.covariance import Covariance
from grfmpi.covariance.means import warn_of_unused_mean
from grfmpi.domains.domain import Domain, require_domain
from grfmpi.inference.kriging.arrangement import DENSE_SIZE, Arrangement
from grfmpi.inference.kriging.compression import compress_for_kriging
from grfmpi.inference.kriging.posterior import Posterior
from grfmpi.inference.kriging.prediction import Prediction
from grfmpi.inference.kriging.prior import CompressedPrior, KernelPrior
from grfmpi.inference.kriging.request import prepare_kriging
from grfmpi.inference.kriging.suitability import warn_of_distances, warn_of_misfit
from grfmpi.inference.kriging.system import DenseSystem, KrigingSystem, WaveletSystem
from grfmpi.inference.repeats import merge_repeats
from grfmpi.methods.compress import checked_tolerance
from grfmpi.models.model import Model, require_model
from grfmpi.models.units import warn_of_units
from grfmpi.parallel.errors import on_first_rank, together
from grfmpi.parallel.monitor import Stopwatch, make_report
from grfmpi.parallel.stack import MPI, Comm, communicator

_MEAN_BOUND = 0.25  # in kriging sds
_MEAN_AIM = 0.1  # at the probes, which may miss the worst target
_CHEAP_COLUMNS = 4_000_000  # observations times points, below which forming the matrix beats iterating
_COMPRESSION_KEYS = (
    "numbers_per_point",
    "nnz_per_row",
    "nnz_by_rank",
    "error",
    "whitened_error",
    "distortion",
    "spectrum",
    "floor",
)


def krige(
    model: Model | Covariance,
    domain: Domain,
    values: Any,
    *,
    at: Domain | None = None,
    nugget: Any = 0.0,
    mean: Any = None,
    trend: str = "constant",
    covariates: Any = None,
    covariates_at: Any = None,
    observe: Any = None,
    transform: str | None = None,
    block: Any = None,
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
        mean: the known mean, for simple kriging: a number, or one per point of the Covariance, such as `cov.mean`.
            None estimates the trend's coefficients.
        trend: "constant" for ordinary kriging. For universal kriging, "linear" in the Cartesian coordinates, or
            "plane", which on longitudes and latitudes is linear in the region's east and north.
        covariates: (len(domain), k) further terms of the trend, the external drift. A column of text is a category.
        covariates_at: (len(at), k) the same terms at the targets.
        observe: a SciPy sparse matrix over `domain`, whose rows give the observations, such as local averages.
        transform: "log" or "normal-score". The model, the nugget and the mean then describe the transformed values,
            and the results are in the data's units.
        block: the sides of a box around each target, whose average is predicted; in degrees on the globe.
        tol: that of `compress`; a smaller one also asks for a more accurate mean. Up to 4,000 observed points
            need no compression.
        comm: the ranks that share the work; by default all, or those of the Covariance.

    Returns:
        A Prediction, with `mean`, `sd`, `quantile()`, `sample()`, `leave_one_out()`, `coefficients` and `report`.

    Example:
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
    arguments = values, nugget, mean, trend, covariates, covariates_at, observe, transform, block
    known = [domain, at, model.domain if isinstance(model, Covariance) else domain]
    given = on_first_rank(comm, lambda: prepare_kriging(model, domain, at, *arguments), known)
    if isinstance(model, Model):
        warn_of_units(model, domain)
    elif mean is None:
        warn_of_unused_mean(model, trend)

    with watch.stage("levels"):
        arrangement = Arrangement(model, given.sites, comm)
    if isinstance(model, Model) or model.model is not None:
        on_first_rank(comm, lambda: warn_of_distances(arrangement))
    data = on_first_rank(comm, lambda: merge_repeats(arrangement.hierarchy.row_of, given.trend.columns, given.noise))

    def compressions() -> Iterator[CompressedPrior]:
        return _compressions(model, arrangement, data.noise, tol)

    better = iter(()) if arrangement.is_direct else compressions()
    system = _system_for(arrangement, better, data.noise, tol, watch)
    posterior = Posterior(system, data, given.basis[arrangement.targets.owned])
    mean_error = _solve_closely(posterior, better, tol, watch)

    freedom = int((data.noise == 0).sum() + (given.noise > 0).sum()) - len(posterior.weights)
    warn_of_misfit(posterior.misfit, freedom)
    if mean_error > _MEAN_BOUND:
        _warn_of_mean_error(mean_error, posterior, isinstance(model, Covariance))
    figures = _figures_of(model, system) | {"observations": len(given.values), "targets": len(at), "tol": tol}
    figures |= {"mean_error": mean_error, "whitened_variance": posterior.misfit / len(given.values)}
    report = make_report(comm, len(given.sites.support), watch, **figures, transform=transform)
    return Prediction(posterior, given, compressions, report)


def _ranks_for(model: object, comm: Comm | None) -> Comm:
    if not isinstance(model, Covariance):
        return communicator(comm)
    if comm is not None and MPI.Comm.Compare(communicator(comm), model.layout.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("The covariance lives on other ranks than `comm`. Leave `comm` out.")
    return model.layout.comm


def _compressions(
    model: Model | Covariance, arrangement: Arrangement, noise: Floats, tol: float
) -> Iterator[CompressedPrior]:
    """Ever more accurate priors. Each step compresses anew."""
    if isinstance(model, Covariance):
        yield CompressedPrior(arrangement, model)
        return
    for attempt in itertools.count():
        if (covariance := compress_for_kriging(model, arrangement, noise, tol, attempt)) is None:
            return
        yield CompressedPrior(arrangement, covariance)


def _system_for(
    arrangement: Arrangement, compressions: Iterator[CompressedPrior], noise: Floats, tol: float, watch: Stopwatch
) -> KrigingSystem:
    if arrangement.is_direct and arrangement.kernel is not None:
        with watch.stage("preconditioner"):
            return DenseSystem(KernelPrior(arrangement, arrangement.kernel), noise, tol)
    prior, count = next(compressions), arrangement.observations.size
    _add_times(prior.covariance, watch)
    is_cheap = count <= DENSE_SIZE and count * len(arrangement.sites.support) <= _CHEAP_COLUMNS
    with watch.stage("preconditioner"):
        if not is_cheap and prior.covariance.domain.kind == "graph":
            from grfmpi.inference.kriging.markov import MarkovSystem

            if system := MarkovSystem.if_suitable(prior, noise, tol):
                return system
        return (DenseSystem if is_cheap else WaveletSystem)(prior, noise, tol)


def _solve_closely(posterior: Posterior, better: Iterator[CompressedPrior], tol: float, watch: Stopwatch) -> float:
    """Solve, with ever `better` priors until the mean is close to the exact model's. Returns its error."""
    system, aim = posterior.system, _MEAN_AIM * min(tol / 1e-3, 4) ** 0.5
    while True:
        with watch.stage("solve"):
            posterior.solve()
        with watch.stage("check"):
            error = posterior.mean_error()
        # Data that are rougher than the model scale the error up, and no compression mends that.
        is_close = error <= aim * max(1.0, posterior.roughness)
        if is_close or posterior.arrangement.kernel is None or (prior := next(better, None)) is None:
            return error
        _add_times(prior.covariance, watch)
        system.prior, system.tolerance = prior, system.tolerance / 10


def _add_times(covariance: Covariance, watch: Stopwatch) -> None:
    for stage, seconds in covariance.figures["seconds"].items():
        watch.seconds[stage] = watch.seconds.get(stage, 0.0) + seconds


def _figures_of(model: Model | Covariance, system: KrigingSystem) -> Report:
    figures: Report = {"iterations": system.iterations, "residual": system.residual, "jitter": system.jitter}
    covariance = system.prior.covariance if isinstance(system.prior, CompressedPrior) else model
    if isinstance(covariance, Covariance):
        return figures | {key: covariance.figures.get(key) for key in _COMPRESSION_KEYS}
    return figures | {"error": 0.0}


def _warn_of_mean_error(error: float, posterior: Posterior, is_stored: bool) -> None:
    if posterior.roughness > 3:
        advice = "A model that suits the data would help."
    elif is_stored:
        advice = "Give the model in place of its stored covariance, or compress it with a smaller --tol."
    else:
        advice = "A larger --nugget or a smaller --nu would help."
    warn(f"The prediction may be off by {error:.2g} kriging sds from that of the exact model. {advice}")
