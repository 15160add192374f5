"""Fits of angles, of lengths along time and height, and of each family."""

import numpy as np
import pytest
from scipy import linalg, optimize
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import grfmpi
from grfmpi import Gaussian, Matern, Spherical
from grfmpi.inference.fitting.variogram import variograms
from grfmpi.parallel.stack import MPI

TURNED = ("length", "variance", "nugget", "angles")


def distances(points, lengths, angles=()):
    if len(angles):
        axes = Rotation.from_euler("ZYX", [*angles, 0, 0][:3], degrees=True).as_matrix()
        points = points @ axes[: points.shape[1], : points.shape[1]]
    return cdist(points / lengths, points / lengths)


def rough(r):
    return np.exp(-r)


def smooth(r):
    return (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)


def spherical(r):
    return np.where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0)


def draw(covariance, nugget, seed=0):
    noisy = covariance + nugget * np.eye(len(covariance))
    return np.linalg.cholesky(noisy) @ np.random.default_rng(seed).normal(size=len(noisy))


def loglik(covariance, nugget, values):
    factor = linalg.cholesky(covariance + nugget * np.eye(len(values)), lower=True)
    ones, values = linalg.solve_triangular(factor, np.column_stack([np.ones(len(values)), values]), lower=True).T
    square = values @ values - (ones @ values) ** 2 / (ones @ ones)
    return -np.log(factor.diagonal()).sum() - (square + len(values) * np.log(2 * np.pi)) / 2


@pytest.mark.parametrize(
    ("lengths", "angles"),
    [([0.4, 0.05], [45]), ([0.3, 0.15], [-80]), ([0.9, 0.4, 0.15], [30, 20, -40]), ([0.9, 0.3, 0.15], [-70, -55, 75])],
)
def test_angles_and_lengths_are_recovered_within_their_standard_errors(lengths, angles):
    points = np.random.default_rng(1).random((280, len(lengths)))
    truth = smooth(distances(points, lengths, angles))
    values = draw(truth, 0.01)
    result = grfmpi.fit(Matern(1.5), grfmpi.points(points), values, free=TURNED)
    found, errors = result.report, result.report["standard_errors"]
    fitted = found["variance"] * smooth(distances(points, found["length"], found["angles"]))
    assert result.loglik == pytest.approx(loglik(fitted, result.nugget, values), abs=1e-4)
    assert result.loglik > loglik(truth, 0.01, values)
    assert (np.abs(np.subtract(found["angles"], angles)) < 3 * np.array(errors["angles"])).all()
    assert (np.abs(np.subtract(found["length"], lengths)) < 3 * np.array(errors["length"])).all()
    assert max(errors["angles"]) < 10 and max(np.divide(errors["length"], lengths)) < 0.3


def test_the_standard_errors_match_the_scatter_of_the_estimates():
    points = np.random.default_rng(2).random((120, 2))
    truth, domain = smooth(distances(points, [0.3, 0.1], [-60])), grfmpi.points(points)
    fits = [
        grfmpi.fit(Matern(1.5), domain, draw(truth, 0, seed), free=("length", "angles")).report for seed in range(30)
    ]
    found, stated = (
        np.array([[*one["length"], *one["angles"]] for one in part])
        for part in (fits, [one["standard_errors"] for one in fits])
    )
    # The root mean square of 30 standard normals has the deviation 0.13.
    assert np.allclose(np.sqrt(np.mean(((found - [0.3, 0.1, -60]) / stated) ** 2, axis=0)), 1, atol=0.39)
    assert fits[0]["standard_errors"]["variance"] is None


@pytest.mark.parallel
def test_turned_blocks_in_space_and_time_on_any_number_of_ranks():
    coordinates = np.random.default_rng(3).random((700, 3))
    scaled = np.column_stack([coordinates[:, :2] @ [[0.8, -0.6], [0.6, 0.8]] / [1, 0.1], coordinates[:, 2] / 0.5])
    values = draw(rough(cdist(scaled, scaled)), 0.05)
    domain = grfmpi.points(coordinates[:, :2], time=1.6e9 + 1e6 * coordinates[:, 2])
    result, alone = (
        grfmpi.fit(Matern(), domain, values, free=TURNED, comm=comm).report for comm in (None, MPI.COMM_SELF)
    )
    for name, truth in (("length", [1, 0.1]), ("angles", [36.87]), ("time_length", 5e5)):
        assert np.allclose(result[name], alone[name], rtol=1e-6)
        assert (np.abs(np.subtract(result[name], truth)) < 3 * np.array(result["standard_errors"][name])).all()


