"""The Whittle–Matérn model on curves."""

import numpy as np
import pytest
from curves import circle
from dense import matrix_of, relative_error
from scipy import integrate, sparse
from surfaces import assert_covariance_of_samples

import grfmpi
from grfmpi.base.checks import FieldWarning, InputError
from grfmpi.domains.curve import curve
from grfmpi.linalg.matrix import SparseMatrix
from grfmpi.linalg.spectrum import extreme_eigenvalues
from grfmpi.methods.splines.basis import SplineBasis
from grfmpi.methods.splines.wavelets import SplineWavelets
from grfmpi.models.whittle import WhittleMatern
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.stack import MPI


def ellipse(t):
    return circle(t) * [1, 0.5]


def kappa(points):
    return 2 + points[:, 0]


def as_scipy(matrix):
    return sparse.csr_matrix(matrix.getValuesCSR()[::-1])


def fourier_galerkin(basis, power, rate=3.0, aliases=4000):
    """The matrix of (κ² − Δ)^power on the unit circle, with a unit diagonal, from the series term by term."""
    size = basis.size
    frequencies = np.arange(-aliases * size, aliases * size).reshape(-1, size)
    eigenvalues = ((rate**2 + frequencies**2.0) ** power * np.sinc(frequencies / size) ** (2 * basis.order)).sum(axis=0)
    transform = SplineWavelets(basis, MPI.COMM_SELF, np.ones(size), np.ones(size)).forward(np.eye(size))
    waves = np.fft.fft(transform, axis=1)
    matrix = ((waves * eigenvalues) @ waves.conj().T).real
    return matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))


