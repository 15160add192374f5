"""Predict a field from observations. With no model option, a model is fitted first.

grfmpi krige obs.csv --value windspeed --at sphere:6 --sd -o map.csv
grfmpi krige obs.csv --value windspeed --at sphere:6 --length 0.29 --variance 5.9 --nugget 5 -o map.csv
grfmpi krige obs.csv --value windspeed --at targets.csv --config model.toml --sd -o map.h5
grfmpi krige obs.csv --value windspeed --config model.toml --holdout 0.1
"""

from typing import TYPE_CHECKING, Any

from grfmpi.cli.options import declarations as options
from grfmpi.cli.options import values
from grfmpi.cli.options.declarations import Outcome
from grfmpi.cli.options.option import Option

if TYPE_CHECKING:
    from grfmpi.cli.options.places import Observations
    from grfmpi.io.sites import Sites
    from grfmpi.parallel.stack import Comm

_FITTED = ("nu", "length", "angles", "time_length", "height_length", "variance", "nugget", "loglik")


class Options(
    options.FitOptions,
    options.GridOptions,
    options.RepeatOptions,
    options.StoredOptions,
    options.ToleranceOptions,
    options.SeedOptions,
    options.ReportOptions,
):
    at = Option("WHERE", f"the targets: {options.PLACES} (default: the observations)", values.text, is_input=True)
    footprint = Option("RADIUS", "each observation is the average over the targets within RADIUS", values.above_zero)
    sd = Option(None, "also write the kriging standard deviation, without the nugget", values.switch, False)
    samples = Option("N", "also write N conditional samples", values.whole(0), 0)
    holdout = Option("FRACTION", "hold out this share of the observations, and score their prediction", values.share)
    holdout_block = Option("SIDE", "hold them out in blocks of this side, not one by one", values.above_zero)
    output = options.optional_output(options.FIELD_FORMATS, "the prediction", "none, with --holdout")


def run(settings: Options, comm: "Comm") -> Outcome:
    """Collective."""
    from grfmpi.io.results import require_room_for_output
    from grfmpi.parallel.streams import agreed_seed

    _require_sense(settings)
    model, observations, targets = _load(settings, comm)
    seed, outcomes = agreed_seed(comm, settings.seed), []
    if settings.output:
        require_room_for_output(settings.output, targets, 1 + settings.sd + settings.samples, comm)
    if settings.holdout:
        outcomes.append(_hold_out(settings, comm, model, observations, seed))
    if settings.output:
        outcomes.append(_map(settings, comm, model, observations, targets, seed))
    report = {key: value for outcome in outcomes for key, value in outcome.report.items()}
    return Outcome("\n".join(outcome.summary for outcome in outcomes), report)


def _require_sense(settings: Options) -> None:
    from grfmpi.base.checks import InputError
    from grfmpi.cli.options.fitting import asks_for_fit, free_lacking_lengths, require_one_mean
    from grfmpi.cli.options.grids import require_no_grid_options

    require_one_mean(settings)
    settings.either(["covariance"], ["components", "free"], "a stored covariance cannot be fitted")
    free_lacking_lengths(settings)
    if not settings.at:
        require_no_grid_options(None, settings)
    if not settings.output and (not settings.holdout or settings.typed("at", "samples")):
        raise InputError(f"Missing -o: the prediction: {', '.join(options.FIELD_FORMATS)}.")
    if settings.typed("holdout-block") and not settings.holdout:
        raise InputError("--holdout-block needs --holdout: the share of the rows to leave out.")
    if settings.footprint and not settings.given("at", "covariance"):
        raise InputError("--footprint needs --at: the points over which the observations are averages.")
    if settings.footprint and (settings.holdout or (not settings.covariance and asks_for_fit(settings))):
        raise InputError(
            "Averages over a --footprint can be neither fitted nor held out. "
            "Give a model with --nu, --length and --variance, and no --holdout."
        )


def _load(settings: Options, comm: "Comm") -> tuple[Any, "Observations", "Sites"]:
    """The model, the stored covariance or None for one to be fitted; the observations; and the targets."""
    from grfmpi.base.checks import InputError
    from grfmpi.cli.options.fitting import asks_for_fit
    from grfmpi.cli.options.models import make_model, model_columns, stored_covariance
    from grfmpi.cli.options.places import load_observations, load_targets, sites_with

    stored = stored_covariance(settings, comm)
    # A model that varies in space is given on the domain where the field lives.
    columns = [] if stored else model_columns(settings)
    if columns and settings.holdout:
        raise InputError(f"--holdout cannot split the column {columns[0]}. Compress first, and pass --covariance.")
    radius = stored.domain.radius if stored else None
    observations = load_observations(settings, comm, [] if settings.at else columns, radius, not settings.footprint)
    if settings.at:
        targets = load_targets(settings.at, settings, observations.sites, comm, [*settings.covariates, *columns])
    elif stored and settings.output:
        targets = sites_with(stored.domain, settings.covariates, str(settings.covariance))
    else:
        targets = observations.sites
    return stored or (None if asks_for_fit(settings) else make_model(settings, targets)), observations, targets


