"""Batches of samples: each is drawn or read by one rank, and then dealt out to the owners of its points.

The cuts between batches depend on the points and the count alone. So do a simulator's seeds, and the
order in which the batches are added up.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from grfmpi.base.arrays import Floats, Indices, offsets
from grfmpi.inference.mlmc.sources import Source
from grfmpi.parallel.errors import together
from grfmpi.parallel.exchange import swap
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.stack import Comm

BATCH_VALUES = 2**22
_WIDEST = 1024
_SIMULATOR_CALLS = 12  # per resolution: enough to share among ranks, few enough for a costly set-up
_PILOT_SAMPLES = (16, 256)


@dataclass(frozen=True)
class Round:
    """One batch from each of the first len(widths) ranks. `own` is this rank's, (samples, columns), perhaps empty."""

    widths: list[int]
    own: Floats


def batch_width(source: Source, total: int) -> int:
    """How many of `total` samples go into one batch."""
    width = min(_WIDEST, max(1, BATCH_VALUES // len(source.indices)))
    width -= width % 16 * (width > 16)
    return width if source.stored is not None else min(width, max(4, math.ceil(total / _SIMULATOR_CALLS)))


def rounds(source: Source, first: int, end: int, width: int, comm: Comm) -> Iterator[Round]:
    """The samples from `first` to `end`. Collective at every step."""
    for start in range(first, end, width * comm.size):
        starts = range(start, end, width)[: comm.size]
        widths, own = [min(width, end - place) for place in starts], np.empty((0, len(source.indices)))
        with together(comm):
            if comm.rank < len(starts):
                # A simulator may fill the same array again.
                own = np.array(source.read(starts[comm.rank], widths[comm.rank]))
        yield Round(widths, own)


def pilot_rounds(source: Source, total: int, comm: Comm) -> list[Round]:
    """The first few of `total` samples, in whole batches, to be held until the wavelets are known. Collective."""
    width, wanted = batch_width(source, total), np.clip(BATCH_VALUES // len(source.indices), *_PILOT_SAMPLES)
    return list(rounds(source, 0, min(total, width * math.ceil(wanted / width)), width, comm))


def dealt_out(batches: Round, layout: Layout, columns: Indices) -> Iterator[Floats]:
    """Each batch in turn as a block in `layout`, whose positions take the samples' `columns`. Collective."""
    sent = np.ascontiguousarray(batches.own.take(columns, axis=1).T)
    _, (arrived,) = swap(layout.comm, np.diff(layout.starts) * sent.shape[1], sent.ravel())
    for start, width in zip(offsets(batches.widths) * layout.local_size, batches.widths, strict=False):
        yield arrived[start : start + width * layout.local_size].reshape(layout.local_size, width)
