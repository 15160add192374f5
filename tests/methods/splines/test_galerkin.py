import numpy as np
import pytest
from curves import circle, circle_matrix, circle_spectrum, ellipse, hat_matrix
from dense import matern_of, relative_error
from scipy import stats
from scipy.spatial.distance import cdist

import grfmpi
from grfmpi.base.checks import FieldWarning, InputError
from grfmpi.domains.curve import path_of
from grfmpi.linalg.contour import SquareRoot
from grfmpi.methods.splines.basis import SplineBasis
from grfmpi.methods.splines.entries import tapered_entries, whole_row
from grfmpi.methods.splines.quadrature import Quadrature
from grfmpi.methods.splines.taper import Taper
from grfmpi.parallel.stack import MPI

pytestmark = pytest.mark.filterwarnings("error::grfmpi.base.checks.FieldWarning")


def matern(nu, length):
    return lambda r: matern_of(r / length, nu)


def error_of(cov, exact):
    return relative_error(cov.apply(np.eye(len(exact))), exact)


def dense_r(cov):
    size, (rows, columns, values) = len(cov.domain), cov.whitened.entries()
    matrix = np.zeros((size, size))
    matrix[rows, columns] = values
    return matrix


@pytest.mark.parametrize(
    ("nu", "length", "wavelets", "tol"),
    [
        (0.5, 1, None, 1e-7),
        (0.3, 0.5, (2, 6), 1e-5),
        (1, 0.02, None, 1e-3),
        (2.5, 0.3, None, 1e-5),
        (0.5, 1, (3, 7), 1e-5),
    ],
)
def test_error_is_within_tol_and_is_the_reported_one(nu, length, wavelets, tol):
    cov = grfmpi.compress(grfmpi.Matern(nu, length), grfmpi.curve(8, gamma=circle), tol=tol, wavelets=wavelets)
    error = error_of(cov, circle_matrix(matern(nu, length), 256, wavelets[0] if wavelets else 2))
    assert error < tol
    assert cov.report["error"] == pytest.approx(error, rel=0.4, abs=tol / 30)


@pytest.mark.parametrize(("nu", "pair"), [(0.5, (2, 6)), (1.2, (4, 10))])
def test_every_frequency_has_its_variance(nu, pair):
    """The Frobenius norm does not see the fine scales, which the quadrature across the kink decides."""
    cov = grfmpi.compress(grfmpi.Matern(nu), grfmpi.curve(9, gamma=circle), tol=None, wavelets=pair)
    frequencies = np.array([0, 1, 7, 60, 200, 256])
    waves = np.cos(2 * np.pi * np.outer(np.arange(512), frequencies) / 512)
    quotients = np.sum(waves * cov.apply(waves), axis=0) / np.sum(waves**2, axis=0)
    assert quotients == pytest.approx(circle_spectrum(matern(nu, 1), 512, pair[0])[frequencies], rel=2e-5)


def modulated(x, y):
    return np.exp(-cdist(x, y)) * np.outer(2 + x[:, 0], 2 + y[:, 0])


@pytest.mark.parallel
@pytest.mark.parametrize("level", [1, 6])
def test_sum_with_a_users_kernel_on_an_ellipse(level):
    def kernel(x, y):
        return modulated(x, y) + 3 * np.exp(-cdist(x / [0.5, 2], y / [0.5, 2]))

    model = grfmpi.Kernel(modulated) + grfmpi.Matern(0.5, (0.5, 2), 3)
    cov = grfmpi.compress(model, grfmpi.curve(level, gamma=ellipse), tol=1e-4)
    assert error_of(cov, hat_matrix(kernel, ellipse, 2**level, 512)) < 1e-4


def test_graded_cells_give_the_entries_of_the_finest():
    basis = SplineBasis.of_paper(2, 6, 11)
    model, path = grfmpi.Matern(0.5, 0.3), path_of(grfmpi.curve(11))
    graded, uniform = (Quadrature(model, path, basis, coarsest, 4) for coarsest in (7, 11))
    for row, group in [(1024, -1), (2047, -1), (1500, -1), (300, -3)]:
        ((_, (_, columns, values)),) = tapered_entries(graded, Taper(basis, -2), np.array([row]))
        exact = whole_row(uniform, basis.groups()[group], row - basis.groups()[group].start)
        assert values == pytest.approx(exact[columns], abs=1e-8 * exact[row])


