"""Turned axes, time and height, and the families, against formulas written out here."""

import dense
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import grfmpi
from grfmpi import Exponential, Gaussian, Matern, Spherical
from grfmpi.models.axes import longest_first, rotation

RNG = np.random.default_rng(0)
ANGLE = st.integers(-24, 24).map(lambda steps: 15.0 * steps)  # these include the awkward right angles
FORMULAS = {
    Matern: lambda r: np.exp(-r),
    Exponential: lambda r: np.exp(-r),
    Gaussian: lambda r: np.exp(-(r**2) / 2),
    Spherical: lambda r: np.where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0),
}


def matrix(model, domain):
    return model.on(domain).block(np.arange(len(domain)), np.arange(len(domain)))


@pytest.mark.parametrize("family", FORMULAS)
def test_each_family_along_turned_axes(family):
    points = RNG.random((60, 3))
    scaled = points @ Rotation.from_euler("ZYX", [30, -20, 70], degrees=True).as_matrix() / [0.9, 0.4, 0.2]
    model = family(length=(0.9, 0.4, 0.2), variance=2, angles=(30, -20, 70))
    assert np.abs(matrix(model, grfmpi.points(points)) - 2 * FORMULAS[family](cdist(scaled, scaled))).max() < 1e-12


def test_one_angle_turns_the_first_length_anticlockwise():
    found = matrix(Matern(0.5, (4, 1), angles=30), grfmpi.points([[0, 0], [3**0.5, 1], [-1, 3**0.5]]))
    assert np.allclose(found[0], np.exp([0, -0.5, -2]))


def test_the_manuals_conversion_of_gslibs_angles():
    azimuth, dip = np.radians([60, -25])  # clockwise from north, and upwards
    major = [np.sin(azimuth) * np.cos(dip), np.cos(azimuth) * np.cos(dip), np.sin(dip)]
    assert np.allclose(rotation([90 - 60, 25, 10], 3)[:, 0], major)


@given(st.lists(ANGLE, min_size=3, max_size=3), st.permutations([1.0, 2.0, 5.0]), st.sampled_from([1, 3]))
def test_the_longest_length_first_is_the_same_ellipsoid(angles, lengths, count):
    def form(lengths, angles):
        return rotation(list(angles), 3) * lengths @ rotation(list(angles), 3).T

    new_lengths, new_angles = longest_first(np.array(lengths), np.array(angles[:count]))
    assert np.allclose(form(new_lengths, new_angles), form(lengths, angles[:count]))
    assert new_lengths[0] > new_lengths[1] and (np.abs(new_angles) <= 90).all()


@pytest.mark.parallel
def test_a_sum_in_five_coordinates_is_compressed_stored_and_kriged(shared_path):
    lon, lat, height, hours = np.random.default_rng(1).uniform(0, [20, 20, 3000, 200], (700, 4)).T
    dates = np.datetime64("2020-02-28") + hours.astype(int) * np.timedelta64(1, "h")
    domain = grfmpi.lonlat(lon, lat, radius=6371, time=dates, height=height)
    model = Matern(1.5, 2000, 2, time_length=9, height_length=2500) + Gaussian(900, time_length=4, height_length=5e3)
    first, second = (
        np.column_stack([domain.points / space, hours.astype(int) / 24 / days, height / metres])
        for space, days, metres in ((2000, 9, 2500), (900, 4, 5e3))
    )
    exact = dense.matern_of(cdist(first, first), 1.5, 2) + np.exp(-cdist(second, second, "sqeuclidean") / 2)

    grfmpi.compress(model, domain).save(shared_path / "five.h5")
    loaded = grfmpi.load(shared_path / "five.h5")
    assert dense.relative_error(dense.matrix_of(loaded), exact) < 1e-3
    assert repr(loaded.model) == repr(model) and loaded.domain.dated
    assert np.array_equal(loaded.domain.coordinates(), domain.coordinates())

    values, seen, wanted = (
        np.linalg.cholesky(exact + 0.1 * np.eye(700)) @ np.random.default_rng(2).normal(size=700),
        slice(300),
        slice(300, 340),
    )
    mean, variance, _ = dense.kriging(
        exact[seen, seen] + 0.1 * np.eye(300), exact[seen, wanted], np.full(40, 3), values[seen]
    )
    for prior, error in ((model, 1e-6), (loaded, 0.03)):
        result = grfmpi.krige(prior, domain.take(seen), values[seen], at=domain.take(wanted), nugget=0.1, mean=0)
        assert np.allclose(result.mean, mean, atol=error) and np.allclose(result.sd, variance**0.5, atol=error)


def test_a_function_of_space_and_time_finds_its_neighbours_in_any_unit():
    def function(x, y):
        return np.exp(-cdist(x / [0.3, 0.3, 4e6], y / [0.3, 0.3, 4e6]))

    domain = grfmpi.grid((12, 12)).over(1e6 * np.arange(6))
    kernel = grfmpi.Kernel(function).on(domain)
    assert np.allclose(
        kernel.block(np.arange(9), np.arange(864)), function(domain.coordinates()[:9], domain.coordinates())
    )
    assert np.ptp(kernel.positions[:, 2]) == pytest.approx(5e6 * 0.3 / 4e6, rel=0.4)


PLANE, GLOBE = grfmpi.grid((2, 2)), grfmpi.sphere(0)


@pytest.mark.parametrize(
    ("make", "domain", "message"),
    [
        (lambda: Matern(angles=np.nan), PLANE, "angles must be a finite number"),
        (lambda: Matern(length=(1, 2), angles=(10, 20)), PLANE, "2 axes take 1"),
        (lambda: Matern(length=(1, 2), angles=10), GLOBE, "project the coordinates"),
        (lambda: Gaussian(time_length=0), PLANE, "time_length must be positive"),
        (lambda: Matern(), PLANE.over([0, 1]), "needs a length along time"),
        (lambda: Matern(height_length=1), GLOBE, "have no heights"),
        (lambda: Spherical(time_length=1), GLOBE.over([0, 1]), "up to 3 coordinates, but these points have 4"),
        (lambda: Matern(distance="geodesic", time_length=1), GLOBE.over([0, 1]), "may give no covariance"),
        (lambda: Matern(distance="geodesic"), GLOBE.over([0, 1]), "length along time"),
        (lambda: grfmpi.WhittleMatern(1.0, 1.0), GLOBE.over([0, 1]), "time"),
    ],
)
def test_a_model_that_does_not_suit_is_refused(make, domain, message):
    with pytest.raises(ValueError, match=message):
        grfmpi.compress(make(), domain)


def test_idle_angles_are_told():
    with pytest.warns(grfmpi.FieldWarning, match="angles have no effect"):
        grfmpi.compress(Matern(angles=30), PLANE)
