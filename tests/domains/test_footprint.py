import numpy as np
import pytest
from curves import ellipse, hat_matrix
from scipy.spatial.distance import cdist

import grfmpi
from grfmpi.base.checks import InputError
from grfmpi.domains.footprint import footprint_matrix


def test_rows_are_weighted_averages():
    domain, centres = grfmpi.sphere(3), grfmpi.sphere(3).points[::50]
    expected = (cdist(centres, domain.points) <= 0.4) * domain.weights
    expected /= expected.sum(axis=1, keepdims=True)
    assert footprint_matrix(domain, grfmpi.points(centres), 0.4).toarray() == pytest.approx(expected)


def test_points_on_the_rim_count():
    line = grfmpi.points(np.arange(50) * 0.1)
    assert set(np.diff(footprint_matrix(line, line.points[5:45, 0], 0.3).indptr)) == {7}


@pytest.mark.parametrize(
    ("centres", "radius", "message"),
    [
        ([[0.5, 0], [9, 9]], 0.1, "observation 1 .* holds no point"),
        ([[0, 0, 0]], 1, "shape"),
        ([[0, 0]], 0, "positive"),
    ],
)
def test_bad_footprints_are_refused(centres, radius, message):
    with pytest.raises(InputError, match=message):
        footprint_matrix(grfmpi.curve(6), centres, radius)


def exponential(x, y):
    return np.exp(-cdist(x, y))


@pytest.mark.parallel
@pytest.mark.parametrize("family", ["spline", "lifted"])
def test_kriging_from_averages_matches_the_dense_formula(family):
    if family == "spline":
        domain, radius, exact = grfmpi.curve(9, gamma=ellipse), 0.05, hat_matrix(exponential, ellipse, 512)
    else:
        domain, radius = grfmpi.sphere(3), 0.3
        exact = exponential(domain.points, domain.points)
    observe = footprint_matrix(domain, domain.points[:: len(domain) // 32], radius)
    data = observe @ np.sin(3 * domain.points[:, 0]) + 0.01 * np.random.default_rng(0).standard_normal(32)
    cross = observe @ exact
    gains = np.linalg.solve(observe @ cross.T + 1e-4 * np.eye(32), cross)
    result = grfmpi.krige(grfmpi.Matern(), domain, data, observe=observe, nugget=1e-4, mean=0.0)
    assert np.linalg.norm(result.mean - data @ gains) < 1e-3 * np.linalg.norm(data @ gains)
    assert result.sd == pytest.approx(np.sqrt(exact.diagonal() - np.sum(cross * gains, axis=0)), rel=0.02)


def test_a_footprint_stays_at_its_own_time():
    line = grfmpi.grid(3).over([5, 6])
    rows = footprint_matrix(line, grfmpi.points([0, 1], time=[6, 5]), 0.6).toarray()
    assert rows.tolist() == [[0, 0, 0, 0.5, 0.5, 0], [0, 0.5, 0.5, 0, 0, 0]]
    with pytest.raises(ValueError, match="has no point"):
        footprint_matrix(line, grfmpi.points([0], time=[7]), 0.6)
