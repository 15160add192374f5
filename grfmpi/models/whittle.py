"""Fields that solve (κ² − ∇·H∇)^β Z = white noise."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError, finite_array, positive, whole_number
from grfmpi.domains.domain import Domain
from grfmpi.models.diffusion import (
    Tensors,
    called_on,
    checked_diffusion,
    isotropic_coordinates,
    require_diffusion_fits,
    typical_tensor,
)
from grfmpi.models.matern import Matern
from grfmpi.models.model import Model, PointKernel
from grfmpi.models.radial import RadialKernel
from grfmpi.models.whittle_series import INSIDE_TABLE, series_profile

Varying = ArrayLike | Callable[[Floats], ArrayLike]
"""A number, one value for each point of the domain, or a function from (n, dim) points to n values."""

_LARGEST_BETA = 50
_LARGEST_LOG = math.log(1e100)
_FEWEST_ON_A_SPHERE = 5  # fewer bare points lie on one by chance


class WhittleMatern(Model):
    """The field Z with (κ² − ∇·H∇)^β Z = white noise on a sphere, curve or mesh. On a graph, L replaces −∇·H∇.

    In d dimensions it resembles the Matérn field with ν = 2β − d/2 and length √(2ν) / κ, with distances taken
    along the surface, in the metric inv(H). No flux crosses a mesh's boundary.

    Args:
        kappa: κ > 0, in inverse units of the points. A number, one value for each point of the domain, or a
            function that maps Cartesian points of shape (n, dim) to n values.
        beta: β, above a quarter of the dimension: 0.25 on curves and graphs, 0.5 on surfaces, 0.75 in volumes.
        variance: if given, the field is rescaled to this variance at every point.
        diffusion: H, by default the identity. A symmetric positive definite (dim, dim) matrix, one for each of a
            mesh's cells, or a function from (m, dim) points to m of them. Along an eigenvector the correlation
            length is √(2ν · eigenvalue) / κ. On a surface or a curve only the part along it counts.

    Example:
        >>> cov = grfmpi.compress(grfmpi.WhittleMatern(kappa=3.0, beta=1.0, variance=2.0), grfmpi.sphere(2))
        >>> round(float(cov.apply(np.eye(96))[0, 0]), 2)
        2.0
    """

    def __init__(
        self, kappa: Varying, beta: float, *, variance: float | None = None, diffusion: Tensors | None = None
    ) -> None:
        self.diffusion = checked_diffusion(diffusion)
        self.kappa = _checked("kappa", kappa)
        self.beta = positive("beta", beta)
        self.variance = None if variance is None else positive("variance", variance)
        if not 0.25 < self.beta <= _LARGEST_BETA:
            raise InputError(
                f"beta must be above a quarter of the dimension (0.25 on curves, 0.5 on surfaces, 0.75 in volumes) "
                f"and at most {_LARGEST_BETA}, not {self.beta:g}."
            )

    @classmethod
    def from_matern(
        cls,
        nu: float = 0.5,
        length: Varying = 1.0,
        variance: float = 1.0,
        *,
        dimension: int = 2,
        diffusion: Tensors | None = None,
    ) -> "WhittleMatern":
        """The model with β = ν/2 + dimension/4 and κ = √(2ν) / length.

        Args:
            nu: the Matérn smoothness ν > 0.
            length: the correlation length. It may vary in the ways that κ may.
            variance: the field is rescaled to this variance at every point.
            dimension: 3 for tetrahedra, 2 for spheres and surface meshes, 1 for curves.
            diffusion: H, which stretches `length` by the square root of its eigenvalue along each eigenvector.

        Example:
            >>> grfmpi.WhittleMatern.from_matern(nu=2.0, length=0.5)
            WhittleMatern(4.0, 1.5, variance=1.0)
        """
        rate, lengths = math.sqrt(2 * positive("nu", nu)), _checked("length", length)
        beta = nu / 2 + whole_number("dimension", dimension, 1, 3) / 4
        if not callable(lengths):
            return cls(rate / lengths, beta, variance=variance, diffusion=diffusion)

        def kappa(points: Floats) -> Floats:
            return rate / _evaluate("length", lengths, points)

        return cls(kappa, beta, variance=variance, diffusion=diffusion)

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> "WhittleMatern | None":
        """The model that gave `description`, or None if κ or H varies, which a description does not hold."""
        if isinstance(description["kappa"], str) or isinstance(diffusion := description.get("diffusion"), str):
            return None
        return cls(description["kappa"], description["beta"], variance=description.get("variance"), diffusion=diffusion)

    def __repr__(self) -> str:
        about = self.description()
        tensor = f", diffusion={about['diffusion']!r}" if "diffusion" in about else ""
        return f"WhittleMatern({about['kappa']!r}, {self.beta}, variance={self.variance}{tensor})"

    def description(self) -> dict[str, Any]:
        kappa = (
            self.kappa
            if isinstance(self.kappa, float)
            else "a function"
            if callable(self.kappa)
            else "one value a point"
        )
        rescaled = {} if self.variance is None else {"variance": self.variance}
        about = {"kernel": "whittle-matern", "kappa": kappa, "beta": self.beta} | rescaled
        if callable(self.diffusion):
            about["diffusion"] = "a function"
        elif self.diffusion is not None:
            about["diffusion"] = self.diffusion.tolist() if self.diffusion.ndim == 2 else "one matrix per cell"
        return about

    @property
    def has_point_data(self) -> bool:
        return isinstance(self.kappa, np.ndarray) or getattr(self.diffusion, "ndim", 0) == 3

    @property
    def is_stationary(self) -> bool:
        """Whether κ is one number, and H the identity."""
        return isinstance(self.kappa, float) and self.diffusion is None

    def smoothness(self, dimension: int) -> float:
        """The Matérn ν in so many dimensions, if the field has values at points there."""
        if self.beta <= dimension / 4:
            raise InputError(
                f"beta must be above {dimension / 4:g}, a quarter of the domain's dimension, not {self.beta:g}. "
                "Otherwise the field's variance is infinite."
            )
        return 2 * self.beta - dimension / 2

    def kappa_on(self, domain: Domain) -> Floats:
        """κ at each point of `domain`."""
        if isinstance(self.kappa, np.ndarray) and len(self.kappa) != len(domain):
            raise InputError(
                f"kappa has {len(self.kappa):,} values, but the domain has {len(domain):,} points. "
                "Give one value for each, or a function of the points."
            )
        return _evaluate("kappa", self.kappa, domain.points)

    def is_kernel_on(self, domain: Domain) -> bool:
        if domain.has_steps:
            raise InputError("The Whittle–Matérn model has no time or height. Use the Matérn kernel.")
        if not self.is_stationary or domain.kind in ("mesh", "curve", "graph"):
            return False
        return domain.radius is not None or (len(domain) >= _FEWEST_ON_A_SPHERE and bool(domain.sphere_radius()))

    def on(self, domain: Domain) -> PointKernel:
        radius = domain.sphere_radius()
        if radius is None or not self.is_kernel_on(domain):
            raise InputError(
                "The Whittle–Matérn model is a formula in two points only on the sphere with constant kappa and no "
                "diffusion. Here it is an operator, which compress and krige take on a mesh, graph, curve or sphere. "
                "Otherwise use the Matérn kernel."
            )
        return self.series_kernel(domain.points, radius)

    def series_kernel(self, points: Floats, radius: float) -> PointKernel:
        """For constant κ, the kernel between points on a sphere or, if they are planar, a circle about the origin."""
        dimension = points.shape[1] - 1
        variance = self._variance_from(self.log_series_variance(radius, dimension))
        profile = series_profile(self.kappa * radius, self.beta, dimension)[0]
        unit = points / np.linalg.norm(points, axis=1, keepdims=True)
        return RadialKernel(unit, profile, INSIDE_TABLE, variance, self.smoothness(dimension))

    def log_series_variance(self, radius: float, dimension: int) -> float:
        """The logarithm of the variance on such a sphere or circle, before rescaling."""
        self.smoothness(dimension)
        on_unit = series_profile(self.kappa * radius, self.beta, dimension)[1]
        return on_unit - 4 * self.beta * math.log(self.kappa) - dimension * math.log(radius)

    def nearest_kernel(self, domain: Domain) -> PointKernel:
        if self.is_kernel_on(domain):
            return self.on(domain)
        require_diffusion_fits(self.diffusion, domain)
        if domain.adjacency is not None:
            diagonal = self.kappa_on(domain) ** 2 + domain.adjacency @ np.ones(len(domain))
            return _WhiteKernel(domain.points, self.variance or float(np.median(diagonal)) ** (-2 * self.beta))
        dimension = dimension_of(domain)
        nu = self.smoothness(dimension)
        # Values for a mesh's vertices say only what is typical at other points.
        elsewhere = isinstance(self.kappa, np.ndarray) and len(self.kappa) != len(domain)
        log_kappa = np.log(self.kappa if elsewhere else self.kappa_on(domain))
        typical = float(np.mean(log_kappa))
        log_variance = log_flat_variance(typical, self.beta, dimension)
        if self.diffusion is not None:
            tensor = typical_tensor(self.diffusion, domain.points)
            log_variance -= dimension / 2 * np.linalg.slogdet(tensor)[1] / len(tensor)
            domain = Domain(isotropic_coordinates(domain.points, tensor), domain.weights)
        variance = self._variance_from(log_variance)
        kernel = Matern(nu, math.sqrt(2 * nu) / math.exp(typical), variance).on(domain)
        if self.variance is None or self.is_stationary or elsewhere:
            return kernel
        # The fine scales do not depend on κ until the field is rescaled, by a factor that goes like κ^ν.
        return _ScaledKernel(kernel, np.exp(nu * (log_kappa - typical)))

    def require_representable(self, kappa: Floats, dimension: int) -> None:
        """Refuse values of κ at which the variance before rescaling leaves the range of doubles."""
        for extreme in (kappa.min(), kappa.max()):
            _bounded_exp(log_flat_variance(math.log(extreme), self.beta, dimension))

    def _variance_from(self, log_unscaled: float) -> float:
        return self.variance or _bounded_exp(log_unscaled)


class _ScaledKernel(PointKernel):
    def __init__(self, kernel: PointKernel, factors: Floats) -> None:
        self.positions, self.smoothness = kernel.positions, kernel.smoothness
        self._kernel, self._factors = kernel, factors

    def block(self, rows: Indices, columns: Indices) -> Floats:
        return self._kernel.block(rows, columns) * np.outer(self._factors[rows], self._factors[columns])

    def variances(self, indices: Indices) -> Floats:
        return self._kernel.variances(indices) * self._factors[indices] ** 2


class _WhiteKernel(PointKernel):
    """No kernel resembles the field on a graph, whose nodes have no places."""

    smoothness = 0.5

    def __init__(self, positions: Floats, variance: float) -> None:
        self.positions, self._variance = positions, variance

    def block(self, rows: Indices, columns: Indices) -> Floats:
        return self._variance * np.equal.outer(rows, columns)


def dimension_of(domain: Domain) -> int:
    """0 for a graph, 1 for a curve, 2 for a surface, 3 for a volume."""
    return 3 if domain.tetrahedra is not None else {"graph": 0, "curve": 1}.get(domain.kind, 2)


def log_flat_variance(log_kappa: float, beta: float, dimension: int) -> float:
    """The logarithm of Γ(ν) / (Γ(2β) (4π)^(d/2) κ^(2ν)), the variance on the whole line, plane or space."""
    nu = 2 * beta - dimension / 2
    return math.lgamma(nu) - math.lgamma(2 * beta) - dimension / 2 * math.log(4 * math.pi) - 2 * nu * log_kappa


def _bounded_exp(log_variance: float) -> float:
    if abs(log_variance) > _LARGEST_LOG:
        raise InputError(
            f"This kappa and beta give a variance of about 1e{log_variance / math.log(10):.0f}. "
            "Take units of length in which kappa is nearer to 1."
        )
    return math.exp(log_variance)


def _checked(name: str, value: Varying) -> Any:
    """A function as it is, one number as a float, and several as an array of our own."""
    if callable(value):
        return value
    if np.isscalar(value) or value is None:
        return positive(name, value)
    values = _positive_values(name, value)
    return float(values[0]) if len(values) == 1 else values


def _positive_values(name: str, given: Any) -> Floats:
    values = np.array(finite_array(name, given))
    if values.shape[1:] not in ((), (1,)) or not values.size:
        raise InputError(f"{name} must be one number, or one for each point, not an array of shape {values.shape}.")
    values = values.ravel()
    if (wrong := np.flatnonzero(values <= 0)).size:
        raise InputError(f"{name} must be positive, but is {values[wrong[0]]:g} at point {wrong[0]}.")
    return values


def _evaluate(name: str, value: Any, points: Floats) -> Floats:
    if callable(value):
        result = called_on(points, value, name)
        value = _positive_values(name, result)
        if np.ndim(result) and len(value) != len(points):
            raise InputError(f"The function for {name} gave {len(value):,} values for {len(points):,} points.")
    return np.broadcast_to(value, len(points))
