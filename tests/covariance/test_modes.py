import numpy as np
import pytest
from curves import circle, circle_spectrum
from scipy import linalg, special, stats

import grfmpi
from grfmpi.base.checks import InputError
from grfmpi.covariance.modes import leading_modes
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.stack import MPI


def modes_of(matrix, weights, count, comm):
    layout = Layout(comm, np.flatnonzero(np.random.default_rng(0).integers(comm.size, size=len(matrix)) == comm.rank))
    return leading_modes(
        lambda block: matrix[layout.owned] @ layout.gather(block), layout, weights, count, None, {"seconds": {}}
    )


def assert_are_the_leading_modes(modes, matrix, weights):
    count, roots, phi = len(modes.eigenvalues), np.sqrt(weights), modes.modes
    exact = np.linalg.eigvalsh(roots[:, None] * matrix * roots)[::-1]
    assert modes.eigenvalues == pytest.approx(exact[:count], abs=1e-9 * exact[0])
    assert np.abs(phi * weights @ phi.T - np.eye(count)).max() < 1e-7
    assert np.abs(phi * weights @ matrix - modes.eigenvalues[:, None] * phi).max() < 1e-6 * exact[0]
    assert (phi[np.arange(count), np.abs(phi).argmax(axis=1)] > 0).all()
    assert modes.share == pytest.approx(exact[:count].sum() / exact.sum(), abs=4 * modes.report["share_error"] + 1e-9)
    assert modes.report["share_error"] < 2e-3


def test_sphere_has_the_legendre_series():
    x, weights = np.polynomial.legendre.leggauss(400)
    z = np.sqrt(3 * (2 - 2 * x)) / 0.7
    series = [2 * np.pi * weights @ ((1 + z) * np.exp(-z) * special.eval_legendre(n, x)) for n in range(5)]
    expected = np.repeat(series, [1, 3, 5, 7, 9])
    modes = grfmpi.compress(grfmpi.Matern(1.5, 0.7), grfmpi.sphere(5)).modes(25)
    assert modes.eigenvalues == pytest.approx(expected, rel=0.01)
    assert modes.share == pytest.approx(expected.sum() / (4 * np.pi), rel=1e-3)


@pytest.mark.parallel
def test_circle_has_its_fourier_series():
    cov = grfmpi.compress(grfmpi.Matern(), grfmpi.curve(9, gamma=circle), tol=1e-6)
    expected = np.sort(circle_spectrum(lambda r: np.exp(-r), 512))[::-1] * 2 * np.pi / 512
    modes = cov.modes(9)
    assert modes.eigenvalues == pytest.approx(expected[:9], rel=1e-5)
    assert modes.share == pytest.approx(expected[:9].sum() / expected.sum(), abs=4 * modes.report["share_error"])
    assert modes.report["share_error"] < 1e-3
    assert np.array_equal(modes.local_modes, modes.modes[:, cov.owned])


@pytest.mark.parallel
@pytest.mark.parametrize("count", [1, 5, 14])
def test_exactly_repeated_eigenvalues_are_all_found_alike_on_any_ranks(count, comm):
    line = np.exp(-np.abs(np.subtract.outer(*[np.linspace(0, 2, 50)] * 2)))
    matrix, weights = linalg.block_diag(*[line] * 6), np.full(300, 0.1)
    modes = modes_of(matrix, weights, count, comm)
    assert_are_the_leading_modes(modes, matrix, weights)
    assert modes.sample(2, seed=1) == pytest.approx(
        modes_of(matrix, weights, count, MPI.COMM_SELF).sample(2, seed=1), abs=1e-6
    )


@pytest.mark.parallel
@pytest.mark.parametrize(("size", "count"), [(1, 1), (2, 1), (2, 2), (40, 32), (300, 7), (300, 238)])
def test_any_size_with_uneven_and_zero_weights(size, count, comm):
    random = np.random.default_rng(size)
    x, weights = random.uniform(0, 3, size), random.uniform(0.5, 2, size) * (np.arange(size) % 5 < 4)
    matrix = np.exp(-np.abs(x[:, None] - x))
    assert_are_the_leading_modes(modes_of(matrix, weights, count, comm), matrix, weights)


@pytest.mark.parametrize("rank", [3, 400])
def test_low_rank_and_white_noise(rank, comm):
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((400, rank)))[0]
    assert_are_the_leading_modes(modes_of(basis @ basis.T, np.ones(400), 6, comm), basis @ basis.T, np.ones(400))


def test_truncated_samples_have_the_modes_variances():
    domain = grfmpi.sphere(2)
    modes = grfmpi.compress(grfmpi.Matern(), domain).modes(9)
    fields = modes.sample(8000, seed=4)
    coefficients = fields * domain.weights @ modes.modes.T
    assert np.abs(coefficients @ modes.modes - fields).max() < 1e-9
    low, high = stats.chi2.interval(1 - 1e-5, 8000)  # 7 % either way
    squares = np.sum(coefficients**2, axis=0) / modes.eigenvalues
    assert low < squares.min() < squares.max() < high
    assert modes.sample(2, seed=4, first=7) == pytest.approx(fields[7:9])


@pytest.mark.parallel
@pytest.mark.parametrize(("count", "message"), [(0, "at least 1"), (2.0, "whole number"), (9, "at most 8 modes")])
def test_bad_counts_are_refused(count, message):
    with pytest.raises(InputError, match=message):
        grfmpi.compress(grfmpi.Matern(), grfmpi.curve(3)).modes(count)
