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
    ],
)
def test_bad_requests_are_refused(grfmpi, observed, line, message):
    assert message in grfmpi(f"{line} -o out.csv", status=2)
