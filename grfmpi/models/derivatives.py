"""A stationary kernel with its derivatives by the logarithms of its parameters, and by its angles in radians."""

from collections.abc import Iterator, Sequence

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.compiled import compiled
from grfmpi.domains.domain import Domain
from grfmpi.models.axes import rotation, rotation_derivative
from grfmpi.models.stationary import Stationary


class DifferentiableKernel:
    """A model's `kernel` on a domain, ready for the derivatives by the `wanted` parameters, each a name and an axis."""

    def __init__(self, model: Stationary, domain: Domain, wanted: Sequence[tuple[str, int]]) -> None:
        self.kernel, self._wanted = model.on(domain), wanted
        self._forms = {entry: form for entry in wanted if (form := _share(model, domain, *entry)) is not None}
        names = {"length" if entry in self._forms else entry[0] for entry in wanted} - {"variance"}
        self._by = {name: self.kernel.with_profile(model.profile(name)) for name in names}

    def derivatives(self, rows: Indices, covariances: Floats) -> Iterator[Floats]:
        """The wanted derivatives of `covariances`, which is the kernel among `rows`."""
        if self._forms:
            axes = np.ascontiguousarray((self.kernel.positions[rows] - self.kernel.positions[rows[0]]).T)
            per_square = _divide_by_squares(self._by["length"].block(rows, rows), axes)
        for name, axis in self._wanted:
            if (form := self._forms.get((name, axis))) is not None:
                used = form.any(axis=1)
                yield _times_products(per_square, axes[used], form[used] @ axes)
            else:
                yield covariances if name == "variance" else self._by[name].block(rows, rows)


def _share(model: Stationary, domain: Domain, name: str, axis: int) -> Floats | None:
    """The matrix G for which a parameter's derivative is u'Gu / u'u times that by a common length, at a scaled lag u.

    None for a parameter that needs none.
    """
    dimension, parameters = domain.points.shape[1], model.parameters()
    further = [one for one in ("height_length", "time_length") if one in parameters]
    form, is_isotropic = np.zeros((dimension + len(further),) * 2), np.size(model.length) == 1
    if name == "angles":
        lengths, turns = np.broadcast_to(model.length, dimension), model.turns()
        spin = rotation_derivative(turns, dimension, axis).T @ rotation(turns, dimension)
        form[:dimension, :dimension] = -spin * lengths / lengths[:, None]
    elif name in further:
        form[dimension + further.index(name), dimension + further.index(name)] = 1.0
    elif name == "length" and not is_isotropic:
        form[axis, axis] = 1.0
    elif name == "length" and further:
        form[:dimension, :dimension] = np.eye(dimension)
    else:
        return None
    return form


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
