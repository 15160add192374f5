"""Find the leading Karhunen–Loève modes.

grfmpi modes --covariance cov.h5 --count 50 -o modes.h5
grfmpi modes --domain sphere:5 --nu 1.5 --count 25 --samples 100 -o modes.h5
"""

from typing import TYPE_CHECKING, Any

from grfmpi.cli.options import declarations as options
from grfmpi.cli.options import values
from grfmpi.cli.options.declarations import Outcome
from grfmpi.cli.options.option import Option

if TYPE_CHECKING:
    from grfmpi.parallel.stack import Comm


class Options(options.CompressionOptions, options.StoredOptions, options.SeedOptions, options.ReportOptions):
    count = Option("N", "the number of modes", values.whole(1), 10)
    samples = Option("N", "also write N samples of the truncated expansion", values.whole(0), 0)
    output = options.required_output(options.FIELD_FORMATS, "the modes")


def run(settings: Options, comm: "Comm") -> Outcome:
    """Collective."""
    from grfmpi.base.checks import InputError
    from grfmpi.cli.options.models import sites_and_covariance
    from grfmpi.cli.runtime.console import accuracy, counted
    from grfmpi.io.results import Results, Series, require_room_for_output, write_results
    from grfmpi.io.sites import Sites
    from grfmpi.parallel.streams import agreed_seed

    def count_on(sites: Sites) -> int:
        size = len(sites.domain)
        if settings.count > size and settings.given("count"):
            raise InputError(f"--count is {settings.count:,}, but {counted(size, 'point')} have no more than {size:,}.")
        return int(min(settings.count, size))

    def check(sites: Sites) -> None:
        require_room_for_output(settings.output, sites, count_on(sites) + settings.samples, comm)

    sites, covariance = sites_and_covariance(settings, comm, check)
    modes = covariance.modes(count := count_on(sites))
    fields = {"modes": Series(count, (modes.local_modes[first : first + 16] for first in range(0, count, 16)))}
    about: dict[str, Any] = {"model": covariance.description, "share": modes.share}
    made = f"{counted(count, 'mode')} on {counted(len(sites.domain), 'point')}, with {modes.share:.2%} of the variance"
    if settings.samples:
        about["seed"] = seed = agreed_seed(comm, settings.seed)
        fields["samples"] = Series(settings.samples, modes.draws().blocks(settings.samples, seed))
        made += f", and {counted(settings.samples, 'sample')} with seed {seed}"
    replicated = {"eigenvalues": modes.eigenvalues}
    write_results(settings.output, Results("modes", sites, modes.layout, fields, replicated, about))
    return Outcome(f"Wrote {settings.output}: {made}.{accuracy(modes.report)}", modes.report | replicated)
