"""What every model offers, and sums of models."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError
from grfmpi.base.compiled import compiled
from grfmpi.domains.domain import Domain


class PointKernel(ABC):
    """A model's covariance between the points of one domain, which are named by the user's indices.

    Attributes:
        positions: the points, with the axes rescaled so that near means strongly correlated.
        smoothness: the Matérn ν that the kernel resembles at short distances.
        kink_at_antipode: whether the kernel is also rough between opposite points of the sphere.
        kink_distance: a distance between `positions` at which it is rough too, as a spherical kernel is at its range.
    """

    positions: Floats
    smoothness: float
    kink_at_antipode: bool = False
    kink_distance: float = np.inf

    @abstractmethod
    def block(self, rows: Indices, columns: Indices) -> Floats:
        """A new C-ordered (len(rows), len(columns)) array of covariances. It may raise InputError."""

    def variances(self, indices: Indices) -> Floats:
        """The variance at each of `indices`."""
        runs = np.array_split(indices, len(indices) // 32 + 1)
        return np.concatenate([self.block(run, run).diagonal() if len(run) else [] for run in runs])

    def triangles(self, pointers: Indices, indices: Indices, starts: Indices) -> Floats:
        """The covariances within several sets of points, in one flat array of the length starts[-1].

        Set i is indices[pointers[i] : pointers[i + 1]]. The rows of its upper triangle follow each other from
        starts[i] on.
        """
        values = np.zeros(starts[-1])
        for first, end, start in zip(pointers, pointers[1:], starts, strict=False):
            _pack_triangle(self.block(indices[first:end], indices[first:end]), values[start:])
        return values


@compiled
def _pack_triangle(matrix: Floats, values: Floats) -> None:
    at = 0
    for row in range(len(matrix)):
        for column in range(row, len(matrix)):
            values[at], at = matrix[row, column], at + 1


class Model(ABC):
    """A covariance that does not yet know its domain. Models add with `+`."""

    @abstractmethod
    def on(self, domain: Domain) -> PointKernel:
        """The kernel between the points of `domain`. Not collective."""

    @abstractmethod
    def description(self) -> dict[str, Any]:
        """The model for files and reports: JSON values under the command line's option names."""

    def is_kernel_on(self, domain: Domain) -> bool:
        """Whether `on` serves `domain`. If not, the model is an operator that needs the domain's mesh."""
        return True

    @property
    def has_point_data(self) -> bool:
        """Whether a parameter was given point by point, which ties the model to one domain."""
        return False

    def nearest_kernel(self, domain: Domain) -> PointKernel:
        """A kernel on `domain` that is close enough to this model to precondition it."""
        return self.on(domain)

    def __add__(self, other: "Model") -> "Sum":
        if not isinstance(other, Model):
            return NotImplemented
        return Sum(*components_of(self), *components_of(other))


class Sum(Model):
    """The covariance of a sum of independent fields, one for each of `components`."""

    def __init__(self, *components: Model) -> None:
        self.components = components

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.components))

    def on(self, domain: Domain) -> PointKernel:
        return _SumKernel([component.on(domain) for component in self.components])

    def is_kernel_on(self, domain: Domain) -> bool:
        return all(component.is_kernel_on(domain) for component in self.components)

    @property
    def has_point_data(self) -> bool:
        return any(component.has_point_data for component in self.components)

    def nearest_kernel(self, domain: Domain) -> PointKernel:
        return _SumKernel([component.nearest_kernel(domain) for component in self.components])

    def description(self) -> dict[str, Any]:
        return {"component": [component.description() for component in self.components]}


def _increments(terms: list[PointKernel]) -> Floats:
    """For each term, the variance of the difference between neighbours, summed over a few pairs."""
    positions, total = terms[0].positions, np.full(len(terms), 1e-300)
    for point in np.linspace(0, len(positions) - 1, 5).astype(np.int64):
        offsets = positions - positions[point]
        squares = np.einsum("ij,ij->i", offsets, offsets)
        pair = np.array([point, np.where(squares > 0, squares, np.inf).argmin()])
        total += [abs(np.sum(term.block(pair, pair) * [[1, -1], [-1, 1]])) for term in terms]
    return total


class _SumKernel(PointKernel):
    def __init__(self, terms: list[PointKernel]) -> None:
        self._terms = terms
        # The term that differs most between neighbouring points rules the fine scales.
        shares = _increments(terms)
        self.positions = terms[shares.argmax()].positions
        self.smoothness = float(1 / np.average([1 / term.smoothness for term in terms], weights=shares))
        self.kink_at_antipode = any(term.kink_at_antipode for term in terms)
        for term in terms:
            if term.kink_distance < np.inf:
                ours, its = (np.ptp(part.positions, axis=0).max() + 1e-300 for part in (self, term))
                self.kink_distance = min(self.kink_distance, term.kink_distance * ours / its)

    def block(self, rows: Indices, columns: Indices) -> Floats:
        total = self._terms[0].block(rows, columns)
        for term in self._terms[1:]:
            total += term.block(rows, columns)
        return total

    def triangles(self, pointers: Indices, indices: Indices, starts: Indices) -> Floats:
        return np.asarray(sum(term.triangles(pointers, indices, starts) for term in self._terms))

    def variances(self, indices: Indices) -> Floats:
        return np.asarray(sum(term.variances(indices) for term in self._terms))


def components_of(model: Model) -> tuple[Model, ...]:
    """The terms of a sum, or the model alone."""
    return model.components if isinstance(model, Sum) else (model,)


def require_model(value: object) -> Model:
    """`value`, if it is a model."""
    if not isinstance(value, Model):
        advice = " Wrap a function in grfmpi.Kernel." if callable(value) else ""
        raise InputError(f"model must be a model such as grfmpi.Matern(), not {type(value).__name__}.{advice}")
    return value
