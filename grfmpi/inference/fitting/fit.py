"""Maximum likelihood for the parameters of a stationary field, its nugget and its trend."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, one_of, warn
from grfmpi.base.reports import Report
from grfmpi.domains.domain import Domain, require_domain
from grfmpi.inference.fitting.errors import standard_errors
from grfmpi.inference.fitting.guesses import Guesses
from grfmpi.inference.fitting.measurements import Measurements
from grfmpi.inference.fitting.optimiser import Maximum, Optimiser, State
from grfmpi.inference.fitting.parameters import Parameters
from grfmpi.inference.jitter import OBSERVATION_JITTER
from grfmpi.inference.repeats import checked_noise, checked_values
from grfmpi.inference.transforms import value_transform
from grfmpi.inference.trend import Detrended, checked_covariates, trend_terms
from grfmpi.models.model import Model, Sum, components_of, require_model
from grfmpi.models.stationary import Stationary
from grfmpi.parallel.errors import on_first_rank, together
from grfmpi.parallel.monitor import Stopwatch, make_report
from grfmpi.parallel.stack import Comm, communicator

_CONVERGED = 0.05  # the gain in log-likelihood that may be left
_ROUNDING = 1e-13  # of the values
_FEW_PLACES = 10
_MEANT_BY = {"length": ("length", "time_length", "height_length"), "space_length": ("length",)}


@dataclass(frozen=True)
class Fit:
    """What `fit` returns.

    Attributes:
        model: the fitted model, of the form that was given.
        nugget: the fitted noise variance, which adds to the known `noise`.
        coefficients: the trend's: the constant, then the slopes along the Cartesian axes, then the covariates'.
        loglik: the log-likelihood at these values.
        report: these, and `converged`, `at_bounds`, `loglik_method`, `standard_errors` and the times.
    """

    model: Model
    nugget: float
    coefficients: Floats
    loglik: float
    report: Report = field(repr=False)


def fit(
    model: Model,
    domain: Domain,
    values: Any,
    *,
    free: Collection[str] = ("length", "variance", "nugget"),
    noise: Any = None,
    trend: str = "constant",
    covariates: Any = None,
    transform: str | None = None,
    comm: Comm | None = None,
) -> Fit:
    """Fit a model to observations by maximum likelihood. Collective; all ranks pass the same arrays.

    Args:
        model: a stationary kernel, or a sum of two. It gives the form, such as one length per axis, and the values
            of what is not free. The start comes from the data.
        domain: where the field was observed.
        values: (n,) observations.
        free: what to fit, among "length", "variance", "nugget", "nu" and "angles". A nugget that is not free is 0.
            "length" stands for all of "space_length", "time_length" and "height_length". Free angles bring one
            length per axis with them.
        noise: the known noise variance, one number or one per observation.
        trend: "constant", "linear" in the Cartesian coordinates, or "plane", as for `krige`.
        covariates: (n, k) further terms of the trend: external drift. A column of text is a category.
        transform: "log" or "normal-score". The result, with its likelihood, then describes the transformed values.
        comm: the ranks that share the work; by default all.

    Returns:
        An object with `model`, `nugget`, `coefficients`, `loglik` and `report`.

    Example:
        >>> domain = grfmpi.points(np.random.default_rng(0).random((200, 2)))
        >>> values = grfmpi.compress(grfmpi.Matern(1.5, length=0.2), domain).sample(seed=1)[0]
        >>> fitted = grfmpi.fit(grfmpi.Matern(nu=1.5), domain, values)
        >>> 0.1 < fitted.model.length < 0.4
        True
    """
    comm = communicator(comm)
    with together(comm):
        terms = _stationary_terms(model)
        names = _checked_free(free, terms)
        parameters = Parameters.on(require_domain("domain", domain), terms, [names] * len(terms), "nugget" in names)
    return fit_parameters(parameters, domain, values, noise, trend, covariates, comm, transform=transform)


def fit_parameters(
    parameters: Parameters,
    domain: Domain,
    values: Any,
    noise: Any,
    trend: str,
    covariates: Any,
    comm: Comm,
    mean: float | None = None,
    transform: str | None = None,
) -> Fit:
    """Like `fit`, where each term has its own free entries and the `mean` may be known. Collective."""
    watch, state = Stopwatch(), State.at_start()
    with together(comm):
        domain = require_domain("domain", domain)
        values = checked_values(values, len(domain))
        values = value_transform(transform, values).forward(values)
        noise = checked_noise("noise", 0.0 if noise is None else noise, len(domain))
        covariates = checked_covariates("covariates", covariates, len(domain))

    def detrended() -> Detrended:
        for term in parameters.terms:
            term.on(domain)  # refuses a model that does not suit the points
        return Detrended(values, trend_terms(trend, domain.points, covariates), covariates.shape[1], mean)

    rest = on_first_rank(comm, detrended)
    if domain.radius is not None and parameters.free[parameters.names == "angles"].any():
        warn(
            "On a sphere the angles turn the three Cartesian axes through its centre, not east and north. "
            "For a direction on a map, project the coordinates, or name longitude and latitude with --coords."
        )
    data = Measurements.of(domain, rest.columns, noise, parameters.free[-1], comm)
    guesses, rounding = Guesses(data, parameters), _ROUNDING * rest.size

    if guesses.variance <= rounding**2:
        vector, weights = _without_variation(parameters, guesses, rounding), np.zeros(rest.columns.shape[1] - 1)
        figures: Report = {"loglik": math.inf, "converged": False, "at_bounds": []}
        figures |= dict.fromkeys(["loglik_method", "loglik_error", "block_size", "standard_errors"])
    else:
        maximum = Optimiser(data, parameters, guesses, state, comm, watch).run()
        vector, weights = maximum.optimum.best.vector, maximum.optimum.best.weights
        figures = _judged(maximum, parameters)
        _warn_of_little_evidence(data, parameters, figures["loglik"])

    vector = parameters.in_usual_form(vector)
    models = parameters.models(vector)
    model = Sum(*models) if len(models) > 1 else models[0]
    coefficients = rest.coefficients(weights)
    figures |= parameters.by_name(vector) | {"nu": _nu_of(models), "model": model.description()}
    figures["jitter"] = OBSERVATION_JITTER * sum(term.variance for term in models)
    figures |= {"coefficients": coefficients.tolist(), "iterations": state.evaluations}
    report = make_report(comm, len(domain), watch, **figures, transform=transform)
    return Fit(model, report["nugget"], coefficients, report["loglik"], report)


def _stationary_terms(model: object) -> list[Stationary]:
    """The terms of a model that can be fitted."""
    terms = components_of(require_model(model))
    stationary = [term for term in terms if isinstance(term, Stationary)]
    if len(stationary) < len(terms) or len(terms) > 2:
        raise InputError(f"fit takes a stationary kernel such as a Matérn model, or a sum of two, not {model!r}.")
    return stationary


def free_names(terms: Sequence[Stationary]) -> list[str]:
    """All that `free` may hold for a sum of `terms`."""
    shapes = dict.fromkeys(name for term in terms for name in term.shape_bounds)
    return ["length", "variance", "nugget", *shapes, "angles", "space_length", "time_length", "height_length"]


def parameters_meant_by(free: Iterable[str]) -> set[str]:
    """The models' own names for what `free` holds."""
    return {meant for name in free for meant in _MEANT_BY.get(name, [name])}


