import dense
import numpy as np
import pytest
import shapes
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import grfmpi
from grfmpi.base.checks import FieldWarning
from grfmpi.inference.kriging import local
from grfmpi.parallel.stack import MPI


def simulated(model, points, nugget, seed=0):
    """The observations' dense covariance, and values drawn from it."""
    among = dense.covariance(model, points) + np.diag(np.broadcast_to(nugget, len(points)))
    return among, np.linalg.cholesky(among) @ np.random.default_rng(seed).normal(size=len(points))


def ordinary(model, among, points, targets, values):
    """Mean and sd by the dense formula, with an unknown constant mean."""
    ones = [np.ones((len(part), 1)) for part in (points, targets)]
    prior = np.full(len(targets), model.variance)
    mean, variance, _ = dense.kriging(among, dense.covariance(model, points, targets), prior, values, *ones)
    return mean, np.sqrt(np.maximum(variance, 0))


@pytest.mark.parallel
@given(st.integers(1, 150), st.sampled_from([0.5, 1.0, 1.5]), st.sampled_from([0, 1e-4, 2]), st.booleans())
def test_small_problems_match_the_dense_formula_whatever_the_data(count, nu, nugget, known_mean):
    rng, model = np.random.default_rng(count), grfmpi.Matern(nu, 0.3, 2.0)
    points, values = rng.random((count, 2)), rng.normal(size=count) * 10
    targets = np.vstack([rng.random((20, 2)), points[:2]])
    among = dense.covariance(model, points) + nugget * np.eye(count)
    mean, sd = ordinary(model, among, points, targets, values)
    if known_mean:
        mean, variance, _ = dense.kriging(
            among, dense.covariance(model, points, targets), np.full(len(targets), 2.0), values - 4
        )
        mean, sd = mean + 4, np.sqrt(np.maximum(variance, 0))
    given_mean = 4.0 if known_mean else None
    result = grfmpi.krige(
        model, grfmpi.points(points), values, at=grfmpi.points(targets), nugget=nugget, mean=given_mean
    )
    assert np.abs(result.mean - mean).max() < 1e-6
    assert np.abs(result.sd - sd).max() < 1e-6


@pytest.mark.parametrize(
    ("nu", "nugget"), [pytest.param(0.5, 0.0, marks=pytest.mark.parallel), (1.5, 1e-6), (1.5, 1.0), (2.5, 0.01)]
)
def test_compressed_kriging_across_a_gap(compressed, nu, nugget):
    model, points = grfmpi.Matern(nu, 0.3), shapes.square_with_hole(2600)
    targets = np.vstack([points[:5], np.random.default_rng(1).random((600, 2)) * 1.2 - 0.1])
    among, values = simulated(model, points, nugget)
    mean, sd = ordinary(model, among, points, targets, values + 40)
    result = grfmpi.krige(model, grfmpi.points(points), values + 40, at=grfmpi.points(targets), nugget=nugget)
    assert np.linalg.norm(result.mean - mean) < 0.02 * np.linalg.norm(sd)
    assert (np.abs(result.sd - sd) <= 0.05 * sd + 1e-7).all()
    assert result.report["iterations"] <= 40
    assert result.report["sd_method"] == "neighbours"
    if not nugget:
        assert np.allclose(result.mean[:5], values[:5] + 40, rtol=0, atol=1e-12)
        assert result.sd[:5].max() < 1e-12


@pytest.mark.parallel
def test_trend_covariates_and_noise_at_repeated_positions_in_large_coordinates():
    rng, model = np.random.default_rng(2), grfmpi.Matern(1.5, 300.0)
    points, targets = np.tile(rng.random((60, 2)), (2, 1)) * 1000, rng.random((30, 2)) * 1000
    noise, height, height_at = rng.uniform(0.1, 1, 120), rng.normal(size=120), rng.normal(size=30)
    noise[:5] = 0
    among, values = simulated(model, points, noise)
    terms = [np.column_stack([np.ones(len(p)), p, h]) for p, h in ((points, height), (targets, height_at))]
    values += terms[0] @ [5, 0.01, -0.02, 3]
    mean, variance, coefficients = dense.kriging(
        among, dense.covariance(model, points, targets), np.ones(30), values, *terms
    )

    origin = np.array([5e5, 4.2e6])
    options = {"nugget": noise, "trend": "linear", "covariates": height, "covariates_at": height_at}
    result = grfmpi.krige(model, grfmpi.points(points + origin), values, at=grfmpi.points(targets + origin), **options)
    assert np.abs(result.mean - mean).max() < 1e-6
    assert np.abs(result.sd - np.sqrt(variance)).max() < 1e-6
    assert np.allclose(result.coefficients, coefficients - [coefficients[1:3] @ origin, 0, 0, 0])


@pytest.mark.parallel
def test_conditional_samples_have_the_posterior_mean_and_covariance():
    rng, model, count = np.random.default_rng(3), grfmpi.Matern(0.5, 0.4), 4000
    points, targets = rng.random((90, 2)), rng.random((25, 2)) * 2
    among, values = simulated(model, points, 0.2)
    terms = [np.column_stack([np.ones(len(part)), part]) for part in (points, targets)]
    cross, prior = dense.covariance(model, points, targets), dense.covariance(model, targets)
    mean, posterior, _ = dense.kriging(among, cross, prior, values, *terms)

    arguments = {"at": grfmpi.points(targets), "nugget": 0.2, "trend": "linear"}
    samples = grfmpi.krige(model, grfmpi.points(points), values, **arguments).sample(count, seed=5)
    whitened = np.linalg.solve(np.linalg.cholesky(posterior), (samples - mean).T)
    assert np.abs(whitened.mean(axis=1)).max() < 4 / np.sqrt(count)
    assert np.abs(whitened @ whitened.T / count - np.eye(25)).max() < 4 * np.sqrt(2 / count)
    alone = grfmpi.krige(model, grfmpi.points(points), values, comm=MPI.COMM_SELF, **arguments)
    assert np.abs(alone.sample(2, seed=5, first=300) - samples[300:302]).max() < 1e-6


