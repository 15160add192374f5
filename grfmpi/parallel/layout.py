"""Which rank holds which row."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from grfmpi.base.arrays import Indices, offsets
from grfmpi.parallel.exchange import Halo, concatenate_over_ranks, share_of
from grfmpi.parallel.memory import require_index_range
from grfmpi.parallel.replicated import replicate, replicate_from
from grfmpi.parallel.stack import Comm, PETSc


class Layout:
    """The indices 0 to size - 1, dealt out to the ranks in any order.

    An *index* names a row whatever the ranks. Its *position* is PETSc's number for it: by rank,
    then by its place in that rank's `owned`. A *block* is a C-ordered (len(owned), k) array.

    Attributes:
        index_at, position_of: the index at every position, and the position of every index.
    """

    def __init__(self, comm: Comm, owned: Indices) -> None:
        """Collective."""
        self.comm = comm
        self.owned = np.ascontiguousarray(owned, np.int64)
        self.starts = offsets(comm.allgather(len(owned)))
        self.size = int(self.starts[-1])
        require_index_range(self.size, "rows")
        self.local_size = len(owned)
        self.start = int(self.starts[comm.rank])
        self.index_at = replicate(comm, self.owned.astype(PETSc.IntType))
        positions = np.arange(self.start, self.start + self.local_size, dtype=PETSc.IntType)
        self.position_of = replicate_from(comm, self.size, self.owned, positions)

    @classmethod
    def in_runs(cls, comm: Comm, size: int) -> "Layout":
        """Equal runs of consecutive indices. Collective."""
        share = share_of(comm, size)
        return cls(comm, np.arange(share.start, share.stop))

    def owner_of(self, indices: Indices) -> Indices:
        """The rank of each of `indices`."""
        return np.searchsorted(self.starts[1:], self.position_of[indices], side="right")

    def local_of(self, indices: Indices) -> Indices:
        """The place of each of `indices` in `owned`; below 0 or from `local_size` on, if another rank has it."""
        return self.position_of[indices] - self.start

    def are_own(self, indices: Indices) -> NDArray[np.bool_]:
        """Whether this rank has each of `indices`."""
        places = self.local_of(indices)
        return (places >= 0) & (places < self.local_size)

    def halo(self, indices: Indices) -> Halo:
        """Access to the rows `indices`, wherever they are. Collective."""
        return Halo(self.comm, self.local_size, self.position_of[indices])

    def gather(self, local: NDArray[Any]) -> NDArray[Any]:
        """All rows of a distributed array, in the order of the indices, on every rank. Collective."""
        return concatenate_over_ranks(self.comm, local)[self.position_of]

    def vector(self, local: NDArray[Any] | None = None) -> PETSc.Vec:
        """A new PETSc vector with this layout, zero or with this rank's values `local`. Collective."""
        vector = PETSc.Vec().createMPI((self.local_size, self.size), comm=self.comm)
        vector.array[:] = 0.0 if local is None else np.ravel(local)
        return vector