def _checked_free(free: Any, terms: Sequence[Stationary]) -> set[str]:
    if not isinstance(free, Iterable):
        raise InputError(f"free must be a list of names, such as ('length', 'variance'), not {free!r}.")
    names = [free] if isinstance(free, str) else free
    return parameters_meant_by(one_of("Each name in free", name, free_names(terms)) for name in names)


def _without_variation(parameters: Parameters, guesses: Guesses, rounding: float) -> Floats:
    warn(
        "The values are constant, or the trend explains them fully, so there is no covariance to fit. "
        "Free variances are set to that of rounding, and a standard deviation from this model says nothing."
    )
    vector = guesses.vector([0.5] * len(parameters.terms), 0.0)
    return np.where(parameters.free & (parameters.names == "variance"), (rounding or _ROUNDING) ** 2, vector)


def _judged(maximum: Maximum, parameters: Parameters) -> Report:
    """The report's figures on a maximum, with a warning for each reason to distrust it."""
    vector, shortfall = maximum.optimum.best.vector, maximum.optimum.shortfall
    low, high = vector <= 1.01 * maximum.bounds[0], vector >= maximum.bounds[1] / 1.01
    stopped = np.flatnonzero(parameters.free & (low | high))
    for entry in stopped[parameters.names[stopped] != "nugget"]:  # no noise is an ordinary finding
        warn(
            f"The fit stopped at the {'lower' if low[entry] else 'upper'} bound of the {parameters.label(entry)}, "
            f"{vector[entry]:.4g}. The data do not fix it, or ask for another model or trend."
        )
    if shortfall > _CONVERGED:
        warn(f"The fit did not converge: the log-likelihood may still rise by {shortfall:.2g}. Try a simpler model.")
    return {
        "loglik": maximum.optimum.best.loglik,
        "loglik_method": "exact" if maximum.exact else "blocks",
        "loglik_error": maximum.loglik_error,
        "block_size": maximum.neighbours,
        "converged": bool(shortfall <= _CONVERGED),
        "at_bounds": [parameters.label(entry) for entry in stopped],
        "standard_errors": parameters.by_name(standard_errors(parameters, vector, maximum.information, low | high)),
    }


def _warn_of_little_evidence(data: Measurements, parameters: Parameters, loglik: float) -> None:
    as_white_noise = -data.count / 2 * (math.log(2 * math.pi * data.mean_square + 1e-300) + 1)
    if len(data.places) < _FEW_PLACES:
        warn(
            f"{len(data.places)} position(s) are too few to fix a model. Trust neither it nor its standard deviations."
        )
    elif parameters.free[parameters.names == "length"].any() and abs(loglik - as_white_noise) < 2:
        warn("The values show no clear spatial correlation, so the length and the nugget's share mean little.")


def _nu_of(models: list[Stationary]) -> Any:
    """ν, or None for another family; for a sum, a list."""
    found = [getattr(model, "nu", None) for model in models]
    return found if len(found) > 1 else found[0]
