"""Families, turned axes, grids, time and height on the command line."""

import json
from pathlib import Path

import dense
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from grfmpi.io.settings import read_settings

POINTS = np.random.default_rng(0).random((150, 2)) * 100
ALONG = POINTS @ np.array([[0.8, -0.6], [0.6, 0.8]]) / [60, 12]  # turned by 36.87°
VALUES = np.linalg.cholesky(dense.matern_of(cdist(ALONG, ALONG), 1.5) + 0.01 * np.eye(150)) @ np.random.default_rng(
    1
).normal(size=150)


def table(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))])


def load(name):
    return np.genfromtxt(name, delimiter=",", names=True, dtype=None, encoding="utf-8")


@pytest.fixture
def observed(write):
    write("obs.csv", table("x,y,v", *POINTS.T, VALUES))


@pytest.mark.parametrize(
    ("kernel", "formula"),
    [
        ("Exponential", lambda r: np.exp(-r)),
        ("gaussian", lambda r: np.exp(-(r**2) / 2)),
        ("spherical", lambda r: np.where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0)),
    ],
)
def test_each_family_kriges_along_turned_axes(grfmpi, observed, kernel, formula):
    model = f"--kernel {kernel} --length 60,12 --angles -143.130102354 --variance 2 --nugget 0.1 --distance chordal"
    grfmpi(f"krige obs.csv --value v {model} --mean 0 -o map.csv")
    exact = 2 * formula(cdist(ALONG, ALONG))
    assert np.allclose(load("map.csv")["mean"], exact @ np.linalg.solve(exact + 0.1 * np.eye(150), VALUES), atol=1e-6)


@pytest.mark.parallel
def test_fitted_angles_go_through_the_config_file(grfmpi, observed):
    grfmpi("krige obs.csv --value v --nu 1.5 --angles fit --at grid:4x4 -o direct.csv --report direct.json")
    assert json.loads(Path("direct.json").read_text())["angles"] == [pytest.approx(36.87, abs=4)]
    grfmpi("fit obs.csv --value v --nu 1.5 --angles fit -o model.toml")
    assert "Fitted" not in grfmpi("krige obs.csv --config model.toml --at grid:4x4 -o staged.csv")
    assert np.allclose(load("direct.csv")["mean"], load("staged.csv")["mean"])


def test_length_fit_holds_the_rest(grfmpi, observed):
    said = grfmpi("krige obs.csv --value v --nu 1.5 --angles 37 --length fit -o map.csv --report map.json")
    report = json.loads(Path("map.json").read_text())
    assert "Fitted a model first" in said and report["nu"] == 1.5 and report["angles"] == [37]
    assert report["length"] == pytest.approx([60, 12], rel=0.4) and report["nugget"] > 0


def test_a_typed_family_replaces_that_of_an_earlier_fit(grfmpi, observed, write):
    write("earlier.toml", 'value = "v"\nkernel = "matern"\nnu = 1.5\nlength = 9\ndistance = "chordal"')
    assert "spherical, length" in grfmpi("fit obs.csv --config earlier.toml --kernel spherical -o model.toml")
    assert read_settings("model.toml").keys().isdisjoint(["nu", "distance"])


