"""What all stationary kernels share: turned axes, lengths, and named parameters with bounds and derivatives."""

import inspect
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import lru_cache
from typing import Any, ClassVar, TypeVar

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, finite_number, positive
from grfmpi.domains.domain import Domain
from grfmpi.models.axes import along_axes
from grfmpi.models.model import Model
from grfmpi.models.radial import Profile, RadialKernel, TabulatedProfile

Self = TypeVar("Self", bound="Stationary")

_LENGTH_STEP = 1e-5  # of a central difference, in the logarithm
_SHAPE_STEP = 1e-3  # a smaller one would let the rounding of special functions through


@dataclass(frozen=True)
class Stationary(Model):
    """variance * correlation(r), where r is the distance in units of the lengths.

    r² = Σ (Δ_i / length_i)² + (Δh / height_length)² + (Δt / time_length)², with Δ_i along the turned axes.

    A family is a frozen dataclass that sets `family` and `smoothness`, and defines `correlation`. Any further
    positive parameter is a field with an entry in `shape_bounds`. Derivatives are then found numerically.

    Attributes:
        family: the name in the table of families.
        smoothness: the Matérn ν that the kernel resembles at short distances.
        shape_bounds: the lowest and the highest value that a fit may give to each further parameter.
        reach: the distance, in lengths, beyond which the correlation is zero to rounding.
        most_coordinates: in more than these, the function is not a covariance.
        is_multimodal: whether the likelihood has many local maxima along the length.
    """

    length: float | Sequence[float] = 1.0
    variance: float = 1.0
    _: KW_ONLY
    angles: float | Sequence[float] | None = None
    time_length: float | None = None
    height_length: float | None = None

    family: ClassVar[str]
    smoothness: ClassVar[float] = 0.5
    shape_bounds: ClassVar[Mapping[str, tuple[float, float]]] = {}
    reach: ClassVar[float] = 1e15
    most_coordinates: ClassVar[int] = 5
    is_multimodal: ClassVar[bool] = False

    def __post_init__(self) -> None:
        given = np.asarray(self.length, object)
        lengths = tuple(positive("length", value) for value in given.ravel())
        if given.ndim > 1 or not 1 <= len(lengths) <= 3:
            raise InputError(f"length must be one number, or one for each of up to 3 axes, not {self.length!r}.")
        object.__setattr__(self, "length", lengths if len(lengths) > 1 else lengths[0])
        for name in (*self.shape_bounds, "variance", *self._further_lengths()):
            object.__setattr__(self, name, positive(name, getattr(self, name)))
        if self.angles is not None:
            given = np.asarray(self.angles, object)
            if given.ndim > 1 or not 1 <= given.size <= 3:
                raise InputError(f"angles must be one number of degrees, or up to 3, not {self.angles!r}.")
            object.__setattr__(self, "angles", tuple(finite_number("angles", value) for value in given.ravel()))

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
    def rate(self) -> float:
        """The argument of the profiles at a distance of one length."""
        return 1.0

    def profile(self, by: str | None = None) -> Profile:
        """The correlation for compiled loops, or its derivative by the logarithm of "length" or a further parameter."""
        return _tabulated(self._of_unit_size(), by)

    def turns(self) -> list[float]:
        """The angles as a list, which is empty if there are none."""
        return [] if self.angles is None else np.atleast_1d(self.angles).tolist()

    def on(self, domain: Domain) -> RadialKernel:
        self._require_suitable(domain)
        dimension, shortest, positions = domain.points.shape[1], np.min(self.length), domain.coordinates()
        lengths = np.append(np.broadcast_to(self.length, dimension), list(self._further_lengths().values()))
        # One length leaves the points untouched, and with them the ties between their distances.
        if np.size(self.length) > 1:
            positions = along_axes(positions, self.turns(), dimension)
        if np.ptp(lengths):
            positions = positions * (shortest / lengths)
        return RadialKernel(positions, self.profile(), self.rate / shortest, self.variance, self.smoothness)

    def parameters(self) -> dict[str, list[float]]:
        """The numbers that a fit can vary, by name."""
        names = ("variance", *self.shape_bounds, "length", *self._further_lengths(), *["angles"] * bool(self.angles))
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

    def _further_lengths(self) -> dict[str, float]:
        """Those that are given, in the order of a domain's coordinates."""
        return {name: value for name in ("height_length", "time_length") if (value := getattr(self, name)) is not None}

    def _require_suitable(self, domain: Domain) -> None:
        dimension, count = domain.points.shape[1], np.size(self.length)
        if count not in (1, dimension):
            advice = " For lengths along east and north, project the coordinates." * (domain.radius is not None)
            raise InputError(f"length has {count} numbers, but the points have {dimension} axes.{advice}")
        if len(self.turns()) > (most := dimension * (dimension - 1) // 2):
            raise InputError(f"angles has {len(self.turns())} number(s), but {dimension} axes take {most}.")
        steps = {"time": domain.times, "height": domain.heights}
        if (total := dimension + sum(one is not None for one in steps.values())) > self.most_coordinates:
            raise InputError(
                f"The {self.family} kernel is a covariance in up to {self.most_coordinates} coordinates, but these "
                f"points have {total}{', as the sphere takes 3' * (domain.radius is not None)}. "
                "Take the exponential kernel."
            )
        for axis, values in steps.items():
            if values is not None and getattr(self, f"{axis}_length") is None:
                raise InputError(
                    f"The points have {axis}s, so each term of the model needs a length along {axis}: "
                    f"pass --{axis}-length (in Python, {axis}_length=), or fit the model."
                )
            if values is None and getattr(self, f"{axis}_length") is not None:
                raise InputError(
                    f"The model has a {axis} length, but the points have no {axis}s. "
                    f"Pass --{axis} COLUMN or --{axis}s (in Python, {axis}= or domain.over)."
                )

    def _of_unit_size(self: Self) -> Self:
        return replace(self, length=1.0, variance=1.0, angles=None, time_length=None, height_length=None)


@lru_cache(maxsize=32)
def _tabulated(model: Stationary, by: str | None) -> TabulatedProfile:
    def function(argument: Floats) -> Floats:
        r = argument / model.rate
        if by is None:
            return model.correlation(r)
        return model.length_derivative(r) if by == "length" else model.shape_derivative(by, r)

    return TabulatedProfile(function, float(by is None), model.rate * model.reach)
