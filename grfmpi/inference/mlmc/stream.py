"""Batches of samples: each is drawn or read by one rank.

The cuts between batches depend on the points and the count alone. So do a simulator's seeds.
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
_SIMULATOR_CALLS = (12, 6, 4, 2)  # per resolution: enough to share among ranks, few enough for a costly set-up
_FEWEST_PER_CALL = 4
_PILOT_SAMPLES = (16, 256)


@dataclass(frozen=True)
class Round:
    """One batch from each of the first len(widths) ranks. `own` is this rank's, (samples, columns), perhaps empty."""

    widths: list[int]
    own: Floats


def batch_edges(source: Source, total: int) -> Indices:
    """Where each batch of `total` samples begins, and where the last ends."""
    width = min(_WIDEST, max(1, BATCH_VALUES // len(source.indices)))
    width -= width % 16 * (width > 16)
    if source.stored is not None or not total:
        return np.append(np.arange(0, total, width), total)
    # A simulator's time is all that counts, so its calls are equal, and their number has many divisors.
    calls = next((calls for calls in _SIMULATOR_CALLS if total >= _FEWEST_PER_CALL * calls), 1)
    calls = min(total, calls * math.ceil(total / (calls * width)))
    return offsets(total // calls + (np.arange(calls) < total % calls))


def rounds(source: Source, edges: Indices, comm: Comm) -> Iterator[Round]:
    """The batches between `edges`. Collective at every step."""
    for first in range(0, len(edges) - 1, comm.size):
        widths, own = np.diff(edges[first : first + comm.size + 1]).tolist(), np.empty((0, len(source.indices)))
        with together(comm):
            if comm.rank < len(widths):
                # A simulator may fill the same array again.
                own = np.array(source.read(int(edges[first + comm.rank]), widths[comm.rank]))
        yield Round(widths, own)


def remaining_rounds(source: Source, done: int, total: int, comm: Comm) -> Iterator[Round]:
    """The samples from `done` to `total`. Collective at every step."""
    edges = batch_edges(source, total)
    return rounds(source, np.append(done, edges[edges > done]), comm)


def pilot_rounds(source: Source, total: int, comm: Comm) -> list[Round]:
    """The first few of `total` samples, in whole batches, to be held until the wavelets are known. Collective."""
    edges = batch_edges(source, total)
    batches = int(np.searchsorted(edges, np.clip(BATCH_VALUES // len(source.indices), *_PILOT_SAMPLES)))
    batches += batches % 2 * (source.stored is None)  # lest one of two ranks wait for a simulator's call
    return list(rounds(source, edges[: batches + 1], comm))


def dealt_out(batches: Round, layout: Layout, columns: Indices) -> Iterator[Floats]:
    """Each batch in turn as a block in `layout`, whose positions take the samples' `columns`. Collective."""
    sent = np.ascontiguousarray(batches.own.take(columns, axis=1).T)
    _, (arrived,) = swap(layout.comm, np.diff(layout.starts) * sent.shape[1], sent.ravel())
    for start, width in zip(offsets(batches.widths) * layout.local_size, batches.widths, strict=False):
        yield arrived[start : start + width * layout.local_size].reshape(layout.local_size, width)
