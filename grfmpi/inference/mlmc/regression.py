"""The repair: each coordinate is regressed on its nearest earlier ones, over all samples that reach it.

The residuals, scaled to unit variance, are the rows of a triangular L, and inv(L) inv(L)' is positive
definite whatever the samples were. Coarse rows do not see the few fine samples' noise at all.

A row's sums of products G are joined by κ pseudo-samples of the model, a conjugate prior that shrinks its weights.
Each block of rows takes the κ with the highest marginal likelihood, so a model that does not fit fades out.
That likelihood hardly sees the large scales, which carry most of K, so κ is also bounded in proportion
to the number of rows so far: coarse rows follow the samples, and fine ones may lean on the model.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError
from grfmpi.base.compiled import compiled
from grfmpi.inference.mlmc.bases import DENSE_ROWS, Basis
from grfmpi.inference.mlmc.sums import Sums
from grfmpi.ordering.numbering import renumber
from grfmpi.parallel.errors import together
from grfmpi.parallel.monitor import progress
from grfmpi.parallel.streams import Stream, white_noise

_JITTER = 1e-12  # of a variance, against rounding
_SCORED_ROWS = 16  # rows of a block that choose its κ
_STEP = 2.5
_RELEASED = 0.999
_ROWS_PER_PSEUDO_SAMPLE = 8


class Regression(NamedTuple):
    """This rank's rows of L, and for each entry one draw of its statistical error."""

    factor: sparse.csr_matrix
    errors: Floats


def regress(basis: Basis, sums: Sums, centred: bool, least_variance: float, ridge: float) -> Regression:
    """A row that never varies gets `least_variance`, and predicts no other. Collective.

    A positive `ridge` damps the weights, as if that share of each neighbour's variance were noise.
    """
    mean_terms, freedom = sums.mean_terms(centred), sums.freedom(centred)
    weights, errors = np.empty((2, sums.pattern.nnz))
    scratch, row = np.zeros(len(sums.needed), np.int32), 0
    with together(sums.layout.comm), progress("regression", sums.layout.local_size) as advance:
        for first, end in basis.blocks.tolist():
            rows, resolution = slice(row, row + end - first + 1), sums.resolution_of[row]
            part = slice(sums.pointers[row], sums.pointers[rows.stop - 1])
            union, local = renumber(sums.slots[part], scratch)
            pointers, products = sums.pointers[rows] - part.start, sums.products[sums.starts[row] :]
            grams, priors, scales = _gathered(
                pointers, local, products, mean_terms[union, resolution], basis.prior(sums.needed[union])
            )
            scales /= freedom[resolution]
            if ridge:
                _add_ridge(pointers, grams, ridge)
            stride = 1 if end <= DENSE_ROWS else math.ceil((end - first) / _SCORED_ROWS)
            most = min(max(end, DENSE_ROWS) / _ROWS_PER_PSEUDO_SAMPLE, 10 * freedom[resolution])
            strength = _likeliest_strength(pointers, grams, priors, scales, freedom[resolution], stride, most)
            errors[part] = white_noise(first, np.arange(len(local)), stream=Stream.PROBE)[:, 0]
            figures = strength * scales, freedom[resolution], least_variance
            _solve_rows(pointers, grams, priors, *figures, weights[part], errors[part])
            row += end - first
            advance(end - first)
        if not np.isfinite(weights).all():
            raise InputError("The regression broke down, so the model is not a covariance. Leave `model` out.")
    return Regression(
        sparse.csr_matrix((weights, sums.pattern.indices, sums.pattern.indptr), sums.pattern.shape), errors
    )


