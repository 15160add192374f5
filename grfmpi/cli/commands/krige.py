"""Predict a field from observations. With no model option, a model is fitted first.

grfmpi krige obs.csv --value windspeed --at sphere:6 --sd -o map.csv
grfmpi krige obs.csv --value windspeed --at sphere:6 --length 0.29 --variance 5.9 --nugget 5 -o map.csv
grfmpi krige obs.csv --value windspeed --at targets.csv --config model.toml --sd -o map.h5
grfmpi krige obs.csv --value windspeed --config model.toml --holdout 0.1
grfmpi krige soil.csv --value zinc --transform log --at grid:80x80 --quantiles 0.05,0.95 --holdout loo -o map.csv
"""

import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from grfmpi.cli.options import declarations as options
from grfmpi.cli.options import values
from grfmpi.cli.options.declarations import Outcome
from grfmpi.cli.options.option import Option

if TYPE_CHECKING:
    from grfmpi.cli.options.kriging import Kriged
    from grfmpi.cli.options.places import Observations
    from grfmpi.io.sites import Sites
    from grfmpi.parallel.stack import Comm


class Options(
    options.FitOptions,
    options.TargetOptions,
    options.StoredOptions,
    options.ToleranceOptions,
    options.SeedOptions,
    options.ReportOptions,
):
    at = Option("WHERE", f"the targets: {options.PLACES} (default: the observations)", values.text, is_input=True)
    footprint = Option("RADIUS", "each observation is the average over the targets within RADIUS", values.above_zero)
    sd = Option(None, "also write the kriging standard deviation, without the nugget", values.switch, False)
    samples = Option("N", "also write N conditional samples", values.whole(0), 0)
    quantiles = Option("P,Q", "also write these quantiles, as in 0.05,0.95", values.several(values.share, 0), ())
    block = Option(
        "DX[,DY[,DZ]]",
        "predict the average over a box around each target; in degrees on the globe",
        values.several(values.not_negative, 1, 3),
    )
    holdout = Option(
        "FRACTION|loo",
        "score the prediction of this share of the observations, or of each in turn",
        values.share_or_loo,
    )
    holdout_block = Option("SIDE", "hold them out in blocks of this side, not one by one", values.above_zero)
    plot = Option(
        "FILE",
        "with --holdout, draw predictions and residuals",
        values.text,
        extensions=(".png", ".pdf", ".svg", ".jpg"),
    )
    output = options.optional_output(options.FIELD_FORMATS, "the prediction", "none, with --holdout")


def run(settings: Options, comm: "Comm") -> Outcome:
    """Collective."""
    from grfmpi.cli.options.kriging import fit_and_krige
    from grfmpi.cli.runtime.validation import score_held_out, score_leave_one_out
    from grfmpi.io.results import require_room_for_output
    from grfmpi.parallel.streams import agreed_seed

    _require_sense(settings)
    model, observations, targets = _load(settings, comm)
    seed, outcomes = agreed_seed(comm, settings.seed), []
    if settings.output:
        columns = 1 + settings.sd + len(settings.quantiles) + settings.samples
        require_room_for_output(settings.output, targets, columns, comm)
    if isinstance(settings.holdout, float):
        outcomes.append(score_held_out(settings, comm, model, observations, settings.holdout, seed))
    if settings.output or settings.holdout == "loo":
        kriged = fit_and_krige(
            settings, comm, model, observations, targets, settings.block if settings.output else None
        )
        outcomes.append(Outcome(kriged.fitting.summary.rstrip()))
        if settings.holdout == "loo":
            outcomes.append(score_leave_one_out(settings, comm, kriged, observations))
        if settings.output:
            outcomes.append(_write_map(settings, kriged, targets, seed))
    report = {key: value for outcome in outcomes for key, value in outcome.report.items()}
    return Outcome("\n".join(outcome.summary for outcome in outcomes if outcome.summary), report)


