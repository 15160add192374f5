"""The wavelets of a raw estimate: each point minus its kriging prediction from coarser points, with unit variance.

Unlike block wavelets they rest on coarser levels alone, so R keeps entries that the samples can inform.
"""

import math

import numpy as np
from scipy import linalg, sparse

from grfmpi.base.arrays import Floats, Indices, lazy_zeros, offsets
from grfmpi.base.compiled import compiled
from grfmpi.covariance.measure import spread_picks
from grfmpi.methods.lifted.row_kernel import RowKernel, not_a_covariance
from grfmpi.ordering.hierarchy import Hierarchy
from grfmpi.ordering.numbering import renumber
from grfmpi.parallel.errors import together
from grfmpi.parallel.monitor import progress
from grfmpi.parallel.stack import PETSc

_MOST_VARIANCE_GAIN = 2.0  # a moment that costs more asks the stencil to extrapolate
_SMALL_PROBLEM = 80_000  # points; below this, a wide pattern is cheap


def stencil_and_reach(hierarchy: Hierarchy, smoothness: float) -> tuple[int, float]:
    """The size of the stencils, and the width of the a-priori pattern in points of the finest level."""
    stencil = round(min(8 + 16 * max(smoothness, 0.5), 64) * (1.7 if intrinsic_dimension(hierarchy) > 2.55 else 1))
    reach = 1.0 if smoothness <= 0.5 else 3.0
    if hierarchy.size < _SMALL_PROBLEM:
        return max(stencil, 30), max(reach, 1.5 * _SMALL_PROBLEM / hierarchy.size)
    return stencil, reach


def intrinsic_dimension(hierarchy: Hierarchy) -> float:
    """The dimension of the point set at its finer scales, from how the neighbours' number grows with distance."""
    if hierarchy.size < 200:
        return 2.0
    probes = hierarchy.points[spread_picks(hierarchy.size, 128)]
    inner, outer = (
        np.linalg.norm(hierarchy.points[hierarchy.nearest(probes, hierarchy.size, count)[:, 0]] - probes, axis=1)
        for count in (12, 96)
    )
    return math.log(8) / max(float(np.median(np.log(outer / inner))), 1e-3)


def stencil_rows(kernel: RowKernel, blocks: Indices, size: int, moments: int = 2) -> sparse.csr_matrix:
    """The rows of T in `blocks`, each with its diagonal entry last. Collective.

    Args:
        kernel: the covariance to whiten.
        blocks: this rank's blocks, in rising order.
        size: how many coarser points predict each point.
        moments: polynomials of lower degree than this (0 to 3) are predicted exactly, where that helps.
    """
    hierarchy = kernel.hierarchy
    level_starts, _ = hierarchy.level_bounds(blocks[:, 0])
    lengths = np.repeat(np.minimum(level_starts, size) + 1, np.diff(blocks)[:, 0])
    if len(blocks) and blocks[0, 0] == 0:
        lengths[: blocks[0, 1]] = 1 + np.arange(blocks[0, 1])
    pointers = offsets(lengths)
    columns, weights = np.empty(pointers[-1], PETSc.IntType), np.empty(pointers[-1])
    slots, done = lazy_zeros(hierarchy.size), 0
    with together(hierarchy.comm), progress("wavelets", len(lengths)) as advance:
        for (first, end), coarser in zip(blocks.tolist(), level_starts.tolist(), strict=True):
            part = slice(pointers[done], pointers[done + end - first])
            if first == 0:
                columns[part], weights[part] = _root_rows(kernel, end)
            else:
                columns[part], weights[part] = _block_rows(kernel, first, end, coarser, size, moments, slots)
            done += end - first
            advance(end - first)
    return sparse.csr_matrix((weights, columns, pointers), (len(lengths), hierarchy.size))


def _root_rows(kernel: RowKernel, count: int) -> tuple[Indices, Floats]:
    """Level 0 is whitened by a dense Cholesky factor."""
    rows = np.arange(count)
    factor, failed = linalg.lapack.dpotrf(kernel.block(rows, rows) + np.diag(kernel.diagonal[:count]), lower=True)
    if failed:
        raise not_a_covariance(kernel.hierarchy.order[failed - 1])
    lower = np.tril_indices(count)
    return lower[1], linalg.solve_triangular(factor, np.eye(count), lower=True)[lower]


def _block_rows(
    kernel: RowKernel, first: int, end: int, coarser: int, size: int, moments: int, slots: Indices
) -> tuple[Indices, Floats]:
    hierarchy = kernel.hierarchy
    stencils = np.column_stack([hierarchy.nearest(hierarchy.points[first:end], coarser, size), np.arange(first, end)])
    union, local = renumber(stencils.ravel(), slots)
    weights, monomials = np.empty(stencils.shape), (0, 1, 4, 10)[moments]
    arguments = kernel.block(union, union), kernel.diagonal[union], hierarchy.points[union]
    failed = _solve_stencils(*arguments, local.reshape(stencils.shape), monomials, weights)
    if failed >= 0:
        raise not_a_covariance(hierarchy.order[first + failed])
    return stencils.ravel(), weights.ravel()


