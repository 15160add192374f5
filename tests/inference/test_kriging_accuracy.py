"""Smooth models, tiny nuggets and tight clusters, where the posterior sd is far below the field's."""

import dense
import numpy as np
import pytest
import shapes

import grfmpi

pytestmark = pytest.mark.filterwarnings("error::grfmpi.FieldWarning")
COUNT = 1200


def kriged(nu, nugget, points):
    """The result, and the dense mean and sd with the reported jitter."""
    random, model = np.random.default_rng(1), grfmpi.Matern(nu, 0.3, 50.0)
    targets = np.vstack([random.random((120, 2)), points[:60] + 1e-3 * random.normal(size=(60, 2))])
    among, unit = dense.covariance(model, points), np.eye(len(points))
    values = np.linalg.cholesky(among + (nugget + 5e-9) * unit) @ random.normal(size=len(points))
    result = grfmpi.krige(model, grfmpi.points(points), values, at=grfmpi.points(targets), nugget=nugget, mean=0)
    noisy, cross = among + (nugget + result.report["jitter"]) * unit, dense.covariance(model, points, targets)
    mean, variance, _ = dense.kriging(noisy, cross, np.full(180, 50.0), values)
    return result, mean, np.sqrt(variance)


def assert_right_beside_the_posterior_sd(result, mean, sd):
    mean_error, sd_error = np.abs((result.mean - mean) / sd).max(), np.abs(result.sd / sd - 1).max()
    assert mean_error <= 0.25 and sd_error <= 0.05
    assert result.report["sd_error"] >= sd_error / 2
    assert result.report["mean_error"] >= mean_error / 4 - 0.01
    spread = np.sqrt(np.mean(np.square((result.sample(200, seed=1) - mean) / sd), axis=0))
    assert np.abs(spread - 1).max() < 4.5 / np.sqrt(2 * 200)
    assert spread.mean() == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(
    ("nu", "nugget", "points"),
    [
        (10, 0, shapes.square_with_hole(COUNT)),
        (2.5, 0, shapes.clusters(COUNT).points),
        pytest.param(1.5, 1e-4, shapes.clusters(COUNT).points, marks=pytest.mark.parallel),
        (10, 50, shapes.clusters(COUNT).points),
    ],
)
def test_by_compression(compressed, nu, nugget, points):
    result, mean, sd = kriged(nu, nugget, points)
    assert_right_beside_the_posterior_sd(result, mean, sd)
    assert result.report["sd_method"] == "neighbours" and result.report["sd_error"] > 0


@pytest.mark.parametrize(("nu", "nugget"), [(0.5, 1e-6), (1.5, 1e-4), (2.5, 0.01)])
def test_many_targets_in_the_gaps_between_clusters(compressed, nu, nugget):
    """No near observations screen off the far ones there, so a coarse neighbourhood can stand still by chance."""
    model, points = grfmpi.Matern(nu, 0.2), shapes.clusters(2000, seed=5).points
    targets, among = grfmpi.grid((72, 72)), dense.covariance(model, points) + nugget * np.eye(2000)
    values = np.linalg.cholesky(among) @ np.random.default_rng(0).normal(size=2000)
    _, variance, _ = dense.kriging(among, dense.covariance(model, points, targets.points), np.ones(72**2), values)
    result = grfmpi.krige(model, grfmpi.points(points), values, at=targets, nugget=nugget, mean=0)
    error = np.abs(result.sd / np.sqrt(variance) - 1).max()
    assert error <= 0.05 and result.report["sd_error"] >= error / 2


def test_samples_of_a_small_smooth_problem_spread_as_its_sd_says():
    result, mean, sd = kriged(10, 0, shapes.square_with_hole(400))
    assert_right_beside_the_posterior_sd(result, mean, sd)
    assert result.report["jitter"] == pytest.approx(5e-9)


def test_a_model_fitted_to_a_smooth_surface_gives_intervals_that_cover_it(compressed):
    def surface(places):
        return 200 + 30 * np.sin(places[:, 0] / 170) * np.cos(places[:, 1] / 230)

    places, targets = (1000 * np.random.default_rng(count).random((count, 2)) for count in (500, 300))
    with pytest.warns(grfmpi.FieldWarning, match="bound"):
        fitted = grfmpi.fit(
            grfmpi.Matern(), grfmpi.points(places), surface(places), free=("length", "variance", "nugget", "nu")
        )
    with np.testing.suppress_warnings() as quiet:
        quiet.filter(grfmpi.FieldWarning, ".*smoother than the model")
        result = grfmpi.krige(
            fitted.model, grfmpi.points(places), surface(places), at=grfmpi.points(targets), nugget=fitted.nugget
        )
        assert np.mean(np.abs(result.mean - surface(targets)) <= 1.96 * result.sd) >= 0.9
    assert result.report["jitter"] == pytest.approx(fitted.report["jitter"])
