"""The SPDE approach on tetrahedra, with a diffusion tensor, on non-manifold surfaces and on graphs."""

import numpy as np
import pytest
from dense import kriging, matern_of, matrix_of, relative_error
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation
from surfaces import block_of_tetrahedra, dense_covariance, sheet

import grfmpi
from grfmpi import WhittleMatern
from grfmpi.domains.surface import interpolation_matrix
from grfmpi.methods.spde import probing, rescaling
from grfmpi.parallel.stack import MPI

pytestmark = pytest.mark.filterwarnings("ignore:The mesh is too coarse")

TURN = Rotation.from_euler("ZYX", [30, 20, -40], degrees=True).as_matrix()
TENSOR = TURN @ np.diag([1.4, 1.0, 0.7]) ** 2 @ TURN.T


def bent(points):
    return points + 0.1 * np.sin(3 * points[:, [1, 2, 0]])


def swirl(points):
    along = np.cos(3 * points[:, ::-1])
    return np.eye(points.shape[1]) + 2 * along[:, :, None] * along[:, None]


def random_graph(size, seed=0):
    """Two components, and a node with no edge."""
    parts = [sparse.random(count, count, 3 / size, random_state=seed) for count in (size - 21, 20, 1)]
    weights = sparse.block_diag(parts)
    return weights + weights.T


def graph_covariance(weights, kappa, beta):
    values, vectors = np.linalg.eigh(np.diag(kappa**2 + weights.toarray().sum(axis=1)) - weights.toarray())
    return vectors * values ** (-2 * beta) @ vectors.T


@pytest.mark.parametrize("domain", [block_of_tetrahedra(5, bent), sheet(9, 8, lambda u, v: (u, v, u * v))], ids=repr)
@pytest.mark.parametrize("given_as", ["constant", pytest.param("cells", marks=pytest.mark.parallel), "function"])
def test_a_tensor_gives_the_dense_covariance_also_after_loading(domain, given_as, shared_path):
    per_cell = TENSOR if given_as == "constant" else swirl(domain.points[domain.cells].mean(axis=1))
    cov = grfmpi.compress(WhittleMatern(3, 0.9, diffusion=swirl if given_as == "function" else per_cell), domain)
    exact = dense_covariance(domain, 3, 0.9, per_cell)
    assert relative_error(matrix_of(cov), exact) <= cov.report["error"] <= 1e-3
    cov.save(shared_path / "cov.h5")
    loaded = grfmpi.load(shared_path / "cov.h5", comm=MPI.COMM_SELF)
    assert np.array_equal(loaded.domain.cells, domain.cells)
    assert relative_error(loaded.sample(seed=1), cov.sample(seed=1)) < 1e-7


def test_a_cube_with_a_turned_tensor_converges_to_the_free_space_matern():
    errors = []
    for side in (15, 29):
        domain, kappa = block_of_tetrahedra(side), 14.0
        offsets = domain.points - 0.5
        distances = np.sqrt(np.einsum("ij,jk,ik->i", offsets, np.linalg.inv(TENSOR), offsets))
        exact = matern_of(
            kappa * distances / np.sqrt(3), 1.5, 1 / (32 * np.pi * kappa**3 * np.linalg.det(TENSOR) ** 0.5)
        )
        column = grfmpi.compress(WhittleMatern(kappa, 1.5, diffusion=TENSOR), domain).apply(distances == 0)
        errors.append(relative_error(column[distances < 0.2], exact[distances < 0.2]))
    assert errors[1] < min(0.03, errors[0] / 3)


def test_a_tensor_on_a_curve_or_a_sphere_stretches_the_length():
    for domain, size in ((grfmpi.curve(6), 2), (grfmpi.sphere(2), 3)):
        stretched = grfmpi.compress(WhittleMatern(6, 0.9, diffusion=4 * np.eye(size)), domain, tol=1e-6)
        plain = grfmpi.compress(WhittleMatern(lambda x: 3, 0.9), domain, tol=1e-6)
        assert relative_error(4**1.8 * matrix_of(stretched), matrix_of(plain)) < 1e-5


def test_three_sheets_may_share_an_edge_and_a_face_may_repeat():
    square = sheet(3, 3, lambda u, v: (u, v, 0 * u))
    fin = grfmpi.mesh(np.vstack([square.points, [0.2, 0.2, 1]]), np.vstack([square.triangles, [0, 4, 9]]))
    two_sided = grfmpi.mesh(fin.points, np.vstack([fin.triangles, fin.triangles[:3, ::-1]]))
    for domain in (fin, two_sided):
        assert (
            relative_error(matrix_of(grfmpi.compress(WhittleMatern(2, 1), domain)), dense_covariance(fin, 2, 1)) < 1e-8
        )


