"""Runs of numbers of uneven lengths, in one array that grows without being copied."""

import mmap
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from grfmpi.base.arrays import Indices, offsets
from grfmpi.base.compiled import compiled

_HUGE_PAGE = 2**21


class RunPool:
    """A run for each of some items. `starts` and `sizes` tell where it lies in `numbers`."""

    def __init__(self, items: int, kind: DTypeLike) -> None:
        self.starts, self.sizes = np.zeros(items, np.int64), np.zeros(items, np.int64)
        self._kind, self._length, self._memory = np.dtype(kind), 0, mmap.mmap(-1, mmap.PAGESIZE, mmap.MAP_PRIVATE)

    @property
    def numbers(self) -> NDArray[Any]:
        return np.frombuffer(self._memory, self._kind, self._length)

    def add(self, which: Indices, source: NDArray[Any], starts: Indices, sizes: Indices) -> None:
        """Append the runs of the items `which`, from `source`."""
        places = self._length + offsets(sizes)
        self.starts[which], self.sizes[which], self._length = places[:-1], sizes, int(places[-1])
        if (needed := self._length * self._kind.itemsize) > len(self._memory):
            self._reserve(needed + needed // 2)
        copy_runs(source, starts, sizes, self.numbers, places)

    def drop(self, which: Indices) -> None:
        """Forget the runs of the items `which`, and close the gaps."""
        if self.sizes[which].any():
            self.sizes[which] = 0
            rising = np.argsort(self.starts, kind="stable")
            places = offsets(self.sizes[rising])
            copy_runs(self.numbers, self.starts[rising], self.sizes[rising], self.numbers, places)
            self.starts[rising], self._length = places[:-1], int(places[-1])

    def _reserve(self, size: int) -> None:
        """Pages cost nothing until they are written to. Small ones would take a tenth of the set-up to fault in."""
        size += -size % (_HUGE_PAGE if size > _HUGE_PAGE else mmap.PAGESIZE)
        try:
            try:
                self._memory.resize(size)
            except (BufferError, SystemError):  # an array still looks at it, or the system cannot move pages
                self._memory, old = mmap.mmap(-1, size, mmap.MAP_PRIVATE), self._memory
                self._memory[: len(old)] = old
        except OSError as error:
            raise MemoryError from error
        with suppress(AttributeError, OSError):
            self._memory.madvise(mmap.MADV_HUGEPAGE)


@compiled
def copy_runs(source: np.ndarray, starts: Indices, sizes: Indices, target: np.ndarray, places: Indices) -> None:
    """Copy runs of numbers to their `places`. Within one array, they may move towards its start."""
    for run in range(len(sizes)):
        start, place = np.uint64(starts[run]), np.uint64(places[run])
        for entry in range(np.uint64(sizes[run])):
            target[place + entry] = source[start + entry]
