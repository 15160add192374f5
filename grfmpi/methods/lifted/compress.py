"""Compression with lifted wavelets: build T and R, measure the error, and try harder until it holds."""

import math
from dataclasses import asdict, dataclass

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Entries, Floats, Indices
from grfmpi.base.checks import InputError, warn
from grfmpi.covariance.measure import Measurement, column_error, spread_picks
from grfmpi.covariance.wavelet import WaveletCovariance
from grfmpi.domains.domain import Domain
from grfmpi.linalg.matrix import SparseMatrix
from grfmpi.linalg.rows import fetch_rows
from grfmpi.linalg.spectrum import extreme_eigenvalues
from grfmpi.methods.lifted.effort import Effort, effort_for_points, effort_for_tolerance
from grfmpi.methods.lifted.entries import TooManyEntriesError, lower_entries
from grfmpi.methods.lifted.pattern import LiftedPattern, near_counts
from grfmpi.methods.lifted.stencils import JITTER, RowKernel, stencil_rows
from grfmpi.methods.lifted.wavelets import LiftedWavelets, Ordering
from grfmpi.models.model import Model, PointKernel
from grfmpi.ordering.hierarchy import Hierarchy, deal_rows
from grfmpi.parallel.errors import together
from grfmpi.parallel.exchange import concatenate_over_ranks, share_of
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.memory import memory_per_rank, replicated_bytes_per_rank, require_index_range, require_memory
from grfmpi.parallel.monitor import Stopwatch, make_report
from grfmpi.parallel.replicated import replicate
from grfmpi.parallel.stack import Comm

_MOST_ATTEMPTS = 7
_MOST_NONZEROS_PER_ROW = 8000
_LARGEST_CONDITION = 1000
_BYTES_PER_OWN_POINT, _BYTES_PER_LOWER_ENTRY = 1500, 80
_PROBES = 64


@dataclass
class _Attempt:
    effort: Effort
    kernel: RowKernel
    wavelets: LiftedWavelets
    matrix: SparseMatrix
    error: Measurement
    spectrum: tuple[float, float] | None  # None if the error is too large


def require_room_to_compress(comm: Comm, count: int) -> None:
    """Refuse `count` points if even the cheapest compression would not fit. Collective."""
    require_index_range(count, "points")
    needed = count * _BYTES_PER_OWN_POINT / comm.size + replicated_bytes_per_rank(comm, count)
    require_memory(comm, needed, f"Compressing {count:,} points")


def compress_lifted(
    kernel: PointKernel, model: Model, domain: Domain, tolerance: float, comm: Comm, least: Effort
) -> WaveletCovariance:
    """The covariance of `kernel`, which is `model` on `domain`, with at least the effort `least`. Collective."""
    watch = Stopwatch()
    with watch.stage("levels"):
        hierarchy = Hierarchy(kernel.positions, comm)
    rows = RowKernel(kernel, hierarchy)
    effort = least.at_least(effort_for_points(hierarchy, kernel.smoothness))
    with watch.stage("check"):
        effort = effort.at_least(effort_for_tolerance(tolerance, _detail(rows)))
    attempt, attempts = _climb(rows, effort, tolerance, watch)
    with watch.stage("check"):
        whitened_error = _whitened_error(attempt.kernel, attempt.wavelets, attempt.matrix)
    if (floor := attempt.effort.floor) > JITTER:
        warn(f"The kernel is so smooth that {floor:.0e} of its variance was added as white noise, to keep R definite.")
    figures = {"tol": tolerance, "error": attempt.error.error, "whitened_error": whitened_error, "floor": floor}
    figures |= {"levels": len(hierarchy.ends), "attempts": attempts}
    spectrum, knobs = list(attempt.spectrum or ()), asdict(attempt.effort)
    report = make_report(comm, len(domain), watch, spectrum=spectrum, effort=knobs, **figures)
    return WaveletCovariance(domain, attempt.wavelets, attempt.matrix, model, report)


