"""The spherical family."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.domains.domain import Domain
from grfmpi.models.radial import RadialKernel
from grfmpi.models.stationary import Stationary


@dataclass(frozen=True, repr=False)
class Spherical(Stationary):
    """variance * (1 - 3r/2 + r³/2) up to r = 1 and zero beyond, where r is the distance in units of the lengths.

    It is a covariance in up to three coordinates, of which longitude and latitude take all.

    Args:
        length: the range: one number, or one per axis, in the units of the points.
        variance: that of the field at each point: the partial sill.
        angles: the degrees by which the axes are turned, as for `Matern`.
        time_length: the range along time, on a line or in the plane; for dates, in days.
        height_length: the range along height, likewise.

    Example:
        >>> domain = grfmpi.points([0.0, 1.0, 2.0])
        >>> abs(grfmpi.compress(grfmpi.Spherical(length=2.0), domain).apply([1.0, 0.0, 0.0])).round(2).tolist()
        [1.0, 0.31, 0.0]
    """

    family: ClassVar[str] = "spherical"
    reach: ClassVar[float] = 1.0  # two of the table's pieces meet there, so the kink costs no accuracy
    most_coordinates: ClassVar[int] = 3
    is_multimodal: ClassVar[bool] = True

    def on(self, domain: Domain) -> RadialKernel:
        kernel = super().on(domain)
        kernel.kink_distance = float(np.min(self.length))
        return kernel

    def correlation(self, r: Floats) -> Floats:
        return np.maximum(1 - r, 0.0) ** 2 * (1 + r / 2)

    def length_derivative(self, r: Floats) -> Floats:
        return 1.5 * r * np.maximum(1 - r**2, 0.0)