@pytest.mark.parametrize("observations", [40, 700])
def test_a_covariance_with_no_kernel_stands_for_the_model(compressed, observations):
    model, points = grfmpi.Matern(0.5, 0.3), shapes.square_with_hole(observations + 30)
    cov = grfmpi.compress(model, grfmpi.points(points), tol=1e-4)
    cov.model = cov.description = None
    among, values = simulated(model, points[30:], 0.01)
    mean, sd = ordinary(model, among, points[30:], points[:30], values)
    result = grfmpi.krige(cov, grfmpi.points(points[30:]), values, at=grfmpi.points(points[:30]), nugget=0.01)
    assert np.linalg.norm(result.mean - mean) < 0.02 * np.linalg.norm(sd)
    assert np.abs(result.sd / sd - 1).max() < 0.05
    assert result.report["sd_method"] == "solves"
    assert result.report["iterations"] <= 40
    with pytest.raises(ValueError, match="only its own points"):
        grfmpi.krige(cov, grfmpi.points([[0.5, 0.5]]), [1.0])


def test_many_local_averages_are_preconditioned(compressed):
    model, points = grfmpi.Matern(0.5, 0.3), shapes.square_with_hole(2600)
    nearest = np.argsort(-dense.covariance(model, points[:2200], points), axis=1)[:, :12]
    observe = sparse.csr_matrix((np.full(nearest.size, 1 / 12), nearest.ravel(), np.arange(2201) * 12), (2200, 2600))
    cross = observe @ dense.covariance(model, points)
    among = observe @ cross.T + 0.01 * np.eye(2200)
    values = np.linalg.cholesky(among) @ np.random.default_rng(0).normal(size=2200)
    mean, variance, _ = dense.kriging(among, cross, np.ones(2600), values)
    result = grfmpi.krige(model, grfmpi.points(points), values, observe=observe, nugget=0.01, mean=0)
    assert np.linalg.norm(result.mean - mean) < 0.02 * np.sqrt(variance.sum())
    assert result.report["iterations"] <= 100


def test_data_rougher_than_the_model_are_pointed_out():
    values = np.random.default_rng(0).normal(size=2100)
    with pytest.warns(FieldWarning, match="rougher than the model"):
        grfmpi.krige(grfmpi.Matern(), grfmpi.points(shapes.square_with_hole(2100)), values)


def test_real_data_match_the_exact_predictor(public_data):
    train, test = (
        np.loadtxt(public_data / f"heaton-simulated-{part}.csv", delimiter=",", skiprows=1)
        for part in ("train", "test")
    )
    model, targets = grfmpi.Matern(0.5, 4 / 3, 16.40771), grfmpi.points(test[:, :2])
    result = grfmpi.krige(model, grfmpi.points(train[:, :2]), train[:, 2], at=targets, nugget=0.05, mean=44.49105)
    assert np.sqrt(np.mean((result.mean - test[:, 3]) ** 2)) <= 0.01
    assert result.report["iterations"] <= 40


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"values": [1, 2]}, r"shape \(3,\)"),
        ({"values": [1, np.nan, 2]}, r"values\[1\] is nan"),
        ({"nugget": [0, -1, 0]}, r"nugget\[1\] is -1"),
        ({"trend": "cubic"}, "'constant' or 'linear' or 'plane'"),
        ({"trend": "linear", "mean": 0}, "known mean is a constant"),
        ({"covariates": [2, 2, 2]}, "Covariate 1 is constant"),
        ({"covariates": [1, 2, 4], "at": grfmpi.points([0.5])}, "covariates_at has 0"),
        ({"at": grfmpi.sphere(0)}, "1 Cartesian coordinates.*have 3"),
        ({"observe": sparse.identity(4)}, "3 columns"),
        ({"observe": sparse.diags([1.0, 0, 1])}, "Row 1 of observe is empty"),
    ],
)
def test_bad_requests_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        grfmpi.krige(**{"model": grfmpi.Matern(), "domain": grfmpi.points([0, 1, 2]), "values": [1, 2, 3]} | arguments)


def test_heavy_noise_on_a_smooth_field_widens_the_neighbourhoods(compressed, monkeypatch):
    monkeypatch.setattr(local, "_FEW", 0)
    model, points = grfmpi.Matern(1.5, 0.3), shapes.clusters(3000).points
    targets = np.vstack([points[:50] + 1e-3, np.random.default_rng(1).random((400, 2))])
    among, values = simulated(model, points, 0.3)
    result = grfmpi.krige(model, grfmpi.points(points), values, at=grfmpi.points(targets), nugget=0.3)
    assert np.abs(result.sd / ordinary(model, among, points, targets, values)[1] - 1).max() < 0.05
    assert result.report["sd_method"] == "neighbours"


@pytest.mark.parallel
def test_a_stored_covariance_with_a_kernel_needs_no_solve_for_each_target(compressed):
    model, points = grfmpi.Matern(0.5, 0.3), shapes.square_with_hole(700)
    among, values = simulated(model, points[:400], 0.01)
    cov = grfmpi.compress(model, grfmpi.points(points))
    result = grfmpi.krige(cov, grfmpi.points(points[:400]), values, at=cov.domain, nugget=0.01)
    assert np.abs(result.sd / ordinary(model, among, points[:400], points, values)[1] - 1).max() < 0.05
    assert result.report["sd_method"] == "neighbours"
