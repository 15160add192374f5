"""The Gaussian, or squared exponential, family."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.models.stationary import Stationary


@dataclass(frozen=True, repr=False)
class Gaussian(Stationary):
    """variance * exp(-r² / 2), where r is the distance in units of the lengths: the Matérn kernel as ν grows.

    Its matrices are singular to rounding, so observations need a nugget.

    Args:
        length: one number, or one length per axis, in the units of the points.
        variance: that of the field at each point.
        angles: the degrees by which the axes are turned, as for `Matern`.
        time_length: the length along time, on a domain with times; for dates, in days.
        height_length: the length along height, on a domain with heights.

    Example:
        >>> grfmpi.compress(grfmpi.Gaussian(length=2.0), grfmpi.points([0.0, 2.0])).apply([1.0, 0.0]).round(2).tolist()
        [1.0, 0.61]
    """

    family: ClassVar[str] = "gaussian"
    smoothness: ClassVar[float] = 20.0  # infinite, but finite values steer the methods just as well
    reach: ClassVar[float] = 12.0

    def correlation(self, r: Floats) -> Floats:
        return np.exp(-(r**2) / 2)

    def length_derivative(self, r: Floats) -> Floats:
        return r**2 * self.correlation(r)
