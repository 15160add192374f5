"""What grfmpi asks of MPI and PETSc when it starts them, and what it leaves behind."""

import os
import subprocess

import numpy as np
import pytest
from ranks import environment, python_command, run_script

import grfmpi
from grfmpi.parallel.stack import MPI

SOME_RANKS = """
import grfmpi
from mpi4py import MPI

world = MPI.COMM_WORLD
some = world.Split(0 if world.rank else MPI.UNDEFINED)
if world.rank:
    cov = grfmpi.compress(grfmpi.Matern(), grfmpi.sphere(1), comm=some)
    assert cov.report["ranks"] == 2 and cov.sample(2, seed=1).shape == (2, 24)
    from petsc4py import PETSc

    assert PETSc.COMM_WORLD.size == PETSc.Sys.getDefaultComm().size == 3
assert world.bcast(world.rank + 7) == 7
"""


def test_some_ranks_may_use_it_while_the_others_never_do():
    run_script(3, SOME_RANKS, timeout=60)


@pytest.mark.parallel
def test_communicators_that_the_user_frees_leave_none_behind(comm):
    def lowest_free_handle():
        probe = comm.Dup()
        handle = probe.py2f()
        probe.Free()
        return handle

    handles, domain = [], grfmpi.sphere(0)
    for _ in range(5):
        own = comm.Dup()
        cov = grfmpi.compress(grfmpi.Matern(), domain, comm=own)
        own.Free()
        assert np.diag(cov.apply(np.eye(6))) == pytest.approx(1, abs=1e-3)
        others = [comm.Dup() for _ in range(4)]  # they fill the gaps that freed ones left
        handles.append(lowest_free_handle())
        for other in others:
            other.Free()
    assert handles[-1] == handles[1]
    with pytest.raises(ValueError, match="COMM_NULL"):
        grfmpi.compress(grfmpi.Matern(), domain, comm=own)


def test_threads_are_not_asked_for():
    source = "import grfmpi; grfmpi.sphere(0); from mpi4py import MPI; print(MPI.Query_thread())"
    assert int(run_script(1, source)) == MPI.THREAD_SERIALIZED


@pytest.mark.parametrize(
    "line, status", [("--help", 0), ("sample --domain grid:3 --radius 2 -o a.h5", 0), ("info missing.h5", 2)]
)
def test_a_closed_pipe_is_harmless(line, status, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = python_command(1, "-m", "grfmpi", *line.split())
    done = subprocess.run(command, stdout=writer, stderr=writer, env=environment(), cwd=tmp_path, timeout=120)
    os.close(writer)
    assert done.returncode == status and (tmp_path / "a.h5").exists() == line.endswith("a.h5")
