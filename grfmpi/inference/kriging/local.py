"""Variances and errors by local kriging with the exact kernel, refined until they settle."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from grfmpi.base.arrays import Floats, Indices
from grfmpi.covariance.measure import spread_picks
from grfmpi.inference.kriging.functionals import kernel_times
from grfmpi.inference.kriging.neighbourhoods import (
    RESOLUTIONS,
    Neighbourhood,
    Neighbourhoods,
    whitened_cross,
)
from grfmpi.ordering.hierarchy import Hierarchy
from grfmpi.ordering.tree import build_tree
from grfmpi.parallel.errors import together
from grfmpi.parallel.exchange import send_to, sum_over_ranks
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.monitor import progress

ROUNDING = 5e-15
"""About the rounding error of a kriging variance, as a share of the prior variance."""

_FEW = 40_000  # observations and targets, for which large neighbourhoods cost little
_PATCH, _LEAST_PATCHES = 2048, 16  # targets that are grouped together, and dealt out to one rank
_AROUND = 9  # targets in a row of the space-filling order
# From the second resolution on, the sd's error is below one of these shares: of its change in the last step, of that in
# the last two, and of what the far pools explain. They were found against dense kriging between clusters.
_ERROR_SHARES = ((0.4, 0.0, 0.3), (0.6, 0.15, 0.7), (0.6, 0.1, 0.1), (0.6, 0.0, 0.0))
_PROBED_RUNS, _PROBED_RUN, _PROBE_RESOLUTION = 64, 16, 2
_PROBED_ENTRIES, _LEAST_PROBED_ROWS, _PROBE_COST = 6e7, 500, 1e10

_Evaluate = Callable[[Indices, Floats, Indices, int], tuple[Floats, Floats]]
"""Maps observations, their Cholesky factor, some targets and a count to two variances at each target: given all the
observations, and given only so many."""


class Settled(NamedTuple):
    """Variances on a rank's part of a layout, and an estimate of the relative error in each one's root."""

    variances: Floats
    errors: Floats


def _first_resolution(smoothness: float) -> int:
    """Under a smooth model, near observations do not screen off far ones."""
    return int(smoothness > 1.5) + int(smoothness > 2.5)


def _estimated_errors(results: list[Floats], without_far: Floats, rounding: Floats, resolution: int) -> Floats:
    """The relative errors in the roots of the last of these variances, whose targets are in space-filling order."""
    of_last, of_earlier, of_far = _ERROR_SHARES[min(resolution, len(_ERROR_SHARES)) - 1]
    # Rounding is accounted for elsewhere, and no resolution mends it.
    changes = np.abs(np.sqrt(np.array(results[-3:-1]) / results[-1]) - 1) - 2 * rounding / results[-1]
    # One result may stand still by chance. Its neighbours, and its own earlier step, tell of that.
    around = sliding_window_view(np.pad(changes[-1], _AROUND // 2), _AROUND).max(axis=1, initial=0.0)
    signs = (
        of_last * changes[-1],
        0.4 * of_last * around,
        of_earlier * changes[0],
        of_far * (without_far / results[-1] - 1),
    )
    return np.asarray(np.max(signs, axis=0))


class LocalKriging:
    """Kriging on neighbourhoods, for a kernel that numbers the observations first. All methods are collective."""

    def __init__(self, neighbourhoods: Neighbourhoods, observations: Hierarchy, targets: Layout) -> None:
        self._observations = observations
        self._around, self._kernel, self._comm = neighbourhoods, neighbourhoods.kernel, targets.comm
        self._targets, self._count = targets, len(neighbourhoods.noise)
        self._order = build_tree(self._kernel.positions[self._count :], self._comm).given

    def variances(self, is_wanted: np.ndarray, accepted: float) -> Settled:
        """The kriging variance at those of this rank's targets that are wanted, and 0 at the others."""
        order = self._order[self._targets.gather(is_wanted)[self._order]]

        def evaluate(rows: Indices, factor: Floats, targets: Indices, count: int) -> tuple[Floats, Floats]:
            explained = np.square(whitened_cross(factor, self._kernel.block(rows, targets)))
            variances = self._kernel.variances(targets) - explained.sum(axis=1)
            return variances, variances + explained[:, count:].sum(axis=1)

        return self._settled(self._targets, order, self._count, evaluate, accepted)

    def leave_one_out_variances(self, observations: Layout, accepted: float) -> Settled:
        """The variance of each of this rank's observations, with its noise, given all the others."""

        def evaluate(rows: Indices, factor: Floats, left_out: Indices, count: int) -> tuple[Floats, Floats]:
            precisions = np.square(whitened_cross(factor, (rows[:, None] == left_out).astype(float)))
            return 1 / precisions.sum(axis=1), 1 / precisions[:, :count].sum(axis=1)

        order = build_tree(self._kernel.positions[: self._count], self._comm).given
        return self._settled(observations, order, 0, evaluate, accepted)

    def _settled(self, layout: Layout, order: Indices, first: int, evaluate: _Evaluate, accepted: float) -> Settled:
        """`order` is space-filling, and `first` is the kernel's number for the layout's index 0."""
        count = max(_LEAST_PATCHES, 1 << (len(order) // _PATCH).bit_length())
        # Patches are dealt out in turn, since their cost varies from place to place.
        patches = np.split(order, np.arange(1, count) * len(order) // count)[self._comm.rank :: self._comm.size]
        trusted = 3 if self._count + len(order) <= _FEW or self._kernel.smoothness > 1.5 else 2
        found = [np.empty((0, 2))]
        with together(self._comm), progress("sd", len(patches)) as advance:
            for patch in patches:
                found.append(
                    np.column_stack(self._refined(first + patch.astype(np.int64), trusted, evaluate, accepted))
                )
                advance(1)
        indices = np.concatenate([order[:0], *patches])
        indices, own = send_to(self._comm, layout.owner_of(indices), indices, np.concatenate(found))
        variances, errors = np.zeros((2, layout.local_size))
        variances[layout.local_of(indices)], errors[layout.local_of(indices)] = own.T
        return Settled(variances, errors)

    def _refined(self, targets: Indices, trusted: int, evaluate: _Evaluate, accepted: float) -> Settled:
        """Raise the resolution where the last steps moved the result, or where that leans on the far pools.

        A result counts from the resolution `trusted` on, and one earlier where near observations screen off far ones.
        """
        # An observation that is left out must not be pooled.
        is_pooled = bool(len(targets)) and targets[0] >= self._count
        results = [self._around.guess_variances(targets) if is_pooled else np.ones(len(targets))]
        rounding = ROUNDING * np.abs(self._kernel.variances(targets)) + 1e-300
        errors, waiting, boxes = np.ones(len(targets)), np.arange(len(targets)), self._around.boxes_of(targets)
        is_screened = self._are_surrounded(targets)
        for resolution in range(_first_resolution(self._kernel.smoothness), len(RESOLUTIONS)):
            guesses = results[-1][waiting] if is_pooled else np.full(len(waiting), np.inf)
            (new, without_far), (is_refined, is_exact) = np.tile(results[-1], (2, 1)), np.zeros((2, len(targets)), bool)
            for near in self._around.grouped(targets[waiting], boxes[waiting], resolution, guesses):
                if len(near.nodes):
                    own = waiting[near.members]
                    both = evaluate(*self._around.factorised(near), targets[own], near.resolved)
                    new[own], without_far[own] = np.maximum(both, rounding[own])
                    is_refined[own], is_exact[own] = True, self._around.is_complete(near)
                    boxes[own] = near.box  # so that the next neighbourhood holds this one
            results.append(new)
            if len(results) > 2:
                errors[is_refined] = _estimated_errors(results[1:], without_far, rounding, resolution)[is_refined]
            errors[is_exact] = 0.0
            is_doubted = ~is_exact & (resolution + is_screened < trusted)
            waiting = np.flatnonzero(is_refined & ((errors > accepted) | is_doubted))
            if not len(waiting):
                break
        return Settled(results[-1], errors)

    def _are_surrounded(self, targets: Indices) -> np.ndarray:
        """Whether observations lie evenly on all sides of each target: no gap, edge or cluster is near."""
        distances, one_sided = self._observations.surroundings(self._kernel.positions[targets], 48)
        inner = distances[:, :8] / distances[:, -1:]
        return np.asarray((one_sided < 0.33) & (inner[:, 0] < 0.6) & (inner[:, -1] > 0.2))

    def probes(self, is_wanted: np.ndarray) -> list[tuple[Indices, Neighbourhood]]:
        """Groups of targets from all over, as many as are cheap to check against the kernel."""
        order = self._order[self._targets.gather(is_wanted)[self._order]].astype(np.int64)
        most_rows = max(_PROBED_ENTRIES / self._count, _LEAST_PROBED_ROWS)
        starts = _PROBED_RUN * spread_picks(-(-len(order) // _PROBED_RUN), min(_PROBED_RUNS, int(most_rows / 60)))
        runs = [self._count + order[start : start + _PROBED_RUN] for start in starts]
        with together(self._comm):
            guesses = [self._around.guess_variances(run) for run in runs]
        targets, variances = np.concatenate([order[:0], *runs]), np.concatenate([np.empty(0), *guesses])
        groups = [
            near
            for near in self._around.grouped(targets, self._around.boxes_of(targets), _PROBE_RESOLUTION, variances)
            if len(near.nodes)
        ]
        groups = [groups[number] for number in np.random.default_rng(0).permutation(len(groups))]
        chosen, seen, cost = [], set[int](), 0.0
        for near in groups:
            if len(seen) > most_rows or cost > _PROBE_COST:
                break
            chosen.append((targets[near.members] - self._count, near))
            seen, cost = seen | set(self._around.rows_of(near).tolist()), cost + near.cost
        return chosen

    def mean_error(
        self, probes: list[tuple[Indices, Neighbourhood]], rows: Layout, values: Floats, weights: Floats, means: Floats
    ) -> float:
        """The largest error of the predictions `means` at the probes, in kriging sds.

        For any weights w, the exact prediction is K w plus the kriging of the residual y − S w. Both are found with
        the exact kernel, and as the residual is small, a neighbourhood serves to krige it.

        Args:
            probes: from `probes`.
            rows: the layout of the observed `values` y and of the `weights` w.
            values, weights, means: this rank's parts.
        """
        if not probes:
            return 0.0
        seen = np.unique(np.concatenate([self._around.rows_of(near) for _, near in probes]))
        targets = np.sort(np.concatenate([own for own, _ in probes]))
        with together(self._comm):
            listed = np.concatenate([seen, self._count + targets])
            misses = -kernel_times(self._kernel, listed, rows.owned, weights[:, None])[:, 0]
        noise_free = values - self._around.noise[rows.owned] * weights
        for part, layout, indices, own in (
            (misses[: len(seen)], rows, seen, noise_free),
            (misses[len(seen) :], self._targets, targets, means),
        ):
            here = layout.are_own(indices)
            part[here] += own[layout.local_of(indices[here])]
        misses, worst = sum_over_ranks(self._comm, misses), 0.0
        with together(self._comm):
            for probed, near in probes[self._comm.rank :: self._comm.size]:
                observed, factor = self._around.factorised(near)
                cross = whitened_cross(factor, self._kernel.block(observed, self._count + probed))
                residuals = linalg.solve_triangular(
                    factor, misses[np.searchsorted(seen, observed)], lower=True, check_finite=False
                )
                errors = misses[len(seen) + np.searchsorted(targets, probed)] - cross @ residuals
                before = self._kernel.variances(self._count + probed)
                variances = np.maximum(before - np.square(cross).sum(axis=1), 50 * ROUNDING * before + 1e-300)
                worst = max(worst, float(np.max(np.abs(errors) / np.sqrt(variances))))
        return float(max(self._comm.allgather(worst)))