@compiled
def _gathered(
    pointers: Indices, local: Indices, products: Floats, mean_terms: Floats, model: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each row's G about the mean; the model's matrix less its own residual; and what scales that to G."""
    count, widest = len(pointers) - 1, np.diff(pointers).max()
    grams, priors, scales = np.empty((count, widest, widest)), np.empty((count, widest, widest)), np.zeros(count)
    work, wavelet, place = np.empty((widest, widest)), np.empty(widest), 0
    for row in range(count):
        columns, gram, prior = local[pointers[row] : pointers[row + 1]], grams[row], priors[row]
        own = len(columns) - 1
        for i in range(own + 1):
            for j in range(i + 1):
                gram[i, j] = products[place + j] - mean_terms[columns[i]] * mean_terms[columns[j]]
            gram[i, i], place = max(gram[i, i], 0.0) * (1 + _JITTER), place + i + 1
            for j in range(i):
                varies = len(model) > 0 and gram[i, i] > 0 and gram[j, j] > 0
                prior[i, j] = model[columns[i], columns[j]] if varies else 0.0
            prior[i, i] = model[columns[i], columns[i]] if len(model) else gram[i, i] if gram[i, i] > 0 else 1.0
        residual = _factorise(prior, prior, 0.0, own, work)
        prior[own, own] -= residual
        if len(model):
            _release_local_mean(prior, gram, own)
        wavelet[:own], wavelet[own] = -work[own, :own], 1.0
        _back_substitute(work, own, wavelet)
        for i in range(own + 1):
            total = 0.5 * gram[i, i] * wavelet[i]
            for j in range(i):
                total += gram[i, j] * wavelet[j]
            scales[row] += 2 * total * wavelet[i] / residual
        # A model that is far too smooth would match the residual only with a huge variance, and then outweigh G.
        most = np.diag(gram[: own + 1, : own + 1]).max() / (prior[own, own] + residual)
        scales[row] = min(max(scales[row], _JITTER * gram[own, own] / residual), most) * (gram[own, own] > 0)
    return grams, priors, scales


@compiled
def _release_local_mean(prior: Floats, gram: Floats, own: int) -> None:
    """Let the samples alone say how the row follows its neighbours' mean. A bias there would add up over all rows."""
    with_mean, variance = np.zeros(own + 1), 0.0
    for i in range(own + 1):
        for j in range(own):
            with_mean[i] += prior[max(i, j), min(i, j)] * (gram[j, j] > 0)
        variance += with_mean[i] * (i < own and gram[i, i] > 0)
    for i in range(own + 1 if variance > 0 else 0):
        for j in range(i + 1):
            prior[i, j] -= _RELEASED * with_mean[i] * with_mean[j] / variance


@compiled
def _add_ridge(pointers: Indices, grams: Floats, ridge: float) -> None:
    for row in range(len(grams)):
        gram, own = grams[row], pointers[row + 1] - pointers[row] - 1
        for i in range(own):
            gram[i, i] += ridge * max(gram[i, i], gram[own, own])


@compiled
def _likeliest_strength(
    pointers: Indices, grams: Floats, priors: Floats, scales: Floats, freedom: float, stride: int, most: float
) -> float:
    """κ, by a line search. Where the samples are hardly more than the weights, a small κ would only fit noise."""
    least = 1e-4 if freedom >= 1.4 * grams.shape[1] else 2.0
    strength = min(most, 250.0)
    best = _evidence(pointers, grams, priors, strength * scales, freedom, stride)
    for step in (_STEP, 1 / _STEP):
        start = strength
        while least <= strength * step <= most:
            evidence = _evidence(pointers, grams, priors, strength * step * scales, freedom, stride)
            if not evidence > best + 1e-3:
                break
            strength, best = strength * step, evidence
        if strength != start:
            break
    return strength


@compiled
def _evidence(pointers: Indices, grams: Floats, priors: Floats, shares: Floats, freedom: float, stride: int) -> float:
    """Twice the log marginal likelihood of every `stride`-th row, but for a constant."""
    work, total = np.empty(grams.shape[1:]), 0.0
    for row in range(0, len(shares), stride):
        if shares[row] > 0:
            own = pointers[row + 1] - pointers[row] - 1
            total -= freedom * math.log(_factorise(grams[row], priors[row], shares[row], own, work))
            for i in range(own):
                total += math.log(shares[row] * work[i, i] ** 2)
    return total


@compiled
def _solve_rows(
    pointers: Indices,
    grams: Floats,
    priors: Floats,
    shares: Floats,
    freedom: float,
    least_variance: float,
    weights: Floats,
    errors: Floats,
) -> None:
    """Fill `weights`, and turn the white noise in `errors` into a draw of the weights' posterior error."""
    work = np.empty(grams.shape[1:])
    for row in range(len(shares)):
        line, error = weights[pointers[row] : pointers[row + 1]], errors[pointers[row] : pointers[row + 1]]
        own = len(line) - 1
        if shares[row] > 0:
            scale = math.sqrt(freedom / _factorise(grams[row], priors[row], shares[row], own, work))
            line[:own], line[own], error[own] = -scale * work[own, :own], scale, 0.0
            _back_substitute(work, own, line)
            _back_substitute(work, own, error)
        else:
            line[:own], line[own], error[:] = 0.0, 1 / math.sqrt(least_variance), 0.0


@compiled
def _factorise(gram: Floats, prior: Floats, share: float, own: int, work: Floats) -> float:
    """Put the Cholesky factor of gram + share * prior in `work`, with reciprocal diagonal; return the last pivot."""
    pivot = 0.0
    for j in range(own + 1):
        for i in range(j, own + 1):
            total = 0.0
            for k in range(j):
                total += work[i, k] * work[j, k]
            work[i, j] = gram[i, j] + share * prior[i, j] - total
        pivot = max(work[j, j], 1e-3 * _JITTER * (gram[j, j] + share * prior[j, j]))
        work[j, j] = 1 / math.sqrt(pivot)
        for i in range(j + 1, own + 1):
            work[i, j] *= work[j, j]
    return pivot


@compiled
def _back_substitute(work: Floats, own: int, vector: Floats) -> None:
    """Solve with the transpose of the factor's first `own` rows, in place."""
    for i in range(own - 1, -1, -1):
        vector[i] *= work[i, i]
        for j in range(i):
            vector[j] -= work[i, j] * vector[i]
