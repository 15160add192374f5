"""Fit a covariance model to observations by maximum likelihood.

grfmpi fit obs.csv --value windspeed --nu 0.5 -o model.toml
grfmpi fit obs.csv --value temp --nu fit --trend linear --plot variogram.png -o model.toml
grfmpi fit obs.csv --value temp --length 1,1 --components 2 -o model.toml
grfmpi fit obs.csv --value grade --kernel spherical --angles fit -o model.toml
grfmpi fit obs.csv --value windspeed --time date -o model.toml

Starting values come from the data. The numbers in --length 1,1 only ask for one length per axis.
"""

from typing import TYPE_CHECKING

from grfmpi.cli.options import declarations as options
from grfmpi.cli.options import values
from grfmpi.cli.options.declarations import Outcome
from grfmpi.cli.options.option import Option

if TYPE_CHECKING:
    from pathlib import Path

    from grfmpi.cli.options.places import Observations
    from grfmpi.inference.fitting.fit import Fit
    from grfmpi.parallel.stack import Comm


class Options(options.FitOptions, options.ResumeOptions, options.ReportOptions):
    plot = Option(
        "FILE",
        "draw the empirical and the fitted variograms, also by direction",
        values.text,
        extensions=(".png", ".pdf", ".svg", ".jpg"),
    )
    output = options.optional_output((".toml",), "the model, for --config", "only print it")


UNSET_DIFFERS = ["nugget"]


def run(settings: Options, comm: "Comm") -> Outcome:
    """Collective."""
    from grfmpi.cli.options.fitting import fit_as_settings, fit_in_words, fit_observations, require_one_mean
    from grfmpi.cli.options.places import load_observations
    from grfmpi.cli.runtime.console import counted
    from grfmpi.io.atomic import write_on_first_rank, write_text
    from grfmpi.io.settings import settings_text

    require_one_mean(settings)
    observations = load_observations(settings, comm)
    result = fit_observations(settings, observations, comm)

    summary = f"Fitted to {counted(len(observations.values), 'observation')}: {fit_in_words(result)}"
    if settings.output:
        write_text(settings.output, settings_text(fit_as_settings(settings, observations, result), summary), comm)
    if plot := settings.plot:
        write_on_first_rank(plot, comm, lambda file: _plot(settings, observations, result, file, plot))
    written = " and ".join(filter(None, [settings.output, settings.plot]))
    return Outcome(summary + f" Wrote {written}." * bool(written), result.report)


def _plot(settings: Options, observations: "Observations", result: "Fit", file: "Path", name: str) -> None:
    from grfmpi.inference.fitting.variogram import variograms
    from grfmpi.inference.repeats import checked_noise
    from grfmpi.inference.transforms import value_transform
    from grfmpi.inference.trend import checked_covariates, trend_terms
    from grfmpi.plotting.pictures import save_picture
    from grfmpi.plotting.variogram import draw_variograms

    domain, noise = observations.sites.domain, observations.noise_with(result.nugget)
    covariates = checked_covariates("covariates", observations.covariates, len(domain))
    gaussian = value_transform(settings.transform, observations.values).forward(observations.values)
    residuals = gaussian - trend_terms(settings.trend, domain.points, covariates) @ result.coefficients
    curves = variograms(result.model, domain, residuals, checked_noise("noise", noise, len(domain)))
    save_picture(draw_variograms(curves, f"Variogram of {settings.value}", domain.dated), file, name)
