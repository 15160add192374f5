"""Adding up the samples of one resolution, in one of two ways. Everything here is collective.

Where a rank can hold all of a resolution's sums, it adds up its own samples, and the sums meet in one reduction: the
traffic is then the same for any number of samples. Otherwise the values go to the owners of the rows. That is left to
the finest resolutions of a large domain, which have the fewest samples.
"""

from abc import ABC, abstractmethod

import numpy as np

from grfmpi.base.arrays import Floats, Indices, offsets
from grfmpi.inference.mlmc.bases import Basis, View
from grfmpi.inference.mlmc.pairs import PatternPairs, add_pair_products
from grfmpi.inference.mlmc.sources import Source
from grfmpi.inference.mlmc.stream import Round, dealt_out
from grfmpi.inference.mlmc.sums import Sums
from grfmpi.parallel.exchange import sum_to_owners
from grfmpi.parallel.memory import memory_per_rank
from grfmpi.parallel.replicated import replicate
from grfmpi.parallel.stack import MPI

_BYTES_PER_PAIR = 20  # its sum, its column, and MPI's buffer in the reduction
_MOST_BYTES, _SHARE_OF_MEMORY = 2**30, 0.125


class Tally(ABC):
    """The samples of one resolution that are not yet in `sums`."""

    def __init__(self, sums: Sums, resolution: int, pairs: PatternPairs, view: View, held: tuple[int, int]) -> None:
        """`held` are the numbers of pairs and of rows whose sums this rank keeps."""
        self._sums, self._resolution, self._pairs, self._view = sums, resolution, pairs, view
        self._origin = view.origin[view.columns[view.inputs.start :][: view.inputs.local_size], None]
        self._products, self._moments = np.zeros(held[0]), np.zeros((held[1], 2))

    def add(self, batches: Round) -> None:
        """Take in one round of samples."""
        self._add(batches)
        self._sums.done[self._resolution] += sum(batches.widths)

    def settle(self) -> None:
        """Move all that was taken in to `sums`."""
        self._sums.add(self._resolution, self._pairs, *self._of_own_rows())
        self._products[:], self._moments[:] = 0.0, 0.0

    @abstractmethod
    def _add(self, batches: Round) -> None: ...

    def _of_own_rows(self) -> tuple[Floats, Floats]:
        """The products and the moments of this rank's rows, over all ranks' samples."""
        return self._products, self._moments

    def _add_moments(self, values: Floats) -> None:
        self._moments[:, 0] += values.sum(axis=1)
        self._moments[:, 1] += np.einsum("ij,ij->i", values, values)


class _OwnSamples(Tally):
    """Each rank adds up its own samples for all rows."""

    def __init__(self, sums: Sums, resolution: int, pairs: PatternPairs, view: View) -> None:
        """`view` is this rank's alone."""
        comm, places = sums.layout.comm, view.outputs.position_of[sums.needed_by(resolution)]
        rows = places[sums.own_slots[: sums.rows_in(resolution)]]
        heads, lengths, tails = places[pairs.heads], np.diff(pairs.pointers), places[pairs.tails]
        heads, lengths, tails, self._by_owner = (replicate(comm, part) for part in (heads, lengths, tails, rows))
        self._all_pairs = heads, offsets(lengths), tails
        self._counts: Indices = np.array(comm.allgather((len(pairs.tails), len(rows)))).T
        super().__init__(sums, resolution, pairs, view, (len(tails), len(self._by_owner)))

    def _add(self, batches: Round) -> None:
        if len(batches.own):
            block = np.subtract(batches.own.take(self._view.columns, axis=1).T, self._origin, order="C")
            values = np.ascontiguousarray(self._view.transform(block))
            add_pair_products(*self._all_pairs, values, self._products)
            self._add_moments(values)

    def _of_own_rows(self) -> tuple[Floats, Floats]:
        comm, (pairs, rows) = self._sums.layout.comm, self._counts
        return sum_to_owners(comm, self._products, pairs), sum_to_owners(comm, self._moments[self._by_owner], rows)


class _OwnRows(Tally):
    """Each rank adds up all samples for its own rows."""

    def __init__(self, sums: Sums, resolution: int, pairs: PatternPairs, view: View) -> None:
        self._halo = view.outputs.halo(sums.needed_by(resolution))
        self._own_slots = sums.own_slots[: sums.rows_in(resolution)]
        super().__init__(sums, resolution, pairs, view, (len(pairs.tails), len(self._own_slots)))

    def _add(self, batches: Round) -> None:
        for block in dealt_out(batches, self._view.inputs, self._view.columns):
            values = self._halo.fetch(self._view.transform(block - self._origin))
            add_pair_products(self._pairs.heads, self._pairs.pointers, self._pairs.tails, values, self._products)
            self._add_moments(values[self._own_slots])


def start_tally(sums: Sums, resolution: int, basis: Basis, source: Source, origin: Floats) -> Tally:
    """For the samples of `source`, less `origin`."""
    comm, pairs = sums.layout.comm, sums.pairs_of(resolution)
    room = comm.allreduce(min(_MOST_BYTES, _SHARE_OF_MEMORY * memory_per_rank(comm)), MPI.MIN)
    alone = comm.size > 1 and _BYTES_PER_PAIR * comm.allreduce(len(pairs.tails)) <= room
    return (_OwnSamples if alone else _OwnRows)(sums, resolution, pairs, basis.view(source, origin, alone))
