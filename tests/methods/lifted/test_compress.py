import dense
import numpy as np
import pytest
import shapes
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import grfmpi
from grfmpi.parallel.stack import MPI, PETSc


def true_error(cov, exact_columns, step=1):
    columns = np.arange(0, len(cov.domain), step)
    units = np.zeros((len(cov.domain), len(columns)))
    units[columns, np.arange(len(columns))] = 1
    return dense.relative_error(cov.apply(units), exact_columns(cov.domain.points, cov.domain.points[columns]))


@pytest.mark.parametrize(
    ("shape", "nu", "length"),
    [
        (lambda: grfmpi.sphere(5), 0.5, 0.03),
        (lambda: grfmpi.sphere(5), 1.5, 0.4),
        (shapes.torus, 0.5, 0.3),
        (shapes.torus, 2.5, 2.0),
        (shapes.clusters, 1.0, 0.1),
        (shapes.clusters, 2.5, 0.3),
        (shapes.line, 1.5, 0.03),
        (shapes.line, 2.5, 2.0),
    ],
)
def test_the_default_tolerance_holds_and_the_report_is_honest(shape, nu, length):
    model = grfmpi.Matern(nu, length)
    cov = grfmpi.compress(model, shape())
    error = true_error(cov, lambda x, y: dense.covariance(model, x, y), step=7)
    assert error <= 1e-3
    assert error / 2 < cov.report["error"] < 2 * error
    assert cov.report["spectrum"][0] > 0


def test_a_rough_field_on_the_sphere_needs_few_entries():
    assert grfmpi.compress(grfmpi.Matern(0.5, 1), grfmpi.sphere(6)).report["nnz_per_row"] <= 100


def drifting(x, y):
    """Paciorek's kernel, whose length and variance change over the domain."""
    first, second = (0.1 + 0.4 * part[:, 0] for part in (x, y))
    mean_square = (first[:, None] ** 2 + second**2) / 2
    return np.outer(first, second) ** 2 / mean_square * np.exp(-cdist(x, y) / np.sqrt(mean_square))


def geodesic(x, y):
    return np.exp(-2 * np.arctan2(cdist(x, y), cdist(x, -y)))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("model", "exact", "tol"),
    [
        (grfmpi.Kernel(drifting), drifting, 1e-3),
        (grfmpi.Kernel(lambda x, y: np.minimum(x[:, :1], y[:, 0]) * np.minimum(x[:, 1:], y[:, 1])), None, 1e-3),
        (grfmpi.Matern(0.5, (0.02, 2)), lambda x, y: dense.matern_of(cdist(x / (0.02, 2), y / (0.02, 2)), 0.5), 1e-6),
        (grfmpi.Matern(distance="geodesic"), geodesic, 1e-4),
    ],
)
def test_other_kernels_and_tolerances(model, exact, tol):
    square = grfmpi.points(np.vstack([[0, 0], shapes.square_with_hole(1200)]))
    cov = grfmpi.compress(model, grfmpi.sphere(4) if exact is geodesic else square, tol=tol)
    assert true_error(cov, exact or model.function, step=5) <= tol


def test_a_kernel_in_single_precision_gets_a_higher_jitter_and_says_so():
    model = grfmpi.Kernel(lambda x, y: dense.matern_of(cdist(x, y), 2.5).astype(np.float32), nu=2.5)
    with pytest.warns(UserWarning, match="added as white noise"):
        cov = grfmpi.compress(model, grfmpi.points(shapes.square_with_hole(400)))
    assert true_error(cov, model.function, step=5) <= 1e-3
    assert 1e-10 < cov.report["floor"] <= 1e-4


@pytest.mark.parallel
def test_the_petsc_matrix_is_balanced_and_has_the_reported_spectrum(comm):
    cov = grfmpi.compress(grfmpi.Matern(0.5, 0.3), shapes.clusters(800))
    assert cov.matrix.getType() == ("mpiaij" if comm.size > 1 else "seqaij")
    assert cov.matrix.getInfo()["nz_allocated"] == cov.matrix.getInfo()["nz_used"]
    rows = cov.matrix.getOwnershipRange()
    whole = np.vstack(comm.allgather(cov.matrix.getValues(range(*rows), range(800))))
    assert np.array_equal(whole, whole.T)
    assert np.allclose(cov.report["spectrum"], np.linalg.eigvalsh(whole)[[0, -1]], rtol=0.05)
    assert cov.report["nnz_per_row"] == np.count_nonzero(whole) / 800
    assert max(cov.report["nnz_by_rank"]) < 1.05 * np.mean(cov.report["nnz_by_rank"])


@pytest.mark.parallel
@given(st.integers(1, 80), st.integers(1, 3), st.sampled_from([3, 1000]), st.sampled_from([0.5, 1.2, 2.5]))
def test_tiny_sets_with_repeated_points(count, dimension, grid, nu):
    points = np.random.default_rng(count).integers(grid, size=(count, dimension)) / grid
    model = grfmpi.Matern(nu, 0.4, 2.0)
    cov = grfmpi.compress(model, grfmpi.points(points))
    assert dense.relative_error(cov.apply(np.eye(count)), dense.covariance(model, points)) <= 1e-3
    field = cov.sample(seed=1)[0]
    assert np.array_equal(field[:, None] == field, cdist(points, points) == 0)


@pytest.mark.parallel
def test_a_petsc_vector_holds_the_owned_rows(comm):
    cov, v = grfmpi.compress(grfmpi.Matern(), grfmpi.sphere(3)), np.sin(np.arange(384))
    assert sorted(np.concatenate(comm.allgather(cov.owned))) == list(range(384))
    product = cov.apply(PETSc.Vec().createWithArray(v[cov.owned], comm=comm))
    assert np.allclose(product.array, cov.apply(v)[cov.owned])
    with pytest.raises(ValueError, match=r"shape \(384,\)"):
        cov.apply(v[1:])


@pytest.mark.parallel
def test_a_file_loads_on_another_number_of_ranks(comm, shared_path):
    points = shapes.square_with_hole(700)
    cov = grfmpi.compress(grfmpi.Matern(1.5, 0.3), grfmpi.points(np.vstack([points, points[:9]])))
    cov.save(shared_path / "cov.h5")
    v, field = np.cos(np.arange(709)), cov.sample(seed=4)
    for ranks in (comm, MPI.COMM_SELF):
        loaded = grfmpi.load(shared_path / "cov.h5", comm=ranks)
        assert np.allclose(loaded.apply(v), cov.apply(v), rtol=0, atol=1e-10)
        assert np.allclose(loaded.sample(seed=4), field, rtol=0, atol=1e-10)
        assert (loaded.model, loaded.report["error"]) == (cov.model, cov.report["error"])


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tol": 0}, "tol must be positive"),
        ({"tol": 1e-15}, "at least 1e-12"),
        ({"tol": 1e-12}, r"cannot be met: the error came to \d"),
        ({"wavelets": (2, 6)}, "need a curve"),
        ({"model": grfmpi.Matern(variance=1e200)}, "Change the field's unit"),
        ({"model": np.exp}, "grfmpi.Kernel"),
        ({"domain": np.zeros((3, 2))}, "grfmpi.points"),
    ],
)
def test_bad_requests_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        grfmpi.compress(**{"model": grfmpi.Matern(), "domain": grfmpi.sphere(2)} | arguments)