@pytest.mark.parametrize(
    ("nu", "pair", "level", "percent", "condition"),
    [(0.5, (2, 6), 5, 100, 180), (0.5, (2, 6), 9, 26, 190), (0.5, (2, 8), 8, 48, 680), (1.5, (2, 8), 8, 51, 2.6e4)],
)
def test_cells_of_the_papers_tables(nu, pair, level, percent, condition):
    cov = grfmpi.compress(grfmpi.Matern(nu), grfmpi.curve(level), tol=None, wavelets=pair)
    assert 0.9 < 100 * cov.report["nnz_per_row"] / 2**level / percent <= 1.35
    assert np.linalg.cond(dense_r(cov)) == pytest.approx(condition, rel=0.2)
    assert cov.report["spectrum"][1] / cov.report["spectrum"][0] == pytest.approx(condition, rel=0.2)


def test_a_posteriori_step_saves_more_as_the_length_falls():
    reports = [
        grfmpi.compress(grfmpi.Matern(0.5, length), grfmpi.curve(9), wavelets=(2, 6)).report for length in (1, 0.1)
    ]
    long, short = (report["a_priori_nnz_per_row"] / report["nnz_per_row"] for report in reports)
    assert 2 < long < short
    assert 0 < reports[0]["whitened_error"] < 1e-3


@pytest.mark.parametrize(("nu", "pair", "jump"), [(0.5, (2, 6), 4), (1.5, (2, 8), 16), (2.5, (2, 10), 64)])
def test_diagonal_jumps_by_the_operators_order(nu, pair, jump):
    diagonal = grfmpi.compress(grfmpi.Matern(nu), grfmpi.curve(8), tol=None, wavelets=pair).wavelets.scales ** -2
    assert diagonal[64:128].mean() / diagonal[128:].mean() == pytest.approx(jump, rel=0.05)


def test_square_root_reaches_1e_12_within_40_nodes():
    cov = grfmpi.compress(grfmpi.Matern(1.5), grfmpi.curve(7), tol=None, wavelets=(2, 8))
    values, vectors = np.linalg.eigh(dense_r(cov))
    root = SquareRoot(cov.whitened, cov.report["spectrum"], 1e-12)
    assert np.abs(root.times(vectors[:, ::8]) - (vectors * np.sqrt(values))[:, ::8]).max() < 1e-12
    assert root.nodes <= 40


def test_options_steer_the_taper():
    def entries(**options):
        wavelets = {"orders": (2, 8), **options}
        return grfmpi.compress(grfmpi.Matern(), grfmpi.curve(8), tol=None, wavelets=wavelets).report["nnz_per_row"]

    assert max(entries(a=1.1), entries(a_prime=0.5)) < entries() == entries(d_prime=3) < entries(d_prime=5.5)


def test_a_narrow_taper_is_widened_until_tol_holds():
    narrow = {"orders": (2, 6), "a": 0.01, "a_prime": 0.01}
    cov = grfmpi.compress(grfmpi.Matern(), grfmpi.curve(7, gamma=circle), tol=1e-9, wavelets=narrow)
    assert cov.report["a"] > 0.01
    assert error_of(cov, circle_matrix(matern(0.5, 1), 128)) < 1e-9


def test_a_weak_pair_is_told_a_good_one():
    with pytest.warns(FieldWarning, match=r"too few vanishing moments.*Use \(2, 8\)"):
        grfmpi.compress(grfmpi.Matern(1.5), grfmpi.curve(6), wavelets=(2, 4))


