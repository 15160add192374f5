"""The Matérn family."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from scipy import special

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, one_of
from grfmpi.domains.domain import Domain
from grfmpi.models.radial import DampedQuadratic, Profile, RadialKernel
from grfmpi.models.stationary import Stationary

_LARGEST_NU = 1000
_CLOSED_FORMS = {0.5: DampedQuadratic(0.0, 0.0), 1.5: DampedQuadratic(1.0, 0.0), 2.5: DampedQuadratic(1.0, 1 / 3)}


@dataclass(frozen=True, init=False, repr=False)
class Matern(Stationary):
    """variance * 2^(1-ν) / Γ(ν) * z^ν K_ν(z), with z = √(2ν) r, where r is the distance in units of the lengths.

    Args:
        nu: the smoothness ν, up to 1000; 0.5 gives variance * exp(-r).
        length: one number, or one length per axis, in the units of the points.
        variance: that of the field at each point.
        distance: "chordal" (straight lines), or "geodesic" (great circles, for ν ≤ 0.5 on a sphere).
        angles: degrees. In the plane, one angle turns the first length's axis anticlockwise from x. In space, up to
            three turn about z, the new y and the new x, in that order.
        time_length: the length along time, on a domain with times; for dates, in days.
        height_length: the length along height, on a domain with heights.

    Example:
        >>> model = grfmpi.Matern(nu=0.5, length=2.0, variance=3.0)
        >>> grfmpi.compress(model, grfmpi.points([0.0, 2.0])).apply([1.0, 0.0]).round(2).tolist()
        [3.0, 1.1]
    """

    nu: float = 0.5
    distance: str = "chordal"

    family: ClassVar[str] = "matern"
    shape_bounds: ClassVar[Mapping[str, tuple[float, float]]] = {"nu": (0.05, 10.0)}

    def __init__(
        self,
        nu: float = 0.5,
        length: float | Sequence[float] = 1.0,
        variance: float = 1.0,
        *,
        distance: str = "chordal",
        angles: float | Sequence[float] | None = None,
        time_length: float | None = None,
        height_length: float | None = None,
    ) -> None:
        vars(self).update(nu=nu, distance=distance)  # ν comes first, where a dataclass would put it last
        super().__init__(length, variance, angles=angles, time_length=time_length, height_length=height_length)
        if self.nu > _LARGEST_NU:
            raise InputError(
                f"nu must be at most {_LARGEST_NU}, where the kernel is as good as Gaussian, not {self.nu:g}."
            )
        if one_of("distance", self.distance, ("chordal", "geodesic")) == "geodesic":
            if self.nu > 0.5:
                raise InputError(
                    f"With geodesic distance a Matérn kernel is a covariance only for nu up to 0.5, not {self.nu:g}. "
                    "Use chordal distance, or the Whittle–Matérn model."
                )
            if np.size(self.length) > 1 or self.angles is not None:
                raise InputError("Geodesic distance takes one length, not one per axis, and no angles.")
            if self._further_lengths():
                raise InputError("With time or height, geodesic distance may give no covariance. Use chordal distance.")

    @property
    def smoothness(self) -> float:  # type: ignore[override]
        return self.nu

    @property
    def rate(self) -> float:
        return math.sqrt(2 * self.nu)

    @property
    def reach(self) -> float:  # type: ignore[override]
        return (50 + 14 * math.sqrt(self.nu)) / self.rate

    def correlation(self, r: Floats) -> Floats:
        return correlation(self.nu, self.rate * r)

    def length_derivative(self, r: Floats) -> Floats:
        z = self.rate * r
        return 2 * self.nu * (correlation(self.nu + 1, z) - correlation(self.nu, z))  # the Bessel functions' recurrence

    def profile(self, by: str | None = None) -> Profile:
        return _CLOSED_FORMS[self.nu] if by is None and self.nu in _CLOSED_FORMS else super().profile(by)

    def bounds(self, name: str) -> tuple[float, float]:
        lowest, highest = super().bounds(name)
        return lowest, 0.5 if self.distance == "geodesic" else highest

    def on(self, domain: Domain) -> RadialKernel:
        if self.distance == "chordal":
            return super().on(domain)
        self._require_suitable(domain)
        if (radius := domain.sphere_radius()) is None:
            raise InputError("Geodesic distance needs points on a sphere: longitudes and latitudes, or sphere:LEVEL.")
        unit = domain.points / np.linalg.norm(domain.points, axis=1, keepdims=True)
        return RadialKernel(
            unit, self.profile(), self.rate * radius / np.max(self.length), self.variance, self.nu, True
        )

    def _of_unit_size(self) -> "Matern":
        return Matern(self.nu)


@dataclass(frozen=True, init=False, repr=False)
class Exponential(Matern):
    """variance * exp(-r), where r is the distance in units of the lengths: the Matérn kernel with ν = 0.5.

    Args:
        length: one number, or one length per axis, in the units of the points.
        variance: that of the field at each point.
        distance: "chordal" (straight lines), or "geodesic" (great circles).
        angles: the degrees by which the axes are turned, as for `Matern`.
        time_length: the length along time, on a domain with times; for dates, in days.
        height_length: the length along height, on a domain with heights.

    Example:
        >>> grfmpi.Exponential(length=(400, 50), angles=40)
        Exponential(length=(400.0, 50.0), variance=1.0, distance='chordal', angles=(40.0,))
    """

    nu: float = field(default=0.5, init=False)

    family: ClassVar[str] = "exponential"
    shape_bounds: ClassVar[Mapping[str, tuple[float, float]]] = {}

    def __init__(
        self,
        length: float | Sequence[float] = 1.0,
        variance: float = 1.0,
        *,
        distance: str = "chordal",
        angles: float | Sequence[float] | None = None,
        time_length: float | None = None,
        height_length: float | None = None,
    ) -> None:
        super().__init__(
            0.5,
            length,
            variance,
            distance=distance,
            angles=angles,
            time_length=time_length,
            height_length=height_length,
        )


def correlation(nu: float, z: Floats) -> Floats:
    """2^(1-ν) / Γ(ν) * z^ν K_ν(z) for z > 0. A recurrence in ν avoids the overflow of K_ν."""
    steps = math.ceil(nu) - 1
    order = nu - steps
    lower, upper = (2 * (z / 2) ** v * special.kv(v, z) / special.gamma(v) for v in (order, order + 1))
    for v in order + np.arange(steps):
        lower, upper = upper, upper + z**2 / (4 * v * (v + 1)) * lower
    return np.asarray(lower)
