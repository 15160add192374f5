"""The Matérn family."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy import special

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, one_of, positive
from grfmpi.domains.domain import Domain
from grfmpi.models.model import Model
from grfmpi.models.radial import DampedQuadratic, Profile, RadialKernel, TabulatedProfile

_LARGEST_NU = 1000
_CLOSED_FORMS = {0.5: (0.0, 0.0), 1.5: (1.0, 0.0), 2.5: (1.0, 1 / 3)}


@dataclass(frozen=True)
class Matern(Model):
    """variance * 2^(1-ν) / Γ(ν) * z^ν K_ν(z), with z = √(2ν) r / length.

    Args:
        nu: the smoothness ν; 0.5 gives variance * exp(-r / length).
        length: one number, or one for each Cartesian axis, in the units of the points.
        variance: that of the field at each point.
        distance: "chordal" (straight lines), or "geodesic" (great circles, for ν ≤ 0.5 on a sphere).
    """

    nu: float = 0.5
    length: float | Sequence[float] = 1.0
    variance: float = 1.0
    _: KW_ONLY
    distance: str = "chordal"

    def __post_init__(self) -> None:
        given = np.asarray(self.length, object)
        lengths = tuple(positive("length", value) for value in given.ravel())
        if given.ndim > 1 or not 1 <= len(lengths) <= 3:
            raise InputError(f"length must be one number, or one for each of up to 3 axes, not {self.length!r}.")
        object.__setattr__(self, "length", lengths if len(lengths) > 1 else lengths[0])
        object.__setattr__(self, "nu", positive("nu", self.nu))
        object.__setattr__(self, "variance", positive("variance", self.variance))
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
            if len(lengths) > 1:
                raise InputError("Geodesic distance takes one length, not one an axis.")

    def on(self, domain: Domain) -> RadialKernel:
        lengths, rate = np.atleast_1d(np.asarray(self.length)), math.sqrt(2 * self.nu)
        if self.distance == "geodesic":
            radius = domain.sphere_radius()
            if radius is None:
                raise InputError(
                    "Geodesic distance needs points on a sphere: longitudes and latitudes, or sphere:LEVEL."
                )
            unit = domain.points / np.linalg.norm(domain.points, axis=1, keepdims=True)
            return RadialKernel(unit, _profile(self.nu), rate * radius / lengths[0], self.variance, self.nu, True)
        if len(lengths) not in (1, domain.points.shape[1]):
            raise InputError(f"length has {len(lengths)} numbers, but the points have {domain.points.shape[1]} axes.")
        # One length leaves the points untouched, and with them the ties between their distances.
        positions = domain.points if len(lengths) == 1 else domain.points * (lengths.min() / lengths)
        return RadialKernel(positions, _profile(self.nu), rate / lengths.min(), self.variance, self.nu)

    def description(self) -> dict[str, Any]:
        length = np.asarray(self.length).tolist()
        return {
            "kernel": "matern",
            "nu": self.nu,
            "length": length,
            "variance": self.variance,
            "distance": self.distance,
        }


def correlation(nu: float, z: Floats) -> Floats:
    """2^(1-ν) / Γ(ν) * z^ν K_ν(z) for z > 0. A recurrence in ν avoids the overflow of K_ν."""
    steps = math.ceil(nu) - 1
    order = nu - steps
    lower, upper = (2 * (z / 2) ** v * special.kv(v, z) / special.gamma(v) for v in (order, order + 1))
    for v in order + np.arange(steps):
        lower, upper = upper, upper + z**2 / (4 * v * (v + 1)) * lower
    return np.asarray(lower)


@lru_cache(maxsize=16)
def _profile(nu: float) -> Profile:
    if nu in _CLOSED_FORMS:
        return DampedQuadratic(*_CLOSED_FORMS[nu])
    return tabulated(nu, partial(correlation, nu), at_zero=1.0)


def tabulated(nu: float, function: Callable[[Floats], Floats], at_zero: float = 0.0) -> TabulatedProfile:
    """A function of z, as far as the correlation of smoothness `nu` matters."""
    return TabulatedProfile(function, at_zero, largest=50 + 14 * math.sqrt(nu))
