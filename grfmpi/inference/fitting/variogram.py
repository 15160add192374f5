"""The empirical semivariogram of some data, beside that of a model on the same pairs."""

from typing import NamedTuple

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.domains.domain import Domain
from grfmpi.models.axes import rotation, within_half_turn
from grfmpi.models.model import Model, components_of
from grfmpi.models.stationary import Stationary
from grfmpi.ordering.tree import build_tree
from grfmpi.parallel.stack import MPI
from grfmpi.parallel.streams import Stream, uniform

_GROUP, _GROUPS_PER_SCALE = 300, 24
_BINS, _FEWEST_PAIRS = 36, 20
_WITHIN_SECTOR = np.cos(np.radians(22.5))
_MOSTLY = 0.8  # of the squared distance in lengths


class Variogram(NamedTuple):
    """For each bin of pairs: their mean straight-line distance, half their mean square difference, and the model's."""

    distance: Floats
    empirical: Floats
    fitted: Floats


class Variograms(NamedTuple):
    """That of all directions in space, those of single directions by name, and those along "height" and "time"."""

    overall: Variogram
    directions: dict[str, Variogram]
    steps: dict[str, Variogram]


def variograms(model: Model, domain: Domain, residuals: Floats, noise: Floats) -> Variograms:
    """Up to half the largest distance. `noise` has each observation's variance, with the nugget. Not collective.

    A pair counts for a direction within 22.5° of it. With times or heights, it counts for the one of space, height and
    time that makes most of its distance in the model's lengths.
    """
    kernel, dimension, directions = model.on(domain), domain.points.shape[1], _directions(model, domain)
    in_space, along = [], {name[:-1]: list[Floats]() for name in domain.steps()}
    for group in _groups(kernel.positions if domain.has_steps else domain.points):
        one, other = np.triu_indices(len(group), 1)
        covariances, values = kernel.block(group, group), residuals[group]
        variances = covariances.diagonal() + noise[group]
        expected = (variances[one] + variances[other]) / 2 - covariances[one, other]
        halves = np.array([(values[one] - values[other]) ** 2 / 2, expected])
        coordinates, positions = domain.coordinates(group), kernel.positions[group]
        lags, squares = coordinates[one] - coordinates[other], (positions[one] - positions[other]) ** 2
        most = _MOSTLY * squares.sum(axis=1)
        sectors = _sectors(lags[:, :dimension], coordinates[one] + coordinates[other], directions, domain)
        table = np.vstack([np.linalg.norm(lags[:, :dimension], axis=1), halves, sectors])
        in_space.append(table[:, squares[:, :dimension].sum(axis=1) > most])
        for axis, tables in enumerate(along.values(), dimension):
            tables.append(np.vstack([np.abs(lags[:, axis]), halves])[:, squares[:, axis] > most])
    table = np.hstack(in_space)
    return Variograms(
        _binned(table[:3], len(domain)),
        {name: _binned(table[:3, table[3] == sector], len(domain), 2) for sector, name in enumerate(directions)},
        {name: _binned(np.hstack(tables), len(domain), 2) for name, tables in along.items()},
    )


def _directions(model: Model, domain: Domain) -> dict[str, Floats]:
    """Unit vectors by name: the model's axes, and in the plane their diagonals. On a sphere, by east and north."""
    dimension = domain.points.shape[1]
    turns = [term.turns() for term in components_of(model) if isinstance(term, Stationary)]
    angles = next(filter(None, turns), [0.0])
    if domain.radius is not None:
        names = ["east", "north-east", "north", "north-west"]
        return {name: rotation([45.0 * eighth], 2)[:, 0] for eighth, name in enumerate(names)}
    if dimension == 2:
        degrees = within_half_turn(angles[0] + np.array([0, 45, 90, 135])).tolist()
        return {f"{round(angle)}° from x": rotation([angle], 2)[:, 0] for angle in degrees}
    names = ["first axis", "second axis", "third axis"] if any(angles) else ["x", "y", "z"]
    return dict(zip(names, rotation(angles, 3).T, strict=True)) if dimension == 3 else {}


def _sectors(lags: Floats, sums: Floats, directions: dict[str, Floats], domain: Domain) -> Floats:
    """The number of each pair's direction, or -1. `sums` are those of its two points."""
    if not directions:
        return np.full(len(lags), -1.0)
    if domain.radius is not None:
        x, y, z = sums[:, :3].T
        across = np.hypot(x, y)
        # Both parts carry the factor `across`, which spares a division at the poles.
        lags = np.column_stack([x * lags[:, 1] - y * lags[:, 0], np.hypot(across, z) * lags[:, 2]])
    shadows = np.abs(lags @ np.array(list(directions.values())).T)
    return np.where(shadows.max(axis=1) >= _WITHIN_SECTOR * np.linalg.norm(lags, axis=1), shadows.argmax(axis=1), -1.0)


def _binned(table: Floats, observations: int, coarsening: int = 1) -> Variogram:
    """`table` has a column for each pair."""
    table = table[:, table[0] > 0]
    if (near := table[0] <= table[0].max(initial=0) / 2).any() and observations > _FEWEST_PAIRS:
        table = table[:, near]
    if not table.size:
        return Variogram(*table)
    shortest = np.sort(table[0])[min(_FEWEST_PAIRS, table.shape[1] - 1)]
    bins = np.searchsorted(np.geomspace(shortest, table[0].max(), _BINS // coarsening), table[0])
    counts = np.bincount(bins)
    filled = counts >= min(_FEWEST_PAIRS, counts.max())
    return Variogram(*(np.bincount(bins, column)[filled] / counts[filled] for column in table))


def _groups(positions: Floats) -> list[np.ndarray]:
    """Compact groups of all points, of a random quarter, and so on: their pairs have distances of every size."""
    in_space = build_tree(positions, MPI.COMM_SELF).given
    lots, share, groups = uniform(0, in_space, stream=Stream.PROBE)[:, 0], 1.0, []
    while len(chosen := in_space[lots < share]) > 4 * _GROUP:
        runs = np.array_split(chosen, len(chosen) // _GROUP)
        groups += runs[:: 1 + len(runs) // _GROUPS_PER_SCALE]
        share /= 4
    return [*groups, chosen]
