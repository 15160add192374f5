"""The block Vecchia log-likelihood, a sum over blocks each given its neighbours, with its score and information.

Let L be the Cholesky factor of K on a block's neighbours and own points, and W' the own rows of inv(L). The
whitened data are z = W'y. A parameter with the derivative D of K shifts their mean by a = W' D inv(K_near) y_near,
and stretches them by v = W' D W z. The score is z'a + (z'v - tr(D W W')) / 2, and a'a + v'v / 2 is the average
information, which needs no product of two matrices. All are linear in y, so the trend is solved for afterwards.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.linalg import blas, lapack

from grfmpi.base.arrays import Floats, offsets
from grfmpi.inference.fitting.measurements import AtPlaces, Measurements
from grfmpi.inference.fitting.parameters import Parameters
from grfmpi.inference.fitting.vecchia import Block
from grfmpi.inference.jitter import OBSERVATION_JITTER
from grfmpi.models.derivatives import DifferentiableKernel
from grfmpi.parallel.exchange import sum_over_ranks
from grfmpi.parallel.stack import Comm

Terms = tuple[float, Floats, Floats]  # log det K, each tr(D W W'), and the columns z, all a and all v


@dataclass(frozen=True)
class Evaluation:
    """The log-likelihood at `vector` with the best `weights` of the trend's basis.

    The score and the information are by the logarithms of the free entries, but by the nugget itself and by radians.
    """

    vector: Floats
    loglik: float
    weights: Floats
    score: Floats
    information: Floats


class Likelihood:
    """The likelihood of `data`, of which this rank adds up `blocks`."""

    def __init__(self, data: Measurements, parameters: Parameters, blocks: Sequence[Block], comm: Comm) -> None:
        self.data, self.parameters, self.comm = data, parameters, comm
        # Each step needs only the places of this rank's blocks. Rank 0 also adds up what repeated rows tell.
        repeated = data.repeated_places[: 0 if comm.rank else None]
        places, local = np.unique(np.concatenate([*(block.rows for block in blocks), repeated]), return_inverse=True)
        edges = offsets([len(block.rows) for block in blocks])
        self.blocks = [
            replace(block, rows=local[start:stop]) for block, (start, stop) in zip(blocks, pairwise(edges), strict=True)
        ]
        self._part = data.part(places)
        self._scaled = np.isin(parameters.names, ["variance", "nugget"])
        self._has_free_scale = parameters.free[parameters.names == "variance"].all() and not data.mean_noise

    def __call__(self, vector: Floats, derivatives: bool = True) -> Evaluation:
        """Evaluate at `vector`, or if all variances are free at their best common multiple. Collective."""
        free = self.parameters.free & derivatives
        count, width = int(free.sum()), self.data.columns.shape[1]
        sums, products = np.zeros(1 + count), np.zeros((width * (1 + 2 * count),) * 2)
        for weight, (log_determinant, traces, columns) in self._terms(vector, derivatives):
            sums += weight * np.append(log_determinant, traces)
            products += weight * (columns.T @ columns)
        sums, products = sum_over_ranks(self.comm, sums), sum_over_ranks(self.comm, products)
        # Rounding may differ between machines, and all ranks must take one way.
        found: Evaluation = self.comm.bcast(self._profiled(vector, sums[0], sums[1:], products))
        return found

    def _terms(self, vector: Floats, derivatives: bool) -> Iterator[tuple[float, Terms]]:
        if not len(self._part.places):
            return
        kernels, merged = (
            self.parameters.kernels(vector, self._part.places, derivatives),
            self._part.at_places(vector[-1]),
        )
        free = self.parameters.free & derivatives
        for block in self.blocks:
            yield block.weight, _block_terms(block, kernels, merged, int(free.sum()), bool(free[-1]))
        if self.comm.rank == 0 and len(merged.deviations):
            yield 1.0, _repeat_terms(merged, int(free.sum()), bool(free[-1]))

    def _profiled(self, vector: Floats, log_determinant: float, traces: Floats, products: Floats) -> Evaluation:
        count, width, rows = len(traces), self.data.columns.shape[1], self.data.count
        if not (math.isfinite(log_determinant) and np.isfinite(products).all()):
            return Evaluation(vector, -math.inf, np.zeros(width - 1), np.zeros(count), np.eye(count))
        weights = np.linalg.lstsq(products[1:width, 1:width], products[1:width, 0], rcond=None)[0]
        to_residuals = np.kron(np.eye(1 + 2 * count), np.append(1.0, -weights))
        inner = to_residuals @ products @ to_residuals.T
        scale = max(inner[0, 0] / rows, 1e-30) if self._has_free_scale else 1.0
        inner /= scale
        shifts, stretches = slice(1, 1 + count), slice(1 + count, None)
        score = inner[0, shifts] + (inner[0, stretches] - traces) / 2
        information = inner[shifts, shifts] + inner[stretches, stretches] / 2
        units = np.where(self.parameters.names[self.parameters.free][:count] == "nugget", 1 / scale, 1.0)
        loglik = -(rows * math.log(2 * math.pi * scale) + log_determinant + inner[0, 0]) / 2
        vector = np.where(self._scaled, scale * vector, vector)
        return Evaluation(vector, float(loglik), weights, units * score, np.outer(units, units) * information)


def _block_terms(
    block: Block, kernels: list[DifferentiableKernel], data: AtPlaces, count: int, by_nugget: bool
) -> Terms:
    rows, near, width = block.rows, len(block.rows) - block.own, data.columns.shape[1]
    covariances = [term.kernel.block(rows, rows) for term in kernels]
    for matrix in covariances:
        matrix.flat[:: len(rows) + 1] *= 1 + OBSERVATION_JITTER
    total = sum(covariances[1:], covariances[0].copy() if count and len(kernels) == 1 else covariances[0])
    total.flat[:: len(rows) + 1] += data.noise[rows]
    factor, failed = lapack.dpotrf(total.T, lower=True, overwrite_a=True)
    if failed:
        return math.inf, np.zeros(count), np.zeros((0, width * (1 + 2 * count)))
    log_determinant = 2 * np.log(factor.diagonal()[near:]).sum()
    whitened = blas.dtrsm(1.0, factor, data.columns[rows], lower=True)
    if not count:
        return log_determinant, np.empty(0), whitened[near:]

    halves = np.zeros((len(rows), 2 * width), order="F")
    halves[:near, :width], halves[near:, width:] = whitened[:near], whitened[near:]
    solved = blas.dtrsm(1.0, factor, halves, lower=True, trans_a=True)
    inverse = _own_inverse(factor, near)
    traces, moved = [], []
    for term, matrix in zip(kernels, covariances, strict=True):
        for derivative in term.derivatives(rows, matrix):
            traces.append(2 * np.vdot(derivative, inverse.T) - derivative.diagonal() @ inverse.diagonal())
            moved.append(derivative @ solved)
    if by_nugget:
        traces.append(data.noise_derivatives[rows] @ inverse.diagonal())
        moved.append(data.noise_derivatives[rows, None] * solved)
        moved[-1][:, :width] -= data.column_derivatives[rows]
    ordered = np.hstack([part[:, :width] for part in moved] + [part[:, width:] for part in moved])
    changes = blas.dtrsm(1.0, factor, ordered, lower=True)
    return log_determinant, np.array(traces), np.hstack([whitened[near:], changes[near:]])


def _own_inverse(factor: Floats, near: int) -> Floats:
    """The lower triangle of W W', with zeros above it."""
    if not near:
        return np.asarray(lapack.dpotri(factor, lower=True)[0])
    own_rows = np.eye(len(factor) - near, len(factor), near, order="F")
    own_rows = blas.dtrsm(1.0, factor, own_rows, side=1, lower=True, overwrite_b=True)
    return np.asarray(blas.dsyrk(1.0, own_rows, trans=1, lower=True))


def _repeat_terms(data: AtPlaces, count: int, by_nugget: bool) -> Terms:
    """The differences among the observations of one place depend on the nugget alone."""
    width = data.columns.shape[1]
    traces, columns = np.zeros(count), np.zeros((len(data.deviations), width * (1 + 2 * count)))
    columns[:, :width] = data.deviations
    if by_nugget:
        traces[-1], columns[:, -width:] = data.trace, data.precisions[:, None] * data.deviations
    return data.log_determinant, traces, columns
