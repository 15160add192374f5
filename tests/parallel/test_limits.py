"""Limits of MPI's counts and PETSc's indices. The true sizes are out of reach, so the limits are lowered."""

import pickle
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from surfaces import block_of_tetrahedra, sheet

import grfmpi
from grfmpi.linalg import shell
from grfmpi.methods.spde import variance
from grfmpi.methods.spde.elements import discretise
from grfmpi.parallel import memory
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.stack import MPI, PETSc, pkl5

MODEL = grfmpi.WhittleMatern(kappa=2.0, beta=1.0)


@pytest.mark.parallel
def test_rims_may_be_larger_than_a_message(comm, monkeypatch):
    class SmallMessages(MPI.Intracomm):
        def send(self, value, dest):
            assert len(pickle.dumps(value)) < 1000
            super().send(value, dest)

    monkeypatch.setattr(pkl5._bigmpi, "blocksize", 1000)
    pencil = discretise(MODEL, sheet(20, 20), comm)
    layout = pencil.operator.layout
    matrix = layout.gather(pencil.operator.times(np.eye(layout.size)[layout.owned]))
    layout.comm = SmallMessages(comm)
    diagonal = variance._Dissection(pencil).inverse_diagonal(np.zeros(1))[:, 0]
    assert diagonal == pytest.approx(np.linalg.inv(matrix).diagonal()[layout.owned])


@pytest.mark.parametrize("make", [lambda: sheet(60, 60), lambda: block_of_tetrahedra(12)], ids=["surface", "solid"])
def test_the_variances_memory_check_is_true(make, comm, monkeypatch):
    pencil = discretise(MODEL, make(), comm)
    dissection = variance._Dissection(pencil)
    tracemalloc.start()
    dissection.inverse_diagonal(np.zeros(1))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= dissection.bytes_per_pole() <= 1.6 * peak
    monkeypatch.setattr(memory, "machine_bytes", lambda: peak)
    with pytest.raises(ValueError, match="GB of memory"):
        variance.eliminated_log_determinant(pencil)


@pytest.mark.parallel
def test_a_block_with_more_entries_than_an_index_can_count_is_solved_in_parts(comm, monkeypatch):
    class Narrow:
        IntType = np.int8

        def __getattr__(self, name):
            return getattr(PETSc, name)

    sizes, make = [], shell.shell_matrix
    monkeypatch.setattr(shell, "PETSc", Narrow())
    monkeypatch.setattr(shell, "shell_matrix", lambda *given: sizes.append(30 * given[2]) or make(*given))
    layout = Layout.in_runs(comm, 30)
    scales, block = 1.0 + layout.owned[:, None], np.arange(480.0).reshape(30, 16)[layout.owned]
    assert shell.krylov_solve(layout, lambda x: scales * x, block, 1e-12).solution == pytest.approx(block / scales)
    assert max(sizes) <= 127


@pytest.mark.parallel
def test_more_rows_than_an_index_can_count_are_refused_on_all_ranks(comm, monkeypatch):
    monkeypatch.setattr(memory, "PETSc", SimpleNamespace(IntType=np.int8))
    assert Layout.in_runs(comm, 127).size == 127
    with pytest.raises(ValueError, match="128 rows overflow"):
        Layout.in_runs(comm, 128)
