"""The measured errors of a covariance in block wavelets. Everything here is collective."""

import itertools

import numpy as np
from scipy import linalg

from grfmpi.base.arrays import Floats, Indices, ranges
from grfmpi.covariance.distortion import probed_distortions
from grfmpi.covariance.measure import Measurement, column_error, spread_picks, unit_columns
from grfmpi.linalg.matrix import SparseMatrix
from grfmpi.linalg.products import LANES
from grfmpi.linalg.staged import BlockTriangular
from grfmpi.methods.lifted.blocks import BlockWavelets
from grfmpi.methods.lifted.row_kernel import RowKernel, not_a_covariance
from grfmpi.ordering.hierarchy import Hierarchy
from grfmpi.parallel.errors import together
from grfmpi.parallel.exchange import concatenate_over_ranks, sum_over_ranks

_SET_SIZES, _WHOLE_SIZE = (384, 768), 2048
_SUSPECTS, _LISTED_SUSPECTS, _AROUND = 6, 100, 24


def _in_space(hierarchy: Hierarchy, count: int) -> Indices:
    """The user's indices of `count` points, spread evenly along the space-filling order."""
    return hierarchy.given_at(spread_picks(len(hierarchy.row_of), count))


def frobenius_error(kernel: RowKernel, wavelets: BlockWavelets, matrix: SparseMatrix, tolerance: float) -> Measurement:
    """The relative error on exact columns. Few settle a clear case; the closer the call, the more decide."""
    size = wavelets.points.size
    for count, clear in ((16, 0.5), (64, 0.8), (256, 1.0)):
        error = column_error(
            lambda block: wavelets.inverse(matrix.times(wavelets.inverse_transpose(block))),
            wavelets.points,
            lambda picks: kernel.kernel.block(wavelets.points.owned, picks),
            _in_space(kernel.hierarchy, max(count, min(256, 2**18 // size))),
        )
        if error.bound <= clear * tolerance or error.error * clear > tolerance or size <= 2**10:
            break
    return error


def error_shares(kernel: RowKernel, transform: BlockTriangular, coarse: int) -> Floats:
    """About how much each level adds to the squared error, up to one factor.

    A wavelet should be uncorrelated with all earlier points. What is left spreads as far as its level's spacing.
    """
    hierarchy, layout = kernel.hierarchy, transform.layout
    typical = hierarchy.points[hierarchy.row_of[_in_space(hierarchy, LANES)]]
    shares, deviations = np.zeros(len(hierarchy.ends)), transform.panels.diagonal()
    for level, (start, end) in enumerate(hierarchy.levels()):
        if end > coarse:
            first, stop = np.searchsorted(layout.owned, [max(start, coarse), end])
            columns = np.zeros((layout.local_size, len(typical)))
            with together(layout.comm):
                columns[:stop] = kernel.block(layout.owned[:stop], hierarchy.nearest(typical, start, 1)[:, 0])
            left = transform.times(columns)[first:stop] * deviations[first:stop, None]
            shares[level] = np.square(left).sum() * hierarchy.size / end
    return np.asarray(layout.comm.bcast(sum_over_ranks(layout.comm, shares)))


def probe_sets(hierarchy: Hierarchy, blocks: Indices, signs: Floats, neighbours: int) -> Indices:
    """Sixteen sets of neighbouring rows, at several scales; or one set of all rows, if they are few.

    `signs` are those of this rank's `blocks`. A set must reach well beyond a point's `neighbours`.
    """
    if hierarchy.size <= _WHOLE_SIZE:
        return np.arange(hierarchy.size)[None]
    size, ends, sets = int(np.clip(14 * neighbours, *_SET_SIZES)), hierarchy.ends, list[Indices]()

    def add(place: Floats, bound: int = hierarchy.size) -> None:
        sets.append(hierarchy.nearest(place[None], min(max(size, bound), hierarchy.size), size)[0])

    suspects = _suspects(hierarchy, blocks, signs)
    for row in suspects.sum(axis=1) // 2:
        if len(sets) < _SUSPECTS and not any(row in rows[size // 2 :] for rows in sets):
            level = np.searchsorted(ends, row, side="right") + len(sets) % 2
            add(hierarchy.points[row], ends[min(level, len(ends) - 1)])
    sets += _along_rims(hierarchy, suspects, size)

    # The coarsest points favour edges and holes; points by the space-filling order favour clusters.
    typical, coarsest = hierarchy.points[hierarchy.row_of[_in_space(hierarchy, 256)]], hierarchy.points[:size]
    spacings, edges = hierarchy.surroundings(typical, _AROUND)[0][:, -1], _most_one_sided(hierarchy, coarsest)
    for place in (*typical[[spacings.argmin(), spacings.argmax()]], *edges[[0, size // 40, size // 16]]):
        add(place)
    anywhere = np.random.default_rng(hierarchy.size).choice(typical, LANES - len(sets))
    for place, share in zip(anywhere, itertools.cycle([1, 4, 20]), strict=False):
        add(place, hierarchy.size // share)
    return np.array(sets)


def _most_one_sided(hierarchy: Hierarchy, places: Floats) -> Floats:
    """The places, with those at edges first."""
    return places[np.argsort(-hierarchy.surroundings(places, _AROUND)[1].round(6), kind="stable")]


def _suspects(hierarchy: Hierarchy, blocks: Indices, signs: Floats) -> Indices:
    """The first and end rows of the blocks with the worst signs, the worst first."""
    rounded = -signs.astype(np.float32)  # lest rounding choose between blocks that mirror each other
    worst = np.lexsort([blocks[:, 0], rounded])[:_LISTED_SUSPECTS]
    listed = concatenate_over_ranks(hierarchy.comm, np.column_stack([rounded[worst], blocks[worst]]))
    return np.asarray(listed[np.lexsort(listed.T[::-1]), 1:].astype(np.int64)[:_LISTED_SUSPECTS])


def _along_rims(hierarchy: Hierarchy, suspects: Indices, size: int) -> list[Indices]:
    """Two sets of small patches at the suspects' most one-sided points. Errors add up all round the rim of a hole."""
    places = hierarchy.points[ranges(suspects[:, 0], suspects[:, 1] - suspects[:, 0])[:3000]]
    places = _most_one_sided(hierarchy, places)[:size]
    sets = []
    for patch in (4, 10):
        rows = np.append(hierarchy.nearest(places, hierarchy.size, patch), np.arange(size))
        sets.append(rows[np.sort(np.unique(rows, return_index=True)[1])[:size]])
    return sets


def distortions(kernel: RowKernel, wavelets: BlockWavelets, matrix: SparseMatrix, sets: Indices) -> Floats:
    """The distortion on each set of rows, against the kernel with its jitter."""
    layout = wavelets.transform.layout
    transform = wavelets.transform.restricted_to(layout.local_of(sets[layout.are_own(sets)]))

    def multiply(block: Floats) -> Floats:
        return transform.solve(
            wavelets.to_blocks(matrix.times(wavelets.from_blocks(transform.solve_transposed(block))))
        )

    def exact_root(rows: Indices) -> Floats:
        root, failed = linalg.lapack.dpotrf(kernel.columns(rows, rows).T, lower=True, overwrite_a=True, clean=False)
        if failed:
            raise not_a_covariance(kernel.hierarchy.order[rows[failed - 1]])
        return np.asarray(root)

    return probed_distortions(multiply, layout, sets, exact_root)


def whitened_error(kernel: RowKernel, wavelets: BlockWavelets, matrix: SparseMatrix) -> float:
    """The relative error of eight rows of R, against exact rows of T K T'. They share a block, and so the work."""
    transform, layout, blocks = wavelets.transform, wavelets.transform.layout, kernel.hierarchy.blocks
    first, end = blocks[np.searchsorted(blocks[:, 1], 2 * layout.size // 3, side="right")]
    picks = first + spread_picks(end - first, 8)
    weights = transform.transpose_times(unit_columns(layout, picks))
    used = np.flatnonzero(weights.any(axis=1))
    support, weights = (concatenate_over_ranks(layout.comm, part[used]) for part in (layout.owned, weights))
    product, here = np.empty((layout.local_size, len(picks))), layout.are_own(support)
    with together(layout.comm):
        for start in range(0, layout.local_size, 256):
            product[start : start + 256] = kernel.block(support, layout.owned[start : start + 256]).T @ weights
    product[layout.local_of(support[here])] += (kernel.diagonal[support, None] * weights)[here]
    exact = wavelets.from_blocks(transform.times(product))
    return column_error(matrix.times, wavelets.rows, lambda _: exact, picks).error
