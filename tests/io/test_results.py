import collections
import csv
import errno
import os
import shutil

import h5py
import meshio
import numpy as np
import pytest

from grfmpi.base.checks import InputError
from grfmpi.domains.grid import grid_coordinates, longitude_bounds
from grfmpi.domains.sphere import sphere
from grfmpi.io.netcdf.catalogue import netcdf_library
from grfmpi.io.paths import writable
from grfmpi.io.results import Results, Series, write_results
from grfmpi.io.sites import Coordinates, Sites, domain_at, read_sites
from grfmpi.io.tables import writing
from grfmpi.parallel.layout import Layout

NODES = grid_coordinates([5, 4], [(0, 4), (-1, 0.1)])
SITES = Sites(domain_at(NODES, None), {"x": NODES[0], "y": NODES[1]}, grid=(4, 5))
VALUES = np.random.default_rng(0).normal(size=(6, 20))


def results_on(comm, sites=SITES, blocks=None):
    owned = np.random.default_rng(1).permutation(20)[comm.rank :: comm.size]
    samples = Series(5, blocks or (VALUES[rows][:, owned] for rows in (slice(1, 4), slice(4, 6))))
    fields = {"mean": VALUES[0, owned], "samples": samples}
    return Results("prediction", sites, Layout(comm, owned), fields, attributes={"seed": 2**62, "model": {"nu": 1}})


def read_back(file):
    if file.suffix == ".h5":
        with h5py.File(file) as stored:
            assert (stored.attrs["seed"], stored.attrs["format_version"]) == (2**62, 2)
            return stored["points"][...], np.vstack([stored["mean"], stored["samples"]])
    if file.suffix == ".nc":
        with netcdf_library(file).Dataset(file) as dataset:
            assert dataset["samples"].dimensions == ("sample", "y", "x")
            places = np.stack(np.meshgrid(dataset["x"][:], dataset["y"][:]), axis=-1).reshape(20, 2)
            return places, np.vstack([dataset["mean"][:].reshape(1, 20), dataset["samples"][:].reshape(5, 20)])
    names = ["mean", *(f"sample_{number}" for number in range(5))]
    if file.suffix in (".csv", ".tsv"):
        assert file.read_text().splitlines()[0].replace("\t", ",") == ",".join(["x", "y", *names])
        table = np.loadtxt(file, delimiter="," if file.suffix == ".csv" else "\t", skiprows=1)
        return table[:, :2], table[:, 2:].T
    content = meshio.read(file)
    assert len(content.cells_dict["triangle"]) == 24
    return content.points[:, :2], np.array([content.point_data[name] for name in names])


@pytest.mark.parallel
@pytest.mark.parametrize("extension", [".h5", ".csv", ".tsv", ".nc", ".vtu", ".xdmf"])
def test_every_format_holds_the_users_order_exactly(comm, shared_path, monkeypatch, extension):
    if extension == ".nc":
        pytest.importorskip("netCDF4")
    monkeypatch.setattr(writing, "_CELLS_PER_SLAB", 50)
    write_results(shared_path / f"a{extension}", results_on(comm))
    places, values = read_back(shared_path / f"a{extension}")
    assert np.array_equal(places, SITES.domain.points) and np.array_equal(values, VALUES)
    comm.Barrier()
    assert not list(shared_path.glob(".*"))


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["a.h5", "a.csv"])
@pytest.mark.parametrize("fault", ["midway", "disk full", "quota"])
def test_a_failure_leaves_the_old_file_and_nothing_else(comm, shared_path, monkeypatch, name, fault):
    def failing():
        raise InputError("The work failed.")
        yield

    def over_quota(*_):
        raise OSError(errno.EDQUOT, "")

    if fault == "disk full":
        monkeypatch.setattr(shutil, "disk_usage", lambda _: collections.namedtuple("Usage", "free")(100))
    if fault == "quota":
        monkeypatch.setattr(os, "posix_fallocate", over_quota, raising=False)
    (shared_path / name).write_text("old")
    comm.Barrier()
    with pytest.raises(InputError, match={"midway": "work failed", "disk full": "MB free", "quota": "quota"}[fault]):
        write_results(shared_path / name, results_on(comm, blocks=failing()))
    comm.Barrier()
    assert [file.read_text() for file in shared_path.iterdir()] == ["old"]


def test_a_replaced_file_keeps_its_link_and_its_permissions(comm, tmp_path):
    (tmp_path / "real.csv").write_text("old")
    (tmp_path / "real.csv").chmod(0o640)
    (tmp_path / "link.csv").symlink_to("real.csv")
    write_results(tmp_path / "link.csv", results_on(comm))
    assert (tmp_path / "link.csv").is_symlink() and (tmp_path / "real.csv").stat().st_mode & 0o777 == 0o640
    assert np.array_equal(read_back(tmp_path / "real.csv")[1], VALUES)


def test_what_cannot_be_an_output(tmp_path):
    (tmp_path / "in.csv").touch()
    (tmp_path / "link.csv").symlink_to("in.csv")
    os.mkfifo(tmp_path / "pipe")
    for name, message in [
        ("link.csv", "also an input"),
        ("no/a.csv", "no folder"),
        (".", "a folder"),
        ("pipe", "pipe"),
    ]:
        with pytest.raises(InputError, match=message):
            writable(tmp_path / name, [tmp_path / "in.csv"])


def test_names_stay_text_in_a_spreadsheet_and_read_back(comm, tmp_path):
    names = ["=1+1", "-Höhe; m"]
    write_results(tmp_path / "a.csv", results_on(comm, Sites(SITES.domain, dict(zip(names, NODES, strict=True)))))
    with open(tmp_path / "a.csv", encoding="utf-8-sig") as stream:
        assert next(csv.reader(stream))[:3] == ["'=1+1", "'-Höhe; m", "mean"]
    assert np.array_equal(read_sites(tmp_path / "a.csv", Coordinates(names)).domain.points, SITES.domain.points)


def test_the_sphere_is_a_closed_surface_that_faces_outward(comm, tmp_path):
    domain = sphere(3)
    write_results(tmp_path / "a.vtu", Results("", Sites(domain), Layout.in_runs(comm, 384), {"mean": domain.weights}))
    content = meshio.read(tmp_path / "a.vtu")
    volume = np.linalg.det(content.points[content.cells_dict["triangle"]]).sum() / 6
    assert volume == pytest.approx(4 * np.pi / 3, rel=0.02)


@pytest.mark.parametrize(
    "lon, bounds",
    [([-10, 30], (-10, 30)), ([170, 179, -175], (170, 185)), ([355, 5], (-5, 5)), (range(0, 360, 7), (0, 357))],
)
def test_a_box_of_longitudes_takes_the_short_way(lon, bounds):
    assert longitude_bounds(np.array(lon, float)) == bounds