def spectral_reference(level, kappa_at, beta, frequencies=150, count=8192):
    """The covariance on the ellipse of the hat averages and of the values, in Fourier modes of arc length."""
    t = np.arange(count + 1) / count
    speeds = 2 * np.pi * np.hypot(np.sin(2 * np.pi * t), 0.5 * np.cos(2 * np.pi * t))
    arc = integrate.cumulative_trapezoid(speeds, t, initial=0)
    omega, weights, t = 2 * np.pi / arc[-1] * np.arange(-frequencies, frequencies + 1), speeds[:-1] / count, t[:-1]
    waves = np.exp(1j * np.outer(arc[:-1], omega)) / np.sqrt(arc[-1])
    values, vectors = np.linalg.eigh(np.diag(omega**2) + (waves.conj().T * weights * kappa_at(ellipse(t)) ** 2) @ waves)
    offsets = (t - np.arange(2**level)[:, None] / 2**level + 0.5) % 1 - 0.5
    hats = np.maximum(1 - np.abs(offsets) * 2**level, 0) * weights
    observed = hats / hats.sum(axis=1, keepdims=True) @ waves, waves[:: count // 2**level]
    return [((part @ vectors * values ** (-2 * beta)) @ (part @ vectors).conj().T).real for part in observed]


@pytest.mark.parametrize(("beta", "order"), [(0.5, 2), (1, 3)])
def test_covariance_and_precision_match_the_fourier_series_on_a_circle(beta, order):
    covariance = grfmpi.compress(WhittleMatern(3, beta), curve(7, gamma=circle))
    about = covariance.report["precision"] if covariance.precision else None
    assert about["wavelets"][0] == order
    exact = fourier_galerkin(SplineBasis(*about["wavelets"], 7, about["coarsest"]), 2 * beta)
    assert relative_error(as_scipy(covariance.precision).toarray(), exact) < 1e-3
    exact = fourier_galerkin(covariance.wavelets.basis, -2 * beta)
    assert relative_error(as_scipy(covariance.matrix).toarray(), exact) < 1e-3


@pytest.mark.parametrize("beta", [0.5, 1])
def test_condition_numbers_are_bounded_and_the_precision_is_the_sparser(beta):
    conditions = []
    for level in (6, 9, 12):
        covariance = grfmpi.compress(WhittleMatern(3, beta), curve(level, gamma=circle))
        matrices = [
            as_scipy(m) for m in (covariance.coloured.colouring.matrix.petsc, covariance.precision, covariance.matrix)
        ]
        assert matrices[1].nnz <= matrices[2].nnz
        spectra = [
            extreme_eigenvalues(SparseMatrix(Layout.in_runs(MPI.COMM_SELF, 2**level), m), 0.01) for m in matrices
        ]
        conditions.append([high / low for low, high in spectra])
    assert (np.max(conditions, axis=0) < 2 * np.min(conditions, axis=0)).all()


@pytest.mark.parametrize("beta", [0.7, 1.6])
def test_both_routes_follow_arc_length_on_an_ellipse(beta):
    exact = spectral_reference(7, lambda x: 3.0, beta)[0]
    covariance = grfmpi.compress(WhittleMatern(3, beta), curve(7, gamma=ellipse), tol=1e-4)
    assert relative_error(matrix_of(covariance), exact) < 1e-4
    assert relative_error(matrix_of(covariance.coloured), exact) < 1e-3


def test_the_variance_is_that_of_point_values():
    covariance = grfmpi.compress(WhittleMatern(3, 1, variance=4), curve(8, gamma=ellipse))
    for route in (covariance, covariance.coloured):
        assert matrix_of(route).diagonal() == pytest.approx(4, rel=3e-3)


@pytest.mark.parametrize("as_values", [False, True])
def test_varying_kappa_matches_a_spectral_reference(as_values):
    domain = curve(7, gamma=ellipse)
    covariance = grfmpi.compress(WhittleMatern(kappa(domain.points) if as_values else kappa, 1), domain)
    assert covariance.representation == "coloured"
    assert relative_error(matrix_of(covariance), spectral_reference(7, kappa, 1)[0]) < 1e-3


def test_other_powers_of_a_varying_operator_use_finite_elements():
    covariance = grfmpi.compress(WhittleMatern(kappa, 0.8), curve(8, gamma=ellipse))
    assert relative_error(matrix_of(covariance), spectral_reference(8, kappa, 0.8)[1]) < 1e-3
    rough = grfmpi.compress(WhittleMatern(kappa, 0.4, variance=2), curve(7, gamma=ellipse))
    assert matrix_of(rough).diagonal() == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize(("model", "gamma"), [(WhittleMatern(kappa, 1), ellipse), (WhittleMatern(2, 0.6), circle)])
def test_samples_from_the_operator_have_its_covariance(model, gamma):
    covariance = grfmpi.compress(model, curve(6, gamma=gamma))
    exact = matrix_of(getattr(covariance, "coloured", covariance))
    assert_covariance_of_samples(covariance.sample(4000, seed=3, method="operator"), exact)


@pytest.mark.parallel
@pytest.mark.parametrize("model", [WhittleMatern(kappa, 1), WhittleMatern(2, 1)])
def test_one_seed_gives_one_field_on_any_ranks_and_after_loading(model, shared_path):
    domain = curve(7, gamma=ellipse)
    alone, shared = grfmpi.compress(model, domain, comm=MPI.COMM_SELF), grfmpi.compress(model, domain)
    shared.save(shared_path / "cov.h5")
    loaded = grfmpi.load(shared_path / "cov.h5")
    for method in ("contour", "operator"):
        for other in (shared, loaded):
            assert relative_error(*(c.sample(2, seed=4, method=method) for c in (other, alone))) < 1e-4
    if model.is_stationary:
        assert loaded.precision.norm() == pytest.approx(alone.precision.norm())


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore::grfmpi.base.checks.FieldWarning")
@pytest.mark.parametrize("level", [0, 1])
@pytest.mark.parametrize(("rate", "beta"), [(0.05, 1), (lambda x: 0.05, 1), (lambda x: 0.05, 0.8)])
def test_tiny_curves_hold_the_constant_mode(level, rate, beta):
    covariance = grfmpi.compress(WhittleMatern(rate, beta), curve(level, gamma=circle))
    assert matrix_of(covariance) == pytest.approx(0.05 ** (-4 * beta) / (2 * np.pi), rel=2e-3)
    assert covariance.sample(seed=1, method="operator").shape == (1, 2**level)


def test_too_few_nodes_get_a_warning():
    with pytest.warns(FieldWarning, match="too coarse"):
        grfmpi.compress(WhittleMatern(lambda x: 50, 1), curve(5))
    with pytest.warns(FieldWarning, match="samples from the operator"):
        grfmpi.compress(WhittleMatern(20, 1), curve(4)).sample(method="operator")


def test_options_that_do_not_apply_are_refused():
    with pytest.raises(InputError, match="choice of wavelets"):
        grfmpi.compress(WhittleMatern(kappa, 1), curve(5), wavelets=(2, 6))
    with pytest.raises(InputError, match="Give a tol"):
        grfmpi.compress(WhittleMatern(kappa, 0.8), curve(5), tol=None)
