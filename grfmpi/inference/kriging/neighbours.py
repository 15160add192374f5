"""Kriging variances from neighbours at all scales, with no global solve."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from grfmpi.base.arrays import Floats, Indices
from grfmpi.inference.kriging.system import KrigingSystem
from grfmpi.methods.lifted.stencils import JITTER, not_a_covariance
from grfmpi.models.model import PointKernel
from grfmpi.ordering.hierarchy import Hierarchy
from grfmpi.ordering.tree import build_tree
from grfmpi.parallel.errors import together
from grfmpi.parallel.exchange import send_to, send_to_shares, share_of
from grfmpi.parallel.monitor import progress
from grfmpi.parallel.replicated import replicate

_NEAREST, _NEAREST_PER_SCALE = 80, 32
_GROUP, _MOST_SHARED = 128, 640  # targets that share a factorisation, and the observations in it
_STRIDE = 4  # every so many targets name the coarser neighbours for all


def explained_variance(factor: Floats, cross: Floats) -> Floats:
    """What observations explain of each target's variance, from their Cholesky factor and the cross-covariances."""
    whitened = linalg.blas.dtrsm(1.0, factor, cross.T, side=1, lower=1, trans_a=1, overwrite_b=1)
    return np.asarray(np.einsum("ij,ij->i", whitened, whitened))


class _Neighbourhood(NamedTuple):
    """The rows that a run of targets shares: the nearest, and those of coarser scales."""

    targets: slice
    rows: Indices
    noise: Floats


def neighbour_variances(system: KrigingSystem, kernel: PointKernel, widening: float) -> Floats:
    """The variance at this rank's targets, given `widening` times the usual number of neighbours. Collective."""
    hierarchy, layout = system.arrangement.hierarchy, system.prior.targets
    tree, scales = build_tree(kernel.positions[hierarchy.size :], layout.comm), _pooled_noise(hierarchy, system.noise)
    # Groups are nodes of the tree, dealt out in turn: near gaps in the data they cost far less than elsewhere.
    first = min(len(tree.spans) // 2, 1 << max(0, (layout.size - 1) // _GROUP).bit_length())
    spans = tree.spans[first : 2 * first][layout.comm.rank :: layout.comm.size]
    done, results = [np.empty(0, np.int64)], [np.empty(0)]
    with together(layout.comm), progress("sd", len(spans)) as advance:
        for start, stop in spans:
            for near in _neighbourhoods(hierarchy, scales, tree.points[start:stop], widening):
                done.append(tree.given[start:stop][near.targets])
                results.append(_variances_given(near, kernel, hierarchy, hierarchy.size + done[-1]))
            advance(1)
    targets = np.concatenate(done)
    targets, variances = send_to(layout.comm, layout.owner_of(targets), targets, np.concatenate(results))
    return variances[np.argsort(targets)]


def _pooled_noise(hierarchy: Hierarchy, noise: Floats) -> list[Floats]:
    """The noise of all rows, of the first quarter, of the first sixteenth, and so on. Collective.

    Far from a target, a coarse observation stands for the finer ones around it, and so has their joint precision.
    """
    scales, comm = [noise], hierarchy.comm
    while (count := len(scales[-1]) // 4) >= _NEAREST_PER_SCALE // 2:
        share = share_of(comm, len(scales[-1]))
        parents = hierarchy.nearest(hierarchy.points[share], count, 1)[:, 0]
        places, precisions = send_to_shares(comm, count, parents, 1 / np.maximum(scales[-1][share], 1e-150))
        scales.append(replicate(comm, 1 / np.bincount(places, precisions)))
    return scales


def _neighbourhoods(
    hierarchy: Hierarchy, scales: list[Floats], points: Floats, widening: float
) -> Iterator[_Neighbourhood]:
    """Split `points` into runs whose neighbours are few enough to share one factorisation."""
    nearest = hierarchy.nearest(points, hierarchy.size, round(_NEAREST * widening))
    coarser = [
        hierarchy.nearest(points[::_STRIDE], len(noise), round(_NEAREST_PER_SCALE * widening)) for noise in scales[1:]
    ]
    waiting = [slice(0, len(points))]
    while waiting:
        part = waiting.pop()
        spaced = slice(part.start // _STRIDE, -(-part.stop // _STRIDE))
        by_scale = [np.unique(rows) for rows in (nearest[part], *(rows[spaced] for rows in coarser))]
        # A row counts at the finest scale that names it.
        listed = np.concatenate(by_scale)
        kept = np.sort(np.unique(listed, return_index=True)[1])
        if len(kept) <= _MOST_SHARED * widening or spaced.stop - spaced.start == 1:
            noise = np.concatenate([noise[rows] for noise, rows in zip(scales, by_scale, strict=True)])
            yield _Neighbourhood(part, listed[kept], noise[kept])
        else:
            middle = (spaced.start + spaced.stop) // 2 * _STRIDE
            waiting += [slice(part.start, middle), slice(middle, part.stop)]


def _variances_given(near: _Neighbourhood, kernel: PointKernel, hierarchy: Hierarchy, targets: Indices) -> Floats:
    matrix = kernel.block(near.rows, near.rows)
    matrix.flat[:: len(matrix) + 1] += near.noise + 1e-2 * JITTER * matrix.diagonal().max()
    factor, failed = linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
    if failed:
        raise not_a_covariance(hierarchy.order[near.rows[failed - 1]])
    return kernel.variances(targets) - explained_variance(factor, kernel.block(near.rows, targets))
