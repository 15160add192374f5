"""Kriging with the Whittle–Matérn model."""

import numpy as np
import pytest
from dense import relative_error
from surfaces import dense_covariance, round_mesh, sheet

import grfmpi
from grfmpi import WhittleMatern
from grfmpi.base.checks import InputError


def kappa(points):
    return 2 + points[:, 0]


def inside_triangles(domain, count):
    """The matrix that evaluates a field at random places on the surface."""
    random = np.random.default_rng(count)
    observe, corners = (
        np.zeros((count, len(domain))),
        domain.triangles[random.integers(len(domain.triangles), size=count)],
    )
    np.put_along_axis(observe, corners, random.dirichlet([1] * 3, count), axis=1)
    return observe


def dense_kriging(covariance, observe, values, nugget):
    gain = np.linalg.solve(observe @ covariance @ observe.T + nugget * np.eye(len(values)), observe @ covariance).T
    return gain @ values, np.sqrt(np.diag(covariance - gain @ observe @ covariance))


@pytest.mark.parallel
@pytest.mark.parametrize("compressed", [False, True])
def test_kriging_between_vertices_matches_the_dense_formula(compressed):
    domain, model = sheet(17, 15, lambda u, v: (u, v, 0.2 * np.sin(4 * u))), WhittleMatern(kappa, 0.9)
    observe = inside_triangles(domain, 40)
    places = observe @ domain.points
    values = 0.1 * np.sin(5 * places[:, 0])
    mean, sd = dense_kriging(dense_covariance(domain, kappa(domain.points), 0.9), observe, values, 1e-4)
    given = grfmpi.compress(model, domain, tol=1e-6) if compressed else model
    result = grfmpi.krige(given, grfmpi.points(places), values, at=domain, nugget=1e-4, mean=0)
    assert relative_error(result.mean, mean) < 1e-5
    assert result.sd == pytest.approx(sd, rel=1e-5)


def test_the_nearest_matern_kernel_preconditions_many_observations():
    domain = round_mesh(1700)
    covariance, observe = dense_covariance(domain, kappa(domain.points), 1), inside_triangles(domain, 2500)
    random = np.random.default_rng(0)
    values = observe @ np.linalg.cholesky(covariance) @ random.normal(size=1700) + 0.01 * random.normal(size=2500)
    result = grfmpi.krige(
        WhittleMatern(kappa, 1), grfmpi.points(observe @ domain.points), values, at=domain, nugget=1e-4, mean=0
    )
    weights = np.linalg.solve(observe @ covariance @ observe.T + 1e-4 * np.eye(2500), values)
    assert relative_error(result.mean, covariance @ (weights @ observe)) < 1e-3
    assert 1 < result.report["iterations"] < 40


@pytest.mark.parametrize("model", [WhittleMatern(3, 1), WhittleMatern(kappa, 1), WhittleMatern(kappa, 0.8)])
def test_kriging_on_a_curve_matches_the_dense_formula(model):
    domain, values = grfmpi.curve(6), np.cos(np.arange(8.0)) / 10
    mean, sd = dense_kriging(grfmpi.compress(model, domain, tol=1e-6).apply(np.eye(64)), np.eye(64)[::8], values, 1e-3)
    result = grfmpi.krige(model, grfmpi.points(domain.points[::8]), values, at=domain, nugget=1e-3, mean=0)
    assert relative_error(result.mean, mean) < 1e-4
    assert result.sd == pytest.approx(sd, rel=1e-3)


@pytest.mark.parallel
def test_an_observation_far_off_the_surface_is_refused():
    with pytest.raises(InputError, match="Observation 1 .* off the surface"):
        grfmpi.krige(WhittleMatern(1, 1), grfmpi.points([[0, 0, 1], [0, 0, 2]]), [1, 2], at=round_mesh(200))


@pytest.mark.parallel
def test_many_targets_get_their_sd_from_the_vertices_variances():
    domain = sheet(17, 15, lambda u, v: (u, v, 0.2 * np.sin(4 * u)))
    observe = inside_triangles(domain, 40)
    _, sd = dense_kriging(dense_covariance(domain, kappa(domain.points), 0.9), observe, np.zeros(40), 1e-4)
    places = grfmpi.points(observe @ domain.points)
    result = grfmpi.krige(WhittleMatern(kappa, 0.9), places, np.zeros(40), at=domain, nugget=1e-4, mean=0)
    assert result.sd == pytest.approx(sd, rel=1e-3)
    assert result.report["sd_method"] == "factor"
