"""Conditional samples, by Matheron's rule: a sample of the prior, less its kriging from its own noisy observations."""

from collections.abc import Iterator

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.covariance.measure import spread_picks, unit_columns
from grfmpi.inference.kriging.local import ROUNDING
from grfmpi.inference.kriging.posterior import Posterior
from grfmpi.inference.kriging.prior import CompressedPrior
from grfmpi.inference.kriging.system import DenseSystem
from grfmpi.parallel.errors import together
from grfmpi.parallel.exchange import sum_over_ranks
from grfmpi.parallel.streams import Stream, white_noise

_ACCEPTED_ERROR, _PROBES = 0.025, 192


def conditional_samples(posterior: Posterior, prior: CompressedPrior, seed: int, first: int, count: int) -> Floats:
    """A block of samples of the detrended field at this rank's targets. Collective."""
    system, rows = posterior.system, posterior.system.layout.owned
    observed, at_targets = prior.draw(seed, first, count)
    keys = system.arrangement.hierarchy.order[rows]
    observed += np.sqrt(system.noise[rows, None]) * white_noise(seed, keys, first, count, Stream.OBSERVATION_NOISE)
    errors = at_targets - system.prior.to_targets(system.solve(observed))
    errors[posterior.exact_row >= 0] = 0.0
    trend_noise = white_noise(seed, np.arange(posterior.trend_root.shape[1]), first, count, Stream.TREND)
    return np.asarray(posterior.mean[:, None] + errors + posterior.trend_root @ trend_noise)


def prior_for_samples(posterior: Posterior, compressions: Iterator[CompressedPrior]) -> tuple[CompressedPrior, float]:
    """For a system that needed no compression: the first whose samples spread as the sd says, and by how much they
    miss that. Collective."""
    best = None
    for prior in compressions:
        error = _spread_error(posterior, prior)
        is_stuck = best is not None and error > 0.7 * best[1]
        best = (prior, error) if best is None or error < best[1] else best
        if error <= _ACCEPTED_ERROR or is_stuck:
            break
    assert best is not None
    return best


def _spread_error(posterior: Posterior, prior: CompressedPrior) -> float:
    """The largest relative error in the sd of samples from `prior`, at some targets. No sample is drawn for it."""
    system, kernel, targets = posterior.system, posterior.arrangement.kernel, posterior.arrangement.targets
    assert isinstance(system, DenseSystem) and kernel is not None
    rows, comm, worst = system.layout.owned, targets.comm, 0.0
    wanted = np.flatnonzero(targets.gather(posterior.exact_row < 0))
    count = int(np.clip(4e6 / prior.covariance.layout.size, 16, _PROBES))
    probes = wanted[spread_picks(len(wanted), count)]
    for start in range(0, len(probes), 64):
        some = probes[start : start + 64]
        with together(comm):
            cross, before = kernel.block(rows, system.layout.size + some), kernel.variances(system.layout.size + some)
        whitened = system.whiten(cross)
        weights = system.whiten_transpose(whitened)
        explained, noise = sum_over_ranks(comm, [np.square(whitened).sum(axis=0), system.noise[rows] @ weights**2])
        sampled = prior.variances_of(-weights, unit_columns(targets, some)) + noise
        exact = np.maximum(before - explained, ROUNDING * before + 1e-300)
        worst = max(worst, float(np.abs(np.sqrt(np.abs(sampled) / exact) - 1).max()))
    return float(comm.bcast(worst))
