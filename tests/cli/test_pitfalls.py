"""Data on which kriging tends to go wrong, each against the dense formula."""

import json
from pathlib import Path

import dense
import numpy as np
import pytest

import grfmpi as api

RANDOM = np.random.default_rng(7)
PLACES, TARGETS, WHITE = RANDOM.random((90, 2)), RANDOM.random((12, 2)), RANDOM.normal(size=90)


@pytest.fixture
def krige(grfmpi, write):
    """Gives what was said, the mean, the sd and the report."""

    def run(places, values, targets, options="", header="x,y"):
        for name, head, rows in (("obs", f"{header},v", np.column_stack([places, values])), ("at", header, targets)):
            write(f"{name}.csv", "\n".join([head, *(",".join(map(repr, row)) for row in np.asarray(rows).tolist())]))
        said = grfmpi(f"krige obs.csv --value v --at at.csv --sd {options} -o map.csv --report run.json")
        found = np.loadtxt("map.csv", delimiter=",", skiprows=1)
        return said, found[:, -2], found[:, -1], json.loads(Path("run.json").read_text())

    return run


def draw(model, places, nugget=0.05):
    return np.linalg.cholesky(dense.covariance(model, places) + nugget * np.eye(90)) @ WHITE


def exact(model, places, values, targets, nugget=0.0, terms=lambda points: np.ones((len(points), 1))):
    among, cross = (
        dense.covariance(model, places) + nugget * np.eye(len(places)),
        dense.covariance(model, places, targets),
    )
    prior = np.full(len(targets), model.variance)
    mean, variance, _ = dense.kriging(among, cross, prior, values, terms(places), terms(targets))
    return mean, np.sqrt(np.maximum(variance, 0))


def fitted(report):
    return api.Matern(report["nu"], report["length"], report["variance"])


def test_repeated_positions_with_no_nugget_are_averaged_aloud(krige):
    targets = np.vstack([TARGETS, PLACES[:3]])
    places, values = np.vstack([PLACES, PLACES[:3]]), np.append(WHITE, WHITE[:3] + 2)
    said, mean, sd, _ = krige(places, values, targets, "--length 0.3")
    assert "3 position(s) are repeated" in said and "averaged" in said
    assert np.allclose([mean, sd], exact(api.Matern(0.5, 0.3), PLACES, WHITE + (np.arange(90) < 3), targets), atol=1e-6)


@pytest.mark.parametrize("direction", [(1, 0), (0, 1), (0.6, 0.8)])
@pytest.mark.parametrize("options", ["", "--length 1,1 --components 1", "--trend linear"])
def test_points_on_one_line_act_as_one_dimension(krige, direction, options):
    along, wanted = PLACES[:, :1], TARGETS[:, :1]
    values = draw(api.Matern(0.5, 0.2), along)
    _, mean, sd, _ = krige(along * direction + 7, values, wanted * direction + 7, options)
    _, *flat, report = krige(along, values, wanted, options if "trend" in options else "", "x")
    terms = {"terms": lambda x: x ** [0, 1]} if "trend" in options else {}
    assert np.allclose(flat, exact(fitted(report), along, values, wanted, report["nugget"], **terms), atol=1e-6)
    assert np.allclose([mean, sd], flat, atol=5e-3)


@pytest.mark.parametrize("nu", [0.5, 2.5, 8])
def test_at_the_data_with_no_nugget_the_data_come_back(krige, nu):
    values = draw(api.Matern(nu, 0.5), PLACES, 1e-10)
    _, mean, sd, _ = krige(PLACES, values, np.vstack([PLACES, PLACES + 1e-9]), f"--nu {nu} --length 0.5")
    assert np.allclose(mean[:90], values, rtol=0, atol=1e-9) and not sd[:90].any()
    assert np.allclose(mean[90:], values, atol=1e-4) and ((sd >= 0) & (sd < 1e-3)).all()


