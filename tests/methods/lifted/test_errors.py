"""The stated errors against the true ones, from the whole dense matrix."""

import dense
import numpy as np
import pytest
import shapes
from scipy import linalg
from scipy.spatial.distance import cdist

import grfmpi
from grfmpi.covariance.measure import Measurement
from grfmpi.methods.compress import compress_with
from grfmpi.methods.lifted import checks, compress
from grfmpi.methods.lifted.aim import Aim
from grfmpi.methods.lifted.building import PanelBuilder
from grfmpi.parallel.stack import MPI

pytestmark = pytest.mark.filterwarnings("error::grfmpi.FieldWarning")
SQUARE = grfmpi.points(shapes.square_with_hole(1500))


def true_distortion(cov, exact):
    jitter = cov.report["floor"] * np.eye(len(exact))
    return np.abs(linalg.eigvalsh(dense.matrix_of(cov), exact + jitter) - 1).max()


def tracks():
    along, track = np.tile(np.linspace(0, 1, 150), 10), np.repeat(np.arange(10), 150)
    return grfmpi.points(np.column_stack([along, 0.4 * np.sin(3 * along + track) + track / 10]))


@pytest.fixture
def one_attempt(monkeypatch, comm):
    """Compresses with so many neighbours, however bad the result: the retries would hide a fault."""

    def attempt(model, domain, neighbours):
        monkeypatch.setattr(compress, "usual_neighbours", lambda *_: neighbours)
        return compress_with(model, domain, 0.5, None, comm, Aim(insist=False))

    return attempt


@pytest.mark.parametrize(
    ("shape", "nu", "length"),
    [
        (lambda: grfmpi.sphere(4), 0.5, 1),
        (lambda: SQUARE, 2.5, 0.3),
        (lambda: shapes.clusters(1500), 1.5, 0.02),
        (tracks, 1.5, 2),
        (lambda: grfmpi.grid((11, 11, 12)), 1.5, 0.2),
    ],
)
def test_no_combination_of_values_is_further_off_than_the_limit(shape, nu, length):
    model = grfmpi.Matern(nu, length)
    cov = grfmpi.compress(model, shape())
    true = true_distortion(cov, dense.covariance(model, cov.domain.points))
    assert true <= 0.1
    assert 0.9 * true <= cov.report["distortion"] <= true + 1e-4


@pytest.mark.parametrize(
    ("shape", "nu"),
    [(shapes.clusters, 1.5), (shapes.line, 0.5), (lambda count: grfmpi.points(shapes.square_with_hole(count)), 2.5)],
)
def test_probe_sets_find_at_least_half_of_the_distortion(shape, nu):
    model = grfmpi.Matern(nu, 0.3)
    cov = grfmpi.compress(model, shape(2500))
    true = true_distortion(cov, dense.covariance(model, cov.domain.points))
    assert true <= 0.1
    assert true / 2 <= cov.report["distortion"] <= true + 1e-4


@pytest.mark.parallel
def test_a_poor_compression_states_all_three_errors(one_attempt):
    model = grfmpi.Matern(1.5, 0.3)
    cov, exact = one_attempt(model, SQUARE, 3), dense.covariance(model, SQUARE.points)
    true = true_distortion(cov, exact)
    assert true > 0.3
    assert true / 2 <= cov.report["distortion"] <= true
    assert cov.report["error"] == pytest.approx(dense.relative_error(dense.matrix_of(cov), exact), rel=0.3)

    wavelets = cov.wavelets
    forward = wavelets.rows.gather(wavelets.forward(np.eye(1500)[wavelets.points.owned]))
    whitened = dense.relative_error(forward @ dense.matrix_of(cov) @ forward.T, forward @ exact @ forward.T)
    assert whitened / 3 < cov.report["whitened_error"] < 3 * whitened


def test_the_distortion_falls_with_the_neighbours(one_attempt):
    model = grfmpi.Matern(0.5, 0.3)
    exact = dense.covariance(model, grfmpi.sphere(4).points)
    few, many = (true_distortion(one_attempt(model, grfmpi.sphere(4), count), exact) for count in (6, 60))
    assert many < few / 10


