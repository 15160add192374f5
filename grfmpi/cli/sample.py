"""Draw samples of a field with mean zero.

grfmpi sample --domain sphere:7 --nu 0.5 --length 1 --samples 100 --seed 1 -o field.h5
grfmpi sample --covariance cov.h5 --samples 1000 -o field.h5
"""

from typing import Any

from grfmpi.cli.common import options, values
from grfmpi.cli.common.options import Option, Outcome

OPTIONS = [
    *options.DOMAIN,
    *options.MODEL,
    *options.COMPRESSION,
    options.COVARIANCE,
    Option("samples", "N", "how many", values.whole(1), 1),
    options.SEED,
    Option("first", "N", "the number of the first sample, to go on with a seed's series", values.whole(0, 2**62), 0),
    Option("method", "NAME", "contour, or cholesky for very many", values.choice("contour", "cholesky"), "contour"),
    options.output(options.FIELD_FORMATS, "the samples"),
    options.CONFIG,
    options.REPORT,
]


def run(settings: Any, comm: Any) -> Outcome:
    """Collective."""
    from grfmpi.cli.common.console import accuracy, counted
    from grfmpi.cli.common.models import sites_and_covariance
    from grfmpi.files.results import Results, Series, require_room, write_results
    from grfmpi.parallel.streams import agreed_seed

    if settings.method == "cholesky":
        from grfmpi.sampling.cholesky import require_cholmod

        require_cholmod()
    count, seed = settings.samples, agreed_seed(comm, settings.seed)
    sites, covariance = sites_and_covariance(settings, comm, lambda at: require_room(settings.output, at, count, comm))
    draws = covariance.draws(settings.method)
    samples = Series(count, draws.blocks(count, seed, settings.first))
    about = {"model": covariance.description, "seed": seed, "first": settings.first, "method": settings.method}
    about["error"] = covariance.report.get("error")
    write_results(settings.output, Results("samples", sites, draws.layout, {"samples": samples}, attributes=about))
    made = f"{counted(count, 'sample')} on {counted(len(sites.domain), 'point')}, with seed {seed}"
    return Outcome(f"Wrote {settings.output}: {made}.{accuracy(draws.report)}", draws.report)
