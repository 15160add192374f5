"""A kernel between the rows of a hierarchy, with the jitter that keeps its Cholesky factors from breaking down."""

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError
from grfmpi.base.compiled import compiled
from grfmpi.models.model import PointKernel
from grfmpi.ordering.hierarchy import Hierarchy
from grfmpi.parallel.errors import together
from grfmpi.parallel.exchange import share_of
from grfmpi.parallel.replicated import replicate

JITTER = 1e-10
"""The share of the variance that is added on the diagonal, lest smooth kernels lose their factors to rounding."""


class RowKernel:
    """A kernel between the rows of a hierarchy, plus a diagonal: the jitter, and any noise."""

    def __init__(
        self, kernel: PointKernel, hierarchy: Hierarchy, noise: Floats | float = 0.0, jitter: float = JITTER
    ) -> None:
        """Collective."""
        self.kernel, self.hierarchy, comm = kernel, hierarchy, hierarchy.comm
        share = share_of(comm, hierarchy.size)
        with together(comm):
            variances = kernel.variances(points := hierarchy.order[share])
        own = variances.min(initial=np.inf), variances.max(initial=-np.inf), variances.sum()
        lowest, highest, totals = np.transpose(comm.allgather(own))
        with together(comm):
            if own[0] == lowest.min() and (own[0] < -JITTER * highest.max() or highest.max() <= 0):
                point = points[variances.argmin()]
                raise InputError(f"The kernel is not a covariance: its variance at point {point} is {own[0]:g}.")
        if not 1e-100 < highest.max() < 1e100:
            raise InputError(f"The variance {highest.max():g} is outside 1e-100 to 1e100. Change the field's unit.")
        jitters = jitter * (np.abs(variances) + 1e-4 * totals.sum() / hierarchy.size)
        self.diagonal = replicate(comm, jitters + np.broadcast_to(noise, hierarchy.size)[share])

    def block(self, rows: Indices, columns: Indices) -> Floats:
        """The kernel's part alone."""
        return self.kernel.block(self.hierarchy.order[rows], self.hierarchy.order[columns])

    def columns(self, rows: Indices, columns: Indices) -> Floats:
        """Like `block`, with the diagonal."""
        values = self.block(rows, columns)
        _add_diagonal(values, rows.astype(np.int64), columns.astype(np.int64), self.diagonal)
        return values


@compiled
def _add_diagonal(values: Floats, rows: Indices, columns: Indices, diagonal: Floats) -> None:
    low, high = columns.min(), columns.max()
    for i, row in enumerate(rows):
        if low <= row <= high:
            for j in range(len(columns)):
                values[i, j] += diagonal[row] if columns[j] == row else 0.0


class NotDefiniteError(InputError):
    """A Cholesky factor broke down."""


def not_a_covariance(point: int) -> InputError:
    """The error for a kernel whose matrix on the neighbours of the user's `point` has no Cholesky factor."""
    return NotDefiniteError(
        f"The kernel is not a covariance: it is not positive definite on point {point} and its neighbours. "
        "If it should be, compute it in double precision, with distances from differences of coordinates."
    )
