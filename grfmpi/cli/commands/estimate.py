"""Estimate a covariance from an ensemble, or from several whose points nest.

grfmpi estimate field.h5 -o cov.h5
grfmpi estimate coarse.h5 medium.h5 fine.h5 -o cov.h5
"""

import os
from typing import Any

from grfmpi.cli.options import declarations as options
from grfmpi.cli.options import values
from grfmpi.cli.options.declarations import Option, Outcome


def _files(value: Any) -> list[str]:
    """One name or several. A comma separates them, unless it is part of a file's name."""
    words = [values.text(word) for word in (value if isinstance(value, list) and value else [value])]
    return [name for word in words for name in ([word] if os.path.exists(word) else values.several(values.text)(word))]


OPTIONS = [
    Option("ensembles", "FILE...", "HDF5 with /points and /samples", _files, None, True, True, is_input=True),
    Option("centred", None, "the mean is known to be zero; otherwise the ensemble's is removed", values.switch, False),
    Option("raw", None, "keep the raw estimate, which is seldom positive definite", values.switch, False),
    *options.MODEL,
    *(option for option in options.COMPRESSION if option is not options.TOL),
    options.output((".h5", ".hdf5"), "the covariance (without it, only the error is told)", required=False),
    options.RESUME,
    options.CONFIG,
    options.REPORT,
]
UNSET_DIFFERS = [option.name for option in options.MODEL]


def run(settings: Any, comm: Any) -> Outcome:
    """Collective."""
    from grfmpi.base.checks import InputError
    from grfmpi.cli.options.models import make_model, model_columns, wavelets_option
    from grfmpi.cli.options.settings import MODEL_KEYS
    from grfmpi.cli.runtime.console import counted
    from grfmpi.inference.mlmc.estimate import estimate
    from grfmpi.io.ensembles import finest_domain
    from grfmpi.io.sites import Sites
    from grfmpi.parallel.errors import on_first_rank

    domain = on_first_rank(comm, lambda: finest_domain(settings.ensembles))
    if columns := model_columns(settings):
        raise InputError(f"An ensemble has no column {columns[0]!r}. Give the model numbers, or name no model.")
    covariance = estimate(
        domain,
        settings.ensembles,
        model=make_model(settings, Sites.of(domain)) if settings.given(*MODEL_KEYS) else None,
        centred=settings.centred,
        repair=not settings.raw,
        wavelets=wavelets_option(settings),
        comm=comm,
    )
    if settings.output:
        covariance.save(settings.output)
    report = covariance.report
    done = (
        f"Wrote {settings.output}: a covariance" if settings.output else "Estimated, and with no -o did not store, one"
    )
    used = f"on {counted(len(domain), 'point')}, from {counted(sum(report['counts']), 'sample')}"
    smoothness = f", smoothness ν = {report['nu']:.2f}" if report["nu"] else ""
    return Outcome(f"{done} {used}. Statistical error {report['error']:.1e}{smoothness}.", report)
