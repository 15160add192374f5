"""A Covariance from its file."""

import os

import numpy as np

from grfmpi.compression.covariance import Covariance
from grfmpi.compression.wavelet_form import WaveletCovariance
from grfmpi.domains.domain import Domain
from grfmpi.files.archive import read_covariance
from grfmpi.models.described import model_from
from grfmpi.parallel.exchange import sum_over_ranks
from grfmpi.parallel.matrix import SparseMatrix
from grfmpi.parallel.monitor import Stopwatch, resources_used
from grfmpi.parallel.record import Record
from grfmpi.parallel.stack import Comm, communicator
from grfmpi.wavelets.family import Wavelets
from grfmpi.wavelets.hierarchy import deal_rows
from grfmpi.wavelets.lifted import LiftedWavelets


def load(path: str | os.PathLike[str], *, comm: Comm | None = None) -> Covariance:
    """The covariance that `save` wrote, on any number of ranks. Collective."""
    comm, watch = communicator(comm), Stopwatch()
    with watch.stage("load"):
        domain, record = read_covariance(path, comm)
        covariance = restore(domain, record, comm)
    covariance.description = record.attributes["model"]
    covariance.report |= {"ranks": comm.size} | resources_used(comm, watch)
    return covariance


def restore(domain: Domain, record: Record, comm: Comm) -> Covariance:
    """The covariance that `store` put into `record`. Collective."""
    if record.attributes["form"] != WaveletCovariance.form:
        from grfmpi.compression.operators import restore_operator

        return restore_operator(domain, record, comm)
    wavelets = _restore_wavelets(record, comm)
    matrix = SparseMatrix.from_entries(wavelets.rows, record.entries("R"), mirror=True)
    model = model_from(record.attributes["model"]) if record.attributes["model"] else None
    return WaveletCovariance(domain, wavelets, matrix, model, record.attributes["report"])


def _restore_wavelets(record: Record, comm: Comm) -> Wavelets:
    if record.attributes["family"] != LiftedWavelets.family:
        from grfmpi.wavelets.spline import SplineWavelets

        return SplineWavelets.restore(record, comm)
    places = record.whole["places"]
    counts = sum(np.bincount(part, minlength=len(places)) for part in record.entries("R")[:2])
    return LiftedWavelets.restore(record, deal_rows(comm, places, sum_over_ranks(comm, counts) - 1))
