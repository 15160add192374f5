"""Moving rows and entries between ranks, and counting the traffic."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grfmpi.base.arrays import Floats, Indices, offsets
from grfmpi.parallel.stack import MPI, Comm, PETSc, pkl5


@dataclass
class Traffic:
    """What this rank has sent to others through this module."""

    messages: int = 0
    sent_bytes: int = 0

    def add(self, messages: int, sent_bytes: int) -> None:
        self.messages += int(messages)
        self.sent_bytes += int(sent_bytes)


traffic = Traffic()


@cache
def _run_of(unit: str, length: int) -> MPI.Datatype:
    """A row as one MPI item, which keeps counts far below their 32-bit limit."""
    item: MPI.Datatype = getattr(MPI, unit)
    return item if length == 1 else item.Create_contiguous(length).Commit()  # PETSc cannot add up runs of one


def _row_bytes(array: NDArray[Any]) -> int:
    return array.itemsize * int(np.prod(array.shape[1:]))


def row_type(array: NDArray[Any]) -> MPI.Datatype:
    """One row of `array` as an item for MPI."""
    return _run_of("BYTE", _row_bytes(array))


def swap(comm: Comm, counts: Indices, *arrays: NDArray[Any]) -> tuple[Indices, list[NDArray[Any]]]:
    """Send the next counts[r] rows of each array to rank r. Collective.

    Returns how many rows came from each rank, and the rows in the order of their senders.
    """
    counts = np.ascontiguousarray(counts, np.int64)
    if comm.size == 1:
        return counts, list(arrays)
    incoming = np.empty_like(counts)
    comm.Alltoall(counts, incoming)
    remote = np.delete(counts, comm.rank)
    received = []
    for array in arrays:
        row = row_type(array)
        received.append(np.empty((incoming.sum(), *array.shape[1:]), array.dtype))
        comm.Alltoallv([np.ascontiguousarray(array), counts, row], [received[-1], incoming, row])
        traffic.add(np.count_nonzero(remote), remote.sum() * _row_bytes(array))
    return incoming, received


def send_to(comm: Comm, destination: Indices, *arrays: NDArray[Any]) -> list[NDArray[Any]]:
    """Send row i of each array to rank destination[i], and return the rows that arrive. Collective."""
    if comm.size == 1:
        return list(arrays)
    # NumPy sorts 16-bit keys by counting.
    by_rank = np.argsort(destination.astype(np.uint16 if comm.size < 2**16 else np.int32), kind="stable")
    return swap(comm, np.bincount(destination, minlength=comm.size), *(array[by_rank] for array in arrays))[1]


def send_to_shares(comm: Comm, size: int, indices: Indices, *arrays: NDArray[Any]) -> list[NDArray[Any]]:
    """Send row i of each array to the rank whose `share_of` `size` holds indices[i]. Collective.

    Returns the places in this rank's share for which rows arrive, and then those rows.
    """
    if comm.size == 1:
        return [indices, *arrays]
    indices = indices.astype(np.int64, copy=False)
    arrived, *rows = send_to(comm, ((indices + 1) * comm.size - 1) // max(size, 1), indices, *arrays)
    return [arrived - share_of(comm, size).start, *rows]


def concatenate_over_ranks(comm: Comm, local: NDArray[Any]) -> NDArray[Any]:
    """All ranks' rows, in rank order, in a copy for each rank. For results and short lists. Collective."""
    if comm.size == 1:
        return local
    counts = comm.allgather(len(local))
    gathered = np.empty((sum(counts), *local.shape[1:]), local.dtype)
    row = row_type(local)
    comm.Allgatherv([np.ascontiguousarray(local), row], [gathered, counts, row])
    traffic.add(1, local.nbytes)
    return gathered


def sum_over_ranks(comm: Comm, local: Any) -> Any:
    """The elementwise sum of all ranks' arrays, on every rank. Collective."""
    total = np.array(local, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def sum_to_owners(comm: Comm, local: Floats, counts: Indices) -> Floats:
    """The elementwise sum of all ranks' arrays, of which rank r gets the next counts[r] rows. Collective."""
    own = np.empty((counts[comm.rank], *local.shape[1:]))
    comm.Reduce_scatter(np.ascontiguousarray(local), own, (counts * (_row_bytes(own) // own.itemsize)).tolist())
    traffic.add(comm.size - 1, local.nbytes - own.nbytes)
    return own


def for_large_messages(comm: Comm) -> pkl5.Intracomm:
    """`comm`, for sending Python objects of any size. A plain pickle must stay under 2 GiB."""
    return pkl5.Intracomm(comm)


def share_of(comm: Comm, count: int) -> slice:
    """This rank's part of `count` items dealt out in equal runs."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def ranks_by_work(comm: Comm, work: NDArray[Any]) -> Indices:
    """The rank of each item, when all ranks' items in turn are cut into runs of about equal `work`. Collective."""
    totals = comm.allgather(float(np.sum(work)))
    middles = sum(totals[: comm.rank]) + np.cumsum(work, dtype=float) - work / 2
    return np.minimum(middles * (comm.size / max(sum(totals), 1e-300)), comm.size - 1).astype(np.int32)


class Halo:
    """Copies of rows that any rank may own, moved in one round of messages by a PETSc star forest."""

    def __init__(self, comm: Comm, local_size: int, positions: Indices) -> None:
        """`positions` numbers the wanted rows by rank, then by local row. Collective."""
        self.size = len(positions)
        starts = offsets(comm.allgather(local_size))
        owners = np.searchsorted(starts, positions, side="right") - 1
        self._foreign = owners[owners != comm.rank]
        self._neighbours = np.count_nonzero(np.bincount(self._foreign))
        self._forest = PETSc.SF().create(comm)
        remote = np.column_stack([owners, positions - starts[owners]]).astype(PETSc.IntType)
        self._forest.setGraph(local_size, None, remote.ravel())
        self._forest.setUp()

    def _row_type(self, block: Floats) -> MPI.Datatype:
        # Each rank counts what it asks for; over all ranks that is what is sent.
        traffic.add(self._neighbours, len(self._foreign) * _row_bytes(block))
        return _run_of("DOUBLE", block.shape[1])

    def fetch(self, local: Floats) -> Floats:
        """The wanted rows of a distributed (local rows, k) block. Collective."""
        local = np.ascontiguousarray(local, np.float64)
        copies = np.empty((self.size, local.shape[1]))
        row = self._row_type(local)
        self._forest.bcastBegin(row, local, copies, MPI.REPLACE)
        self._forest.bcastEnd(row, local, copies, MPI.REPLACE)
        return copies

    def add_to_owners(self, copies: Floats, local: Floats) -> None:
        """The transpose of `fetch`: add each copy to its owner's row of the C-ordered `local`. Collective."""
        copies = np.ascontiguousarray(copies, np.float64)
        row = self._row_type(local)
        self._forest.reduceBegin(row, copies, local, MPI.SUM)
        self._forest.reduceEnd(row, copies, local, MPI.SUM)
