"""Compress a model's covariance on a domain, and store it.

grfmpi compress --domain hull.obj --nu 1.5 --length 0.2 -o cov.h5
"""

from typing import TYPE_CHECKING

from grfmpi.cli.options import declarations as options
from grfmpi.cli.options.declarations import Outcome

if TYPE_CHECKING:
    from grfmpi.parallel.stack import Comm


class Options(options.CompressionOptions, options.ReportOptions):
    output = options.optional_output((".h5", ".hdf5"), "the covariance", "only print its error")


def run(settings: Options, comm: "Comm") -> Outcome:
    """Collective."""
    from grfmpi.cli.options.models import sites_and_covariance
    from grfmpi.cli.runtime.console import accuracy, counted, whether_saved

    sites, covariance = sites_and_covariance(settings, comm)
    if settings.output:
        covariance.save(settings.output)
    done = f"Compressed a covariance on {counted(len(sites.domain), 'point')}.{accuracy(covariance.report)}"
    return Outcome(f"{done} {whether_saved(settings.output)}", covariance.report)