def _map(
    settings: Options, comm: "Comm", model: Any, observations: "Observations", targets: "Sites", seed: int
) -> Outcome:
    from grfmpi.cli.runtime.console import accuracy, counted
    from grfmpi.io.results import Results, Series, write_results

    model, nugget, fitting = _settled(settings, comm, model, observations)
    result = _predict(settings, comm, model, nugget, observations, targets)
    fields = {"mean": result.local_mean} | ({"sd": result.local_sd} if settings.sd else {})
    description = model.description if settings.covariance else model.description()
    about = {"model": description, "nugget": nugget, "value": settings.value}
    if settings.samples:
        about["seed"] = seed
        fields["samples"] = Series(settings.samples, result.draws().blocks(settings.samples, seed))
    write_results(str(settings.output), Results("prediction", targets, result.layout, fields, attributes=about))

    sizes = f"{counted(len(targets.domain), 'target')} from {counted(len(observations.values), 'observation')}"
    done = f"Wrote {settings.output}: {', '.join(fields)} at {sizes}" + f", with seed {seed}" * bool(settings.samples)
    return Outcome(f"{fitting.summary}{done}.{accuracy(result.report)}", result.report | fitting.report)


def _hold_out(settings: Options, comm: "Comm", model: Any, observations: "Observations", seed: int) -> Outcome:
    from grfmpi.inference.kriging.holdout import held_out, scores

    assert settings.holdout
    chosen = held_out(observations.sites.domain.points, settings.holdout, seed, settings.holdout_block)
    kept, left_out = observations.part(~chosen), observations.part(chosen)
    model, nugget, fitting = _settled(settings, comm, model, kept)
    result = _predict(settings, comm, model, nugget, kept, left_out.sites)
    found = scores(left_out.values, result.mean, (result.sd**2 + left_out.noise_with(nugget)) ** 0.5)

    how = f"in blocks of side {settings.holdout_block:g}" if settings.holdout_block else "at random"
    summary = (
        f"Held out {len(left_out.values):,} of {len(chosen):,} rows {how}, with seed {seed}: MAE {found['mae']:.4g}, "
        f"RMSE {found['rmse']:.4g}, CRPS {found['crps']:.4g}, "
        f"coverage of 95 % intervals {100 * found['coverage']:.1f} %."
    )
    figures = found | {"rows": len(left_out.values), "block": settings.holdout_block, "seed": seed}
    return Outcome(fitting.summary + summary, result.report | fitting.report | {"holdout": figures})


def _settled(settings: Options, comm: "Comm", model: Any, observations: "Observations") -> tuple[Any, float, Outcome]:
    """The model and the nugget, fitted if there is no `model`, and what there is to tell of that."""
    from grfmpi.cli.options.fitting import fit_in_words, fit_observations
    from grfmpi.cli.runtime.console import counted

    if model is not None:
        return model, settings.nugget, Outcome("")
    result = fit_observations(settings, observations, comm)
    summary = f"Fitted a model first, to {counted(len(observations.values), 'observation')}: {fit_in_words(result)}\n"
    figures = {key: result.report[key] for key in _FITTED if key in result.report}
    return result.model, result.nugget, Outcome(summary, figures | {"fit": result.report})


def _predict(
    settings: Options, comm: "Comm", model: Any, nugget: float, observations: "Observations", targets: "Sites"
) -> Any:
    from grfmpi.cli.options.places import covariates_at
    from grfmpi.inference.kriging.krige import krige

    domain, covariates, observe = observations.sites.domain, observations.covariates, None
    target_covariates = covariates_at(targets, settings.covariates)
    if radius := settings.footprint:
        from grfmpi.domains.footprint import footprint_matrix
        from grfmpi.parallel.errors import on_first_rank

        observe = on_first_rank(comm, lambda: footprint_matrix(targets.domain, domain, radius))
        domain, covariates = targets.domain, target_covariates
    return krige(
        model,
        domain,
        observations.values,
        at=None if targets.domain is domain else targets.domain,
        nugget=observations.noise_with(nugget),
        mean=settings.mean,
        trend=settings.trend,
        covariates=covariates,
        covariates_at=target_covariates,
        observe=observe,
        tol=settings["tol"],  # krige itself judges None
        comm=comm,
    )
