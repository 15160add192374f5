"""The smoothness ν, from the decay of the wavelets' variances.

On fine levels the variances fall like the spacing to the power 2ν. Towards the correlation length they
level off, which would bias a straight line. So their logarithms are matched with those that a Matérn
kernel gives the same wavelets, over all ν and lengths.
"""

import math
from itertools import takewhile

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from grfmpi.base.arrays import Floats, Indices
from grfmpi.covariance.measure import spread_picks
from grfmpi.inference.mlmc.stream import Round
from grfmpi.models.matern import Matern, correlation
from grfmpi.ordering.hierarchy import Hierarchy
from grfmpi.parallel.exchange import concatenate_over_ranks, share_of, sum_over_ranks
from grfmpi.parallel.stack import Comm

_PROBES_PER_LEVEL, _MOST_PROBES, _FEWEST_PROBES = 32, 800, 6
_NEIGHBOURS = 10
_STEP = 0.06  # between the logarithms of tabulated distances, and of trial lengths
_TRIALS = np.round(np.concatenate([np.arange(0.1, 2, 0.1), np.arange(2, 4.01, 0.25)]), 2)
_REFINEMENTS = np.arange(-4, 5) * 0.02
_LONGEST = 20.0  # times the largest distance


def fitted_matern(hierarchy: Hierarchy, pilot: list[Round], first_sample: Floats, finest: int) -> Matern | None:
    """The kernel of unit variance whose wavelets decay like the pilot's, or None if too few points vary. Collective.

    Only levels that begin below the row `finest` count.
    """
    stencils, weights = _probe_wavelets(hierarchy, finest)
    variances = _variances(hierarchy.order[stencils], weights, pilot, first_sample, hierarchy.comm)
    usable = variances > 0
    if np.count_nonzero(usable & (stencils[:, 0] != stencils[:, -1])) < _FEWEST_PROBES:
        return None
    decay = _Decay(hierarchy.points[stencils[usable]], weights[usable], variances[usable])
    nu, _ = decay.best(_TRIALS, hierarchy.comm)
    return Matern(*decay.best(np.unique(np.round(nu + _REFINEMENTS, 2).clip(max=_TRIALS[-1])), hierarchy.comm))


def _probe_wavelets(hierarchy: Hierarchy, finest: int) -> tuple[Indices, Floats]:
    """The rows and the weights of a few wavelets from every level. Short stencils repeat their own point."""
    stencils, each = [], min(_PROBES_PER_LEVEL, 1 + _MOST_PROBES // len(hierarchy.ends))
    for start, end in takewhile(lambda level: level[0] < finest, hierarchy.levels()):
        rows = start + spread_picks(end - start, each)
        near = hierarchy.nearest(hierarchy.points[rows], end, _NEIGHBOURS + 1)
        stencils.append(np.column_stack([near, np.tile(rows[:, None], _NEIGHBOURS + 1 - near.shape[1])]))
    # Plain values tell the variance, and with it the length.
    stencils.append(np.tile(spread_picks(hierarchy.size, _PROBES_PER_LEVEL)[:, None], _NEIGHBOURS + 1))
    rows = np.vstack(stencils)
    return rows, _spline_weights(hierarchy.points[rows], rows[:, :-1] != rows[:, -1:])


def _spline_weights(points: Floats, present: np.ndarray) -> Floats:
    """The last point minus its prediction by a cubic radial spline, which needs no model and has two moments."""
    offsets = points - points[:, -1:]
    offsets /= np.maximum(np.linalg.norm(offsets, axis=2).max(axis=1), 1e-300)[:, None, None]
    kernel = np.linalg.norm(offsets[:, :, None] - offsets[:, None], axis=3) ** 3
    kernel += 1e4 + 1e3 * offsets @ offsets.transpose(0, 2, 1)
    among = kernel[:, :-1, :-1] * present[:, None] * present[:, :, None] + 1e-4 * np.eye(_NEIGHBOURS)
    predicted = np.linalg.solve(among, kernel[:, :-1, -1:] * present[:, :, None])[:, :, 0]
    return np.column_stack([-predicted, np.ones(len(points))])


def _variances(columns: Indices, weights: Floats, pilot: list[Round], first_sample: Floats, comm: Comm) -> Floats:
    """Each wavelet's variance up to one factor, or 0 if it touches a point that never varies."""
    coefficients, moves, origin = [], np.zeros(columns.shape, np.int64), first_sample[columns]
    for batches in pilot:
        own = np.empty((len(batches.own), len(columns)))
        for sample, values in enumerate(batches.own):
            changes = values[columns] - origin
            own[sample] = (changes * weights).sum(axis=1)
            moves += changes != 0
        coefficients.append(concatenate_over_ranks(comm, own))
    every = np.vstack(coefficients)
    every /= np.abs(every).max() or 1.0
    return np.where(sum_over_ranks(comm, moves).all(axis=1), every.var(axis=0), 0.0)


class _Decay:
    """The wavelets' variances as linear functions of a table of 1 - correlation, in which a length is a shift."""

    def __init__(self, points: Floats, weights: Floats, variances: Floats) -> None:
        first, second = np.triu_indices(points.shape[1], 1)
        distances = np.linalg.norm(points[:, first] - points[:, second], axis=2)
        probes, pairs = np.nonzero(distances)
        logs = np.log(distances[probes, pairs])
        self._lowest = logs.min() - 1.5 * _STEP
        cells, x = np.divmod((logs - self._lowest) / _STEP, 1)
        cubic = [-x * (x - 1) * (x - 2) / 6, (x * x - 1) * (x - 2) / 2, -x * (x + 1) * (x - 2) / 2, x * (x * x - 1) / 6]
        entries = (-2 * weights[probes, first[pairs]] * weights[probes, second[pairs]] * cubic).ravel()
        places = np.tile(probes, 4), (cells.astype(np.int64) + np.arange(-1, 3)[:, None]).ravel()
        self._table_weights = sparse.coo_matrix((entries, places), (len(points), places[1].max() + 1)).toarray()
        self._of_constant, self._observed = np.square(weights.sum(axis=1))[:, None], np.log(variances)[:, None]

    def best(self, trials: Floats, comm: Comm) -> tuple[float, float]:
        """The best of the `trials` for ν, and its length. Collective."""
        own = [self._misfit(float(nu)) for nu in trials[share_of(comm, len(trials))]]
        _, nu, length = min(fit for fits in comm.allgather(own) for fit in fits)
        return nu, length

    def _misfit(self, nu: float) -> tuple[float, float, float]:
        size = self._table_weights.shape[1]
        longest = size + math.ceil(math.log(_LONGEST) / _STEP)
        scaled = math.sqrt(2 * nu) * np.exp(_STEP * np.arange(-longest, size + 20))
        tables = sliding_window_view(1 - correlation(nu, scaled), size)
        predicted = self._of_constant + self._table_weights @ np.ascontiguousarray(tables.T)
        misfits = np.var(self._observed - np.log(np.maximum(predicted, 1e-14)), axis=0)
        shift = int(misfits.argmin())
        # Where the samples cannot tell, as in white noise, the roughest usual kernel wins.
        return (
            float(misfits[shift]) * (1 + 0.02 * abs(math.log(2 * nu))),
            nu,
            math.exp(self._lowest + _STEP * (longest - shift)),
        )
