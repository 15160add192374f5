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


def rotation_derivative(angles: Sequence[float], dimension: int, which: int) -> Floats:
    """That of `rotation` by one angle, per radian. For sines and cosines, a difference over ±90° is exact."""
    step = 90.0 * np.eye(len(angles))[which]
    return (rotation((angles + step).tolist(), dimension) - rotation((angles - step).tolist(), dimension)) / 2


def along_axes(coordinates: Floats, angles: Sequence[float], dimension: int) -> Floats:
    """`coordinates`, with their first `dimension` columns taken along the turned axes."""
    if not any(angles):
        return coordinates
    turned, matrix = coordinates.copy(), rotation(angles, dimension)
    for axis in range(dimension):  # BLAS may round two equal rows differently
        turned[:, axis] = sum(matrix[old, axis] * coordinates[:, old] for old in range(dimension))
    return turned


def within_half_turn(angles: Floats) -> Floats:
    """The same axes' angles above -90° and up to 90°."""
    return 90 - np.mod(90 - angles, 180)


def longest_first(lengths: Floats, angles: Floats) -> tuple[Floats, Floats]:
    """The same ellipse or ellipsoid with falling lengths, and each angle above -90° and up to 90°.

    One angle in space leaves the third length where it is.
    """
    if len(angles) == 1:
        swap = int(lengths[1] > lengths[0])
        return lengths[[swap, 1 - swap, 2][: len(lengths)]], within_half_turn(angles + 90 * swap)
    order = np.argsort(-lengths, kind="stable")
    return lengths[order], angles_of(rotation(angles.tolist(), 3)[:, order])


def angles_of(axes: Floats) -> Floats:
    """The three angles that turn x and y onto the lines of the first two columns of `axes`."""
    about_z = within_half_turn(np.degrees(np.arctan2(axes[1, 0], axes[0, 0])))
    forward, _, up = rotation([float(about_z)], 3).T @ axes[:, 0]
    about_y = within_half_turn(np.degrees(np.arctan2(-up, forward)))
    _, sideways, up = rotation([float(about_z), float(about_y)], 3).T @ axes[:, 1]
    return np.array([about_z, about_y, within_half_turn(np.degrees(np.arctan2(up, sideways)))])
