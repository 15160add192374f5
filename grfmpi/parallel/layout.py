"""Which rank holds which row."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grfmpi.parallel.arrays import Indices, inverse_permutation, offsets
from grfmpi.parallel.exchange import Halo, concatenate_over_ranks, share_of
from grfmpi.parallel.stack import Comm, PETSc


class Layout:
    """The indices 0 to size - 1, dealt out to the ranks in any order.

    An *index* names a row whatever the ranks. Its *position* is PETSc's number for it: by rank,
    then by its place in that rank's `owned`. A *block* is a C-ordered (len(owned), k) array.
    """

    def __init__(self, comm: Comm, owned: Indices) -> None:
        """Collective."""
        self.comm = comm
        self.owned = np.ascontiguousarray(owned, np.int64)
        self.starts = offsets(comm.allgather(len(owned)))
        self.size = int(self.starts[-1])
        self.local_size = len(owned)
        self.start = int(self.starts[comm.rank])
        self.index_at = concatenate_over_ranks(comm, self.owned.astype(PETSc.IntType))

    @classmethod
    def from_owners(cls, comm: Comm, owners: Indices) -> "Layout":
        """The layout in which index i belongs to rank owners[i], each rank's in rising order. Collective."""
        return cls(comm, np.flatnonzero(owners == comm.rank))

    @classmethod
    def in_runs(cls, comm: Comm, size: int) -> "Layout":
        """Equal runs of consecutive indices. Collective."""
        share = share_of(comm, size)
        return cls(comm, np.arange(share.start, share.stop))

    @cached_property
    def position_of(self) -> Indices:
        """The position of every index."""
        return inverse_permutation(self.index_at)

    @cached_property
    def owner_of(self) -> Indices:
        """The rank of every index."""
        return np.repeat(np.arange(self.comm.size, dtype=np.int32), np.diff(self.starts))[self.position_of]

    def halo(self, indices: Indices) -> Halo:
        """Access to the rows `indices`, wherever they are. Collective."""
        return Halo(self.comm, self.local_size, self.position_of[indices])

    def gather(self, local: NDArray[Any]) -> NDArray[Any]:
        """The whole of a distributed array, in the order of the indices, on every rank. Collective."""
        return concatenate_over_ranks(self.comm, local)[self.position_of]

    def vector(self, local: NDArray[Any] | None = None) -> PETSc.Vec:
        """A new PETSc vector with this layout, zero or with this rank's values `local`. Collective."""
        vector = PETSc.Vec().createMPI((self.local_size, self.size), comm=self.comm)
        vector.array[:] = 0.0 if local is None else np.ravel(local)
        return vector
