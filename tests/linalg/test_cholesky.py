import sys

import numpy as np
import pytest
from scipy import sparse

import grfmpi
from grfmpi.base.checks import InputError
from grfmpi.linalg.cholesky import cholesky_factor, factor_entries
from grfmpi.linalg.matrix import SparseMatrix
from grfmpi.parallel import memory
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.stack import MPI

pytest.importorskip("sksparse")


def laplacian(side, shift=0.1):
    line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side))
    return (sparse.kronsum(line, line) + shift * sparse.identity(side**2)).tocoo()


def distributed(matrix, comm):
    layout = Layout(
        comm, np.flatnonzero(np.random.default_rng(0).integers(comm.size, size=matrix.shape[0]) == comm.rank)
    )
    own = slice(comm.rank, None, comm.size)
    return SparseMatrix.from_entries(layout, (matrix.row[own], matrix.col[own], matrix.data[own]))


@pytest.mark.parallel
def test_factor_is_a_sparse_square_root(comm):
    matrix = laplacian(30)
    factor = cholesky_factor(distributed(matrix, comm))
    dense = factor.layout.gather(factor.times(np.eye(900)[factor.layout.owned]))
    assert np.abs(dense @ dense.T - matrix).max() < 1e-13
    assert np.count_nonzero(dense) < 0.6 * np.count_nonzero(np.linalg.cholesky(matrix.toarray()))


def test_entries_are_counted_before_they_are_computed():
    matrix, order = laplacian(12), np.random.default_rng(0).permutation(144)
    dense = np.linalg.cholesky(matrix.toarray()[np.ix_(order, order)])
    assert factor_entries(sparse.tril(matrix, format="csc"), order) == np.count_nonzero(dense)


@pytest.mark.parallel
@pytest.mark.parametrize("make", [lambda: grfmpi.sphere(3), lambda: grfmpi.curve(7), lambda: grfmpi.points([0.0])])
def test_one_seed_gives_one_field_on_any_ranks(make):
    cov, alone = (grfmpi.compress(grfmpi.Matern(), make(), comm=comm) for comm in (None, MPI.COMM_SELF))
    fields = cov.sample(5, seed=3, method="cholesky")
    assert fields == pytest.approx(alone.sample(5, seed=3, method="cholesky"), abs=1e-9)
    assert cov.sample(2, seed=3, first=3, method="cholesky", local=True) == pytest.approx(fields[3:, cov.owned])
    assert cov.report["method"] == "cholesky"
    assert cov.report["factor_nnz_per_row"] >= cov.report["nnz_per_row"] / 2


@pytest.mark.parallel
def test_an_indefinite_matrix_is_refused(comm):
    with pytest.raises(InputError, match="not positive definite"):
        cholesky_factor(distributed(laplacian(10, shift=-1.0), comm))


@pytest.mark.parallel
def test_a_factor_that_cannot_fit_is_refused(comm, monkeypatch):
    matrix = laplacian(40)
    monkeypatch.setattr(memory, "machine_bytes", lambda: 70 * matrix.nnz)
    with pytest.raises(InputError, match="The Cholesky factor, with .* entries, needs"):
        cholesky_factor(distributed(matrix, comm))


@pytest.mark.parallel
def test_a_missing_extra_and_an_unknown_method_are_explained(monkeypatch):
    cov = grfmpi.compress(grfmpi.Matern(), grfmpi.curve(3))
    monkeypatch.setitem(sys.modules, "sksparse", None)
    with pytest.raises(InputError, match=r"pip install \"grfmpi\[cholesky\]\""):
        cov.sample(method="cholesky")
    with pytest.raises(InputError, match="'contour' or 'cholesky'"):
        cov.sample(method="lu")