def test_the_poles_and_the_date_line_are_no_edges(krige):
    places = np.vstack([[[10, 90], [180, 5], [-179.9, -20]], PLACES[3:] * [360, 170] - [180, 85]])
    targets = np.array([[-77, 90], [-180, 5], [540, 5], [179.9, -20], [0, -90], [123, -90]])
    east, north = np.radians(np.vstack([places, targets])).T
    unit = np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    _, mean, sd, _ = krige(places, WHITE, targets, "--length 0.5", "lon,lat")
    assert np.allclose([mean, sd], exact(api.Matern(0.5, 0.5), unit[:90], WHITE, unit[90:]), atol=1e-6)
    assert np.allclose(mean[:3], WHITE[[0, 1, 1]]) and not sd[:3].any()


def test_swapped_latitude_and_longitude_are_refused_with_a_cure_that_works(grfmpi, write):
    write("obs.csv", "lon,lat,v\n10,143.2,1\n-20,30,2\n")
    assert "line 2: lat is 143.2" in (said := grfmpi("fit obs.csv --value v", status=2)) and "--lonlat lat,lon" in said
    grfmpi("krige obs.csv --value v --lonlat lat,lon --length 1 --at sphere:0 -o map.csv")
    mean, _ = exact(api.Matern(), api.lonlat([143.2, 30], [10, -20]).points, [1, 2], api.sphere(0).points)
    assert np.allclose(np.loadtxt("map.csv", delimiter=",", skiprows=1)[:, 2], mean)


def test_axis_lengths_a_hundredfold_apart_are_fitted_and_kriged(krige):
    places, targets = PLACES * [100, 1], TARGETS * [100, 1]
    values = draw(api.Matern(1.5, (20, 0.2)), places, 0.01)
    _, mean, sd, report = krige(places, values, targets, "--nu 1.5 --length 1,1 --components 1")
    assert 60 < report["length"][0] / report["length"][1] < 170
    assert np.allclose([mean, sd], exact(fitted(report), places, values, targets, report["nugget"]), atol=1e-6)


def test_many_points_with_axis_lengths_a_hundredfold_apart():
    model, places = api.Matern(0.5, (2.0, 0.02)), np.random.default_rng(0).random((2100, 2))
    values = np.linalg.cholesky(dense.covariance(model, places)) @ np.random.default_rng(1).normal(size=2100)
    result = api.krige(model, api.points(places), values, at=api.points(TARGETS))
    mean, sd = exact(model, places, values, TARGETS)
    assert np.abs(result.mean - mean).max() < 0.05 * sd.mean() and np.allclose(result.sd, sd, rtol=0.05)


@pytest.mark.parametrize("constant", [0.0, 0.1, -3e7])
def test_constant_values_come_back_everywhere(krige, constant):
    said, mean, sd, _ = krige(PLACES, np.full(90, constant), TARGETS)
    assert (
        "constant" in said
        and np.allclose(mean, constant, rtol=1e-12, atol=0)
        and sd.max() < 1e-12 * (1 + abs(constant))
    )
    _, mean, sd, _ = krige(PLACES, np.full(90, constant), TARGETS, "--length 0.3")
    assert np.allclose(mean, constant) and np.allclose(sd, exact(api.Matern(0.5, 0.3), PLACES, WHITE, TARGETS)[1])


def test_a_misspelt_keyword_is_refused(grfmpi):
    assert "Did you mean --nugget?" in grfmpi("krige obs.csv --value v --nuget 1 -o map.csv", status=2)
    with pytest.raises(TypeError, match="nuget"):
        api.krige(api.Matern(), api.points(PLACES), WHITE, nuget=1)


def test_the_same_seed_gives_the_same_conditional_field(krige):
    def field(seed):
        return krige(PLACES, WHITE, TARGETS, f"--length 0.3 --samples 1 --seed {seed}")[2]

    assert np.array_equal(field(1), field(1)) and (field(1) != field(2)).all()
