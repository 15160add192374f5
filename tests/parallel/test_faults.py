import sys

import numpy as np
import pytest
from ranks import run_python

import grfmpi
from grfmpi.base.checks import InputError
from grfmpi.parallel import memory
from grfmpi.parallel.errors import on_first_rank, together
from grfmpi.parallel.memory import require_index_range
from grfmpi.parallel.stack import PETSc


@pytest.mark.parallel
def test_one_ranks_error_is_raised_on_all(comm):
    with pytest.raises(InputError, match=f"from rank {comm.size - 1}"), together(comm):
        if comm.rank == comm.size - 1:
            raise InputError(f"from rank {comm.rank}")


def test_an_uncaught_exception_on_one_rank_ends_the_job():
    source = (
        "from grfmpi.parallel.stack import MPI\nassert MPI.COMM_WORLD.rank == 0, 'lone fault'\nMPI.COMM_WORLD.barrier()"
    )
    result = run_python(2, "-c", source, timeout=120)
    assert result.returncode != 0
    assert "lone fault" in result.stderr


@pytest.mark.parallel
def test_requests_beyond_memory_are_refused():
    with pytest.raises(InputError, match="GB of memory"):
        grfmpi.sphere(20)
    with pytest.raises(InputError, match="GB of memory"):
        grfmpi.compress(grfmpi.Matern(), grfmpi.sphere(1)).sample(10**13)


@pytest.mark.parallel
def test_a_domain_must_fit_on_all_ranks_of_the_machine_before_it_is_made(comm, monkeypatch):
    monkeypatch.setattr(memory, "machine_bytes", lambda: ((comm.size - 0.5) * 80 + 180) * 384)
    assert len(grfmpi.sphere(2)) == 96
    with pytest.raises(InputError, match="sphere:3, with 384 points"):
        grfmpi.sphere(3)
    if comm.size > 1:
        assert len(on_first_rank(comm, lambda: grfmpi.sphere(3))) == 384


@pytest.mark.skipif(np.dtype(PETSc.IntType).itemsize == 8, reason="this PETSc has 64-bit indices")
def test_index_overflow_names_the_64_bit_build():
    require_index_range(2**31 - 1, "points")
    with pytest.raises(InputError, match="with-64-bit-indices"):
        require_index_range(2**31, "points")


def test_a_missing_stack_says_how_to_get_it(monkeypatch):
    monkeypatch.delitem(sys.modules, "grfmpi.parallel.stack")
    monkeypatch.setitem(sys.modules, "slepc4py", None)
    with pytest.raises(ImportError, match="run/setup"):
        __import__("grfmpi.parallel.stack")