def test_lengths_along_time_and_height_reach_the_dense_maximum():
    lon, lat, height, time = np.random.default_rng(4).uniform(0, [30, 30, 500, 9e5], (150, 4)).T
    domain = grfmpi.lonlat(lon, lat, time=time, height=height)

    def covariance(length, height_length, time_length, variance):
        return variance * rough(distances(domain.coordinates(), [length] * 3 + [height_length, time_length]))

    truth = np.array([0.5, 400, 2e6, 2])
    values = draw(covariance(*truth), 0)
    result = grfmpi.fit(Matern(), domain, values, free=("length", "variance"))
    model = result.model
    best = optimize.minimize(lambda logs: -loglik(covariance(*np.exp(logs)), 0, values), np.log(truth), tol=1e-3)
    assert (
        loglik(covariance(model.length, model.height_length, model.time_length, model.variance), 0, values)
        > -best.fun - 0.02
    )
    held = grfmpi.fit(Matern(time_length=7e5), domain, values, free=("space_length", "height_length")).model
    assert held.time_length == 7e5 and held.length != 1 and held.height_length != 1


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_spherical_fit_finds_the_highest_of_its_many_maxima(seed):
    points = np.random.default_rng(seed).random((120, 2))
    values = draw(spherical(distances(points, 0.5)), 0, seed)
    result = grfmpi.fit(Spherical(), grfmpi.points(points), values, free=("length", "variance"))

    def profile(length):
        inverse = np.linalg.inv(correlations := spherical(distances(points, length)))
        rest = values - inverse.sum(axis=0) @ values / inverse.sum()
        return loglik(rest @ inverse @ rest / 120 * correlations, 0, values)

    assert result.loglik > max(map(profile, np.geomspace(0.1, 3, 120))) - 0.05
    assert result.loglik == pytest.approx(profile(result.model.length), abs=1e-3)


def test_a_sum_of_two_families_reports_what_each_has():
    points = np.random.default_rng(5).random((200, 2))
    truth = 3 * np.exp(-(distances(points, 0.3) ** 2) / 2) + rough(distances(points, [0.2, 0.05], [20]))
    values = draw(truth, 0.01)
    result = grfmpi.fit(Gaussian() + grfmpi.Exponential(angles=20), grfmpi.points(points), values)
    assert result.loglik > loglik(truth, 0.01, values)
    assert result.report["angles"] == [None, [20]] and result.report["nu"] == [None, 0.5]
    assert result.report["jitter"] == pytest.approx(1e-10 * sum(result.report["variance"]))


def test_satellite_tracks_reach_the_known_maximum_in_space_and_time(public_data):
    lon, lat, time, wind = np.loadtxt(public_data / "jason3.csv", delimiter=",", skiprows=1)[::6].T
    result = grfmpi.fit(Matern(), grfmpi.lonlat(lon, lat, time=time), wind)
    assert result.loglik == pytest.approx(-6871.81, abs=0.1) and result.report["loglik_method"] == "exact"
    assert [result.model.length, result.model.time_length] == pytest.approx([0.1853, 128400], rel=0.02)


def test_one_time_and_a_level_plane_are_told():
    points = np.random.default_rng(6).random((100, 3)) * [1, 1, 0]
    values = draw(smooth(distances(points, [0.5, 0.1, 1], [60])), 0.01)
    with pytest.warns(grfmpi.FieldWarning) as told:
        report = grfmpi.fit(Matern(1.5), grfmpi.points(points, time=3), values, free=TURNED).report
    assert {"time length", "angle about y", "length along axis 3"} < {str(one.message)[34:-18] for one in told}
    assert report["angles"] == [pytest.approx(60, abs=5), 0, 0]


@pytest.mark.parametrize(
    ("model", "shape", "free", "message"),
    [
        (Matern(), 4, TURNED, "on a line"),
        (Matern(), (2, 2), ["angles"], "Fit the lengths too"),
        (Gaussian(), 4, ["nu"], "not 'nu'"),
    ],
)
def test_what_cannot_be_fitted_is_refused(model, shape, free, message):
    with pytest.raises(ValueError, match=message):
        grfmpi.fit(model, grfmpi.grid(shape), [1, 2, 4, 3], free=free)


def test_the_variograms_of_a_slope_by_direction_and_in_time():
    domain = grfmpi.points(np.random.default_rng(7).random((150, 2))).over(np.arange(4))
    model, along = Matern(0.5, (2, 1), angles=30, time_length=1), domain.points @ [3**0.5 / 2, 0.5]
    curves = variograms(model, domain, along + 10 * domain.times, np.zeros(600))
    # The mean of cos² over a sector of ±22.5° is 0.95.
    for name, share in (("30° from x", 0.95), ("75° from x", 0.5), ("-60° from x", 0.05)):
        distance, empirical, _ = curves.directions[name]
        assert np.median(2 * empirical / distance**2) == pytest.approx(share, abs=0.05)
    assert curves.steps["time"].distance.tolist() == [1] and curves.steps["time"].empirical == pytest.approx(
        50, rel=0.02
    )


def test_directions_on_the_globe_are_east_and_north():
    lon, lat = np.random.default_rng(8).uniform([100, 50], [104, 53], (300, 2)).T
    curves = variograms(Matern(), grfmpi.lonlat(lon, lat), np.radians(lat), np.zeros(300)).directions
    for name, share in (("north", 0.95), ("east", 0.05)):
        assert np.median(2 * curves[name].empirical / curves[name].distance ** 2) == pytest.approx(share, abs=0.04)