@pytest.mark.parametrize(
    ("line", "xs", "ys"),
    [
        ("sample --domain grid:3x2 --extent -10,10,5,6", [-10, 0, 10], [5, 6]),
        ("sample --domain grid:3x2 --spacing 4", [0, 4, 8], [0, 4]),
        ("sample --domain grid --extent 0,0.3,1,2 --spacing 0.1,1", [0, 0.1, 0.2, 0.3], [1, 2]),
        ("sample --domain grid --extent 0,5,0,2 --spacing 2", [0, 2, 4], [0, 2]),
        ("sample --domain grid:3x2 --extent 170,-170,0,5 --lonlat x,y", [170, 180, 190], [0, 5]),
        ("krige few.csv --value v --length 9 --at grid --spacing 4", [1, 5, 9], [2, 6]),
        ("krige few.csv --value v --length 9 --at grid:2x2 --extent 0,10,0,20", [0, 10], [0, 20]),
        ("krige few.csv --value v --length 9 --lonlat y,x --at grid --spacing 4,100", [1], [2, 6]),
    ],
)
def test_extent_and_spacing_place_the_nodes(grfmpi, write, line, xs, ys):
    write("few.csv", "x,y,v\n1,2,0\n8,3,1\n4,6,0.5")
    assert ("does not divide" in grfmpi(f"{line} -o nodes.csv")) == ("0,5,0,2" in line)
    nodes = load("nodes.csv")
    assert len(nodes) == len(xs) * len(ys)
    assert np.allclose(np.unique(nodes["x"]), xs) and np.allclose(np.unique(nodes["y"]), ys)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sample --domain grid", "needs a size"),
        ("sample --domain grid:2x2 --extent 0,1,0,1 --spacing 1", "say too much"),
        ("sample --domain grid:2x2 --extent 0,0,1,1", "x from 0 to 0"),
        ("sample --domain grid --extent 0,1,0 --spacing 1", "but it has 3"),
        ("sample --domain grid --spacing 1e-300", "coarser grid"),
        ("sample --domain grid:2x2 --extent 0,9,0,99 --lonlat lon,lat", "outside -90 to 90"),
        ("sample --domain sphere:1 --spacing 2", "describes a grid"),
        ("krige obs.csv --value v --extent 0,1,0,1", "describes a grid"),
        ("sample --domain grid:2x2 --kernel cubic", "must be matern or exponential"),
        ("sample --domain grid:2x2 --kernel gaussian --nu 2", "gaussian kernel has no nu"),
        ("sample --domain sphere:1 --kernel gaussian --distance geodesic", "has no distance"),
        ("sample --domain grid:2x2 --length fit", "needs observations"),
        ("sample --domain grid:2x2 --angles fit", "must be a number"),
        ("krige obs.csv --value v --kernel spherical --nu fit", "no nu to fit"),
        ("krige obs.csv --value v --time-length 3 --length 9", "have no times"),
        ("krige obs.csv --value v --time-length fit", "have no times"),
        ("krige obs.csv --value v --length 9 --times 1,2", "observations have no times"),
        ("sample --domain grid:2 --times 1,2", "needs a length along time"),
        ("sample --domain grid:2 --time-length 1 --times 5:1:1", "do not lead"),
        ("sample --domain grid:2 --time-length 1 --times 0:1:6h", "must be a number"),
        ("sample --domain grid:2 --time-length 1 --times 0:1:1e-12", "longer step"),
        ("sample --domain grid:2 --time-length 1 --times 1,1", "twice"),
        ("sample --domain grid:2 --time-length 1 --times 03/04/2020", "may mean"),
        ("sample --domain sphere:0 --kernel spherical --times 0,1 --time-length 1", "up to 3 coordinates"),
    ],
)
def test_bad_requests_are_refused(grfmpi, observed, line, message):
    assert message in grfmpi(f"{line} -o out.csv", status=2)


@pytest.mark.parametrize(
    ("times", "written"),
    [
        ("0:0.3:0.1", ["0.0", "0.1", "0.2", "0.3"]),
        ("-1:-4:-2", ["-1", "-3"]),
        ("20200228:20200301:1", ["2020-02-28", "2020-02-29", "2020-03-01"]),
        ("2020-01-01T06:00:2020-01-01T07:00:40min", ["2020-01-01T06:00:00", "2020-01-01T06:40:00"]),
        ("03/04/2020,25/04/2020", ["2020-04-03", "2020-04-25"]),
    ],
)
def test_times_are_lists_or_ranges_of_numbers_or_dates(grfmpi, times, written):
    grfmpi(f"sample --domain grid:1 --time-length 1 --times {times} -o field.csv")
    assert [line.split(",")[1] for line in Path("field.csv").read_text().splitlines()[1:]] == written