def test_a_geodesic_kernel_looks_at_its_antipodes(one_attempt):
    points = grfmpi.sphere(4).points
    exact = np.exp(-2 * np.arctan2(cdist(points, points), cdist(points, -points)))
    cov = one_attempt(grfmpi.Matern(distance="geodesic"), grfmpi.sphere(4), 24)
    assert true_distortion(cov, exact) < 0.03


def spherical(x, y):
    r = np.minimum(cdist(x, y) / 0.25, 1)
    return 1 - 1.5 * r + 0.5 * r**3


@pytest.mark.parametrize(
    ("model", "count", "dimension"),
    [
        pytest.param(grfmpi.Spherical(0.25), 1500, 2, marks=pytest.mark.parallel),
        (grfmpi.Spherical(0.25), 2500, 3),
        (grfmpi.Kernel(spherical), 1800, 3),  # whose kink has to be found out
    ],
)
def test_a_kink_that_no_neighbours_screen_off_goes_into_r(model, count, dimension):
    points = np.random.default_rng(0).random((count, dimension))
    cov, exact = grfmpi.compress(model, grfmpi.points(points)), spherical(points, points)
    assert dense.relative_error(dense.matrix_of(cov), exact) <= 1e-3
    assert true_distortion(cov, exact) <= 0.1


@pytest.mark.parallel
@pytest.mark.parametrize("model", [grfmpi.Matern(2.5, 0.5), grfmpi.Spherical(0.1)])
def test_one_seed_gives_one_field_on_any_ranks(model):
    domain = shapes.clusters(2200)
    ours, alone = (grfmpi.compress(model, domain, tol=0.01, comm=comm).sample(seed=1) for comm in (None, MPI.COMM_SELF))
    assert np.abs(ours - alone).max() < 1e-9


def test_an_error_that_is_below_the_tolerance_by_luck_is_not_accepted(monkeypatch):
    measured, verdicts = checks.frobenius_error, [Measurement(0.9e-3, 1.2e-3)]
    monkeypatch.setattr(checks, "frobenius_error", lambda *given: verdicts.pop() if verdicts else measured(*given))
    report = grfmpi.compress(grfmpi.Matern(0.5, 0.3), SQUARE).report
    assert report["attempts"] > 1 and report["error"] != 0.9e-3


def test_tight_tolerances_hold_both_errors_and_rise_smoothly_in_cost():
    model, domain, costs = grfmpi.Matern(1.5, 0.3), grfmpi.sphere(4), []
    exact = dense.covariance(model, domain.points)
    for tol in (1e-3, 1e-4, 1e-5, 1e-6, 1e-7):
        cov = grfmpi.compress(model, domain, tol=tol)
        assert dense.relative_error(dense.matrix_of(cov), exact) <= tol
        costs.append(cov.report["numbers_per_point"] + cov.report["nnz_per_row"])
    assert true_distortion(cov, exact) <= 3 * tol**0.5
    assert (np.divide(costs[1:], costs[:-1]) < 2).all()


def test_a_distortion_out_of_reach_is_a_warning_that_states_it(monkeypatch):
    monkeypatch.setattr(checks, "distortions", lambda *_: np.full(16, 0.25))
    with pytest.warns(grfmpi.FieldWarning, match="distortion is 0.25"):
        assert grfmpi.compress(grfmpi.Matern(), grfmpi.sphere(3)).report["distortion"] == 0.25


def test_a_smooth_kernels_panels_fit_single_precision_by_keeping_their_sums(monkeypatch):
    model, domain = grfmpi.Matern(1.5, 8), SQUARE
    single = grfmpi.compress(model, domain)
    monkeypatch.setattr(compress, "PanelBuilder", lambda kernel, blocks, _: PanelBuilder(kernel, blocks, 0.0))
    double = grfmpi.compress(model, domain)
    assert single.wavelets.transform.panels.is_double.mean() < 0.2 and double.wavelets.transform.panels.is_double.all()
    assert np.abs(linalg.eigvalsh(dense.matrix_of(single), dense.matrix_of(double)) - 1).max() < 5e-3
