"""Estimate a covariance from an ensemble, or from several whose points nest.

grfmpi estimate field.h5 -o cov.h5
grfmpi estimate winters.nc --value sst -o cov.h5
grfmpi estimate coarse.h5 medium.h5 fine.h5 -o cov.h5

A model only sets the wavelets and their pattern. By default a Matérn kernel is matched to the samples for that.
"""

import os
from typing import TYPE_CHECKING, Any

from grfmpi.cli.options import declarations as options
from grfmpi.cli.options import values
from grfmpi.cli.options.declarations import Outcome
from grfmpi.cli.options.option import Option

if TYPE_CHECKING:
    from grfmpi.parallel.stack import Comm


def _files(value: Any) -> list[str]:
    """One name or several. A comma separates them, unless it is part of a file's name."""
    words = [values.text(word) for word in (value if isinstance(value, list) and value else [value])]
    return [name for word in words for name in ([word] if os.path.exists(word) else values.several(values.text)(word))]


class Options(
    options.CoordinateOptions,
    options.ModelOptions,
    options.WaveletOptions,
    options.ResumeOptions,
    options.ReportOptions,
):
    ensembles = Option(
        "FILE...",
        "NetCDF with times or members, an output of sample, or HDF5 with /points and /samples",
        _files,
        required=True,
        positional=True,
        is_input=True,
    )
    value = Option("NAME", "the variable, if a file has several", values.text)
    centred = Option(None, "the mean is known to be zero; otherwise the ensemble's is removed", values.switch, False)
    raw = Option(None, "keep the raw estimate, which is seldom positive definite", values.switch, False)
    output = options.optional_output((".h5", ".hdf5"), "the covariance", "only print its error")


UNSET_DIFFERS = Options.component_keys()


def run(settings: Options, comm: "Comm") -> Outcome:
    """Collective."""
    from grfmpi.base.checks import InputError
    from grfmpi.cli.options.files import coordinates_of
    from grfmpi.cli.options.models import make_model, model_columns, wavelets_option
    from grfmpi.cli.runtime.console import counted, whether_saved
    from grfmpi.inference.mlmc.estimate import estimate
    from grfmpi.io.ensembles import survey_ensembles
    from grfmpi.io.sites import Sites
    from grfmpi.parallel.errors import on_first_rank

    coordinates = coordinates_of(settings)
    ensembles = on_first_rank(comm, lambda: survey_ensembles(settings.ensembles, settings.value, coordinates))
    domain = max((one.sites.domain for one in ensembles), key=len)
    if columns := model_columns(settings):
        raise InputError(f"An ensemble has no column {columns[0]!r}. Give the model numbers, or name no model.")
    covariance = estimate(
        domain,
        ensembles,
        model=make_model(settings, Sites.of(domain)) if settings.given(*options.MODEL_KEYS) else None,
        centred=settings.centred,
        repair=not settings.raw,
        wavelets=wavelets_option(settings),
        comm=comm,
    )
    if settings.output:
        covariance.save(settings.output)
    report = covariance.report
    used = f"on {counted(len(domain), 'point')}, from {counted(sum(report['counts']), 'sample')}"
    smoothness = f", smoothness ν = {report['nu']:.2f}" if report["nu"] else ""
    done = f"Estimated a covariance {used}. Statistical error {report['error']:.1e}{smoothness}."
    return Outcome(f"{done} {whether_saved(settings.output)}", report)
