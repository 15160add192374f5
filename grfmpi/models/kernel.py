"""A user's own covariance function."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError, positive
from grfmpi.domains.domain import Domain
from grfmpi.models.model import Model, PointKernel

_TRIAL_POINTS, _BALANCING_POINTS = 96, 2000
_ROUNDING = 1e-6


class Kernel(Model):
    """Any covariance function, stationary or not.

    Args:
        function: maps Cartesian points of shapes (m, dim) and (n, dim) to the (m, n) covariances.
            Where the domain has heights or times, these are further columns, with the time last.
        nu: the Matérn smoothness that it resembles. A hint that saves time; the error is measured anyway.

    Example:
        >>> brownian = grfmpi.Kernel(lambda x, y: np.minimum(x, y.T))
        >>> grfmpi.compress(brownian, grfmpi.points([1.0, 2.0, 3.0])).apply([0.0, 1.0, 0.0]).round(2).tolist()
        [1.0, 2.0, 2.0]
    """

    def __init__(self, function: Callable[[Floats, Floats], ArrayLike], *, nu: float = 0.5) -> None:
        if not callable(function):
            raise InputError(f"Kernel needs a function of two arrays of points, not {type(function).__name__}.")
        self.function, self.nu = function, positive("nu", nu)

    def __repr__(self) -> str:
        return f"Kernel({self.description()['function']}, nu={self.nu})"

    def on(self, domain: Domain) -> PointKernel:
        kernel = _FunctionKernel(self, domain.coordinates())
        if domain.has_steps:
            kernel.balance_axes(domain.points.shape[1])
        # Faults show at different scales, so try points from all over, and one point's neighbours.
        scattered = np.random.default_rng(0).choice(len(domain), min(len(domain), _TRIAL_POINTS), replace=False)
        distances = np.linalg.norm(kernel.positions - kernel.positions[scattered[0]], axis=1)
        kernel.require_covariance(scattered)
        kernel.require_covariance(np.argpartition(distances, len(scattered) - 1)[: len(scattered)])
        return kernel

    def description(self) -> dict[str, Any]:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return {"kernel": "function", "function": name, "nu": self.nu}


class _FunctionKernel(PointKernel):
    def __init__(self, model: Kernel, points: Floats) -> None:
        self.positions, self.smoothness, self._points, self._model = points, model.nu, points, model

    def block(self, rows: Indices, columns: Indices) -> Floats:
        shape = (len(rows), len(columns))
        if 0 in shape:
            return np.empty(shape)
        try:
            result = self._model.function(self._points[rows], self._points[columns])
            if np.iscomplexobj(result):
                raise TypeError("its values are complex")
            values = np.array(result, np.float64, order="C")
        except Exception as error:
            raise InputError(f"The kernel function failed with {type(error).__name__}: {error}") from error
        if values.shape != shape:
            raise InputError(
                f"The kernel function gave shape {values.shape} for {shape[0]} and {shape[1]} points, not {shape}."
            )
        if not np.isfinite(values).all():
            i, j = np.argwhere(~np.isfinite(values))[0]
            raise InputError(f"The kernel function gave {values[i, j]} between points {rows[i]} and {columns[j]}.")
        return values

    def balance_axes(self, dimension: int) -> None:
        """Rescale the heights and times among the positions, so that the correlation falls as fast as in space."""
        points, centre = self._points, self._points[len(self._points) // 2]
        others = points[:: 1 + len(points) // _BALANCING_POINTS]
        parts = [slice(dimension), *(slice(axis, axis + 1) for axis in range(dimension, points.shape[1]))]
        units = np.ones(points.shape[1])
        for part in parts:
            moved = np.tile(centre, (len(others) + 1, 1))
            moved[1:, part] = others[:, part]
            covariances = _FunctionKernel(self._model, moved).block(np.zeros(1, np.int64), np.arange(len(moved)))[0]
            lags, losses = np.linalg.norm(moved - centre, axis=1), 1 - covariances / (covariances[0] or 1.0)
            # The lag per loss of correlation, at the lags that lose less than half, or else at the least.
            near = (lags > 0) & (losses <= max(0.5, losses[lags > 0].min(initial=1.0)))
            if near.any():
                units[part] = np.median(lags[near] / np.maximum(losses[near], 1e-6) ** (0.5 / min(self.smoothness, 1)))
        self.positions = points * (units[0] / units)

    def require_covariance(self, indices: Indices) -> None:
        """Refuse a function whose matrix on these points is not symmetric and positive semidefinite."""
        matrix = self.block(indices, indices)
        if np.abs(matrix - matrix.T).max() > _ROUNDING * np.abs(matrix).max():
            raise InputError("The kernel function is not a covariance: it is not symmetric in its two arguments.")
        lowest = np.linalg.eigvalsh(matrix)[0]
        if lowest < -_ROUNDING * np.abs(matrix).max():
            raise InputError(
                f"The kernel function is not a covariance: it is not positive definite. On {len(indices)} of the "
                f"points its matrix has the eigenvalue {lowest:.3g}."
            )
