"""From the running sums to a covariance, with its statistical error by level.

With u_i the field of coefficient i, an error δ in the entry (i, j) of R moves K by δ u_i u_j'. The
entries' errors are nearly uncorrelated, so their squares add up, row by row. Random probes give the norms.
"""

import math
from typing import NamedTuple

import numpy as np

from grfmpi.base.arrays import Entries, Floats
from grfmpi.base.checks import InputError
from grfmpi.covariance.transform import Wavelets
from grfmpi.inference.mlmc.bases import Basis
from grfmpi.inference.mlmc.counts import reaching
from grfmpi.inference.mlmc.regression import regress
from grfmpi.inference.mlmc.sums import Sums
from grfmpi.linalg.matrix import SparseMatrix
from grfmpi.linalg.triangular import Triangular
from grfmpi.parallel.exchange import sum_over_ranks
from grfmpi.parallel.streams import Stream, white_noise

_PROBES = 32
_RIDGES = (0.0, 1e-6, 1e-4, 1e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0)
_MOST_INFLATION = 1.5
_LEAST_SHARE = 1e-14  # of the mean variance, for what never varies


class Estimate(NamedTuple):
    """T, R, and each level's part of the expected ‖K̂ - K‖ / ‖K‖ in the Frobenius norm; a repair's ridge.

    `mean` has this rank's wavelet coefficients of the mean of the samples, less their origin.
    """

    wavelets: Wavelets
    whitened: SparseMatrix
    error_by_level: list[float]
    mean: Floats
    ridge: float | None = None

    @property
    def error(self) -> float:
        return math.hypot(*self.error_by_level)


def raw_estimate(basis: Basis, sums: Sums, centred: bool) -> Estimate:
    """The paper's estimator: each entry of the pattern is its mean over all samples that reach its row. Collective."""
    layout, variances, freedom = sums.layout, sums.variances(centred), sums.freedom(centred)[sums.resolution_of]
    scales = 1 / np.sqrt(np.where(variances > 0, variances, _least_variance(sums, variances)))
    wavelets = basis.scaled(scales)
    whitened = SparseMatrix.from_entries(wavelets.rows, _correlations(sums, centred, scales), mirror=True)

    _, norms, total = _probed(wavelets, whitened, sums)
    squares = 2 * norms[sums.own_slots] * (sums.local_matrix(np.ones(sums.pattern.nnz)) @ norms) / freedom
    # The errors have added their squares to ‖K‖² too.
    total = max(total - layout.comm.allreduce(squares.sum()), total / 10)
    means = scales * sums.totals.sum(axis=1) / reaching(sums.done)[sums.resolution_of]
    return Estimate(wavelets, whitened, _by_level(basis, squares / total), means)


def _correlations(sums: Sums, centred: bool, scales: Floats) -> Entries:
    """This rank's part of the lower triangle of R."""
    layout, lengths, terms = sums.layout, np.diff(sums.pointers), sums.mean_terms(centred)
    values = terms[sums.slots, np.repeat(sums.resolution_of, lengths)]
    values *= np.repeat(-terms[sums.own_slots, sums.resolution_of], lengths)
    values += sums.products
    values *= np.repeat(scales / sums.freedom(centred)[sums.resolution_of], lengths)
    values *= layout.halo(sums.needed).fetch(scales[:, None])[sums.slots, 0]
    values[sums.pointers[1:] - 1] = 1.0
    return np.repeat(layout.owned.astype(np.int32), lengths), sums.pattern.indices, values


def repaired_estimate(basis: Basis, sums: Sums, centred: bool) -> Estimate:
    """The estimate by regression, which takes all correlation into T and leaves R = I. Collective."""
    variances = sums.variances(centred)
    least_variance = _least_variance(sums, variances)
    for ridge in _RIDGES:
        factor, errors = regress(basis, sums, centred, least_variance, ridge)
        wavelets, triangular = basis.regressed(factor)
        if _keeps_variances(triangular, sums, variances):
            break
    rows = wavelets.rows
    identity = SparseMatrix.from_entries(rows, (rows.owned, rows.owned, np.ones(rows.local_size)))

    coefficients, norms, total = _probed(wavelets, identity, sums)
    moved = sums.local_matrix(errors) @ rows.halo(sums.needed).fetch(triangular.solve(coefficients))
    norms, freedom = norms[sums.own_slots], sums.freedom(centred)[sums.resolution_of]
    squares = 2 * norms * (np.square(moved).mean(axis=1) + norms / freedom)
    # Each coefficient is averaged over all samples that reach it, as its variance is.
    means = sums.local_matrix(factor.data) @ (sums.mean_terms(False) / np.sqrt(reaching(sums.done)))
    means = means[np.arange(len(means)), sums.resolution_of]
    return Estimate(wavelets, identity, _by_level(basis, squares / total), means, ridge)


def _keeps_variances(triangular: Triangular, sums: Sums, variances: Floats) -> bool:
    """Whether draws vary about as the samples do. On far from Gaussian samples, large weights can blow them up."""
    layout, varying = sums.layout, variances > 0
    draws = triangular.solve(white_noise(1, triangular.layout.owned, 0, 2 * _PROBES, Stream.PROBE))
    implied = triangular.layout.halo(layout.owned).fetch(np.square(draws).mean(axis=1, keepdims=True))[:, 0]
    own = [implied.sum(), variances.sum(), (implied[varying] / variances[varying]).sum(), varying.sum()]
    total, expected, ratios, count = sum_over_ranks(layout.comm, own)
    allowed = _MOST_INFLATION + 8 / sums.done[-1]
    return bool(total <= allowed * expected and ratios <= 2 * allowed * count)


def _least_variance(sums: Sums, variances: Floats) -> float:
    mean = sums.layout.comm.allreduce(variances.sum()) / sums.layout.size
    if not mean > 1e-280:
        raise InputError("The samples vary so little that their squares underflow. Change their unit.")
    return _LEAST_SHARE * 2.0 ** round(math.log2(mean))


def _probed(wavelets: Wavelets, whitened: SparseMatrix, sums: Sums) -> tuple[Floats, Floats, float]:
    """inv(T)' z for white probes z, ‖u_i‖² for the rows `needed`, and ‖K‖²; all in a unit that cannot overflow."""
    comm = sums.layout.comm
    coefficients = wavelets.inverse_transpose(white_noise(0, wavelets.points.owned, 0, _PROBES, Stream.PROBE))
    norms = np.square(coefficients).mean(axis=1, keepdims=True)
    unit = comm.allreduce(norms.sum())
    coefficients /= unit
    total = comm.allreduce(np.square(wavelets.inverse(whitened.times(coefficients))).sum()) / _PROBES
    return coefficients * math.sqrt(unit), wavelets.rows.halo(sums.needed).fetch(norms / unit)[:, 0], total


def _by_level(basis: Basis, squares: Floats) -> list[float]:
    levels = np.searchsorted(basis.ends, basis.layout.owned, side="right")
    own = np.bincount(levels, squares, len(basis.ends)).astype(float)
    return list(np.sqrt(sum_over_ranks(basis.layout.comm, own)).tolist())
