import dense
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import grfmpi


def matrix_of(model, domain):
    return model.on(domain).block(np.arange(len(domain)), np.arange(len(domain)))


@given(st.sampled_from([0.5, 1.5, 2.5]) | st.floats(0.05, 12), st.floats(0.01, 100))
def test_matern_agrees_with_the_bessel_function_at_all_distances(nu, length):
    distances = np.append(0, np.geomspace(1e-12, 1e3, 500))
    ours = grfmpi.Matern(nu, length, 3.0).on(grfmpi.points(distances)).block(np.array([0]), np.arange(501))
    assert np.abs(ours[0] - dense.matern_of(distances / length, nu, 3.0)).max() < 1e-12


def test_a_very_smooth_matern_is_nearly_gaussian():
    distances = np.linspace(0, 5, 60)
    assert np.abs(matrix_of(grfmpi.Matern(900), grfmpi.points(distances))[0] - np.exp(-(distances**2) / 2)).max() < 1e-3


def test_geodesic_distance_is_exact_up_to_the_antipode():
    degrees = np.concatenate([[0, 1e-7, 90, 180 - 1e-7, 180], np.linspace(1, 179, 50)])
    ours = matrix_of(grfmpi.Matern(0.5, 3.0, distance="geodesic"), grfmpi.lonlat(degrees, 0 * degrees, radius=2))
    assert np.abs(ours[0] - np.exp(-2 * np.radians(degrees) / 3)).max() < 1e-13


def test_sums_add_their_terms_each_with_its_own_lengths():
    domain = grfmpi.points(np.random.default_rng(0).random((40, 2)))
    first, second = grfmpi.Matern(1.5, [0.02, 2.0], 2.0), grfmpi.Matern(0.8, 0.3)
    exact = sum(dense.covariance(model, domain.points) for model in (first, second)) + domain.points @ domain.points.T
    assert np.allclose(matrix_of(first + second + grfmpi.Kernel(lambda x, y: x @ y.T), domain), exact, atol=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: grfmpi.Matern(0), "nu must be positive"),
        (lambda: grfmpi.Matern(length=[1, -1]), "length must be positive"),
        (lambda: grfmpi.Matern(variance=np.nan), "variance must be a finite number"),
        (lambda: grfmpi.Matern(distance="great"), "'chordal' or 'geodesic'"),
        (lambda: grfmpi.Matern(1.5, distance="geodesic"), "only for nu up to 0.5"),
        (lambda: grfmpi.Matern(distance="geodesic").on(grfmpi.points([0, 1])), "points on a sphere"),
        (lambda: grfmpi.Matern(length=[1, 2]).on(grfmpi.sphere(0)), "2 numbers.*3 axes"),
        (lambda: grfmpi.Kernel(3), "needs a function"),
    ],
)
def test_bad_models_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, y: 1.0 * (cdist(x, y) < 0.5), "not positive definite"),
        (lambda x, y: np.exp(-cdist(x, y)) + x[:, :1], "not symmetric"),
        (lambda x, y: np.ones(len(x)), "gave shape"),
        (lambda x, y: np.where(cdist(x, y) > 0, 0.1, np.nan), "gave nan between points"),
        (lambda x, y: 0 * cdist(x, y), "variance at point"),
        (lambda x, y: {}["oops"], "failed with KeyError"),
        (lambda x, y: np.exp(-cdist(x, y)) / (len(y) < 100 or None), "failed with TypeError"),
    ],
)
def test_a_function_that_is_no_covariance_is_refused(function, message):
    with pytest.raises(ValueError, match=message):
        grfmpi.compress(grfmpi.Kernel(function), grfmpi.sphere(3))


def test_kilometres_on_the_unit_sphere_are_pointed_out():
    with pytest.warns(UserWarning, match="--radius 6371"):
        grfmpi.compress(grfmpi.Matern(length=0.3) + grfmpi.Matern(length=500), grfmpi.sphere(1))
    with pytest.warns(UserWarning, match="radius=6371"):
        grfmpi.krige(grfmpi.Matern(length=500), grfmpi.lonlat([0, 9], [0, 9]), [1, 2])
