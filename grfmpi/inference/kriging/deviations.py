"""The kriging variance at every target, for a known mean."""

import math

import numpy as np
from scipy import linalg

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.reports import Report
from grfmpi.covariance.measure import spread_picks, unit_columns
from grfmpi.inference.kriging.neighbours import explained_variance, neighbour_variances
from grfmpi.inference.kriging.prior import CompressedPrior
from grfmpi.inference.kriging.system import KrigingSystem
from grfmpi.linalg.products import LANES
from grfmpi.models.model import PointKernel
from grfmpi.parallel.errors import together
from grfmpi.parallel.exchange import concatenate_over_ranks, sum_over_ranks
from grfmpi.parallel.monitor import progress
from grfmpi.parallel.streams import Stream, white_noise

_ACCEPTED_ERROR, _MOST_WIDENING = 0.025, 12
_SMALL_SD, _PLAIN_PROBES = 0.02, 4
_FEW_TARGETS = 10_000  # for which wide neighbourhoods cost little
_MOST_EXACT_TARGETS, _SAMPLES = 8192, 4096


def kriging_variances(system: KrigingSystem) -> tuple[Floats, Report]:
    """The variance at this rank's targets, and how it was found, with its error in the sd. Collective."""
    prior, kernel = system.prior, system.arrangement.kernel
    many_targets = prior.targets.size > _MOST_EXACT_TARGETS
    if not isinstance(prior, CompressedPrior):
        assert kernel is not None and system.factor is not None
        return _from_factor(system, kernel, system.factor), {"sd_method": "exact", "sd_error": 0.0}
    if kernel is not None and (system.factor is None or many_targets):
        variances, error = _from_neighbours(system, prior, kernel)
        if error <= _ACCEPTED_ERROR:
            return variances, {"sd_method": "neighbours", "sd_error": error}
    system.factorise_if_small()
    if not many_targets:
        return _from_solves(system, prior, np.arange(prior.targets.size))[0], {"sd_method": "solves", "sd_error": 0.0}
    if system.factor is not None and (before := prior.target_variances()) is not None:
        variances = before - _explained_at_targets(system, system.factor)
        if (error := _checked_error(system, prior, variances, -variances)) <= _ACCEPTED_ERROR:
            return variances, {"sd_method": "exact", "sd_error": error}
    return _from_samples(system, prior), {"sd_method": "samples", "sd_error": (2 * _SAMPLES) ** -0.5}


def kriging_errors(system: KrigingSystem, prior: CompressedPrior, seed: int, first: int, count: int) -> Floats:
    """Samples of the field less its kriging prediction from its own noisy observations. Collective."""
    observed, at_targets = prior.draw(seed, first, count)
    rows = system.layout.owned
    keys = system.arrangement.hierarchy.order[rows]
    observed += np.sqrt(system.noise[rows, None]) * white_noise(seed, keys, first, count, Stream.OBSERVATION_NOISE)
    return at_targets - system.prior.to_targets(system.solve(observed))


def _from_factor(system: KrigingSystem, kernel: PointKernel, factor: Floats) -> Floats:
    rows, targets = np.arange(system.layout.size), system.layout.size + system.prior.targets.owned
    with together(system.layout.comm), progress("sd", len(targets)) as advance:
        variances = kernel.variances(targets)
        for start in range(0, len(targets), 512):
            part = slice(start, start + 512)
            variances[part] -= explained_variance(factor, kernel.block(rows, targets[part]))
            advance(len(targets[part]))
    return variances


def _from_neighbours(system: KrigingSystem, prior: CompressedPrior, kernel: PointKernel) -> tuple[Floats, float]:
    """Widen the neighbourhoods until the targets that moved most with the last widening agree with global solves."""
    comm, targets = system.layout.comm, system.prior.targets
    with together(comm):
        before = kernel.variances(system.layout.size + targets.owned)
    widening = 3.0 if targets.size <= _FEW_TARGETS else 1.0
    variances = neighbour_variances(system, kernel, widening / 2)
    while True:
        narrower, variances = variances, neighbour_variances(system, kernel, widening)
        error = _checked_error(system, prior, variances, _sd_errors(narrower, variances, before))
        # The error falls about like the square of the neighbours' number.
        widening *= max(2, 1.3 * math.sqrt(error / _ACCEPTED_ERROR))
        if error <= _ACCEPTED_ERROR or widening > _MOST_WIDENING:
            return variances, error


def _sd_errors(variances: Floats, reference: Floats, before: Floats) -> Floats:
    """Relative differences in the sd. One far below the prior's is measured against a fixed share of that."""
    ours, exact = (np.sqrt(np.maximum(part, 0)) for part in (variances, reference))
    return np.asarray(np.abs(ours - exact) / np.maximum(exact, _SMALL_SD * np.sqrt(np.abs(before)) + 1e-150))


def _explained_at_targets(system: KrigingSystem, factor: Floats) -> Floats:
    """The variance that the observations explain, at one product with the covariance for each of them."""
    whitening = linalg.solve_triangular(factor, np.eye(len(factor)), lower=True).T[system.layout.owned]
    explained = np.zeros(system.prior.targets.local_size)
    with progress("sd", len(factor)) as advance:
        for start in range(0, len(factor), 2 * LANES):
            weights = whitening[:, start : start + 2 * LANES]
            explained += np.square(system.prior.to_targets(weights)).sum(axis=1)
            advance(weights.shape[1])
    return explained


def _checked_error(system: KrigingSystem, prior: CompressedPrior, variances: Floats, suspicion: Floats) -> float:
    """The worst relative error of the sd against global solves, at the most doubtful targets and at others."""
    layout = system.prior.targets
    worst = np.argsort(-suspicion, kind="stable")[:LANES]
    candidates = concatenate_over_ranks(layout.comm, np.column_stack([-suspicion[worst], layout.owned[worst]]))
    doubtful = candidates[np.lexsort(candidates.T[::-1]), 1][: LANES - _PLAIN_PROBES].astype(np.int64)
    probes = np.concatenate([doubtful, spread_picks(layout.size, _PLAIN_PROBES)])
    exact, before = _from_solves(system, prior, probes)
    here = np.isin(layout.owned, probes)
    errors = _sd_errors(variances[here], exact[here], before[here])
    return float(max(layout.comm.allgather(errors.max(initial=0.0))))


def _from_solves(system: KrigingSystem, prior: CompressedPrior, targets: Indices) -> tuple[Floats, Floats]:
    """The variance after and before the observations, at those of this rank's targets that are among `targets`."""
    layout, width = system.prior.targets, LANES if system.factor is None else 4 * LANES
    after, before = np.zeros(layout.local_size), np.zeros(layout.local_size)
    with progress("sd", len(targets)) as advance:
        for start in range(0, len(targets), width):
            chosen = targets[start : start + width]
            cross, among_targets = prior.target_columns(chosen)
            explained = sum_over_ranks(layout.comm, np.einsum("ij,ij->j", cross, system.solve(cross)))
            rows, columns = np.nonzero(unit_columns(layout, chosen))
            before[rows] = among_targets[rows, columns]
            after[rows] = before[rows] - explained[columns]
            advance(len(chosen))
    return after, before


def _from_samples(system: KrigingSystem, prior: CompressedPrior) -> Floats:
    total = np.zeros(system.prior.targets.local_size)
    with progress("sd", _SAMPLES) as advance:
        for first in range(0, _SAMPLES, 2 * LANES):
            total += np.square(kriging_errors(system, prior, 0, first, 2 * LANES)).sum(axis=1)
            advance(2 * LANES)
    return total / _SAMPLES
