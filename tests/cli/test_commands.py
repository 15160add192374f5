import json
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
from matplotlib.image import imread

import grfmpi as api
from grfmpi.domains.curve import curve
from grfmpi.domains.grid import grid_triangles
from grfmpi.io.sites import Coordinates
from grfmpi.models.whittle import WhittleMatern
from grfmpi.parallel.stack import MPI
from grfmpi.plotting.pictures import picture_of


def dataset(file, name):
    with h5py.File(file) as stored:
        return stored[name][...]


def alone(model, domain, **options):
    return api.compress(model, domain, comm=MPI.COMM_SELF, **options)


@pytest.mark.parallel
def test_samples_are_the_librarys_whether_fresh_stored_or_continued(grfmpi, comm):
    where = "--domain sphere:3 --radius 2 --nu 1.5 --length 0.6 --variance 4"
    grfmpi(f"sample {where} --samples 300 --seed 5 -o a.h5 --report run.json")
    grfmpi(f"compress {where} -o c.h5")
    grfmpi("sample --covariance c.h5 --first 298 --samples 2 --seed 5 -o b.h5")
    expected = alone(api.Matern(1.5, 0.6, 4), api.sphere(3, radius=2)).sample(300, seed=5)
    assert np.abs(dataset("a.h5", "samples") - expected).max() < 2e-4
    assert np.abs(dataset("b.h5", "samples") - expected[298:]).max() < 2e-4
    report = json.loads(Path("run.json").read_text())
    assert (report["points"], report["ranks"], report["seed"]) == (384, comm.size, 5) and report["error"] <= 1e-3
    assert "sample" in report["seconds"] and len(report["peak_mb_by_rank"]) == comm.size


def test_a_drawn_seed_is_told_and_stored(grfmpi):
    said = grfmpi("sample --domain grid:4x3 -o a.h5")
    with h5py.File("a.h5") as stored:
        seed = stored.attrs["seed"]
    assert f"seed {seed}" in said
    grfmpi(f"sample --domain grid:4x3 --seed {seed} -o b.csv")
    table = np.loadtxt("b.csv", delimiter=",", skiprows=1)
    assert np.array_equal(table[:, 2], dataset("a.h5", "samples")[0])
    assert np.allclose(table[[0, 1, -1], :2], [[0, 0], [1 / 3, 0], [1, 1]])


@pytest.mark.parallel
def test_one_point_just_works(grfmpi, write):
    write("one.csv", "Longitude;Latitude\n370;12,5\n")
    grfmpi("sample --domain one.csv --samples 2 -o a.csv")
    assert Path("a.csv").read_text().startswith("Longitude,Latitude,sample_0,sample_1\n370,12.5,")


@pytest.mark.parametrize(
    "line, covariance, method",
    [
        (
            "--domain curve:6 --wavelets 2,6 --taper-a 1.5 --tol none",
            lambda: alone(api.Matern(), curve(6), wavelets={"orders": (2, 6), "a": 1.5}, tol=None),
            "contour",
        ),
        (
            "--domain sphere:1 --cells --distance geodesic",
            lambda: alone(api.Matern(distance="geodesic"), api.sphere(1, cells=True)),
            "contour",
        ),
        ("--domain sphere:2 --method cholesky", lambda: alone(api.Matern(), api.sphere(2)), "cholesky"),
        (
            "--domain curve:6 --kernel whittle-matern --nu 1.5 --length 0.5",
            lambda: alone(WhittleMatern(3**0.5 / 0.5, 1.0, variance=1.0), curve(6)),
            "contour",
        ),
    ],
)
def test_options_reach_the_method(grfmpi, line, covariance, method):
    if method == "cholesky":
        pytest.importorskip("sksparse")
    grfmpi(f"sample {line} --seed 1 -o a.h5")
    assert np.allclose(dataset("a.h5", "samples"), covariance().sample(seed=1, method=method), atol=1e-9)


def write_sheet(name, bend):
    x, y = (axis.ravel() for axis in np.meshgrid(np.linspace(0, 1, 12), np.linspace(0, 1, 12)))
    meshio.write(name, meshio.Mesh(np.c_[x, y, bend * x**2], [("triangle", grid_triangles(12, 12))], {"k": 2 + x}))
    return 2 + x


