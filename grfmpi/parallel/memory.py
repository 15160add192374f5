"""Refusing at once what cannot fit in memory or in PETSc's indices."""

import os
import resource
import sys
from pathlib import Path

import numpy as np

from grfmpi.base.checks import InputError
from grfmpi.parallel.errors import together
from grfmpi.parallel.sharing import teams_of
from grfmpi.parallel.stack import Comm, PETSc, ranks_doing_this, same_machine

# For each point: its coordinates, orderings and index maps, which a machine holds once; and making a domain.
_REPLICATED_BYTES, _DOMAIN_BYTES = 180, 80


def _control_group_limits() -> list[int]:
    """The limits that a container or a batch system has set on this process and its parents."""
    root, limits = Path("/sys/fs/cgroup"), []
    try:
        entries = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return []
    for _, controllers, group in entries:
        if controllers in ("", "memory"):
            for folder in (Path(group), *Path(group).parents):
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                try:
                    limits.append(int((root / controllers / str(folder).lstrip("/") / name).read_text()))
                except (OSError, ValueError):
                    continue
    return limits


def machine_bytes() -> int:
    """The memory that the ranks on this machine may use between them."""
    return min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *_control_group_limits()])


def require_local_memory(needed: float, what: str, ranks: int = 1, advice: str = "") -> None:
    """Refuse `what` if this machine cannot give `needed` bytes to each of `ranks` ranks."""
    available = machine_bytes()
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        available = min(available, address_space * ranks)
    if needed * ranks > available:
        raise InputError(
            f"{what} needs about {needed * ranks / 1e9:,.1f} GB of memory on one machine, "
            f"and {available / 1e9:,.1f} GB can be had. {advice}".strip()
        )


def require_room_for_domain(count: float, name: str, advice: str) -> None:
    """Refuse, before its points are made, a domain on which no work would fit. Not collective."""
    ranks = ranks_doing_this()
    require_local_memory(
        (_DOMAIN_BYTES + _REPLICATED_BYTES / ranks) * count, f"{name}, with {count:,} points,", ranks, advice
    )


def replicated_bytes_per_rank(comm: Comm, count: int) -> float:
    """This rank's part of what the replicated arrays take for `count` points. Collective."""
    return _REPLICATED_BYTES * count / teams_of(comm).own.size


def memory_per_rank(comm: Comm) -> float:
    """The bytes that each rank on this machine may use. Collective."""
    return machine_bytes() / same_machine(comm).size


def require_memory(
    comm: Comm, bytes_per_rank: float, what: str, advice: str = "Ask for less, or use more machines."
) -> None:
    """Refuse `what` on all ranks if some machine cannot hold its ranks' share. Collective."""
    ranks = same_machine(comm).size
    with together(comm):
        require_local_memory(bytes_per_rank, what, ranks, advice)


def require_uneven_memory(comm: Comm, own_bytes: float, what: str, *advice: str) -> None:
    """Like `require_memory`, where each rank needs a different amount. Collective."""
    machine = same_machine(comm)
    require_memory(comm, machine.allreduce(own_bytes) / machine.size, what, *advice)


def require_index_range(count: float, what: str) -> None:
    """Refuse `count` of `what` (points in all, or entries on one rank) if PETSc cannot index them."""
    if count > np.iinfo(PETSc.IntType).max:
        raise InputError(
            f"{count:,.0f} {what} overflow the 32-bit indices of this PETSc. "
            "Use a build configured with --with-64-bit-indices."
        )


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # ru_maxrss would include the peak of the process that started this one
        for line in status.read_text().splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
