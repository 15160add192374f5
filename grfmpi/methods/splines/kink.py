"""Quadrature across the kernel's kink: on a cell of a curve with itself, and with the next cell.

The double integrals run along the diagonal and across it, where the rule is graded towards distance zero.
They come back as stand-ins for the kernel's values at the Gauss points, which make the plain rule exact.
"""

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.domains.cells import gauss_rule
from grfmpi.domains.curve import Path
from grfmpi.domains.domain import Domain
from grfmpi.models.matern import Matern
from grfmpi.models.model import Model, components_of

_GRADING = 0.25
_MOST_PANELS = 13
_TRIAL_CELLS = 12
_ACCURACY = 1e-6  # relative to the kernel's change from a cell to the next
_PAIRS_AT_ONCE = 64
_KEPT_CELLS = 1024


def as_domain(points: Floats) -> Domain:
    """Quadrature points, as a domain that a model can bind to."""
    return Domain(points, np.broadcast_to(1 / len(points), len(points)))


def kernel_at_pairs(model: Model, first: Floats, second: Floats) -> Floats:
    """The covariance between first[i] and second[i], for all i."""
    count = len(first)
    total, indices = np.zeros(count), np.arange(count)
    for component in components_of(model):
        if isinstance(component, Matern) and component.distance == "chordal":  # it sees only the difference
            at_lags = component.on(as_domain(np.vstack([first - second, np.zeros_like(first[:1])])))
            total += at_lags.block(np.array([count]), indices)[0]
        else:
            kernel = component.on(as_domain(np.vstack([first, second])))
            for run in np.array_split(indices, count // _PAIRS_AT_ONCE + 1):
                total[run] += kernel.block(run, run + count).diagonal()
    return total


class _Rule(NamedTuple):
    """Pairs (x, y), in cells from the first cell's start, and the map from their values to the stand-ins."""

    x: Floats
    y: Floats
    weights: Floats


@cache
def _rule(order: int, panels: int) -> _Rule:
    along, along_weights = gauss_rule(order)
    unit, unit_weights = gauss_rule(order + 2)
    edges = np.append(0.0, _GRADING ** np.arange(panels)[::-1])
    near = (edges[:-1, None] + np.diff(edges)[:, None] * unit).ravel()
    near_weights = np.outer(np.diff(edges), unit_weights).ravel()
    lagrange = np.linalg.inv(np.vander(along, order)) / along_weights
    parts = []
    # Each strip holds the pairs at the distances z, with x from `start` over `length`.
    for step, z, z_weights, start, length in [
        (0, near, near_weights, 0 * near, 1 - near),
        (1, near, near_weights, 1 - near, near),
        (1, 1 + unit, unit_weights, 0 * unit, 1 - unit),
    ]:
        x = (start[:, None] + length[:, None] * along).ravel()
        y = x + np.repeat(z, order)
        left = np.outer(z_weights * length, along_weights).reshape(-1, 1) * np.vander(x, order) @ lagrange
        products = left[:, :, None] * (np.vander(y - step, order) @ lagrange)[:, None, :]
        weights = np.zeros((len(x), 2, order, order))
        weights[:, step] = products if step else products + products.swapaxes(1, 2)
        parts.append((x, y, weights.reshape(len(x), -1)))
    return _Rule(*map(np.concatenate, zip(*parts, strict=True)))


class Kink:
    """The stand-ins on one level, from the cheapest rule that agrees with the most finely graded one."""

    def __init__(self, model: Model, path: Path, origin: float, level: int, order: int) -> None:
        self._model, self._path, self._origin, self._size, self._order = model, path, origin, 2**level, order
        trial = np.arange(_TRIAL_CELLS) * self._size // _TRIAL_CELLS
        nodes, weights = gauss_rule(order)
        hats = np.array([1 - nodes, nodes]) * weights

        def moments(panels: int) -> Floats:
            self._rule = _rule(order, panels)
            return np.asarray(hats @ self._computed(trial) @ hats.T)

        best = moments(_MOST_PANELS)
        allowed = _ACCURACY * np.ptp(best, axis=(1, 2, 3)) + 1e-15 * np.abs(best).max(axis=(1, 2, 3))
        for panels in range(1, _MOST_PANELS + 1):
            if (np.abs(moments(panels) - best).max(axis=(1, 2, 3)) <= allowed).all():
                break

    def stand_ins(self, cells: Indices) -> Floats:
        """Shape (cells, 2, order, order): for each cell with itself, and with the next."""
        return self._all[cells] if self._size <= _KEPT_CELLS else self._computed(cells)

    @cached_property
    def _all(self) -> Floats:
        """All coarse wavelets meet the same few cells."""
        return self._computed(np.arange(self._size))

    def _computed(self, cells: Indices) -> Floats:
        rule = self._rule
        first, second = (self._path.at((cells[:, None] + x) / self._size + self._origin)[0] for x in (rule.x, rule.y))
        values = kernel_at_pairs(self._model, first, second).reshape(len(cells), -1)
        # The rule is exact for a constant. Taking one out keeps the rounding of its weights from the fine levels.
        constant = values.min(axis=1, keepdims=True)
        return np.asarray(constant + (values - constant) @ rule.weights).reshape(-1, 2, self._order, self._order)
