"""Compress a model's covariance on a domain, and store it.

grfmpi compress --domain hull.obj --nu 1.5 --length 0.2 -o cov.h5
"""

from typing import Any

from grfmpi.cli.options.declarations import COMPRESSION, CONFIG, DOMAIN, MODEL, REPORT, Outcome, output

OPTIONS = [
    *DOMAIN,
    *MODEL,
    *COMPRESSION,
    output((".h5", ".hdf5"), "the covariance (without it, only the error is told)", required=False),
    CONFIG,
    REPORT,
]


def run(settings: Any, comm: Any) -> Outcome:
    """Collective."""
    from grfmpi.cli.options.models import sites_and_covariance
    from grfmpi.cli.runtime.console import accuracy, counted

    sites, covariance = sites_and_covariance(settings, comm)
    if settings.output:
        covariance.save(settings.output)
    done = (
        f"Wrote {settings.output}: a covariance" if settings.output else "Compressed, and with no -o did not store, one"
    )
    return Outcome(f"{done} on {counted(len(sites.domain), 'point')}.{accuracy(covariance.report)}", covariance.report)