def test_loose_tetrahedra_are_joined():
    solid = block_of_tetrahedra(3, bent)
    origin = solid.tetrahedra.ravel()
    loose = grfmpi.mesh(solid.points[origin], np.arange(len(origin)).reshape(-1, 4))
    exact = dense_covariance(solid, 2, 1)[np.ix_(origin, origin)]
    assert relative_error(matrix_of(grfmpi.compress(WhittleMatern(2, 1), loose)), exact) < 1e-8


@settings(max_examples=8)
@given(st.integers(0, 1000))
def test_points_in_graded_tetrahedra_get_their_barycentric_weights(seed):
    domain, random = block_of_tetrahedra(6, lambda x: x ** [4, 1, 2]), np.random.default_rng(seed)
    corners, exact = domain.cells[random.integers(len(domain.cells), size=30)], np.zeros((30, len(domain)))
    np.put_along_axis(exact, corners, random.dirichlet([0.5] * 4, 30), axis=1)
    assert interpolation_matrix(domain, exact @ domain.points).toarray() == pytest.approx(exact, abs=1e-8)


def test_points_just_outside_a_volume_take_the_closest_place():
    domain = block_of_tetrahedra(5)
    found = interpolation_matrix(domain, np.array([[0.3, 0.4, 1.02], [-0.01, 0.6, -0.01]]))
    assert found @ domain.points == pytest.approx(np.array([[0.3, 0.4, 1], [0, 0.6, 0]]))
    with pytest.raises(ValueError, match="Observation 0 .* off the mesh"):
        interpolation_matrix(domain, np.array([[0.5, 0.5, 1.6]]))


@pytest.mark.parallel
@pytest.mark.parametrize("on_graph", [False, True])
def test_kriging_inside_tetrahedra_and_at_nodes_matches_dense_algebra(on_graph):
    random = np.random.default_rng(1)
    if on_graph:
        domain, model = grfmpi.graph(random_graph(120)), WhittleMatern(0.7, 1)
        exact, observe = graph_covariance(random_graph(120), 0.7, 1), np.eye(120)[::4]
    else:
        domain, model = block_of_tetrahedra(5, bent), WhittleMatern(3, 1, diffusion=TENSOR)
        exact, observe = dense_covariance(domain, 3, 1, TENSOR), np.zeros((30, len(domain)))
        np.put_along_axis(observe, domain.cells[::12][:30], random.dirichlet([1] * 4, 30), axis=1)
    noise = 0.1 * exact[0, 0]
    among = observe @ exact @ observe.T + noise * np.eye(30)
    values = np.linalg.cholesky(among) @ random.standard_normal(30)
    result = grfmpi.krige(model, grfmpi.points(observe @ domain.points), values, at=domain, nugget=noise, mean=0.0)
    mean, variances, _ = kriging(among, observe @ exact, exact.diagonal(), values)
    assert relative_error(result.mean, mean) < 1e-5
    assert result.sd == pytest.approx(np.sqrt(variances), rel=1e-4)


@pytest.mark.filterwarnings("error::grfmpi.FieldWarning")
@pytest.mark.parametrize(("beta", "nugget"), [pytest.param(1.5, 0.0, marks=pytest.mark.parallel), (0.8, 0.01)])
def test_the_precision_preconditions_kriging_on_a_thin_network(beta, nugget, monkeypatch):
    monkeypatch.setattr("grfmpi.inference.kriging.krige._CHEAP_COLUMNS", 0)
    tree = cKDTree(np.random.default_rng(0).random((300, 2)))
    weights = 1.0 * (tree.sparse_distance_matrix(tree, 0.08).tocsr() > 0)
    exact, seen = graph_covariance(weights, 0.1, beta), np.arange(0, 300, 2)
    among = exact[np.ix_(seen, seen)] + nugget * np.eye(150)
    values = np.linalg.cholesky(among) @ np.random.default_rng(1).standard_normal(150)
    model, network = WhittleMatern(0.1, beta), grfmpi.graph(weights)
    result = grfmpi.krige(model, grfmpi.points(seen), values, at=network, nugget=nugget, mean=0.0, tol=1e-6)
    mean, variances, _ = kriging(among, exact[seen], exact.diagonal(), values)
    assert result.report["iterations"] < 60
    assert np.abs((result.mean - mean)[1::2] / np.sqrt(variances[1::2])).max() < 1e-3


