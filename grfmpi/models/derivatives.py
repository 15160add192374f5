"""Derivatives of a Matérn kernel by the logarithms of its parameters."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.compiled import compiled
from grfmpi.domains.domain import Domain
from grfmpi.models.matern import Matern, correlation, tabulated
from grfmpi.models.radial import TabulatedProfile

_NU_STEP = 1e-3  # of a central difference; a smaller one would let the rounding of K_ν through


class MaternDerivatives:
    """A Matérn model on a domain. Its parameters are numbered: the variance, ν, then the lengths."""

    def __init__(self, model: Matern, domain: Domain, wanted: Sequence[bool]) -> None:
        """`wanted` tells, for each parameter, whether its derivative will be asked for."""
        self.kernel, self._wanted = model.on(domain), wanted
        self._by_nu = self.kernel.with_profile(_nu_table(model.nu)) if wanted[1] else None
        self._by_length = self.kernel.with_profile(_length_table(model.nu)) if any(wanted[2:]) else None

    def slopes(self, rows: Indices, covariances: Floats) -> Iterator[Floats]:
        """The wanted derivatives of `covariances`, which is the kernel among `rows`."""
        if self._wanted[0]:
            yield covariances
        if self._by_nu:
            yield self._by_nu.block(rows, rows)
        if self._by_length:
            slope = self._by_length.block(rows, rows)
            if len(self._wanted) == 3:
                yield slope
                return
            axes = np.zeros((3, len(rows)))
            axes[: len(self._wanted) - 2] = self.kernel.positions[rows].T
            for axis in np.flatnonzero(self._wanted[2:]):
                yield _share_of_axis(slope, axes[axis], axes[axis - 1], axes[axis - 2])


@lru_cache(maxsize=8)
def _length_table(nu: float) -> TabulatedProfile:
    """-z f'(z), by the recurrence of the Bessel functions."""
    return tabulated(nu, lambda z: 2 * nu * (correlation(nu + 1, z) - correlation(nu, z)))


@lru_cache(maxsize=8)
def _nu_table(nu: float) -> TabulatedProfile:
    up, down = math.exp(_NU_STEP), math.exp(-_NU_STEP)
    return tabulated(
        nu, lambda z: (correlation(nu * up, z * up**0.5) - correlation(nu * down, z * down**0.5)) / (2 * _NU_STEP)
    )


@compiled
def _share_of_axis(slope: Floats, x: Floats, y: Floats, z: Floats) -> Floats:
    """`slope` times the share that x has in each squared distance."""
    result = np.empty_like(slope)
    for i in range(len(x)):
        for j in range(len(x)):
            along = (x[i] - x[j]) ** 2
            result[i, j] = slope[i, j] * (along / (along + (y[i] - y[j]) ** 2 + (z[i] - z[j]) ** 2 + 1e-290))
    return result
