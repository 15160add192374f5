"""What all stationary kernels share: lengths, a variance, and named parameters with bounds and derivatives."""

import inspect
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, ClassVar, TypeVar

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, positive
from grfmpi.domains.domain import Domain
from grfmpi.models.model import Model
from grfmpi.models.radial import Profile, RadialKernel, TabulatedProfile

Self = TypeVar("Self", bound="Stationary")

_LENGTH_STEP = 1e-5  # of a central difference, in the logarithm
_SHAPE_STEP = 1e-3  # a smaller one would let the rounding of special functions through


@dataclass(frozen=True)
class Stationary(Model):
    """variance * correlation(r), where r is the distance in units of the lengths.

    A family is a frozen dataclass that sets `family` and `smoothness`, and defines `correlation`. Any further
    positive parameter is a field with an entry in `shape_bounds`. Derivatives are then found numerically.

    Attributes:
        family: the name in the table of families.
        smoothness: the Matérn ν that the kernel resembles at short distances.
        shape_bounds: the lowest and the highest value that a fit may give to each further parameter.
    """

    length: float | Sequence[float] = 1.0
    variance: float = 1.0

    family: ClassVar[str]
    smoothness: ClassVar[float] = 0.5
    shape_bounds: ClassVar[Mapping[str, tuple[float, float]]] = {}

    def __post_init__(self) -> None:
        given = np.asarray(self.length, object)
        lengths = tuple(positive("length", value) for value in given.ravel())
        if given.ndim > 1 or not 1 <= len(lengths) <= 3:
            raise InputError(f"length must be one number, or one for each of up to 3 axes, not {self.length!r}.")
        object.__setattr__(self, "length", lengths if len(lengths) > 1 else lengths[0])
        for name in (*self.shape_bounds, "variance"):
            object.__setattr__(self, name, positive(name, getattr(self, name)))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in self._given().items())})"

    @abstractmethod
    def correlation(self, r: Floats) -> Floats:
        """The correlation at distances r > 0, in lengths. It tends to 1 at r = 0."""

    def length_derivative(self, r: Floats) -> Floats:
        """-r correlation'(r), the derivative by the logarithm of the length."""
        up = np.exp(_LENGTH_STEP)
        return np.asarray((self.correlation(r / up) - self.correlation(r * up)) / (2 * _LENGTH_STEP))

    def shape_derivative(self, name: str, r: Floats) -> Floats:
        """The derivative by the logarithm of a further parameter."""
        above, below = (
            self.with_parameters({name: [getattr(self, name) * np.exp(step)]}) for step in (_SHAPE_STEP, -_SHAPE_STEP)
        )
        return (above.correlation(r) - below.correlation(r)) / (2 * _SHAPE_STEP)

    @property
    def reach(self) -> float:
        """The distance, in lengths, beyond which the correlation is zero to rounding."""
        return 1e15

    @property
    def rate(self) -> float:
        """The argument of the profiles at a distance of one length."""
        return 1.0

    def profile(self, by: str | None = None) -> Profile:
        """The correlation for compiled loops, or its derivative by the logarithm of "length" or a further parameter."""
        return _tabulated(self._of_unit_size(), by)

    def on(self, domain: Domain) -> RadialKernel:
        lengths = np.atleast_1d(np.asarray(self.length))
        if len(lengths) not in (1, domain.points.shape[1]):
            raise InputError(f"length has {len(lengths)} numbers, but the points have {domain.points.shape[1]} axes.")
        # One length leaves the points untouched, and with them the ties between their distances.
        positions = domain.points if len(lengths) == 1 else domain.points * (lengths.min() / lengths)
        return RadialKernel(positions, self.profile(), self.rate / lengths.min(), self.variance, self.smoothness)

    def parameters(self) -> dict[str, list[float]]:
        """The numbers that a fit can vary, by name."""
        names = ("variance", *self.shape_bounds, "length")
        return {name: np.atleast_1d(getattr(self, name)).tolist() for name in names}

    def with_parameters(self: Self, values: Mapping[str, Sequence[float]]) -> Self:
        """A copy with other values for some of the `parameters`."""
        changes: dict[str, Any] = {name: part if len(part) > 1 else part[0] for name, part in values.items()}
        return replace(self, **changes)

    def bounds(self, name: str) -> tuple[float, float]:
        """Those of a further parameter, in a fit."""
        return self.shape_bounds[name]

    @classmethod
    def arguments(cls) -> list[str]:
        """The names that the constructor takes."""
        return list(inspect.signature(cls).parameters)

    def description(self) -> dict[str, Any]:
        return {"kernel": self.family} | {name: np.asarray(value).tolist() for name, value in self._given().items()}

    def _given(self) -> dict[str, Any]:
        return {name: value for name in self.arguments() if (value := getattr(self, name)) is not None}

    def _of_unit_size(self: Self) -> Self:
        return replace(self, length=1.0, variance=1.0)


@lru_cache(maxsize=32)
def _tabulated(model: Stationary, by: str | None) -> TabulatedProfile:
    def function(argument: Floats) -> Floats:
        r = argument / model.rate
        if by is None:
            return model.correlation(r)
        return model.length_derivative(r) if by == "length" else model.shape_derivative(by, r)

    return TabulatedProfile(function, float(by is None), model.rate * model.reach)