def _climb(kernel: RowKernel, effort: Effort, tolerance: float, watch: Stopwatch) -> tuple[_Attempt, int]:
    """The first attempt that is accurate and safely positive definite, and its number."""
    best, stalls, reached, reason = math.inf, 0, "no attempt was finished", "more effort did not help"
    for number in range(1, _MOST_ATTEMPTS + 1):
        try:
            attempt = _attempt(kernel, effort, tolerance, watch)
        except TooManyEntriesError:
            reason = f"more effort would outgrow the memory, or {_MOST_NONZEROS_PER_ROW:,} entries a row"
            break
        reached = f"the error came to {attempt.error.error:.1e}"
        if attempt.spectrum is None:
            stalls += attempt.error.bound > best / 1.3
            best, effort = min(best, attempt.error.bound), effort.more_accurate(attempt.error.bound / tolerance)
        elif attempt.spectrum[0] * _LARGEST_CONDITION < attempt.spectrum[1]:
            reached += (
                f", but R has the eigenvalue {attempt.spectrum[0]:.2g} and is not safely positive definite, "
                "so the kernel is too smooth for these points, or is not a covariance"
            )
            effort = effort.more_definite(tolerance)
            stalls += (effort.stencil, effort.floor) == (attempt.effort.stencil, attempt.effort.floor)
            kernel = RowKernel(kernel.kernel, kernel.hierarchy, floor=effort.floor)
        else:
            return attempt, number
        del attempt  # frees its matrices for the next
        if stalls > 1:
            break
    raise InputError(f"The tolerance {tolerance:g} cannot be met: {reached}; {reason}. Try a larger tol.")


def _attempt(kernel: RowKernel, effort: Effort, tolerance: float, watch: Stopwatch) -> _Attempt:
    hierarchy = kernel.hierarchy
    with watch.stage("wavelets"):
        # A block's kernel values grow with its neighbourhood, widened on all sides by the stencils.
        blocks, layout = hierarchy.deal_blocks(
            lambda rows: (np.sqrt(near_counts(hierarchy, rows, effort.reach)) + 5 * math.sqrt(effort.stencil)) ** 2
        )
        stencils = stencil_rows(kernel, blocks, effort.stencil, effort.moments)
    with watch.stage("entries"):
        entries = _entries(kernel, blocks, layout, stencils, effort)
    with watch.stage("assembly"):
        layout, stencils = _balanced(hierarchy, layout, stencils, entries)
        matrix = SparseMatrix.from_entries(layout, entries, mirror=True)
        del entries
        wavelets = LiftedWavelets(Ordering.of(hierarchy), layout, stencils)
    with watch.stage("check"):
        error = _column_error(kernel, wavelets, matrix, tolerance)
    with watch.stage("spectrum"):
        spectrum = extreme_eigenvalues(matrix) if error.bound <= tolerance else None
    return _Attempt(effort, kernel, wavelets, matrix, error, spectrum)


def _entries(
    kernel: RowKernel, blocks: Indices, layout: Layout, stencils: sparse.csr_matrix, effort: Effort
) -> Entries:
    hierarchy, comm = kernel.hierarchy, layout.comm
    pattern = LiftedPattern(hierarchy, blocks, layout, stencils, effort.reach, kernel.kernel.kink_at_antipode)
    # Coarse wavelets carry most of the variance, so their entries are cut far more gently.
    share = share_of(comm, hierarchy.size)
    counts = np.diff(np.clip(hierarchy.ends, share.start, share.stop), prepend=share.start)
    cutoffs = replicate(comm, np.repeat(np.sqrt(effort.threshold * hierarchy.ends / hierarchy.size), counts))
    by_rows = _MOST_NONZEROS_PER_ROW / 2 * max(hierarchy.size / comm.size, _MOST_NONZEROS_PER_ROW)
    return lower_entries(kernel, pattern, cutoffs, min(by_rows, memory_per_rank(comm) / _BYTES_PER_LOWER_ENTRY))