@pytest.mark.parallel
def test_cancellation_is_reported_and_survived():
    with pytest.warns(FieldWarning, match="lost to cancellation"):
        cov = grfmpi.compress(grfmpi.Matern(4.5), grfmpi.curve(9, gamma=circle))
    assert cov.report["resolved_level"] < 9
    assert error_of(cov, circle_matrix(matern(4.5, 1), 512)) < 1e-3
    assert np.abs(np.diff(cov.sample(seed=1))).max() < 0.1


def test_an_almost_constant_field_gets_the_full_pattern():
    with pytest.warns(FieldWarning):
        cov = grfmpi.compress(grfmpi.Matern(0.5, 1e9), grfmpi.curve(8))
    assert error_of(cov, np.ones((256, 256))) < 1e-3


def test_the_variance_does_not_change_the_error():
    errors = [grfmpi.compress(grfmpi.Matern(variance=v), grfmpi.curve(6)).report["error"] for v in (1, 1e-200, 1e200)]
    assert errors == pytest.approx([errors[0]] * 3)


def test_a_smooth_kernel_with_a_wrong_hint_gets_jitter():
    gaussian = grfmpi.Kernel(lambda x, y: np.exp(-cdist(x, y, "sqeuclidean")))
    with pytest.warns(FieldWarning) as caught:
        cov = grfmpi.compress(gaussian, grfmpi.curve(7, gamma=circle))
    assert any("nearly singular" in str(warning.message) for warning in caught)
    assert cov.report["wavelets"][1] > 6
    assert error_of(cov, circle_matrix(lambda r: np.exp(-(r**2)), 128)) < 1e-3
    assert np.linalg.eigvalsh(dense_r(cov))[0] > 1e-6


@pytest.mark.parallel
@pytest.mark.parametrize("level", [0, 8])
def test_ranks_and_files_do_not_change_the_field(level, shared_path):
    model, domain = grfmpi.Matern(1.5, 0.4), grfmpi.curve(level)
    cov, alone = grfmpi.compress(model, domain), grfmpi.compress(model, domain, comm=MPI.COMM_SELF)
    assert cov.report["nnz_per_row"] == alone.report["nnz_per_row"]
    assert cov.report["whitened_error"] == pytest.approx(alone.report["whitened_error"])
    fields = cov.sample(3, seed=5)
    assert fields == pytest.approx(alone.sample(3, seed=5), abs=1e-4)
    cov.save(shared_path / "curve.h5")
    assert grfmpi.load(shared_path / "curve.h5").sample(3, seed=5) == pytest.approx(fields, abs=1e-12)


@pytest.mark.parametrize("method", ["contour", "cholesky"])
def test_samples_have_the_covariance(method):
    if method == "cholesky":
        pytest.importorskip("sksparse")
    fields = grfmpi.compress(grfmpi.Matern(0.5, 0.7), grfmpi.curve(5, gamma=circle)).sample(8000, seed=2, method=method)
    white = np.linalg.solve(np.linalg.cholesky(circle_matrix(matern(0.5, 0.7), 32)), fields.T)
    low, high = stats.chi2.interval(1 - 1e-5, 8000)  # 7 % either way
    assert low < np.sum(white**2, axis=1).min() < np.sum(white**2, axis=1).max() < high
    assert np.abs(np.corrcoef(white) - np.eye(32)).max() < 4.8 / np.sqrt(8000)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("wavelets", "message"),
    [
        ((2, 5), r"sum must be even. Try \(2, 6\)"),
        ((1, 3), "at least 2"),
        ((4, 2), "at least 4"),
        ((2, 400), "at most 20"),
        ((2.0, 6), "whole number"),
        ("2,6", "pair"),
        ({"b": 2}, "no option 'b'"),
        ({"a": -1}, "positive"),
    ],
)
def test_bad_wavelets_are_refused(wavelets, message):
    with pytest.raises(InputError, match=message):
        grfmpi.compress(grfmpi.Matern(), grfmpi.curve(4), wavelets=wavelets)


@pytest.mark.parallel
def test_a_dense_pattern_that_cannot_fit_is_refused_at_once():
    with pytest.raises(InputError, match="GB of memory"):
        grfmpi.compress(grfmpi.Matern(), grfmpi.curve(18), wavelets={"a": 1e9})
