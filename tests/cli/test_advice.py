"""Requests that would give a useless map get a warning, whose remedy works. Sound ones stay quiet."""

import dense
import numpy as np
import pytest

import grfmpi as api

RANDOM = np.random.default_rng(4)
UNIT = RANDOM.random((150, 2))
FIELD = np.linalg.cholesky(dense.covariance(api.Matern(1.5, 0.3), UNIT) + 1e-4 * np.eye(150)) @ RANDOM.normal(size=150)
METRES = 1000 * UNIT + [470_000, 5_400_000]


@pytest.fixture
def krige(grfmpi):
    """Gives what was said, and the map's last column."""

    def run(places, values, options, header="x,y"):
        np.savetxt("obs.csv", np.column_stack([places, values]), delimiter=",", header=f"{header},v", comments="")
        said = grfmpi(f"krige obs.csv --value v {options} -o map.csv")
        return said, np.loadtxt("map.csv", delimiter=",", skiprows=1, ndmin=2)[:, -1]

    return run


def test_a_length_far_below_the_spacing(krige):
    said, flat = krige(METRES, FIELD, "--nu 1.5 --at grid:9x9")
    assert "far below the spacing" in said and "--length fit" in said and np.ptp(flat) < 0.1
    said, found = krige(METRES, FIELD, "--nu 1.5 --length fit --at grid:9x9")
    assert "warning" not in said.lower() and np.ptp(found) > 0.7 * np.ptp(FIELD)


def test_one_length_per_axis_far_below_the_spacing(krige):
    places = np.column_stack([METRES, RANDOM.integers(365, size=150)])
    assert "--length fit" in krige(places, FIELD, "--coords x,y,day --length 1,1,1 --at grid:3x3x3", "x,y,day")[0]


def test_near_repeats_that_contradict_a_smooth_model(krige):
    places, values = np.vstack([METRES, METRES[:20] + 0.01]), np.append(FIELD, FIELD[:20] + 0.3)
    assert "rougher than the model" in krige(places, values, "--nu 1.5 --length 300 --at grid:5x5")[0]
    said, found = krige(places, values, "--nu 1.5 --length 300 --nugget 0.02 --at grid:5x5")
    assert "warning" not in said.lower() and np.abs(found).max() < 2 * np.abs(values).max()


def test_targets_in_degrees_for_data_in_metres(krige, write):
    write("at.csv", "x,y\n8.6,48.7\n8.7,48.8\n")
    assert "far from all observations" in krige(METRES, FIELD, "--nu 1.5 --length 300 --nugget 1e-4 --at at.csv")[0]


def test_a_linear_trend_on_a_region_of_the_globe(krige, write):
    write("at.csv", "lon,lat\n9.5,49.5\n")
    places, options = UNIT / 2 + [8, 48], "--radius 6371 --nu 1.5 --length 14 --nugget 0.01 --at at.csv --sd --trend"
    said, bowl = krige(places, FIELD, f"{options} linear", "lon,lat")
    quiet, plane = krige(places, FIELD, f"{options} plane", "lon,lat")
    assert "--trend plane" in said and "--trend plane" not in quiet and plane < bowl / 2


def test_skewed_data_stay_positive_with_a_logarithm(krige):
    assert krige(METRES, np.exp(3 * FIELD), "--nu 1.5 --length fit --at grid:30x30")[1].min() < 0
    assert krige(METRES, np.exp(3 * FIELD), "--nu 1.5 --length fit --at grid:30x30 --transform log")[1].min() > 0


def test_a_second_value_is_refused(grfmpi, write):
    write("obs.csv", "x,a,b\n0,1,2\n1,2,3\n")
    assert "--value" in grfmpi("krige obs.csv --value a --value b --length 1 -o map.csv", status=2)
