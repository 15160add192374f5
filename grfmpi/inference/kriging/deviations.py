"""The kriging variance at every target, for a known mean, by the cheapest way that is accurate."""

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.covariance.draws import block_width
from grfmpi.covariance.measure import unit_columns
from grfmpi.inference.kriging.arrangement import DENSE_SIZE
from grfmpi.inference.kriging.local import ROUNDING, Settled
from grfmpi.inference.kriging.neighbourhoods import remaining_variances
from grfmpi.inference.kriging.posterior import Posterior
from grfmpi.inference.kriging.prior import CompressedPrior
from grfmpi.inference.kriging.probing import exact_diagonal, probed_diagonal
from grfmpi.inference.kriging.system import DenseSystem, KrigingSystem
from grfmpi.models.model import PointKernel
from grfmpi.parallel.errors import together
from grfmpi.parallel.exchange import sum_over_ranks
from grfmpi.parallel.monitor import progress

ACCEPTED_SD_ERROR = 0.025

_CHEAP_OPERATIONS = 1e11  # of triangular solves
_CHEAP_PRODUCTS = 2e7  # their number times the points: a second or two
_LEAST_PROBES = 300  # products, in two rounds


def kriging_variances(posterior: Posterior) -> tuple[Settled, str]:
    """The variance at this rank's targets, with its error against the exact model, and its method. Collective."""
    system, kernel, is_wanted = posterior.system, posterior.arrangement.kernel, posterior.exact_row < 0
    if kernel is None:
        (variances, errors), method = _from_products(posterior)
        return Settled(variances * is_wanted, (errors + posterior.covariance_error / 2) * is_wanted), method
    targets, comm = system.layout.size + posterior.arrangement.targets.owned, system.layout.comm
    is_direct = isinstance(system, DenseSystem) and posterior.arrangement.is_direct
    if is_direct and system.layout.size**2 * comm.allreduce(int(is_wanted.sum())) <= _CHEAP_OPERATIONS:
        variances, errors, method = np.zeros(len(targets)), 1.0 * is_wanted, "exact"
    else:
        (variances, errors), method = posterior.local.variances(is_wanted, ACCEPTED_SD_ERROR), "neighbours"
    with together(comm):
        if isinstance(system, DenseSystem) and is_direct:
            unsettled = np.flatnonzero(errors > ACCEPTED_SD_ERROR)
            variances[unsettled], errors[unsettled] = from_factor(kernel, system.factor, targets[unsettled]), 0.0
        rounding = ROUNDING * np.abs(kernel.variances(targets)) * is_wanted
    return Settled(np.maximum(variances, 0), errors + rounding / (2 * np.maximum(variances, rounding) + 1e-300)), method


def from_factor(kernel: PointKernel, factor: Floats, targets: Indices) -> Floats:
    """The variances at `targets`, given all observations, whose Cholesky factor this is."""
    rows, variances = np.arange(len(factor)), np.empty(len(targets))
    with progress("sd", len(targets)) as advance:
        for start in range(0, len(targets), 512):
            some = targets[start : start + 512]
            variances[start : start + 512] = remaining_variances(kernel, rows, factor, some)
            advance(len(some))
    return variances


def _from_products(posterior: Posterior) -> tuple[Settled, str]:
    """For a covariance that has no kernel. Costs are counted in products with it."""
    system, prior = posterior.system, posterior.system.prior
    assert isinstance(prior, CompressedPrior)
    targets, count = prior.targets, system.layout.size
    factoring = 0 if isinstance(system, DenseSystem) else count if count <= DENSE_SIZE else np.inf
    per_solve = 0 if isinstance(system, DenseSystem) else system.iterations + 1
    before = prior.target_variances() if factoring + count < targets.size else None
    by_factor = factoring + (targets.size if before is None else count)
    exact_cost = min(by_factor, targets.size * (per_solve + 2))

    def posterior_times(block: Floats) -> Floats:
        cross, among_targets = prior.from_targets(block)
        return among_targets - prior.to_targets(system.solve(cross))

    if exact_cost * prior.covariance.layout.size > _CHEAP_PRODUCTS and exact_cost > 2 * _LEAST_PROBES * (per_solve + 2):
        if factoring < _LEAST_PROBES * per_solve:
            system, per_solve = DenseSystem.like(system), 0
        positions = prior.arrangement.sites.targets @ prior.arrangement.field.positions
        most = exact_cost / (per_solve + 2) / 2
        variances, errors = probed_diagonal(posterior_times, targets, positions, ACCEPTED_SD_ERROR, most)
        errors *= posterior.exact_row < 0
        is_hopeless = exact_cost / (per_solve + 2) > 20_000
        if is_hopeless or max(targets.comm.allgather(errors.max(initial=0.0))) <= 2 * ACCEPTED_SD_ERROR:
            return Settled(variances, errors), "probes"
    if by_factor <= exact_cost and not isinstance(system, DenseSystem):
        system = DenseSystem.like(system)
    if before is not None and isinstance(system, DenseSystem):
        variances = before - _explained(system)
        error = prior.covariance.figures.get("variance_error") or posterior.covariance_error
        errors = np.minimum(error * before / (2 * np.maximum(variances, 1e-300)), 1.0)
        # A small variance is the difference of two large ones here, so it is found on its own.
        doubtful = np.flatnonzero(targets.gather((errors > ACCEPTED_SD_ERROR) & (posterior.exact_row < 0)))
        here = np.isin(targets.owned, doubtful)
        variances[here], errors[here] = _from_solves(system, prior, doubtful)[here], 0.0
        return Settled(np.maximum(variances, 0), errors), "factor"
    variances = _from_solves(system, prior, np.arange(targets.size))
    return Settled(np.maximum(variances, 0), np.zeros(targets.local_size)), "solves"


def _explained(system: DenseSystem) -> Floats:
    """The variance that the observations explain, at one product with the covariance for each of them."""
    rows, explained = np.arange(system.layout.size), np.zeros(system.prior.targets.local_size)
    with progress("sd", len(rows)) as advance:
        for start in range(0, len(rows), 32):
            weights = system.whiten_transpose(unit_columns(system.layout, rows[start : start + 32]))
            explained += np.square(system.prior.to_targets(weights)).sum(axis=1)
            advance(weights.shape[1])
    return explained


def _from_solves(system: KrigingSystem, prior: CompressedPrior, targets: Indices) -> Floats:
    """The variance at those of this rank's targets that are among `targets`, by one solve for each."""

    def on_diagonal(units: Floats) -> Floats:
        cross, among_targets = prior.from_targets(units)
        if isinstance(system, DenseSystem):
            explained = np.square(system.whiten(cross))
        else:  # in this form the solver's error enters squared
            weights = system.solve(cross)
            explained = weights * (2 * cross - system.multiply(weights))
        return np.asarray(among_targets - units * sum_over_ranks(system.layout.comm, explained.sum(axis=0)))

    return exact_diagonal(on_diagonal, prior.targets, targets, block_width(prior.covariance.layout))
