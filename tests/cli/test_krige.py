from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import grfmpi as api
from grfmpi.io.sites import Coordinates
from grfmpi.plotting.pictures import picture_of

RANDOM = np.random.default_rng(3)
PLACES, TARGETS = RANDOM.uniform(size=(30, 2)), RANDOM.uniform(size=(7, 2))
VALUES, NOISE, HEIGHT = RANDOM.normal(size=30), RANDOM.uniform(0, 0.3, 30), RANDOM.normal(size=37)


def table(header, *columns):
    return "\n".join([header, *(",".join(map(repr, row)) for row in np.column_stack(columns).tolist())]) + "\n"


def read(name):
    return np.genfromtxt(name, delimiter=",", names=True)


def dense_kriging(observed, cross, variance, values, terms, target_terms):
    """Mean and sd of universal kriging, from its bordered system."""
    system = np.block([[observed, terms], [terms.T, np.zeros((terms.shape[1],) * 2)]])
    right = np.vstack([cross, target_terms.T])
    weights = np.linalg.solve(system, right)
    return values @ weights[: len(values)], np.sqrt(variance - (weights * right).sum(axis=0))


@pytest.mark.parallel
def test_trend_covariates_and_noise_give_the_dense_formula(grfmpi, write):
    write("obs.csv", table("East,North,v,error,height", PLACES, VALUES, NOISE, HEIGHT[:30]))
    write("at.csv", table("height,NORTH,EAST", HEIGHT[30:], TARGETS[:, ::-1]))
    model = 'length = 0.3\nvariance = 2\nnugget = 0.1\ntrend = "linear"\ncovariates = ["height"]\nnoise = "error"\n'
    write("model.toml", model + 'coords = ["east", "north"]\n')
    grfmpi("krige obs.csv --value v --at at.csv --config model.toml --sd -o map.csv")
    terms = np.column_stack([np.ones(37), np.vstack([PLACES, TARGETS]), HEIGHT])
    observed, cross = (2 * np.exp(-cdist(PLACES, other) / 0.3) for other in (PLACES, TARGETS))
    mean, sd = dense_kriging(observed + np.diag(0.1 + NOISE), cross, 2, VALUES, terms[:30], terms[30:])
    found = read("map.csv")
    assert found.dtype.names == ("EAST", "NORTH", "mean", "sd") and np.array_equal(found["EAST"], TARGETS[:, 0])
    assert np.allclose(found["mean"], mean, atol=1e-6) and np.allclose(found["sd"], sd, atol=1e-6)


@pytest.mark.parallel
def test_with_no_nugget_the_data_come_back_in_mean_and_samples(grfmpi, write):
    write("obs.csv", table("x,y,v", PLACES, VALUES))
    grfmpi("krige obs.csv --value v --length 0.3 --mean -1 --sd --samples 2 --seed 4 -o map.h5")
    with h5py.File("map.h5") as stored:
        assert np.allclose([stored["mean"], *stored["samples"]], VALUES, atol=1e-9) and not stored["sd"][...].any()
        assert stored.attrs["seed"] == 4
    titles = [axes.get_title() for axes in picture_of("map.h5", Coordinates(), None, False, 0).axes]
    assert list(filter(None, titles)) == ["mean", "standard deviation", "sample 0", "sample 1"]


def test_kilometres_need_the_radius_and_a_grid_may_cross_the_date_line(grfmpi, write):
    lon, lat = np.mod(170 + 20 * PLACES[:, 0] + 180, 360) - 180, 60 * PLACES[:, 1]
    write("obs.csv", table("Longitude,Latitude,v", lon, lat, VALUES))
    line = "krige obs.csv --value v --at grid:4x3 --length 900 --nugget 0.1 -o map.csv"
    assert "--radius 6371" in grfmpi(line)
    assert "warning" not in grfmpi(f"{line} --radius 6371")
    found = read("map.csv")
    assert len(found) == 12 and 170 <= found["Longitude"].min() < found["Longitude"].max() <= 190
    here, there = api.lonlat(lon, lat).points, api.lonlat(found["Longitude"], found["Latitude"]).points
    observed, cross = (np.exp(-6371 * cdist(here, other) / 900) for other in (here, there))
    mean, _ = dense_kriging(observed + 0.1 * np.eye(30), cross, 1, VALUES, np.ones((30, 1)), np.ones((12, 1)))
    assert np.allclose(found["mean"], mean, atol=1e-6)


def test_targets_with_swapped_columns_are_pointed_out(grfmpi, write):
    write("obs.csv", table("lon,lat,v", PLACES + [5, 50], VALUES))
    write("at.csv", table("lat,lon", TARGETS + [5, 50]))
    assert "swapped" in grfmpi("krige obs.csv --value v --at at.csv --length 0.01 -o map.csv")


@pytest.mark.parallel
def test_footprints_are_averages_over_the_targets(grfmpi, write):
    nodes = np.stack(np.meshgrid(*[np.linspace(0, 1, 9)] * 2), axis=-1).reshape(-1, 2)
    write("obs.csv", table("x,y,v", PLACES[:8], VALUES[:8]))
    write("at.csv", table("x,y", nodes))
    grfmpi("krige obs.csv --value v --at at.csv --footprint 0.2 --length 0.3 --nugget 0.01 --tol 1e-7 -o map.csv")
    inside = cdist(PLACES[:8], nodes) <= 0.2
    average, prior = inside / inside.sum(axis=1, keepdims=True), np.exp(-cdist(nodes, nodes) / 0.3)
    observed = average @ prior @ average.T + 0.01 * np.eye(8)
    mean, _ = dense_kriging(observed, average @ prior, 1, VALUES[:8], np.ones((8, 1)), np.ones((81, 1)))
    assert np.allclose(read("map.csv")["mean"], mean, atol=1e-5)


@pytest.mark.parallel
def test_a_stored_covariance_stands_for_the_model(grfmpi, write):
    grfmpi("compress --domain sphere:2 --radius 10 --length 5 --tol 1e-7 -o c.h5")
    grfmpi("sample --covariance c.h5 --seed 1 -o field.csv")
    write("obs.csv", "\n".join(Path("field.csv").read_text().splitlines()[::3]))
    grfmpi("krige obs.csv --value sample_0 --covariance c.h5 --nugget 0.1 -o stored.csv")
    grfmpi("krige obs.csv --value sample_0 --at sphere:2 --radius 10 --length 5 --nugget 0.1 -o model.csv")
    assert np.allclose(read("stored.csv")["mean"], read("model.csv")["mean"], atol=1e-5)