def test_kappa_comes_from_a_point_field(grfmpi):
    kappa = write_sheet("sheet.vtu", 0.5)
    grfmpi("sample --domain sheet.vtu --kernel whittle-matern --kappa k --beta 1 --seed 1 -o a.h5")
    expected = alone(WhittleMatern(kappa, 1.0), api.read_mesh("sheet.vtu")).sample(seed=1)
    assert np.allclose(dataset("a.h5", "samples"), expected, atol=1e-9)


@pytest.mark.parallel
def test_modes_match_the_dense_eigenproblem(grfmpi):
    grfmpi("modes --domain sphere:2 --nu 1.5 --count 20 --samples 3 -o m.h5")
    domain = api.sphere(2)
    distance = 3**0.5 * np.linalg.norm(domain.points[:, None] - domain.points, axis=2)
    operator = (1 + distance) * np.exp(-distance) * domain.weights
    eigenvalues, modes, samples = (dataset("m.h5", name) for name in ("eigenvalues", "modes", "samples"))
    assert np.abs(eigenvalues - np.sort(np.linalg.eigvals(operator).real)[::-1][:20]).max() < 1e-3 * eigenvalues[0]
    assert np.abs(modes @ operator.T - eigenvalues[:, None] * modes).max() < 1e-3 * eigenvalues[0]
    assert np.allclose((samples * domain.weights) @ modes.T @ modes, samples)


@pytest.mark.parametrize(
    "made, projection, panels",
    [
        ("sample --domain sphere:2 -o a.csv", "mollweide", 1),
        ("sample --domain grid:9x7 --samples 9 -o a.h5", "rectilinear", 4),
        ("sample --domain grid:30 -o a.h5", "rectilinear", 1),
        ("sample --domain grid:3x3x3 -o a.csv", "rectilinear", 3),
        ("sample --domain bent.vtu -o a.xdmf", "3d", 1),
        ("sample --domain flat.vtu -o a.vtu", "rectilinear", 1),
        ("modes --domain curve:5 --count 2 -o a.h5", "rectilinear", 2),
    ],
)
def test_each_kind_of_domain_gets_its_kind_of_picture(grfmpi, made, projection, panels):
    write_sheet("bent.vtu", 0.5), write_sheet("flat.vtu", 0)
    grfmpi(made)
    figure = picture_of(made.split()[-1], Coordinates(), None, False, 0)
    assert [axes.name for axes in figure.axes if axes.get_title()] == [projection] * panels


def test_the_world_map_has_north_up_and_east_right(grfmpi):
    domain = api.sphere(2)
    with h5py.File("a.h5", "w") as stored:
        stored["points"], stored["samples"] = domain.points, [domain.points[:, 1] + domain.points[:, 2]]
    grfmpi("plot a.h5 -o a.png")
    image = imread("a.png")
    redness = (image[..., 0] - image[..., 2])[:, : int(0.88 * image.shape[1])]
    rows, columns = redness.shape
    assert redness[: rows // 2, columns // 2 :].mean() > 0.15 and redness[rows // 2 :, : columns // 2].mean() < -0.15


def test_the_pattern_and_the_facts_of_a_covariance(grfmpi):
    grfmpi("compress --domain sphere:3 --length 0.3 -o c.h5")
    entries = api.load("c.h5").matrix.getInfo()["nz_used"]
    assert picture_of("c.h5", Coordinates(), None, False, 0).axes[0].images[0].get_array().sum() == entries
    facts = dict(line.split(None, 1) for line in grfmpi("info c.h5").splitlines())
    assert facts["points"] == "384" and float(facts["nnz_per_row"]) == pytest.approx(entries / 384, rel=1e-5)


def test_info_on_a_table_a_mesh_and_the_installation(grfmpi, write):
    write("obs.csv", "lon;lat;v\n1;2;3,5\n4;5;NA\n")
    write_sheet("flat.vtu", 0)
    assert "3.5 to 3.5, 1 missing" in grfmpi("info obs.csv")
    assert "242" in grfmpi("info flat.vtu") and "-bit indices" in grfmpi("info")
