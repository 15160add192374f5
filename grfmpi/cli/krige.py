"""Predict a field from observations.

grfmpi krige obs.csv --value windspeed --at sphere:6 --length 0.29 --variance 5.9 --nugget 5 -o map.csv
grfmpi krige obs.csv --value windspeed --at targets.csv --config model.toml --sd -o map.h5
"""

from typing import TYPE_CHECKING, Any

from grfmpi.cli.common import options, values
from grfmpi.cli.common.options import Option, Outcome

if TYPE_CHECKING:
    from grfmpi.cli.common.places import Observations
    from grfmpi.files.sites import Sites

OPTIONS = [
    *options.OBSERVATIONS,
    Option("at", "WHERE", f"the targets: {options.PLACES} (default: the observations)", is_input=True),
    *options.MODEL,
    options.COVARIANCE,
    Option("nugget", "V", "the variance of the observations' noise", values.not_negative, 0.0),
    Option("mean", "M", "the field's mean, if it is known (default: estimated)", values.number),
    Option("footprint", "RADIUS", "each observation is the average over the targets within RADIUS", values.positive),
    options.TOL,
    Option("sd", None, "also write the field's standard deviation, without the nugget", values.switch, False),
    Option("samples", "N", "also write N samples that are conditioned on the data", values.whole(0), 0),
    options.SEED,
    options.output(options.FIELD_FORMATS, "the prediction"),
    options.CONFIG,
    options.REPORT,
]


def run(settings: Any, comm: Any) -> Outcome:
    """Collective."""
    from grfmpi.cli.common.console import accuracy, counted
    from grfmpi.files.results import Results, Series, require_room, write_results
    from grfmpi.parallel.streams import agreed_seed

    model, observations, targets = _load(settings, comm)
    require_room(settings.output, targets, 1 + settings.sd + settings.samples, comm)
    result = _predict(settings, comm, model, observations, targets)

    fields = {"mean": result.local_mean} | ({"sd": result.local_sd} if settings.sd else {})
    description = model.description if settings.covariance else model.description()
    about = {"model": description, "nugget": settings.nugget, "value": settings.value}
    if settings.samples:
        about["seed"] = agreed_seed(comm, settings.seed)
        fields["samples"] = Series(settings.samples, result.draws().blocks(settings.samples, about["seed"]))
    write_results(settings.output, Results("prediction", targets, result.layout, fields, attributes=about))

    sizes = f"{counted(len(targets.domain), 'target')} from {counted(len(observations.values), 'observation')}"
    seed = f", with seed {about['seed']}" if settings.samples else ""
    return Outcome(
        f"Wrote {settings.output}: {', '.join(fields)} at {sizes}{seed}.{accuracy(result.report)}", result.report
    )


def _load(settings: Any, comm: Any) -> tuple[Any, "Observations", "Sites"]:
    """The model or the stored covariance, the observations and the targets."""
    from grfmpi.cli.common.models import make_model, model_columns, stored_covariance
    from grfmpi.cli.common.places import load_observations, load_targets, sites_with
    from grfmpi.cli.common.settings import MODEL_KEYS
    from grfmpi.parallel.checks import InputError

    if settings.trend != "constant" or settings.covariates:
        settings.either(["mean"], ["trend", "covariates"], "a known mean leaves nothing to estimate")
    if not settings.given("covariance", *MODEL_KEYS):
        raise InputError("krige needs a model: give --nu, --length and --variance, or --config, or --covariance.")
    if settings.footprint and not settings.given("at", "covariance"):
        raise InputError("--footprint needs --at: the points over which the observations are averages.")
    stored = stored_covariance(settings, comm)
    # A model that varies in space is given on the domain where the field lives.
    columns = [] if stored else model_columns(settings)
    radius = stored.domain.radius if stored else None
    observations = load_observations(settings, comm, [] if settings.at else columns, radius, not settings.footprint)
    if settings.at:
        targets = load_targets(settings.at, observations.sites, comm, [*settings.covariates, *columns])
    elif stored:
        targets = sites_with(stored.domain, settings.covariates, settings.covariance)
    else:
        targets = observations.sites
    return stored or make_model(settings, targets), observations, targets


def _predict(settings: Any, comm: Any, model: Any, observations: "Observations", targets: "Sites") -> Any:
    from grfmpi.cli.common.places import covariates_at
    from grfmpi.inference.kriging import krige

    domain, covariates, observe = observations.sites.domain, observations.covariates, None
    target_covariates = covariates_at(targets, settings.covariates)
    if settings.footprint:
        from grfmpi.domains.footprint import footprint_matrix

        observe = footprint_matrix(targets.domain, domain, settings.footprint)
        domain, covariates = targets.domain, target_covariates
    return krige(
        model,
        domain,
        observations.values,
        at=None if targets.domain is domain else targets.domain,
        nugget=settings.nugget if observations.noise is None else settings.nugget + observations.noise,
        mean=settings.mean,
        trend=settings.trend,
        covariates=covariates,
        covariates_at=target_covariates,
        observe=observe,
        tol=settings.tol,
        comm=comm,
    )