@pytest.mark.parallel
@pytest.mark.parametrize(("beta", "tol"), [(0.3, 1e-3), (1, 1e-3), (1.2, 1e-7)])
def test_a_graph_agrees_with_dense_algebra(beta, tol, shared_path):
    weights, kappa = random_graph(150), np.linspace(0.3, 1, 150)
    cov = grfmpi.compress(WhittleMatern(kappa, beta), grfmpi.graph(weights), tol=tol)
    assert relative_error(matrix_of(cov), graph_covariance(weights, kappa, beta)) <= cov.report["error"] + 1e-11 <= tol
    ratios = linalg.eigvalsh(matrix_of(cov), graph_covariance(weights, kappa, beta))
    assert np.abs(ratios - 1).max() <= cov.report["distortion"] + 1e-11
    cov.save(shared_path / "cov.h5")
    loaded = grfmpi.load(shared_path / "cov.h5")
    alone = grfmpi.compress(WhittleMatern(kappa, beta), loaded.domain, tol=tol, comm=MPI.COMM_SELF)
    assert relative_error(loaded.sample(seed=2), alone.sample(seed=2)) < 1e-7


@pytest.mark.parallel
def test_small_volumes_and_graphs_are_rescaled_by_selected_inversion():
    for domain in (block_of_tetrahedra(5, bent), grfmpi.graph(random_graph(90))):
        cov = grfmpi.compress(WhittleMatern(2, 1.1, variance=3), domain)
        assert matrix_of(cov).diagonal() == pytest.approx(3, rel=1e-3)


@pytest.mark.parametrize("kappa", [2, pytest.param(lambda x: 3 * 4 ** x[:, 0], marks=pytest.mark.parallel), 30])
def test_the_estimated_variances_keep_their_stated_error(kappa, monkeypatch):
    domain, model = block_of_tetrahedra(10, bent), WhittleMatern(kappa, 1, variance=1, diffusion=TENSOR)
    exact = grfmpi.compress(model, domain)
    for module, name, value in [
        (rescaling, "SMALL_SEPARATOR", 0),
        (rescaling, "_LARGEST_SEPARATOR", 0),
        (probing, "_MODES", 128),
    ]:
        monkeypatch.setattr(module, name, value)
    cov = grfmpi.compress(model, domain)
    field = cov.sample(seed=1)
    errors = (field / exact.sample(seed=1)) ** 2 - 1
    assert np.abs(errors).max() < cov.report["variance_error"] < 0.12
    assert errors.std() < 1.3 * cov.report["variance_rms_error"] < 0.03
    assert relative_error(grfmpi.compress(model, domain, comm=MPI.COMM_SELF).sample(seed=1), field) < 1e-6


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("diffusion", "message"),
    [
        (np.eye(2), "2 × 2, but the points have 3"),
        (np.diag([1, 1, -1]), "positive definite"),
        (np.tri(3), "symmetric"),
        ([1, 2, 3], "must be a .dim, dim. matrix"),
        (np.full((3, 3), np.nan), "finite"),
        ([np.eye(3)] * 5, "5 matrices, but the domain has 48"),
        (lambda x: (x[:, 0] - 0.2)[:, None, None] * np.eye(3), "positive definite, but is .* at "),
        (lambda x: x, "one per point"),
        (lambda: 1, "function for diffusion failed"),
    ],
)
def test_a_bad_tensor_is_refused_on_all_ranks(diffusion, message):
    with pytest.raises(ValueError, match=message):
        grfmpi.compress(WhittleMatern(1, 1, diffusion=diffusion), block_of_tetrahedra(3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: grfmpi.graph([[0, 1], [2, 0]]), "symmetric"),
        (lambda: grfmpi.graph([[1, -1], [-1, 1]]), "not the Laplacian"),
        (lambda: grfmpi.graph([[0, np.nan], [np.nan, 0]]), "finite"),
        (lambda: grfmpi.graph(np.ones((2, 3))), "shape"),
        (lambda: grfmpi.graph("edges.csv"), "sparse matrix"),
        (lambda: grfmpi.compress(grfmpi.Matern(), grfmpi.graph(np.ones((3, 3)))), "WhittleMatern"),
        (lambda: grfmpi.compress(WhittleMatern(1, 1, diffusion=np.eye(2)), grfmpi.graph([[0]])), "no directions"),
        (lambda: grfmpi.krige(WhittleMatern(1, 1), grfmpi.points([0.5]), [1], at=grfmpi.graph([[0]])), "its node"),
        (lambda: grfmpi.mesh(np.eye(4, 2), [[0, 1, 2, 3]]), "three coordinates"),
        (lambda: grfmpi.mesh(np.eye(4, 3), [[0, 1, 2, 4]]), "names vertex 4"),
        (lambda: grfmpi.mesh(np.eye(4, 3), [[0, 1, 2], [0, 1, 2, 3]]), "different lengths"),
        (lambda: grfmpi.compress(WhittleMatern(1, 0.75), block_of_tetrahedra(2)), "above 0.75"),
        (lambda: grfmpi.compress(WhittleMatern(1, 1), block_of_tetrahedra(2, lambda x: x * [1, 1, 0])), "no volume"),
    ],
)
def test_bad_meshes_and_graphs_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
