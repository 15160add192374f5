"""The covariance of a field's averages over the cells of the cubed sphere.

One Gauss rule serves every pair of cells, however far apart: wavelets would amplify the jump between
two rules. Its only large error is where a cell meets itself, across the kernel's kink. Those
variances are extrapolated from a finer rule, which moves the matrix closer to the exact, positive definite one.
"""

from functools import cached_property

import numpy as np

from grfmpi.base.arrays import Floats, Indices, lazy_zeros
from grfmpi.base.checks import warn
from grfmpi.base.compiled import compiled
from grfmpi.domains.cells import cell_rule, gauss_rule
from grfmpi.domains.domain import Domain
from grfmpi.models.model import Model, PointKernel

_ORDERS = (2, 3, 4, 6, 8, 12)
_RULE_ERROR = 1e-4  # relative, in a row of the matrix
_TRIAL_CELLS = 21
_ROUGH = 1.75  # for smoother kernels the plain rule is as good, and it is positive definite by construction
_VALUES_AT_ONCE = 2**16
_NODES_AT_ONCE = 2**18


def averaged_kernel(model: Model, domain: Domain) -> PointKernel:
    """The covariance of the averages on the cells of `domain`."""
    at_centres = model.on(domain)
    return _CellAverages(
        model, domain, at_centres, np.arange(len(domain)), _sufficient_order(model, domain, at_centres)
    )


def _sufficient_order(model: Model, domain: Domain, at_centres: PointKernel) -> int:
    """The lowest order of the rule that agrees with the next one, between a corner cell and its neighbours."""
    by_distance = np.argsort(-domain.points @ domain.points[0], kind="stable")
    near, first = by_distance[:_TRIAL_CELLS], np.zeros(1, np.int64)
    far_norm = np.linalg.norm(at_centres.block(first, by_distance[_TRIAL_CELLS:]))
    rows = (_CellAverages(model, domain, at_centres, near, q).block(first, np.arange(len(near))) for q in _ORDERS)
    row = next(rows)
    for order, better in zip(_ORDERS, rows, strict=False):
        error = np.linalg.norm(row - better) / max(np.hypot(far_norm, np.linalg.norm(better)), 1e-300)
        if error <= _RULE_ERROR:
            return order
        row = better
    if error > 10 * _RULE_ERROR:
        warn(
            f"The kernel varies so much within a cell that the covariances of the cells' averages are good to "
            f"only {error:.1g}, and the reported error does not include that. Take a higher level."
        )
    return order


@compiled
def _average(values: Floats, row_shares: Floats, column_shares: Floats, result: Floats) -> None:
    """Reduce the covariances between nodes to those between cells. Columns run by node, then by cell."""
    nodes, columns = column_shares.shape
    for row in range(len(row_shares)):
        total = result[row]
        for a in range(nodes):
            for b in range(nodes):
                line, share = values[row * nodes + a, b * columns : (b + 1) * columns], row_shares[row, a]
                for column in range(columns):
                    total[column] += share * column_shares[b, column] * line[column]


class _CellAverages(PointKernel):
    """The kernel between `cells`, which it numbers from 0, by a Gauss rule of `order` each way."""

    def __init__(self, model: Model, domain: Domain, at_centres: PointKernel, cells: Indices, order: int) -> None:
        self.positions, self.smoothness = at_centres.positions, at_centres.smoothness
        self.kink_at_antipode = at_centres.kink_at_antipode
        self._model, self._domain, self._cells, self._order = model, domain, cells, order
        nodes, self._shares = cell_rule(domain, cells, gauss_rule(order))
        self._at_nodes = model.on(nodes)

    @cached_property
    def _variances(self) -> Floats:
        return lazy_zeros(len(self._cells), float)  # a rank computes only those that it meets

    def block(self, rows: Indices, columns: Indices) -> Floats:
        rows, columns = np.asarray(rows, np.int64), np.asarray(columns, np.int64)
        nodes = np.arange(self._order**2)
        column_nodes = (columns * len(nodes) + nodes[:, None]).ravel()
        column_shares = np.ascontiguousarray(self._shares[columns].T)
        result = np.zeros((len(rows), len(columns)))
        step = max(4, _VALUES_AT_ONCE // max(1, len(nodes) * len(column_nodes)))
        for first in range(0, len(rows), step):
            run = rows[first : first + step]
            values = self._at_nodes.block((run[:, None] * len(nodes) + nodes).ravel(), column_nodes)
            _average(values, self._shares[run], column_shares, result[first : first + step])
        if self.smoothness < _ROUGH:
            i, j = np.nonzero(rows[:, None] == columns)
            result[i, j] = self.variances(rows[i])
        return result

    def variances(self, indices: Indices) -> Floats:
        run_length = max(1, _NODES_AT_ONCE // self._order**4 // 8)
        for run in np.unique(np.asarray(indices)[self._variances[indices] == 0] // run_length):
            part = slice(run * run_length, (run + 1) * run_length)
            variances = self._variances_by(self._cells[part], pieces=1)
            if self.smoothness < _ROUGH:
                # Across the kink, the rule's error falls like the pieces' width to the power 2 + 2ν.
                finer = self._variances_by(self._cells[part], pieces=2)
                variances = finer + (finer - variances) / (4 ** (1 + self.smoothness) - 1)
            self._variances[part] = variances
        return np.asarray(self._variances[indices])

    def _variances_by(self, cells: Indices, pieces: int) -> Floats:
        nodes, shares = cell_rule(self._domain, cells, gauss_rule(self._order, pieces))
        kernel, count = self._model.on(nodes), shares.shape[1]
        step, variances = max(1, 64 // count), np.empty(len(cells))
        for first in range(0, len(cells), step):
            part = shares[first : first + step]
            indices = first * count + np.arange(part.size)
            values = kernel.block(indices, indices).reshape(*part.shape, *part.shape)
            variances[first : first + step] = np.einsum("ia,iaib,ib->i", part, values, part)
        return variances
