"""The Whittle–Matérn model by finite elements."""

import numpy as np
import pytest
from dense import matrix_of, relative_error
from ranks import run_script
from surfaces import assert_covariance_of_samples, dense_covariance, legendre_series, round_mesh, sheet

import grfmpi
from grfmpi.base.checks import FieldWarning, InputError
from grfmpi.domains.mesh import mesh
from grfmpi.models.whittle import WhittleMatern
from grfmpi.parallel.stack import MPI

coarse = pytest.mark.filterwarnings("ignore:The mesh is too coarse")


def kappa(points):
    return 2 + points[:, 0]


def wavy(columns=17, rows=15):
    return sheet(columns, rows, lambda u, v: (u + 0.1 * v, v, 0.2 * np.sin(4 * u) * v))


def column_of(covariance, index):
    return covariance.apply(np.arange(len(covariance.domain)) == index)


@coarse
@pytest.mark.parallel
@pytest.mark.parametrize(("beta", "tol"), [(0.6, 1e-3), (1, 1e-3), (1.3, 1e-7)])
def test_products_match_the_dense_power_within_the_reported_error(beta, tol):
    domain = wavy()
    covariance = grfmpi.compress(WhittleMatern(kappa, beta), domain, tol=tol)
    exact = dense_covariance(domain, kappa(domain.points), beta)
    assert covariance.report["error"] <= tol
    by_multigrid, by_factor = column_of(covariance, 7), matrix_of(covariance)
    assert relative_error(by_multigrid, by_factor[:, 7]) < 1e-8
    assert relative_error(by_factor, exact) <= covariance.report["error"] + 1e-11
    assert relative_error(by_factor.T, by_factor) < 1e-12


@coarse
@pytest.mark.parametrize(("beta", "order"), [(0.75, 1), (1, 1.8), (1.5, 1.8)])
def test_triangulated_spheres_converge_to_the_legendre_series(beta, order):
    """The order in the edge length is 2; the roughest field reaches that only on finer meshes."""
    errors = []
    for domain in map(round_mesh, (250, 1000, 4000)):
        picks = np.arange(3, len(domain), len(domain) // 8)
        columns = grfmpi.compress(WhittleMatern(3, beta), domain, tol=1e-5).apply(
            np.arange(len(domain))[:, None] == picks
        )
        errors.append(relative_error(columns, legendre_series(domain.points @ domain.points[picks].T, 3, beta)))
    assert errors[0] > errors[1] > errors[2]
    assert errors[0] > 4**order * errors[2]


def test_a_column_on_12000_vertices_is_within_one_per_cent():
    domain = round_mesh(12_000)
    covariance = grfmpi.compress(WhittleMatern(3, 0.9), domain)
    for index in (0, 4000):
        exact = legendre_series(domain.points @ domain.points[index], 3, 0.9)
        assert relative_error(column_of(covariance, index), exact) < 0.01


def test_the_two_sides_of_a_folded_sheet_are_uncorrelated():
    domain = sheet(121, 21, lambda u, v: (3 * np.abs(u - 0.5), 0.5 * v, 0.005 * np.sign(u - 0.5)))
    model, top, below = WhittleMatern.from_matern(1.0, 0.15), 20 * 21 + 10, 100 * 21 + 10
    assert np.linalg.norm(domain.points[top] - domain.points[below]) == pytest.approx(0.01)
    assert grfmpi.Matern(1.0, 0.15).on(domain).block(np.array([top]), np.array([below])) > 0.98
    column = column_of(grfmpi.compress(model, domain), top)
    assert column[top] == pytest.approx(1, abs=1e-3)
    assert abs(column[below]) < 1e-6


def test_the_boundary_reflects():
    covariance = grfmpi.compress(WhittleMatern(12, 1.5), sheet(61, 61))
    assert column_of(covariance, 30)[30] / column_of(covariance, 1860)[1860] == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize("model", [WhittleMatern(kappa, 0.8), WhittleMatern(kappa, 1.5, variance=2)])
def test_samples_have_the_covariance_of_the_products(model):
    covariance = grfmpi.compress(model, wavy(13, 11))
    assert_covariance_of_samples(covariance.sample(4000, seed=1), matrix_of(covariance))


@pytest.mark.parallel
@pytest.mark.parametrize("beta", [0.7, 1, 1.7])
def test_rescaling_gives_the_variance_at_every_vertex(beta):
    domain = wavy()
    exact = dense_covariance(domain, kappa(domain.points), beta)
    exact *= 2.5 / np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))
    ours = matrix_of(grfmpi.compress(WhittleMatern(kappa(domain.points), beta, variance=2.5), domain, tol=1e-5))
    assert np.abs(ours - exact).max() < 2.5e-5


