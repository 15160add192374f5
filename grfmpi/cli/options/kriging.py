"""From the options of `krige` to a prediction, and from its report to words."""

from typing import TYPE_CHECKING, Any, NamedTuple

from grfmpi.base.reports import Report
from grfmpi.cli.options.declarations import Outcome
from grfmpi.cli.options.fitting import fit_in_words, fit_observations
from grfmpi.cli.options.means import mean_asked
from grfmpi.cli.options.places import Observations, covariates_at
from grfmpi.cli.runtime.console import accuracy, counted
from grfmpi.inference.kriging.krige import krige
from grfmpi.inference.kriging.prediction import Prediction
from grfmpi.io.sites import Sites
from grfmpi.parallel.errors import on_first_rank
from grfmpi.parallel.stack import Comm

if TYPE_CHECKING:
    from grfmpi.cli.commands.krige import Options

_FITTED = ("nu", "length", "angles", "time_length", "height_length", "variance", "nugget", "loglik", "jitter")
_WORTH_TELLING = 1e-3


class Kriged(NamedTuple):
    """A prediction, the model and the nugget behind it, and what there is to tell of fitting those."""

    result: Prediction
    model: Any
    nugget: float
    fitting: Outcome

    @property
    def report(self) -> Report:
        """The fit's figures, where kriging has none of that name."""
        return self.fitting.report | self.result.report


def fit_and_krige(
    settings: "Options", comm: Comm, model: Any, observations: Observations, targets: Sites, block: Any = None
) -> Kriged:
    """Krige with a model or a stored covariance; for None, fit a model first. Collective."""
    nugget, fitting = settings.nugget, Outcome("")
    if model is None:
        fitted = fit_observations(settings, observations, comm)
        summary = f"Fitted a model first, to {counted(len(observations.values), 'observation')}: {fit_in_words(fitted)}"
        figures = {key: fitted.report[key] for key in _FITTED if key in fitted.report} | {"fit": fitted.report}
        model, nugget, fitting = fitted.model, fitted.nugget, Outcome(summary + "\n", figures)

    domain, covariates, observe = observations.sites.domain, observations.covariates, None
    target_covariates = covariates_at(targets, settings.covariates)
    if radius := settings.footprint:
        from grfmpi.domains.footprint import footprint_matrix

        observe = on_first_rank(comm, lambda: footprint_matrix(targets.domain, domain, radius))
        domain, covariates = targets.domain, target_covariates
    result = krige(
        model,
        domain,
        observations.values,
        at=None if targets.domain is domain else targets.domain,
        nugget=observations.noise_with(nugget),
        mean=mean_asked(settings.mean, model),
        trend=settings.trend,
        covariates=covariates,
        covariates_at=target_covariates,
        observe=observe,
        transform=settings.transform,
        block=block,
        tol=settings["tol"],  # krige itself judges None
        comm=comm,
    )
    return Kriged(result, model, nugget, fitting)


def kriging_accuracy(report: Report) -> str:
    """Sentences on the errors against the exact model and on the jitter, each with a space before it."""
    errors = []
    if report["mean_error"] >= _WORTH_TELLING:
        errors.append(f"{report['mean_error']:.2g} sd in the mean")
    if report.get("sd_error", 0) >= _WORTH_TELLING:
        errors.append(f"{100 * report['sd_error']:.2g} % in the sd")
    words = accuracy(report) + f" Estimated errors: up to {' and '.join(errors)}." * bool(errors)
    return words + f" A jitter of {report['jitter']:.2g} was added to the nugget." * bool(report["jitter"])
