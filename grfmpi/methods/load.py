"""A Covariance from its file."""

import os

from grfmpi.base.record import Record
from grfmpi.covariance.covariance import Covariance
from grfmpi.covariance.sums import SumCovariance, stored_terms
from grfmpi.covariance.transform import Wavelets
from grfmpi.covariance.wavelet import WaveletCovariance
from grfmpi.domains.domain import Domain
from grfmpi.io.archive import read_covariance
from grfmpi.linalg.matrix import SparseMatrix
from grfmpi.methods.lifted.blocks import BlockWavelets
from grfmpi.methods.lifted.pointwise import PointWavelets
from grfmpi.methods.regressed import RegressedCovariance
from grfmpi.methods.splines.decorrelated import DecorrelatedSplines
from grfmpi.methods.splines.wavelets import SplineWavelets
from grfmpi.models.described import model_from
from grfmpi.ordering.hierarchy import deal_rows
from grfmpi.parallel.monitor import Stopwatch, resources_used
from grfmpi.parallel.stack import Comm, communicator

_WAVELET_KINDS = {kind.representation: kind for kind in (WaveletCovariance, RegressedCovariance)}


def load(path: str | os.PathLike[str], *, comm: Comm | None = None) -> Covariance:
    """The covariance that `save` wrote, on any number of ranks. Collective.

    Args:
        path: an HDF5 file from `cov.save`, `grfmpi compress` or `grfmpi estimate`, of this or any earlier release.
        comm: the ranks that share the covariance; by default all.

    Example:
        >>> cov = grfmpi.compress(grfmpi.Matern(), grfmpi.sphere(2))
        >>> cov.save("cov.h5")
        >>> np.allclose(grfmpi.load("cov.h5").sample(seed=1), cov.sample(seed=1))
        True
    """
    comm, watch = communicator(comm), Stopwatch()
    with watch.stage("load"):
        domain, record = read_covariance(path, comm)
        covariance = _restore(domain, record, comm)
    covariance.mean = record.replicated.get("mean")
    covariance.description = record.attributes["model"]
    covariance.figures.note(record.attributes["report"] | dict(covariance.figures))
    covariance.figures.note({"ranks": comm.size} | resources_used(comm, watch))
    return covariance


def _restore(domain: Domain, record: Record, comm: Comm) -> Covariance:
    kind, model = _WAVELET_KINDS.get(record.attributes["form"]), model_from(record.attributes["model"])
    if record.attributes["form"] == SumCovariance.representation:
        return SumCovariance([_restore(domain, term, comm) for term in stored_terms(record)], model)
    if kind is None:
        from grfmpi.methods.operators import restore_operator

        return restore_operator(domain, record, model, comm)
    wavelets = _restore_wavelets(record, comm)
    matrix = SparseMatrix.from_entries(wavelets.rows, record.entries("R"), mirror=True)
    return kind(domain, wavelets, matrix, model, record.attributes["report"])


def _restore_wavelets(record: Record, comm: Comm) -> Wavelets:
    if record.attributes["family"] == DecorrelatedSplines.family:
        return DecorrelatedSplines.restore(record, comm)
    if record.attributes["family"] == SplineWavelets.family:
        return SplineWavelets.restore(record, comm)
    if record.attributes["family"] == BlockWavelets.family:
        return BlockWavelets.restore(record, comm)
    return PointWavelets.restore(record, deal_rows(comm, record.replicated["places"], record.entries("R")))
