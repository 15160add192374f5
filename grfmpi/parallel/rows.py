"""Sparse rows that ranks lend to one another while a matrix is being built."""

import numpy as np
from scipy import sparse

from grfmpi.parallel.arrays import Indices, inverse_permutation, offsets
from grfmpi.parallel.exchange import swap
from grfmpi.parallel.layout import Layout


def fetch_rows(layout: Layout, own: sparse.csr_matrix, wanted: Indices) -> sparse.csr_matrix:
    """The rows with the indices `wanted`, from the ranks that hold them as `own`. Collective."""
    comm, owners = layout.comm, layout.owner_of[wanted]
    by_rank = np.argsort(owners, kind="stable")
    asked_by, (asked,) = swap(comm, np.bincount(owners, minlength=comm.size), wanted[by_rank])
    reply = own[layout.position_of[asked] - layout.start]
    _, (lengths,) = swap(comm, asked_by, np.diff(reply.indptr).astype(np.int64))
    _, (columns, values) = swap(comm, np.diff(reply.indptr[offsets(asked_by)]), reply.indices, reply.data)
    arrived = sparse.csr_matrix((values, columns, offsets(lengths)), (len(wanted), own.shape[1]))
    return arrived[inverse_permutation(by_rank)]


class RowCache:
    """This rank's rows of a distributed matrix, and others as they are needed.

    Attributes:
        rows: all that are here, this rank's first.
        slot_of: for every index, its row in `rows`, or -1.
    """

    def __init__(self, layout: Layout, own: sparse.csr_matrix) -> None:
        self._layout, self._own = layout, own
        self._parts, self._count = [own], layout.local_size
        self.slot_of = np.full(layout.size, -1, np.int32)
        self.slot_of[layout.owned] = np.arange(layout.local_size)

    def borrow(self, indices: Indices) -> sparse.csr_matrix:
        """Fetch those of the rows `indices` that are not here yet, and return them. Collective."""
        missing = np.unique(indices[self.slot_of[indices] < 0]).astype(np.int64)
        arrived = fetch_rows(self._layout, self._own, missing)
        if len(missing):
            self.slot_of[missing] = self._count + np.arange(len(missing))
            self._parts.append(arrived)
            self._count += len(missing)
        return arrived

    @property
    def rows(self) -> sparse.csr_matrix:
        if len(self._parts) > 1:
            self._parts = [sparse.vstack(self._parts, "csr")]
        return self._parts[0]
