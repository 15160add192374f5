"""Array types, and operations on ragged rows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.signedinteger[Any]]


def offsets(counts: Any) -> Indices:
    """Where each of several consecutive runs starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def ranges(starts: Indices, counts: Indices) -> Indices:
    """The concatenation of arange(start, start + count) over all pairs."""
    pointers = offsets(counts)
    return np.arange(pointers[-1]) + np.repeat(starts - pointers[:-1], counts)


def distinct(indices: Indices, size: int) -> Indices:
    """The sorted distinct values among `indices` below `size`, with no sorting."""
    present = np.zeros(size, bool)
    present[indices] = True
    return np.flatnonzero(present)


def inverse_permutation(order: Indices) -> Indices:
    """The place of each index in `order`."""
    place = np.empty_like(order)
    place[order] = np.arange(len(order), dtype=order.dtype)
    return place
