"""Sparse rows that ranks lend to one another while a matrix is being built."""

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Floats, Indices, lazy_zeros, offsets
from grfmpi.base.compiled import compiled
from grfmpi.parallel.exchange import swap
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.stack import PETSc

Rows = tuple[Indices, Indices, Floats]
"""The pointers, columns and values of rows in CSR form."""


def fetch_rows(layout: Layout, own: sparse.csr_matrix, wanted: Indices) -> sparse.csr_matrix:
    """The rows with the indices `wanted`, from the ranks that hold them as `own`. Collective."""
    cache = RowCache(layout, own)
    cache.borrow(wanted)
    return sparse.csr_matrix(cache.take(wanted)[::-1], (len(wanted), own.shape[1]))


class RowCache:
    """This rank's rows of a distributed matrix, and others as they are needed.

    Attributes:
        own, borrowed: the rows that are here.
        borrowed_indices: the index of each borrowed row.
        slots: for every index, 1 + its row in `own`, or -1 - its row in `borrowed`, or 0.
    """

    def __init__(self, layout: Layout, own: sparse.csr_matrix) -> None:
        self._layout, self.borrowed_indices = layout, np.empty(0, np.int64)
        self.own: Rows = own.indptr.astype(np.int64), own.indices.astype(PETSc.IntType, copy=False), own.data
        self.borrowed: Rows = np.zeros(1, np.int64), self.own[1][:0].copy(), own.data[:0].copy()
        self.slots = lazy_zeros(layout.size)
        self.slots[layout.owned] = 1 + np.arange(layout.local_size)

    def borrow(self, indices: Indices) -> Indices:
        """Fetch those of the rows `indices` that are not here yet, and return their columns. Collective."""
        comm, missing = self._layout.comm, np.unique(indices[self.slots[indices] == 0]).astype(np.int64)
        owners = self._layout.owner_of(missing)
        missing = missing[np.argsort(owners, kind="stable")]
        asked_by, (asked,) = swap(comm, np.bincount(owners, minlength=comm.size), missing)
        pointers, columns, values = self.take(asked)
        _, (lengths,) = swap(comm, asked_by, np.diff(pointers))
        _, (columns, values) = swap(comm, np.diff(pointers[offsets(asked_by)]), columns, values)

        self.slots[missing] = -1 - len(self.borrowed_indices) - np.arange(len(missing))
        self.borrowed_indices = np.append(self.borrowed_indices, missing)
        pointers, *held = self.borrowed
        pointers = offsets(np.append(np.diff(pointers), lengths))
        self.borrowed = pointers, np.append(held[0], columns), np.append(held[1], values)
        return columns

    def take(self, indices: Indices) -> Rows:
        """A copy of rows that are here."""
        return _take(self.slots[indices], *self.own, *self.borrowed)


@compiled
def _take(
    slots: Indices, own_pointers: Indices, own_columns: Indices, own_values: Floats,
    pointers: Indices, columns: Indices, values: Floats,
) -> Rows:  # fmt: skip
    starts = np.zeros(len(slots) + 1, np.int64)
    for i, slot in enumerate(slots):
        length = own_pointers[slot] - own_pointers[slot - 1] if slot > 0 else pointers[-slot] - pointers[-slot - 1]
        starts[i + 1] = starts[i] + length
    taken_columns, taken_values = np.empty(starts[-1], columns.dtype), np.empty(starts[-1], values.dtype)
    for i, slot in enumerate(slots):
        target, length = np.uint64(starts[i]), np.uint64(starts[i + 1] - starts[i])
        if slot > 0:
            source = np.uint64(own_pointers[slot - 1])
            for k in range(length):
                taken_columns[target + k], taken_values[target + k] = own_columns[source + k], own_values[source + k]
        else:
            source = np.uint64(pointers[-slot - 1])
            for k in range(length):
                taken_columns[target + k], taken_values[target + k] = columns[source + k], values[source + k]
    return starts, taken_columns, taken_values
