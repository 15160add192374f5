"""Compression with block wavelets: build T and R, measure both errors, and widen what needs it until they hold."""

import math
from dataclasses import dataclass, replace

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError, warn
from grfmpi.base.reports import Report
from grfmpi.covariance.distortion import distortion_limit, warn_of_distortion
from grfmpi.covariance.measure import Measurement
from grfmpi.covariance.wavelet import WaveletCovariance
from grfmpi.domains.domain import Domain
from grfmpi.linalg.matrix import SparseMatrix
from grfmpi.linalg.staged import BlockTriangular
from grfmpi.methods.lifted import checks
from grfmpi.methods.lifted.aim import Aim, Effort, across_kink, first_effort, span_for, usual_neighbours
from grfmpi.methods.lifted.blocks import BlockWavelets, coefficient_layout
from grfmpi.methods.lifted.building import PanelBuilder
from grfmpi.methods.lifted.entries import lower_entries
from grfmpi.methods.lifted.row_kernel import NotDefiniteError, RowKernel
from grfmpi.methods.lifted.wavelets import Ordering
from grfmpi.models.model import Model, PointKernel
from grfmpi.ordering.hierarchy import Hierarchy
from grfmpi.ordering.tree import build_tree, local_dimension
from grfmpi.parallel.exchange import sum_over_ranks
from grfmpi.parallel.memory import replicated_bytes_per_rank, require_index_range, require_memory
from grfmpi.parallel.monitor import Stopwatch, make_report
from grfmpi.parallel.stack import Comm

_MOST_ATTEMPTS, _FEW_ATTEMPTS = 12, 4
_BYTES_PER_OWN_POINT = 1000
# Probes elsewhere may find a little more than ours, so the aims lie below the limits.
_ERROR_AIM, _DISTORTION_AIM = 0.7, 0.75


@dataclass
class _Attempt:
    wavelets: BlockWavelets
    matrix: SparseMatrix
    spectrum: tuple[float, float]
    coarse: int
    error: Measurement
    distortion: float = math.nan  # until the error holds
    typical_distortion: float = math.nan


def require_room_to_compress(comm: Comm, count: int) -> None:
    """Refuse `count` points if even the cheapest compression would not fit. Collective."""
    require_index_range(count, "points")
    needed = count * _BYTES_PER_OWN_POINT / comm.size + replicated_bytes_per_rank(comm, count)
    require_memory(comm, needed, f"Compressing {count:,} points")


def compress_lifted(
    kernel: PointKernel, model: Model, domain: Domain, tolerance: float, comm: Comm, aim: Aim
) -> WaveletCovariance:
    """The covariance of `kernel`, which is `model` on `domain`. Collective."""
    watch = Stopwatch()
    with watch.stage("levels"):
        tree = build_tree(kernel.positions, comm)
        neighbours = max(aim.neighbours, usual_neighbours(kernel.smoothness, local_dimension(tree), tolerance))
        hierarchy = Hierarchy(tree, comm, span=span_for(neighbours))
    effort, jitter = first_effort(neighbours, hierarchy.ends, kernel.smoothness, tolerance), aim.jitter
    if kernel.kink_distance < math.dist(*np.split(tree.boxes[1], 2)):
        effort = across_kink(effort, hierarchy.ends, hierarchy.spacings() / kernel.kink_distance, tolerance)
    while True:
        try:
            compression = _Compression(RowKernel(kernel, hierarchy, jitter=jitter), effort, tolerance, watch)
            attempt = compression.within_limits() if aim.insist else compression.nearly_within_limits()
            break
        except NotDefiniteError:
            if (jitter := 100 * jitter) > tolerance / 10:
                raise
    with watch.stage("check"):
        whitened_error = checks.whitened_error(compression.kernel, attempt.wavelets, attempt.matrix)
    if aim.insist and jitter > aim.jitter:
        warn(f"The kernel is not definite to rounding, so {jitter:.0e} of its variance was added as white noise.")
    if aim.insist:
        advice = (
            "Near points do not screen off far ones under this kernel, as when it is very smooth for points so close. "
            "A smaller nu or length, or fewer points, would help."
        )
        warn_of_distortion(attempt.distortion, tolerance, advice)
    figures: Report = {
        "tol": tolerance,
        "error": attempt.error.error,
        "distortion": attempt.distortion,
        "floor": jitter,
    }
    figures |= {"whitened_error": whitened_error, "spectrum": list(attempt.spectrum)} | compression.figures(attempt)
    report = make_report(comm, len(domain), watch, **figures)
    return WaveletCovariance(domain, attempt.wavelets, attempt.matrix, model, report)