def _require_sense(settings: Options) -> None:
    from grfmpi.base.checks import InputError
    from grfmpi.cli.options.fitting import asks_for_fit, free_lacking_lengths, require_one_mean
    from grfmpi.cli.options.grids import require_no_grid_options
    from grfmpi.cli.runtime.validation import leave_one_out_path

    require_one_mean(settings)
    settings.either(["covariance"], ["components", "free"], "a stored covariance cannot be fitted")
    free_lacking_lengths(settings)
    if not settings.at:
        require_no_grid_options(None, settings)
    if not settings.output and (not settings.holdout or settings.typed("at", "samples", "quantiles", "block")):
        raise InputError(f"Missing -o: the prediction: {', '.join(options.FIELD_FORMATS)}.")
    if settings.typed("plot") and not settings.holdout:
        raise InputError("--plot draws the residuals of --holdout, such as --holdout loo. `grfmpi plot` draws a map.")
    if settings.holdout == "loo" and settings.output:
        _require_no_input(leave_one_out_path(settings.output), settings)
    if settings.typed("holdout-block") and not isinstance(settings.holdout, float):
        raise InputError("--holdout-block needs --holdout: the share of the rows to leave out.")
    if settings.footprint and not settings.given("at", "covariance"):
        raise InputError("--footprint needs --at: the points over which the observations are averages.")
    if settings.footprint and (settings.holdout or (not settings.covariance and asks_for_fit(settings))):
        raise InputError(
            "Averages over a --footprint can be neither fitted nor held out. "
            "Give a model with --nu, --length and --variance, and no --holdout."
        )


def _require_no_input(path: str, settings: Options) -> None:
    from grfmpi.base.checks import InputError
    from grfmpi.cli.runtime.preparing import input_paths

    if os.path.realpath(path) in map(os.path.realpath, input_paths(settings.declared(), settings)):
        raise InputError(f"The leave-one-out rows would replace {path}, which is an input. Give -o another name.")


def _load(settings: Options, comm: "Comm") -> tuple[Any, "Observations", "Sites"]:
    """The model, the stored covariance or None for one to be fitted; the observations; and the targets."""
    from grfmpi.base.checks import InputError
    from grfmpi.cli.options.fitting import asks_for_fit, require_transformable_values
    from grfmpi.cli.options.models import make_model, model_columns, stored_covariance
    from grfmpi.cli.options.places import default_targets, load_observations, load_targets

    stored = stored_covariance(settings, comm)
    # A model that varies in space is given on the domain where the field lives.
    columns = [] if stored else model_columns(settings)
    if columns and settings.holdout:
        raise InputError(f"--holdout cannot split the column {columns[0]}. Compress first, and pass --covariance.")
    radius = stored.domain.radius if stored else None
    observations = load_observations(settings, comm, [] if settings.at else columns, radius, not settings.footprint)
    require_transformable_values(settings, observations, comm)
    if stored and stored.domain.points.shape[1] == 3:
        observations = replace(observations, sites=observations.sites.in_space())
    if settings.at:
        targets = load_targets(settings.at, settings, observations.sites, comm, [*settings.covariates, *columns])
    else:
        targets = default_targets(
            settings, observations.sites, stored.domain if stored and settings.output else None, comm
        )
    source = settings.at or settings.observations
    return stored or (None if asks_for_fit(settings) else make_model(settings, targets, source)), observations, targets


def _write_map(settings: Options, kriged: "Kriged", targets: "Sites", seed: int) -> Outcome:
    from grfmpi.cli.options.kriging import kriging_accuracy
    from grfmpi.cli.runtime.console import counted
    from grfmpi.io.results import Results, Series, write_results

    result, model = kriged.result, kriged.model
    fields: dict[str, Any] = {"mean": result.local_mean} | ({"sd": result.local_sd} if settings.sd else {})
    fields |= {f"q{level}": result.quantile(level, local=True) for level in settings.quantiles}
    description = model.description if settings.covariance else model.description()
    about = {"model": description, "nugget": kriged.nugget, "value": settings.value}
    about |= {name: settings[name] for name in ("transform", "block") if settings[name]}
    if settings.samples:
        about["seed"] = seed
        fields["samples"] = Series(settings.samples, result.draws().blocks(settings.samples, seed))
    write_results(str(settings.output), Results("prediction", targets, result.layout, fields, attributes=about))

    places = counted(len(targets.domain), "block" if settings.block else "target")
    sizes = f"{places} from {counted(result.report['observations'], 'observation')}"
    done = f"Wrote {settings.output}: {', '.join(fields)} at {sizes}" + f", with seed {seed}" * bool(settings.samples)
    return Outcome(f"{done}.{kriging_accuracy(result.report)}", kriged.report)