@pytest.fixture
def profiles(write):
    """Dated depth profiles, as a table and as the coordinates that a model sees."""
    lon, lat = np.tile(np.repeat(POINTS[:8] / 20, 4, axis=0), (3, 1)).T
    depth, day = np.tile([0, 100, 300, 700], 24), np.repeat([27, 28, 31], 32)
    values = 20 - depth / 100 + np.sin(lon) + np.cos(day)
    write("sea.csv", table("lon,lat,depth,date,v", lon, lat, depth, [f"{one}/01/2021" for one in day], values))
    east, north = np.radians([lon, lat])
    space = 6371 * np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    return np.column_stack([space, depth, day]), values


@pytest.mark.parallel
def test_a_fit_in_five_coordinates_kriges_other_times_and_heights(grfmpi, profiles):
    grfmpi("fit sea.csv --value v --radius 6371 --time date --height depth --time-length 4 --plot v.svg -o model.toml")
    model, (known, values) = read_settings("model.toml"), profiles
    assert model["time-length"] == 4 and all(
        f"along {axis}" in Path("v.svg").read_text() for axis in ("time", "height")
    )
    targets = "--at grid:1x1 --extent 0,0,0,0 --times 2021-01-29,2021-02-02 --heights 0:400:200"
    grfmpi(f"krige sea.csv --config model.toml {targets} -o map.csv")
    wanted = np.array([[6371, 0, 0, depth, day] for day in (29, 33) for depth in (0, 200, 400)])
    lengths = [model["length"]] * 3 + [model["height-length"], 4]
    among, cross = (model["variance"] * np.exp(-cdist(known / lengths, part / lengths)) for part in (known, wanted))
    mean = dense.kriging(
        among + model["nugget"] * np.eye(96), cross, np.zeros(6), values, np.ones((96, 1)), np.ones((1, 6)).T
    )[0]
    assert np.allclose(load("map.csv")["mean"], mean, atol=1e-5)


def test_a_length_that_the_model_lacks_is_fitted_alone(grfmpi, profiles):
    model = "--radius 6371 --length 300 --variance 9 --nugget 0.1 --time date --time-length 4"
    assert "--height depth" in grfmpi(f"krige sea.csv --value v {model} -o map.csv")
    grfmpi(f"krige sea.csv --value v {model} --height depth -o map.csv --report map.json")
    report = json.loads(Path("map.json").read_text())
    assert [report[name] for name in ("length", "variance", "nugget", "time_length")] == [300, 9, 0.1, 4]
    assert report["height_length"] > 100 and np.allclose(load("map.csv")["mean"], profiles[1], atol=0.3)


def test_a_stored_covariance_keeps_its_dates(grfmpi):
    model = "--domain grid:3x2 --length 2,1 --angles 30 --times 2020-01-01:2020-01-03:1 --time-length 2"
    grfmpi(f"compress {model} -o cov.h5")
    grfmpi("sample --covariance cov.h5 --seed 1 -o stored.csv")
    grfmpi(f"sample {model} --seed 1 -o direct.csv")
    stored, direct = load("stored.csv"), load("direct.csv")
    assert stored["time"][-1] == "2020-01-03" and np.allclose(stored["sample_0"], direct["sample_0"])


def test_the_examples_of_the_manual_run(grfmpi):
    page = (Path(__file__).parents[2] / "docs" / "models.md").read_text(encoding="utf-8")
    lines, program = (page.split(f"```{language}\n")[1].split("```")[0] for language in ("sh", "python"))
    assert "24 targets" in [grfmpi(line.removeprefix("grfmpi")) for line in lines.splitlines()][-1]
    exec(program, names := {})
    assert np.corrcoef(names["movie"][0].ravel(), names["movie"][1].ravel())[0, 1] > 0.6
