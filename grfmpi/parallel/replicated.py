"""Arrays with a row for every point, which all ranks can read: coordinates, orderings and index maps.

Each rank makes only a part of one, and a machine holds a large one only once. So they are read-only.
Everything here is collective.
"""

import io
import math
import pickle
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from grfmpi.base.arrays import Indices, offsets, read_only
from grfmpi.parallel.exchange import row_type, send_to_shares, share_of, traffic
from grfmpi.parallel.sharing import shared_bytes
from grfmpi.parallel.stack import MPI, Comm

Value = TypeVar("Value")

_LINE = 64  # bytes


class Draft:
    """Replicated arrays of one length, while they are written.

    Attributes:
        arrays: unset at first.
        team: the ranks that write to the same copy of them as this one.
    """

    def __init__(self, comm: Comm, length: int, *rows: DTypeLike) -> None:
        """`rows` has the type of each array's rows, such as (float, (3,))."""
        kinds = [np.dtype(row) for row in rows]
        starts = _LINE * offsets([math.ceil(length * kind.itemsize / _LINE) for kind in kinds])
        memory, self._teams = shared_bytes(comm, int(starts[-1]))
        self._comm, self.team = comm, self._teams.own
        self.arrays: list[NDArray[Any]] = [
            np.ndarray(length, kind, memory, start) for kind, start in zip(kinds, starts, strict=False)
        ]

    def finish(self, starts: Indices) -> list[NDArray[Any]]:
        """The arrays, once the rows from starts[r] to starts[r + 1] are right in the copy of each rank r."""
        seats, peers, rank = self._teams.seats, self._teams.peers, self._comm.rank
        self.team.Barrier()
        if seats.shape[1] > 1:
            # Only the seats that all teams have can carry rows between them.
            carriers = np.count_nonzero(seats.min(axis=1) >= 0)
            for array in filter(np.size, self.arrays):
                for ranks in seats[self.team.rank :: carriers] if self.team.rank < carriers else ():
                    counts = np.where(ranks >= 0, starts[ranks + 1] - starts[ranks], 0)
                    peers.Allgatherv(MPI.IN_PLACE, [array, (counts, starts[ranks]), row_type(array)])
                traffic.add(1, array[starts[rank] : starts[rank + 1]].nbytes)
            self.team.Barrier()
        return list(map(read_only, self.arrays))


def replicate(comm: Comm, local: NDArray[Any]) -> NDArray[Any]:
    """All ranks' rows, in rank order. They must be of one type."""
    if comm.size == 1:
        return read_only(np.ascontiguousarray(local))
    starts = offsets(comm.allgather(len(local)))
    draft = Draft(comm, int(starts[-1]), (local.dtype, local.shape[1:]))
    draft.arrays[0][starts[comm.rank] : starts[comm.rank + 1]] = local
    return draft.finish(starts)[0]


def replicate_at(comm: Comm, array: NDArray[Any], indices: Indices) -> NDArray[Any]:
    """array[indices], where both are the same on all ranks."""
    return replicate(comm, array.take(indices[share_of(comm, len(indices))], axis=0))


def replicate_from(comm: Comm, size: int, indices: Indices, values: NDArray[Any]) -> NDArray[Any]:
    """The array with each rank's `values` at its `indices`. Between them, the ranks name each index once."""
    places, values = send_to_shares(comm, size, indices, values)
    local = np.empty_like(values)
    local[places] = values
    return replicate(comm, local)


def broadcast(comm: Comm, value: Value | None, known: Sequence[object] = ()) -> Value:
    """A copy of rank 0's `value`, whose arrays are replicated ones. It may refer to things `known` to all ranks."""
    buffers: list[pickle.PickleBuffer] = []
    stream = io.BytesIO()
    if comm.rank == 0:
        _Packer(stream, buffers, known).dump(value)
    pickled, parts = stream.getvalue(), [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]
    if comm.size > 1:
        pickled, sizes = comm.bcast((pickled, list(map(len, parts))))
        parts = _broadcast_bytes(comm, parts, sizes) if sizes else []
    copy: Value = _Unpacker(io.BytesIO(pickled), parts, known).load()
    return copy


class _Packer(pickle.Pickler):
    def __init__(self, stream: io.BytesIO, buffers: list[pickle.PickleBuffer], known: Sequence[object]) -> None:
        super().__init__(stream, 5, buffer_callback=buffers.append)
        self._numbers = {id(item): number for number, item in enumerate(known)}

    def persistent_id(self, item: object) -> int | None:
        return self._numbers.get(id(item))


class _Unpacker(pickle.Unpickler):
    def __init__(self, stream: io.BytesIO, parts: list[NDArray[Any]], known: Sequence[object]) -> None:
        super().__init__(stream, buffers=list(map(read_only, parts)))
        self._known = known

    def persistent_load(self, number: int) -> object:
        return self._known[number]


def _broadcast_bytes(comm: Comm, parts: list[NDArray[Any]], sizes: list[int]) -> list[NDArray[Any]]:
    lines = offsets([math.ceil(size / _LINE) for size in sizes])
    draft = Draft(comm, int(lines[-1]), (np.uint8, (_LINE,)))
    copies = [draft.arrays[0][line:].reshape(-1)[:size] for line, size in zip(lines, sizes, strict=False)]
    for copy, part in zip(copies, parts, strict=False):
        copy[:] = part
    draft.finish(np.append(0, np.full(comm.size, lines[-1])))
    return copies
