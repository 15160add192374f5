"""The axes along which a model's lengths are measured."""

from collections.abc import Sequence

import numpy as np
from scipy.special import cosdg, sindg

from grfmpi.base.arrays import Floats

_PLANES = (0, 1), (2, 0), (1, 2)  # those of the turns about z, y and x


def rotation(angles: Sequence[float], dimension: int) -> Floats:
    """The matrix whose columns are the axes after turning by `angles`, in degrees, about z, the new y and the new x."""
    matrix = np.eye(dimension)
    for angle, (one, other) in zip(angles, _PLANES, strict=False):
        turn = np.eye(dimension)
        turn[one, one] = turn[other, other] = cosdg(angle)
        turn[other, one], turn[one, other] = sindg(angle), -sindg(angle)
        matrix = matrix @ turn
    return matrix
