import dense
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import grfmpi
from grfmpi.linalg.contour import SquareRoot
from grfmpi.linalg.matrix import SparseMatrix
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.stack import MPI


def diagonal_matrix(entries):
    rows = np.arange(len(entries))
    return SparseMatrix.from_entries(Layout.in_runs(MPI.COMM_SELF, len(rows)), (rows, rows, entries))


def root_error(eigenvalues, bounds, tolerance, nodes=None):
    root = SquareRoot(diagonal_matrix(eigenvalues), bounds, tolerance, nodes)
    return np.abs(root.times(np.ones((len(eigenvalues), 1)))[:, 0] / np.sqrt(eigenvalues) - 1).max()


def test_the_error_falls_exponentially_with_the_nodes():
    errors = np.array([root_error(np.geomspace(1, 187, 200), (1, 187), 1e-14, nodes) for nodes in (2, 4, 6, 8, 10)])
    assert (errors[:-1] / errors[1:] > 80).all()


@given(st.floats(1, 1e4), st.floats(1e-3, 1e3), st.sampled_from([1e-3, 1e-6, 1e-9]))
def test_the_chosen_nodes_meet_the_tolerance(condition, low, tolerance):
    assert root_error(low * np.geomspace(1, condition, 99), (low, low * condition), tolerance) <= tolerance


def test_bounds_that_miss_the_spectrum_are_widened():
    assert root_error(np.geomspace(0.2, 4, 99), (0.5, 3), 1e-6) <= 1e-6
    with pytest.raises(ValueError, match="outside its recorded spectrum"):
        root_error(np.linspace(-1, 3, 99), (0.5, 3), 1e-6)


@pytest.mark.parametrize("nu", [0.5, 1.5])
def test_whitened_samples_are_standard_normal_at_coarse_and_fine_scales(nu):
    model, sphere = grfmpi.Matern(nu, 0.5), grfmpi.sphere(4)
    variances, modes = linalg.eigh(dense.covariance(model, sphere.points))
    whitened = grfmpi.compress(model, sphere).sample(1500, seed=3) @ modes / np.sqrt(variances)
    for scale in (slice(-16, None), slice(700, 800), slice(100)):
        part = whitened[:, scale].ravel()
        assert abs(np.mean(part**2) - 1) < 4 * np.sqrt(2 / part.size)
        assert stats.kstest(part, "norm").pvalue > 1e-3


@pytest.mark.parallel
@pytest.mark.parametrize("nu", [0.5, 1.5])
def test_one_seed_gives_one_field_on_any_ranks_and_in_any_pieces(nu):
    shared, alone = (grfmpi.compress(grfmpi.Matern(nu, 0.5), grfmpi.sphere(4), comm=c) for c in (None, MPI.COMM_SELF))
    fields = shared.sample(20, seed=7)
    assert np.abs(fields - alone.sample(20, seed=7)).max() < 1e-8
    assert np.allclose(shared.sample(2, seed=7, first=17, local=True), fields[17:19, shared.owned], rtol=0, atol=1e-10)
    assert np.abs(shared.sample(seed=8) - fields[0]).max() > 1

    unseeded = shared.sample()
    assert np.array_equal(shared.sample(seed=shared.report["seed"]), unseeded)
