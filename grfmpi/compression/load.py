"""A Covariance from its file."""

import os

from grfmpi.base.record import Record
from grfmpi.compression.covariance import Covariance
from grfmpi.compression.regressed_form import RegressedCovariance
from grfmpi.compression.sum_form import SumCovariance, stored_terms
from grfmpi.compression.wavelet_form import WaveletCovariance
from grfmpi.domains.domain import Domain
from grfmpi.io.archive import read_covariance
from grfmpi.linalg.matrix import SparseMatrix
from grfmpi.models.described import model_from
from grfmpi.ordering.hierarchy import deal_rows
from grfmpi.parallel.monitor import Stopwatch, resources_used
from grfmpi.parallel.stack import Comm, communicator
from grfmpi.wavelets.decorrelated import DecorrelatedSplines
from grfmpi.wavelets.family import Wavelets
from grfmpi.wavelets.lifted import LiftedWavelets
from grfmpi.wavelets.spline import SplineWavelets

_WAVELET_FORMS = {form.form: form for form in (WaveletCovariance, RegressedCovariance)}


def load(path: str | os.PathLike[str], *, comm: Comm | None = None) -> Covariance:
    """The covariance that `save` wrote, on any number of ranks. Collective."""
    comm, watch = communicator(comm), Stopwatch()
    with watch.stage("load"):
        domain, record = read_covariance(path, comm)
        covariance = _restore(domain, record, comm)
    covariance.description = record.attributes["model"]
    covariance.report |= {"ranks": comm.size} | resources_used(comm, watch)
    return covariance


def _restore(domain: Domain, record: Record, comm: Comm) -> Covariance:
    form, model = _WAVELET_FORMS.get(record.attributes["form"]), model_from(record.attributes["model"])
    if record.attributes["form"] == SumCovariance.form:
        return SumCovariance([_restore(domain, term, comm) for term in stored_terms(record)], model)
    if form is None:
        from grfmpi.compression.operators.compress import restore_operator

        return restore_operator(domain, record, model, comm)
    wavelets = _restore_wavelets(record, comm)
    matrix = SparseMatrix.from_entries(wavelets.rows, record.entries("R"), mirror=True)
    return form(domain, wavelets, matrix, model, record.attributes["report"])


def _restore_wavelets(record: Record, comm: Comm) -> Wavelets:
    if record.attributes["family"] == DecorrelatedSplines.family:
        return DecorrelatedSplines.restore(record, comm)
    if record.attributes["family"] == SplineWavelets.family:
        return SplineWavelets.restore(record, comm)
    return LiftedWavelets.restore(record, deal_rows(comm, record.whole["places"], record.entries("R")))