@compiled
def _solve_stencils(
    covariances: Floats, diagonal: Floats, points: Floats, stencils: Indices, monomials: int, weights: Floats
) -> int:
    """Fill `weights`; return -1, or the first stencil that is not positive definite.

    The stencils are the last axis of every array, so that each step runs on all of them in vector
    registers. Below the matrix stand the monomials' values; the factorisation whitens them too.
    """
    count, own = stencils.shape[0], stencils.shape[1] - 1
    factor = np.empty((own + 1 + monomials, own + 1, count))
    for s in range(count):
        for i in range(own + 1):
            line = covariances[np.uint64(stencils[s, i])]
            for j in range(i + 1):
                factor[i, j, s] = line[np.uint64(stencils[s, j])]
            factor[i, i, s] += diagonal[stencils[s, i]]
    _fill_monomials(points, stencils, factor[own + 1 :])
    _factorise(factor, own)
    for s in range(count):
        if not factor[own, own, s] > 0:
            return s
        farthest, point = stencils[s, 0], stencils[s, own]
        # On stencils wider than the correlation length, moments do harm.
        if (
            covariances[point, farthest]
            > math.sqrt(covariances[point, point] * covariances[farthest, farthest]) / math.e
        ):
            _lift(factor, s, own)
    _back_substitute(factor, own)
    for s in range(count):
        scale = 1 / math.sqrt(factor[own, own, s])
        for j in range(own):
            weights[s, j] = -scale * factor[own, j, s]
        weights[s, own] = scale
    return -1


@compiled
def _fill_monomials(points: Floats, stencils: Indices, values: Floats) -> None:
    """1, x, y, z, x², xy, ... of each neighbour's offset from the point, as far as `values` has room."""
    own = stencils.shape[1] - 1
    for s in range(len(stencils) if len(values) else 0):
        for j in range(own):
            values[0, j, s], term = 1.0, 4
            for a in range(3 if len(values) > 1 else 0):
                values[1 + a, j, s] = points[stencils[s, j], a] - points[stencils[s, own], a]
                for b in range(a + 1 if len(values) > 4 else 0):
                    values[term, j, s], term = values[1 + a, j, s] * values[1 + b, j, s], term + 1


@compiled
def _factorise(factor: Floats, own: int) -> None:
    """Cholesky's steps on the first `own` columns. The diagonal keeps reciprocals, and [own, own] the variance left."""
    count = factor.shape[2]
    total = np.empty(count)
    for i in range(len(factor)):
        for j in range(i + 1 if i <= own else own):
            for s in range(count):
                total[s] = factor[i, j, s]
            for k in range(0, j - 1, 2):
                for s in range(count):
                    total[s] -= factor[i, k, s] * factor[j, k, s] + factor[i, k + 1, s] * factor[j, k + 1, s]
            if j % 2:
                for s in range(count):
                    total[s] -= factor[i, j - 1, s] * factor[j, j - 1, s]
            if j < i:
                for s in range(count):
                    total[s] *= factor[j, j, s]
            elif i < own:
                for s in range(count):
                    total[s] = 1 / np.sqrt(total[s])
            for s in range(count):
                factor[i, j, s] = total[s]


@compiled
def _lift(factor: Floats, s: int, own: int) -> None:
    """Move the whitened weights of stencil s the shortest way that reproduces each monomial in turn."""
    allowed = _MOST_VARIANCE_GAIN * factor[own, own, s]
    for row in range(own + 1, len(factor)):
        # Column `own` holds the value to reproduce, and follows the same Gram–Schmidt steps.
        factor[row, own, s] = 1.0 if row == own + 1 else 0.0
        before = _dot(factor, row, row, s, own)
        for earlier in range(own + 1, row):
            overlap = _dot(factor, row, earlier, s, own)
            for j in range(own + 1):
                factor[row, j, s] -= overlap * factor[earlier, j, s]
        square, miss = _dot(factor, row, row, s, own), factor[row, own, s] - _dot(factor, row, own, s, own)
        # A flat or collinear stencil lacks some directions.
        useful = square > 1e-12 * before and factor[own, own, s] + miss**2 / square < allowed
        scale = 1 / math.sqrt(square) if useful else 0.0
        for j in range(own + 1):
            factor[row, j, s] *= scale
        for j in range(own):
            factor[own, j, s] += miss * scale * factor[row, j, s]
        factor[own, own, s] += (miss * scale) ** 2


@compiled
def _dot(factor: Floats, row: int, other: int, s: int, length: int) -> float:
    total = 0.0
    for j in range(length):
        total += factor[row, j, s] * factor[other, j, s]
    return total


@compiled
def _back_substitute(factor: Floats, own: int) -> None:
    """Turn the whitened weights in row `own` into the weights of the neighbours."""
    solved = np.empty(factor.shape[2])
    for j in range(own - 1, -1, -1):
        for s in range(len(solved)):
            solved[s] = factor[own, j, s] * factor[j, j, s]
        for s in range(len(solved)):
            factor[own, j, s] = solved[s]
        for k in range(j):
            for s in range(len(solved)):
                factor[own, k, s] -= factor[j, k, s] * solved[s]
