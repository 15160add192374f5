"""Draw samples of a Gaussian or log-normal field.

grfmpi sample --domain sphere:7 --nu 0.5 --length 1 --samples 100 --seed 1 -o field.h5
grfmpi sample --covariance cov.h5 --samples 1000 -o field.h5
"""

from contextlib import closing
from typing import TYPE_CHECKING, Any

from grfmpi.cli.options import declarations as options
from grfmpi.cli.options import values
from grfmpi.cli.options.declarations import Outcome
from grfmpi.cli.options.option import Option

if TYPE_CHECKING:
    from grfmpi.parallel.stack import Comm


class Options(
    options.CompressionOptions, options.StoredOptions, options.SeedOptions, options.ResumeOptions, options.ReportOptions
):
    samples = Option("N", "the number of samples", values.whole(1), 1)
    first = Option("N", "the index of the first sample, to continue a seed's series", values.whole(0, 2**62), 0)
    method = Option(
        "NAME",
        "the square root: contour; cholesky, for very many samples; or operator, for Whittle–Matérn on a curve",
        values.choice("contour", "cholesky", "operator"),
        "contour",
    )
    mean = Option("M", "the field's mean, or ensemble for a stored estimate's (default: 0)", values.number_or_ensemble)
    transform = Option(
        "KIND", "log gives log-normal fields, whose logarithm has the model and --mean", values.choice("log")
    )
    output = options.required_output(options.FIELD_FORMATS, "the samples")


def run(settings: Options, comm: "Comm") -> Outcome:
    """Collective."""
    from grfmpi.cli.options.means import mean_asked, with_mean
    from grfmpi.cli.options.models import sites_and_covariance
    from grfmpi.cli.runtime.console import accuracy, counted
    from grfmpi.covariance.means import warn_of_unused_mean
    from grfmpi.io.results import Results, Series, fields_kept, require_room_for_output, write_results

    if settings.method == "cholesky":
        from grfmpi.linalg.cholesky import require_cholmod

        require_cholmod()
    count, seed, kept = settings.samples, settings.seed, fields_kept()
    sites, covariance = sites_and_covariance(
        settings, comm, lambda at: require_room_for_output(settings.output, at, count, comm)
    )
    mean, draws = mean_asked(settings.mean, covariance), covariance.draws(settings.method)
    blocks: Any = draws.blocks(count - kept, seed, settings.first + kept)
    if mean is None:
        warn_of_unused_mean(covariance)
    if mean is not None or settings.transform:
        blocks = with_mean(blocks, draws.layout, mean, bool(settings.transform))
    about = {"model": covariance.description, "seed": seed, "first": settings.first, "method": settings.method}
    about |= {name: settings[name] for name in settings.given("mean", "transform")}
    about["error"] = covariance.report.get("error")
    results = Results("samples", sites, draws.layout, {"samples": Series(count, blocks, kept)}, attributes=about)
    with closing(blocks):  # if the run stops, its progress bar must end before the message
        seconds = write_results(settings.output, results)
    draws.figures.report["seconds"]["write"] = seconds
    kind, shifted = (
        "log-normal sample" if settings.transform else "sample",
        f" and mean {settings.mean}" * bool(settings.mean),
    )
    made = f"{counted(count, kind)} on {counted(len(sites.domain), 'point')}, with seed {seed}{shifted}"
    return Outcome(f"Wrote {settings.output}: {made}.{accuracy(draws.figures.report)}", draws.figures.report)