def _balanced(
    hierarchy: Hierarchy, layout: Layout, stencils: sparse.csr_matrix, entries: Entries
) -> tuple[Layout, sparse.csr_matrix]:
    """Move the patches' borders until the ranks hold equally many entries; T's rows follow."""
    if layout.comm.size == 1:
        return layout, stencils
    balanced = deal_rows(layout.comm, hierarchy.places, entries)
    return balanced, fetch_rows(layout, stencils, balanced.owned)


def _in_space(hierarchy: Hierarchy, count: int) -> Indices:
    """The user's indices of `count` points, spread evenly along the space-filling order."""
    return hierarchy.given_at(spread_picks(len(hierarchy.row_of), count))


def _column_error(kernel: RowKernel, wavelets: LiftedWavelets, matrix: SparseMatrix, tolerance: float) -> Measurement:
    """Few columns settle a clear case. Near the tolerance, many more decide."""
    for count in (16, 256):
        error = column_error(
            lambda block: wavelets.inverse(matrix.times(wavelets.inverse_transpose(block))),
            wavelets.points,
            lambda picks: kernel.kernel.block(wavelets.points.owned, picks),
            _in_space(kernel.hierarchy, max(count, min(256, 2**19 // wavelets.points.size))),
        )
        if not tolerance / 3 < error.bound < 2 * tolerance or wavelets.points.size <= 2**11:
            break
    return error


def _detail(kernel: RowKernel) -> float:
    """An estimate of the 2-norm of the wavelets' variances, over the Frobenius norm of K."""
    hierarchy, comm = kernel.hierarchy, kernel.hierarchy.comm
    probes = spread_picks(hierarchy.size, _PROBES)
    own, variances = probes[share_of(comm, len(probes))], []
    with together(comm):
        for row, coarser in zip(own, hierarchy.level_bounds(own)[0], strict=True):
            stencil = np.append(hierarchy.nearest(hierarchy.points[row, None], coarser, 8) if coarser else [], row)
            stencil = stencil.astype(np.int64)
            matrix = kernel.block(stencil, stencil) + np.diag(kernel.diagonal[stencil])
            variances.append(1 / np.linalg.pinv(matrix, hermitian=True)[-1, -1])
        # Rows of a few thousand coarse points give the norm, unless the correlation is shorter than their spacing.
        coarse = np.arange(hierarchy.level_bounds(np.array([min(hierarchy.size - 1, 8192)]))[1][0])
        squares = [np.square(kernel.block(own, columns)).sum(axis=1) for columns in (coarse, probes)]
    by_probe, far, near = concatenate_over_ranks(comm, np.column_stack([variances, *squares])).T
    norm = max(far.mean() * hierarchy.size / len(coarse), near.mean())
    return float(comm.bcast(np.sqrt(np.mean(np.square(by_probe)) / norm)))


def _whitened_error(kernel: RowKernel, wavelets: LiftedWavelets, matrix: SparseMatrix) -> float:
    """The relative error of a few rows of R, against exact rows of T K T'."""
    layout, picks = wavelets.rows, spread_picks(wavelets.rows.size, 8)
    chosen = fetch_rows(layout, wavelets.transform.rows, picks)
    support = np.unique(chosen.indices)
    weights: Floats = chosen[:, support].toarray().T
    product = np.zeros((layout.local_size, len(picks)))
    with together(layout.comm):
        for start in range(0, layout.local_size, 512):
            product[start : start + 512] = kernel.block(support, layout.owned[start : start + 512]).T @ weights
    here = layout.are_own(support)
    product[layout.local_of(support[here])] += (kernel.diagonal[support, None] * weights)[here]
    exact = wavelets.transform.times(product)
    return column_error(matrix.times, layout, lambda _: exact, picks).error
