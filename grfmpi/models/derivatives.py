"""A stationary kernel with its derivatives by the logarithms of its parameters."""

from collections.abc import Iterator, Sequence

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.compiled import compiled
from grfmpi.domains.domain import Domain
from grfmpi.models.stationary import Stationary


class DifferentiableKernel:
    """A model's `kernel` on a domain, ready for the derivatives by the `wanted` parameters, each a name and an axis."""

    def __init__(self, model: Stationary, domain: Domain, wanted: Sequence[tuple[str, int]]) -> None:
        self.kernel, self._wanted = model.on(domain), wanted
        self._is_isotropic = np.size(model.length) == 1
        names = {name for name, _ in wanted} - {"variance"}
        self._by = {name: self.kernel.with_profile(model.profile(name)) for name in names}

    def derivatives(self, rows: Indices, covariances: Floats) -> Iterator[Floats]:
        """The wanted derivatives of `covariances`, which is the kernel among `rows`."""
        per_square = None
        for name, axis in self._wanted:
            if name == "variance":
                yield covariances
            elif name != "length" or self._is_isotropic:
                yield self._by[name].block(rows, rows)
            else:
                # Each length takes its axis's share of the squared distance.
                if per_square is None:
                    axes = np.ascontiguousarray((self.kernel.positions[rows] - self.kernel.positions[rows[0]]).T)
                    per_square = _divide_by_squares(self._by["length"].block(rows, rows), axes)
                yield _times_products(per_square, axes[axis : axis + 1], axes[axis : axis + 1])


@compiled
def _divide_by_squares(matrix: Floats, axes: Floats) -> Floats:
    """`matrix`, divided in place by the squared distances between the columns of `axes`."""
    squares = np.empty(len(matrix))
    for i in range(len(matrix)):
        squares[:] = 1e-290
        for axis in range(len(axes)):
            here = axes[axis, i]
            for j in range(len(matrix)):
                squares[j] += (here - axes[axis, j]) ** 2
        for j in range(len(matrix)):
            matrix[i, j] /= squares[j]
    return matrix


@compiled
def _times_products(matrix: Floats, left: Floats, right: Floats) -> Floats:
    """matrix[i, j] times the inner product of left[:, i] - left[:, j] and right[:, i] - right[:, j]."""
    result = np.zeros_like(matrix)
    for i in range(len(matrix)):
        for axis in range(len(left)):
            one, other = left[axis, i], right[axis, i]
            for j in range(len(matrix)):
                result[i, j] += matrix[i, j] * (one - left[axis, j]) * (other - right[axis, j])
    return result