@pytest.mark.parallel
def test_one_seed_gives_one_field_on_any_ranks_and_after_loading(shared_path):
    model, domain = WhittleMatern(kappa, 0.9, variance=1), wavy(25, 21)
    alone, shared = grfmpi.compress(model, domain, comm=MPI.COMM_SELF), grfmpi.compress(model, domain)
    fields = alone.sample(10, seed=5)
    assert relative_error(shared.sample(2, seed=5, first=8), fields[8:]) < 1e-7
    shared.save(shared_path / "cov.h5")
    for comm in (None, MPI.COMM_SELF):
        assert relative_error(grfmpi.load(shared_path / "cov.h5", comm=comm).sample(10, seed=5), fields) < 1e-7


@pytest.mark.parallel
@pytest.mark.parametrize("model", [WhittleMatern(kappa, 1), WhittleMatern(kappa, 1.5, variance=3)])
def test_the_precision_inverts_the_covariance(model):
    covariance = grfmpi.compress(model, wavy(9, 9), tol=1e-8)
    vector = covariance.layout.vector(np.cos(covariance.owned))
    assert (covariance.apply(covariance.precision * vector) - vector).norm() < 1e-4 * vector.norm()
    assert grfmpi.compress(WhittleMatern(kappa, 0.9), wavy()).precision is None


@pytest.mark.parallel
def test_modes_match_the_dense_eigenvalues():
    domain = wavy()
    roots = np.sqrt(domain.weights)
    exact = np.linalg.eigvalsh(dense_covariance(domain, kappa(domain.points), 0.9) * np.outer(roots, roots))[::-1]
    modes = grfmpi.compress(WhittleMatern(kappa, 0.9), domain).modes(5)
    assert modes.eigenvalues == pytest.approx(exact[:5], rel=1e-3)
    assert modes.share == pytest.approx(exact[:5].sum() / exact.sum(), rel=1e-3)


@pytest.mark.parallel
def test_repeated_and_unused_vertices_take_the_value_of_their_place():
    domain = wavy(13, 11)
    origin = np.append(domain.triangles.ravel(), 5)
    loose = mesh(domain.points[origin], np.arange(len(origin) - 1).reshape(-1, 3))
    covariance = grfmpi.compress(WhittleMatern(kappa, 1), loose)
    exact = dense_covariance(domain, kappa(domain.points), 1)
    assert relative_error(column_of(covariance, len(origin) - 1), exact[origin, 5]) < 1e-7
    field = covariance.sample(seed=1)[0]
    assert len(np.unique(field)) == len(domain)
    assert covariance.precision is None


@coarse
@pytest.mark.parallel
def test_one_triangle_is_a_mesh():
    domain = mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])
    assert (
        relative_error(matrix_of(grfmpi.compress(WhittleMatern(2, 0.8), domain)), dense_covariance(domain, 2, 0.8))
        < 1e-3
    )
    assert matrix_of(grfmpi.compress(WhittleMatern(2, 1, variance=2), domain)).diagonal() == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize(
    ("domain", "rate", "bound"),
    [
        (grfmpi.sphere(4), 3, 0.01),
        (grfmpi.lonlat([0, 10, 10, 50, -170, 0, 0], [0, 5, 5, -20, 3, 90, 1e-9]), 3, 0.03),
        (grfmpi.lonlat(*np.random.default_rng(1).uniform(40, 41, (2, 60))), 200, 0.03),
    ],
)
def test_kappa_as_a_function_on_the_sphere_approaches_the_series(domain, rate, bound):
    exact = WhittleMatern(rate, 1.2).on(domain).block(np.array([1]), np.arange(len(domain)))[0]
    for given in (lambda points: rate, np.full(len(domain), rate)):
        assert relative_error(column_of(grfmpi.compress(WhittleMatern(given, 1.2), domain), 1), exact) < bound


