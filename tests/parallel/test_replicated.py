"""Arrays that all ranks read, and that a machine holds once."""

import errno
import mmap
import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import grfmpi
from grfmpi.base.checks import FieldWarning, warn
from grfmpi.parallel import sharing
from grfmpi.parallel.errors import on_first_rank
from grfmpi.parallel.replicated import Draft, broadcast, replicate, replicate_at, replicate_from

pytestmark = pytest.mark.parallel
LARGE = 2**18
on_linux = pytest.mark.skipif(not hasattr(os, "memfd_create"), reason="only Linux shares memory")


def is_mapped(array):
    while isinstance(array, np.ndarray | memoryview):
        array = array.base if isinstance(array, np.ndarray) else array.obj
    return isinstance(array, mmap.mmap)


@given(st.integers(0, 40), st.integers(0, 99), st.sampled_from([(), (3,)]), st.sampled_from([float, np.int32, bool]))
def test_parts_of_any_sizes_make_the_whole(comm, size, seed, shape, kind):
    rng = np.random.default_rng(seed)
    array, order = rng.integers(0, 3, (size, *shape)).astype(kind), rng.permutation(size)
    cuts = [0, *np.sort(rng.integers(0, size + 1, comm.size - 1)), size]
    own = slice(cuts[comm.rank], cuts[comm.rank + 1])
    for found, expected in [
        (replicate(comm, array[own]), array),
        (replicate_at(comm, array, order), array[order]),
        (replicate_from(comm, size, order[own], array[order[own]]), array),
    ]:
        assert np.array_equal(found, expected) and found.dtype == kind and not found.flags.writeable


@on_linux
def test_ranks_of_one_machine_see_each_others_writes(comm):
    draft = Draft(comm, LARGE, float)
    draft.arrays[0][draft.team.rank] = comm.rank
    comm.Barrier()
    neighbours = sharing.same_machine(comm).allgather(comm.rank)
    assert draft.arrays[0][: len(neighbours)].tolist() == neighbours


def test_all_ranks_take_copies_if_one_cannot_share(comm, monkeypatch):
    def forbidden(*_):
        raise OSError(errno.EACCES, "")

    sharing.teams_of(comm)
    if comm.rank == comm.size - 1:
        monkeypatch.setattr(sharing, "_attached", forbidden)
    found = replicate(comm, np.full(LARGE, comm.rank))
    assert not is_mapped(found) and np.array_equal(found, np.repeat(np.arange(comm.size), LARGE))


@on_linux
def test_shared_memory_goes_with_its_last_array(comm):
    replicate(comm, np.zeros(LARGE))
    before = len(os.listdir("/proc/self/fd"))
    for _ in range(20):
        replicate(comm, np.zeros(LARGE))
    assert len(os.listdir("/proc/self/fd")) <= before


def test_a_broadcast_value_refers_to_what_all_ranks_know(comm):
    known, columns = object(), np.asfortranarray(np.arange(12.0).reshape(3, 4))
    value = {"known": known, "columns": columns, "strided": columns[::2], "none": np.empty((0, 3))}
    copy = broadcast(comm, value if comm.rank == 0 else None, [known])
    assert copy["known"] is known
    assert all(np.array_equal(copy[name], value[name]) for name in ("columns", "strided", "none"))


def test_the_first_ranks_warnings_reach_all(comm):
    with pytest.warns(FieldWarning, match="take care"):
        assert on_first_rank(comm, lambda: warn("take care") or comm.rank) == 0


@on_linux
def test_a_covariances_coordinates_and_index_maps_are_shared(comm, monkeypatch):
    monkeypatch.setattr(sharing, "_LEAST_BYTES", 1)
    domain = on_first_rank(comm, lambda: grfmpi.sphere(3))
    cov = grfmpi.compress(grfmpi.Matern(), domain)
    arrays = [domain.points, domain.weights, cov.layout.position_of, cov.wavelets.rows.index_at]
    assert list(map(is_mapped, arrays)) == [comm.size > 1] * 4
