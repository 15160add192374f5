"""The empirical semivariogram of some data, beside that of a model on the same pairs."""

from typing import NamedTuple

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.domains.domain import Domain
from grfmpi.models.model import Model
from grfmpi.ordering.tree import build_tree
from grfmpi.parallel.stack import MPI
from grfmpi.parallel.streams import Stream, uniform

_GROUP, _GROUPS_A_SCALE = 300, 24
_BINS, _FEWEST_PAIRS = 36, 20


class Variogram(NamedTuple):
    """For each bin of pairs: their mean straight-line distance, half their mean square difference, and the model's."""

    distance: Floats
    empirical: Floats
    fitted: Floats


def variogram(model: Model, domain: Domain, residuals: Floats, noise: Floats) -> Variogram:
    """Up to half the largest distance. `noise` has each observation's variance, with the nugget. Not collective."""
    kernel, pairs = model.on(domain), []
    for group in _groups(domain):
        one, other = np.triu_indices(len(group), 1)
        covariances, points, values = kernel.block(group, group), domain.points[group], residuals[group]
        variances = covariances.diagonal() + noise[group]
        expected = (variances[one] + variances[other]) / 2 - covariances[one, other]
        pairs.append(
            [np.linalg.norm(points[one] - points[other], axis=1), (values[one] - values[other]) ** 2 / 2, expected]
        )
    table = np.hstack(pairs)
    table = table[:, (table[0] > 0) & (table[0] <= table[0].max(initial=0) / (2 if len(domain) > _FEWEST_PAIRS else 1))]
    if not table.size:
        return Variogram(*table)
    shortest = np.sort(table[0])[min(_FEWEST_PAIRS, table.shape[1] - 1)]
    bins = np.searchsorted(np.geomspace(shortest, table[0].max(), _BINS), table[0])
    counts = np.bincount(bins)
    filled = counts >= min(_FEWEST_PAIRS, counts.max())
    return Variogram(*(np.bincount(bins, column)[filled] / counts[filled] for column in table))


def _groups(domain: Domain) -> list[np.ndarray]:
    """Compact groups of all points, of a random quarter, and so on: their pairs have distances of every size."""
    in_space = build_tree(domain.points, MPI.COMM_SELF).given
    lots, share, groups = uniform(0, in_space, stream=Stream.PROBE)[:, 0], 1.0, []
    while len(chosen := in_space[lots < share]) > 4 * _GROUP:
        runs = np.array_split(chosen, len(chosen) // _GROUP)
        groups += runs[:: 1 + len(runs) // _GROUPS_A_SCALE]
        share /= 4
    return [*groups, chosen]