def _has_stalled(distortion: float, earlier: list[float]) -> bool:
    return distortion > earlier[-3] / 1.15 or all(abs(distortion / each - 1) < 0.03 for each in earlier[-2:])


class _Compression:
    """The attempts at one kernel. Each remakes only those blocks of the last that need it. All is collective."""

    def __init__(self, kernel: RowKernel, effort: Effort, tolerance: float, watch: Stopwatch) -> None:
        self.kernel, self._effort, self._tolerance, self._watch, self._attempts = kernel, effort, tolerance, watch, 0
        hierarchy, self._comm, self._last_error = kernel.hierarchy, kernel.hierarchy.comm, math.inf
        with watch.stage("wavelets"):
            self._blocks, self._layout = hierarchy.deal_blocks(lambda rows: 1.0 * effort.neighbours[self._levels(rows)])
        # Rounding errors of all rows add up against the coarsest wavelets.
        rounding = distortion_limit(tolerance) / (2 * math.sqrt(hierarchy.size)) if tolerance > 3e-6 else 0.0
        self._builder = PanelBuilder(kernel, self._blocks, rounding)

    def _levels(self, rows: Indices) -> Indices:
        return np.searchsorted(self.kernel.hierarchy.ends, rows, side="right")

    def within_limits(self) -> _Attempt:
        """The first attempt whose errors hold; or the last, if the distortion alone has stopped falling."""
        tolerance, errors, distortions = self._tolerance, [math.inf] * 3, [math.inf] * 3
        aim = _DISTORTION_AIM * distortion_limit(tolerance)
        while True:
            attempt, is_last = self.attempt(), self._attempts >= _MOST_ATTEMPTS
            error, (low, high) = attempt.error, attempt.spectrum
            if error.bound > tolerance:
                if is_last or error.bound > errors[-3] / 1.3:
                    raise self._failure(f"the error came to {error.error:.1e}, and more effort did not help")
                errors.append(error.bound)
                self._aim_at_less_error(attempt)
            else:
                distortion = self.measured(attempt).distortion
                is_stuck = is_last or _has_stalled(distortion, distortions) or not self._can_widen(attempt)
                if low < high / 1000 and is_stuck:
                    raise self._failure(f"R has the eigenvalue {low:.2g}, and is not safely positive definite")
                if low >= high / 1000 and (distortion <= aim or is_stuck):
                    return attempt
                distortions.append(distortion)
                everywhere = attempt.typical_distortion > 0.9 * aim or len(distortions) > 4
                self._effort = self._effort.less_distorted(distortion / aim, everywhere)
            del attempt  # its panels are about to move

    def nearly_within_limits(self) -> _Attempt:
        """The first attempt whose errors hold, of a few. A distortion far beyond its limit is left to the caller."""
        limit = distortion_limit(self._tolerance)
        while True:
            attempt, is_last = self.attempt(), self._attempts >= _FEW_ATTEMPTS
            if attempt.error.bound > self._tolerance and not is_last:
                self._aim_at_less_error(attempt)
            elif limit < self.measured(attempt).distortion < 3 * limit and not is_last and self._can_widen(attempt):
                self._effort = self._effort.less_distorted(
                    attempt.distortion / limit, attempt.typical_distortion > limit
                )
            else:
                return attempt
            del attempt

    def _aim_at_less_error(self, attempt: _Attempt) -> None:
        error, ends = attempt.error, self.kernel.hierarchy.ends
        excess, gain = (error.error + error.bound) / (2 * _ERROR_AIM * self._tolerance), self._last_error / error.error
        self._last_error = error.error
        if self._effort.looking or (gain < 2.3 and excess > 2.5):
            self._effort = self._effort.with_more_entries(ends, excess)
            return
        with self._watch.stage("check"):
            shares = checks.error_shares(self.kernel, attempt.wavelets.transform, attempt.coarse)
        # Blocks that have widened by themselves gain nothing from a step up to where they are.
        levels = self._levels(self._blocks[:, 0])
        own = [np.bincount(levels, weights, len(ends)) for weights in (self._builder.counts, np.ones(len(levels)))]
        reached = np.floor_divide(*sum_over_ranks(self._comm, np.array(own, np.int64)))
        effort = replace(self._effort, neighbours=np.maximum(self._effort.neighbours, reached))
        self._effort = effort.more_accurate(shares, ends, max(excess, 1.2))

    def attempt(self) -> _Attempt:
        """T and R at the present effort, with their error."""
        kernel, effort, watch, blocks = self.kernel, self._effort, self._watch, self._blocks
        hierarchy, self._attempts = kernel.hierarchy, self._attempts + 1
        self._require_room()
        with watch.stage("wavelets"):
            levels = self._levels(blocks[:, 0])
            self._builder.widen(effort.neighbours[levels], np.full(len(levels), effort.most), effort.signs[levels])
            transform = BlockTriangular(self._layout, self._builder.panels(), hierarchy.ends, hierarchy.places)
        with watch.stage("entries"):
            coarse = int(
                hierarchy.blocks[np.searchsorted(hierarchy.blocks[:, 1], min(effort.coarse, hierarchy.size)), 1]
            )
            entries, spectrum = lower_entries(kernel, transform.panels, self._radii(coarse), effort.threshold)
        with watch.stage("assembly"):
            rows = coefficient_layout(transform, hierarchy.places, entries)
            matrix = SparseMatrix.from_entries(rows, entries, mirror=True)
            wavelets = BlockWavelets(Ordering.of(hierarchy), transform, rows)
            del entries
        with watch.stage("check"):
            error = checks.frobenius_error(kernel, wavelets, matrix, self._tolerance)
        return _Attempt(wavelets, matrix, spectrum, coarse, error)

    def _radii(self, coarse: int) -> Floats:
        """The a-priori pattern: how far each block looks for entries of R."""
        hierarchy, (firsts, ends), kink = self.kernel.hierarchy, self._blocks.T, self.kernel.kernel.kink_distance
        radii = np.where(ends <= coarse, np.inf, 0.0)
        for block in np.flatnonzero((ends > coarse) & (ends <= self._effort.looking)):
            centre = hierarchy.points[firsts[block] : ends[block]].mean(axis=0)
            farthest = hierarchy.nearest(centre[None], ends[block], max(self._effort.reach, 2))[0, 0]
            radii[block] = max(math.dist(centre, hierarchy.points[farthest]), kink if kink < np.inf else 1e-300)
        return radii

    def measured(self, attempt: _Attempt) -> _Attempt:
        """`attempt`, with its distortion."""
        with self._watch.stage("check"):
            neighbours = int(self._effort.neighbours[-1])
            sets = checks.probe_sets(self.kernel.hierarchy, self._blocks, self._builder.signs, neighbours)
            found = checks.distortions(self.kernel, attempt.wavelets, attempt.matrix, sets)
            attempt.distortion, attempt.typical_distortion = float(found.max()), float(np.median(found))
        return attempt

    def _can_widen(self, attempt: _Attempt) -> bool:
        room = np.minimum(self._effort.most, self._blocks[:, 0]) > self._builder.counts
        return bool(self._comm.allreduce(room.any()) or attempt.coarse == self._layout.size)

    def _require_room(self) -> None:
        size, effort = self._layout.size, self._effort
        neighbours = np.minimum(4 * effort.neighbours + 50, self.kernel.hierarchy.ends)
        panels = (4 if self._tolerance > 3e-6 else 8) * np.diff(self.kernel.hierarchy.ends, prepend=0) @ neighbours
        needed = (panels + 500 * size) / self._comm.size
        what = f"The tolerance {self._tolerance:g} on {size:,} points"
        require_memory(self._comm, needed, what, "Try a larger tol, or use more machines.")

    def _failure(self, reason: str) -> InputError:
        return InputError(f"The tolerance {self._tolerance:g} cannot be met: {reason}. Try a larger tol.")

    def figures(self, attempt: _Attempt) -> Report:
        """What the compression took."""
        panels, effort, builder = attempt.wavelets.transform.panels, self._effort, self._builder
        own = int(panels.heights @ panels.widths), builder.flops, int(builder.counts.max(initial=0))
        numbers, flops, widest = map(list, zip(*self._comm.allgather(own), strict=True))
        knobs = {"stencil": int(effort.neighbours[-1]), "neighbours": effort.neighbours.tolist(), "widest": max(widest)}
        return {
            "levels": len(effort.neighbours),
            "attempts": self._attempts,
            "effort": knobs | {"coarse": attempt.coarse, "threshold": effort.threshold},
            "numbers_per_point": sum(numbers) / self._layout.size,
            "numbers_by_rank": numbers,
            "flops_by_rank": flops,
        }
