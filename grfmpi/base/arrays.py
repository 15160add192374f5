"""Array types, and operations on ragged rows."""

import math
import mmap
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.signedinteger[Any]]
Entries = tuple[Indices, Indices, Floats]
"""Rows, columns and values. Rows and columns are indices, not positions."""


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """The array if it cannot be written to, else such a view of it."""
    view = array.view() if array.flags.writeable else array
    view.setflags(write=False)
    return view


def lazy_zeros(size: int, dtype: DTypeLike = np.int32) -> NDArray[Any]:
    """A table with an entry for every index, which takes memory only near the entries that this rank sets."""
    try:
        memory = mmap.mmap(-1, max(1, size * np.dtype(dtype).itemsize), mmap.MAP_PRIVATE)
    except OSError as error:
        raise MemoryError from error
    if hasattr(mmap, "MADV_NOHUGEPAGE"):
        with suppress(OSError):
            memory.madvise(mmap.MADV_NOHUGEPAGE)
    return np.ndarray(size, dtype, memory)


def aligned_empty(shape: tuple[int, ...]) -> Floats:
    """A block that starts on a cache line, so that no vector load straddles two."""
    room = np.empty(math.prod(shape) + 8)
    return room[-room.ctypes.data % 64 // 8 :][: len(room) - 8].reshape(shape)


def offsets(counts: Any) -> Indices:
    """Where each of several consecutive runs starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def ranges(starts: Indices, counts: Indices) -> Indices:
    """The concatenation of arange(start, start + count) over all pairs."""
    pointers = offsets(counts)
    return np.arange(pointers[-1]) + np.repeat(starts - pointers[:-1], counts)


def inverse_permutation(order: Indices) -> Indices:
    """The place of each index in `order`."""
    place = np.empty_like(order)
    place[order] = np.arange(len(order), dtype=order.dtype)
    return place
