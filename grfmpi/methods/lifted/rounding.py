"""Single precision for the panels of a smooth kernel, whose wavelets are tiny beside the field.

A weight's rounding error multiplies a value as large as the field. If the errors of a row add up to nothing, they
multiply only the differences between neighbouring values.
"""

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.compiled import compiled_exactly

SINGLE_ROUNDING = 6e-8


@compiled_exactly
def round_keeping_sums(panel: Floats, triangle: Floats, near: int, allowed: float) -> bool:
    """Round the weights so, if that moves no wavelet by more than `allowed` times its sd. Returns whether it did.

    `triangle` is the kernel on the panel's columns. The smallest of a row's first `near` weights takes up its errors.
    """
    count, size = panel.shape
    known = size - count
    if not near or not allowed:
        return False
    # The variances of the differences from the block's first point.
    variance, differences, start = triangle[known * size - known * (known - 1) // 2], np.empty(known), 0
    for column in range(known):
        differences[column] = abs(triangle[start] + variance - 2 * triangle[start + known - column])
        start += size - column
    smallest = np.zeros(count, np.int64)
    for member in range(count):
        weights, taker, square = panel[member], 0, 0.0
        for column in range(near):
            taker = column if abs(weights[column]) < abs(weights[taker]) else taker
        for column in range(known):
            square += 2 * weights[column] ** 2 * (differences[column] + differences[taker])
        if SINGLE_ROUNDING**2 * (square + weights[taker] ** 2 * variance) > (allowed * weights[known + member]) ** 2:
            return False
        smallest[member] = taker
    for member in range(count):
        weights, lost = panel[member], 0.0
        for column in range(known):
            rounded = np.float64(np.float32(weights[column]))
            weights[column], lost = rounded, lost + (weights[column] - rounded)
        weights[smallest[member]] += lost
    return True