def test_constant_kappa_on_the_sphere_is_compressed_as_a_kernel():
    domain = grfmpi.sphere(4, radius=2)
    covariance = grfmpi.compress(WhittleMatern(1.5, 1), domain)
    exact = 2**2 * legendre_series(domain.points @ domain.points[9] / 4, 3, 1)
    assert covariance.matrix is not None
    assert relative_error(column_of(covariance, 9), exact) < 2e-3


@pytest.mark.parallel
def test_sums_of_operators_and_kernels(shared_path):
    domain, kernel, everyone = wavy(13, 11), grfmpi.Matern(0.5, 0.3, 0.05), np.arange(13 * 11)
    covariance = grfmpi.compress(WhittleMatern(2, 1) + kernel + WhittleMatern(2, 1), domain)
    exact = 2 * dense_covariance(domain, 2, 1) + kernel.on(domain).block(everyone, everyone)
    assert relative_error(matrix_of(covariance), exact) < 1e-3
    fields = covariance.sample(4000, seed=2)
    assert_covariance_of_samples(fields, exact)
    covariance.save(shared_path / "sum.h5")
    assert relative_error(grfmpi.load(shared_path / "sum.h5").sample(2, seed=2), fields[:2]) < 1e-6


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_unit_of_length_does_not_matter(unit):
    domain = wavy()
    scaled = mesh(unit * domain.points, domain.triangles)
    fields = (
        grfmpi.compress(WhittleMatern(k, 0.9, variance=1), d).sample(9, seed=1)
        for k, d in [(2, domain), (2 / unit, scaled)]
    )
    assert relative_error(*fields) < 1e-7


def test_petsc_options_choose_another_multigrid():
    script = """
        import petsc4py
        petsc4py.init(["", "-whittle_pc_type", "gamg", "-whittle_ksp_view"])
        import grfmpi, surfaces
        print(grfmpi.compress(grfmpi.WhittleMatern(3, 1), surfaces.round_mesh(3000)).report["iterations"])
    """
    output = run_script(1, script)
    assert "type: gamg" in output
    assert int(output.split()[-1]) < 30


@pytest.mark.parallel
@pytest.mark.filterwarnings("error")
def test_only_a_coarse_mesh_gets_a_warning():
    grfmpi.compress(WhittleMatern(3, 1), wavy())
    with pytest.warns(FieldWarning, match="too coarse"):
        grfmpi.compress(WhittleMatern(30, 1), wavy())


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("model", "domain", "message"),
    [
        (WhittleMatern(1, 0.5), wavy(), "beta must be above 0.5"),
        (WhittleMatern(1, 0.5), grfmpi.sphere(1), "beta must be above 0.5"),
        (WhittleMatern([1, 2], 1), wavy(), "kappa has 2 values, but the domain has 255"),
        (WhittleMatern(lambda x: x[:, 0], 1), wavy(), "kappa must be positive, but is 0 at point 0"),
        (WhittleMatern(lambda x: 1 + x[0] ** 2, 1), wavy(), "gave 3 values for 255 points"),
        (WhittleMatern(lambda x, y: x, 1), wavy(), "function for kappa failed"),
        (WhittleMatern(1e-9, 1), wavy(), "too small"),
        (WhittleMatern(lambda x: 300 ** x[:, 1] / 100, 4, variance=1), wavy(), "Rounding spoils"),
        (WhittleMatern(1e9, 9), wavy(), "variance of about 1e-"),
        (WhittleMatern(1, 1), grfmpi.points(wavy().points), "needs a surface"),
    ],
)
def test_bad_input_is_refused_on_all_ranks(model, domain, message):
    with pytest.raises(InputError, match=message):
        grfmpi.compress(model, domain)
