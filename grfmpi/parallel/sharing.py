"""Memory that the ranks on one machine share.

MPI's shared windows must be freed by all ranks at once, which a garbage collector cannot promise, and they live in
/dev/shm, which containers keep small. Linux's anonymous files go when their last user does, however it ends.
"""

import mmap
import os
import resource
import secrets
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np
from numpy.typing import NDArray

from grfmpi.base.arrays import Indices
from grfmpi.parallel.stack import MPI, Comm, same_machine

_LEAST_BYTES = 2**20


@dataclass(frozen=True)
class Teams:
    """A communicator's ranks, in groups that each write to one copy of an array.

    Attributes:
        own: this rank's team.
        peers: the ranks that have this one's seat in their teams.
        seats: (seats, teams) the rank in each seat, or -1 where a team is smaller.
    """

    own: Comm
    peers: Comm
    seats: Indices

    @classmethod
    def of_one(cls, comm: Comm) -> "Teams":
        """Each rank by itself."""
        return cls(MPI.COMM_SELF, comm, np.arange(comm.size)[None])


def _disband(_: MPI.Comm, __: int, teams: Teams) -> None:
    if teams.own != MPI.COMM_SELF:
        teams.peers.Free()


_TEAMS = MPI.Comm.Create_keyval(delete_fn=_disband)


def teams_of(comm: Comm) -> Teams:
    """One team per machine, or teams of one if memory cannot be shared. Collective at first."""
    if (teams := comm.Get_attr(_TEAMS)) is None:
        own = same_machine(comm)
        members = own.allgather(comm.rank)
        by_team = [team for team in comm.allgather(members if own.rank == 0 else None) if team]
        if len(by_team) < comm.size and _mapped(comm, own, mmap.PAGESIZE) is not None:
            seats = np.array(list(zip_longest(*by_team, fillvalue=-1)))
            teams = Teams(own, Comm(comm.Split(own.rank, members[0])), seats)
        else:
            teams = Teams.of_one(comm)
        comm.Set_attr(_TEAMS, teams)
    assert isinstance(teams, Teams)
    return teams


def shared_bytes(comm: Comm, count: int) -> tuple[NDArray[np.uint8], Teams]:
    """`count` unset bytes, and the teams that each have one copy of them. Few bytes are not shared. Collective."""
    if comm.size > 1 and count >= _LEAST_BYTES and len((teams := teams_of(comm)).seats) > 1:
        memory = _mapped(comm, teams.own, count)
        if memory is not None:
            return np.frombuffer(memory, np.uint8), teams
    return np.empty(count, np.uint8), Teams.of_one(comm)


def _mapped(comm: Comm, team: Comm, count: int) -> mmap.mmap | None:
    """The team's memory; or on all ranks None, if one of them cannot have it."""
    memory, address = None, None
    with ExitStack() as open_files:
        if team.rank == 0 and hasattr(os, "memfd_create"):
            with suppress(OSError):
                name = f"grfmpi-{secrets.token_hex(8)}"
                file = open_files.enter_context(open(os.memfd_create(name), "rb+", buffering=0))
                file.truncate(count)
                address = f"/proc/{os.getpid()}/fd/{file.fileno()}", name
        if address := team.bcast(address):
            with suppress(OSError):
                memory = _attached(address[0], address[1], count)
        return memory if comm.allreduce(memory is not None, MPI.LAND) else None


def _attached(path: str, name: str, count: int) -> mmap.mmap | None:
    if name not in os.readlink(path):  # in another container, that process number is someone else's
        return None
    with open(path, "rb+", buffering=0) as file:
        # Each mapping keeps a file open, and the user's program must have some left.
        if 2 * file.fileno() > resource.getrlimit(resource.RLIMIT_NOFILE)[0] > 0:
            return None
        return mmap.mmap(file.fileno(), count)
