"""Kriging variances from neighbours at all scales, with no global solve."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from grfmpi.inference.system import KrigingSystem
from grfmpi.models.model import PointKernel
from grfmpi.parallel.arrays import Floats, Indices
from grfmpi.parallel.errors import together
from grfmpi.parallel.exchange import send_to
from grfmpi.parallel.monitor import progress
from grfmpi.wavelets.hierarchy import Hierarchy
from grfmpi.wavelets.stencils import FLOOR, not_a_covariance
from grfmpi.wavelets.tree import build_tree

SMALL_SD = 0.02
"""Errors in an sd below this share of the prior's are measured against that share."""

_NEAREST, _NEAREST_A_SCALE = 80, 32
_GROUP, _MOST_SHARED = 128, 640  # targets that share a factorisation, and the observations in it


def explained_variance(factor: Floats, cross: Floats) -> Floats:
    """The squares of inv(factor) cross: the variance that each observation explains after the earlier ones."""
    return np.square(linalg.blas.dtrsm(1.0, factor, cross.T, side=1, lower=1, trans_a=1, overwrite_b=1).T)


def neighbour_variances(system: KrigingSystem, kernel: PointKernel, widening: int) -> tuple[Floats, Floats]:
    """Each target's variance given its neighbours at all scales, and the share that the farther ones took off."""
    hierarchy, layout = system.prior.hierarchy, system.prior.targets
    tree = build_tree(kernel.positions[hierarchy.size :], layout.comm)
    # Groups are nodes of the tree, dealt out in turn: near gaps in the data they cost far less than elsewhere.
    first = min(len(tree.spans) // 2, 1 << max(0, (layout.size - 1) // _GROUP).bit_length())
    spans = tree.spans[first : 2 * first][layout.comm.rank :: layout.comm.size]
    done, results = [np.empty(0, np.int64)], [np.empty((0, 2))]
    with together(layout.comm), progress("sd", len(spans)) as advance:
        for start, stop in spans:
            for part, inner, outer in _groups(hierarchy, tree.points[start:stop], widening):
                done.append(tree.given[start:stop][part])
                results.append(_group_variances(system, kernel, hierarchy.size + done[-1], inner, outer))
            advance(1)
    targets = np.concatenate(done)
    targets, arrived = send_to(layout.comm, layout.owner_of[targets], targets, np.vstack(results))
    variances, doubts = arrived[np.argsort(targets)].T
    return variances, doubts


def _groups(hierarchy: Hierarchy, points: Floats, widening: int) -> Iterator[tuple[slice, Indices, Indices]]:
    """Runs of `points` that can share their neighbours: the nearest observations, and those of coarser scales."""
    nearest, stride = hierarchy.nearest(points, hierarchy.size, _NEAREST * widening), 4
    scales = [hierarchy.size >> shift for shift in range(2, 64, 2) if hierarchy.size >> shift >= _NEAREST_A_SCALE // 2]
    coarser = np.hstack([hierarchy.nearest(points[::stride], scale, _NEAREST_A_SCALE * widening) for scale in scales])
    waiting = [slice(0, len(points))]
    while waiting:
        part = waiting.pop()
        inner = np.unique(nearest[part])
        outer = np.setdiff1d(coarser[part.start // stride : -(-part.stop // stride)], inner)
        if len(inner) + len(outer) <= _MOST_SHARED * widening or part.stop - part.start <= stride:
            yield part, inner, outer
        else:
            middle = part.start + -(-(part.stop - part.start) // (2 * stride)) * stride
            waiting += [slice(part.start, middle), slice(middle, part.stop)]


def _group_variances(
    system: KrigingSystem, kernel: PointKernel, targets: Indices, inner: Indices, outer: Indices
) -> Floats:
    rows = np.concatenate([inner, outer])
    matrix = kernel.block(rows, rows)
    matrix.flat[:: len(rows) + 1] += system.noise[rows] + 1e-2 * FLOOR * matrix.diagonal().max()
    factor, failed = linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
    if failed:
        raise not_a_covariance(system.prior.hierarchy.order[rows[failed - 1]])
    explained, before = explained_variance(factor, kernel.block(rows, targets)), kernel.variances(targets)
    variances = before - explained.sum(axis=0)
    doubts = explained[len(inner) :].sum(axis=0) / (np.abs(variances) + SMALL_SD**2 * before + 1e-300)
    return np.column_stack([variances, doubts])
