"""grfmpi estimate, the files that it reads, and its documented example."""

import json
import re
import runpy
from importlib import import_module
from pathlib import Path

import dense
import h5py
import numpy as np
import pytest
from ranks import TESTS

from grfmpi import Matern, estimate, load, points, sphere

POINTS = sphere(2).points
SAMPLES = np.random.default_rng(0).multivariate_normal(np.zeros(96), dense.covariance(Matern(), POINTS), 60)
COARSE = np.arange(95, 0, -4)


@pytest.fixture
def ensemble(comm, shared_path):
    def write(name, attributes=(), **datasets):
        comm.Barrier()
        if comm.rank == 0:
            with h5py.File(shared_path / name, "w") as file:
                for dataset, values in datasets.items():
                    file[dataset] = values
                for key, value in dict(attributes).items():
                    file["samples"].attrs[key] = value
        comm.Barrier()

    return write


def same(path, expected, tolerance=1e-9):
    return dense.relative_error(load(path).apply(np.eye(96)), expected.apply(np.eye(96))) < tolerance


@pytest.mark.parallel
def test_from_samples_to_a_covariance_and_back(grfmpi):
    grfmpi("sample --domain sphere:3 --nu 1.5 --samples 50 --seed 1 -o field.h5")
    assert "from 50 samples. Statistical error" in grfmpi("estimate field.h5 -o cov.h5 --report run.json")
    assert json.loads(Path("run.json").read_text())["nu"] == pytest.approx(1.5, abs=0.15)
    assert load("cov.h5").domain.weights.sum() == pytest.approx(4 * np.pi)
    assert "2 samples on 384 points" in grfmpi("sample --covariance cov.h5 --samples 2 -o again.h5")
    grfmpi("estimate field.h5 --raw -o raw.h5")
    assert "not positive definite" in grfmpi("sample --covariance raw.h5 -o never.h5", 2)


@pytest.mark.parallel
def test_nested_files_in_any_order_give_what_arrays_give(grfmpi, ensemble):
    ensemble("coarse.h5", points=POINTS[COARSE].astype(np.float32), samples=SAMPLES[20:, COARSE])
    ensemble("fine.h5", points=POINTS, samples=SAMPLES[:17])
    ensemble("more.h5", points=POINTS[::-1], samples=SAMPLES[17:20, ::-1])
    grfmpi("estimate fine.h5,coarse.h5,more.h5 --centred --nu 1 --length 2 -o cov.h5")
    pairs = [(COARSE, SAMPLES[20:, COARSE]), (np.arange(96), SAMPLES[:20])]
    assert same("cov.h5", estimate(points(POINTS), pairs, centred=True, model=Matern(1, 2)))


def test_files_of_nested_curves_are_taken_as_averages(grfmpi):
    grfmpi("sample --domain curve:3 --samples 2000 --seed 1 -o coarse.h5")
    grfmpi("sample --domain curve:5 --samples 500 --seed 2 -o fine.h5")
    assert "warning" not in grfmpi("estimate coarse.h5,fine.h5 -o cov.h5")
    assert load("cov.h5").wavelets.family == "decorrelated-spline"


def test_packed_integers_are_unpacked(grfmpi, ensemble):
    packing = {"scale_factor": 1e-3, "add_offset": 280.0, "_FillValue": -32768}
    ensemble("a,b.h5", packing, points=POINTS, samples=np.rint(1e3 * SAMPLES).astype(">i2"))
    grfmpi("estimate a,b.h5 -o cov.h5")
    assert same("cov.h5", estimate(points(POINTS), SAMPLES.round(3)), 1e-6)


@pytest.mark.parallel
def test_bad_files_are_refused(grfmpi, ensemble, write):
    ensemble("good.h5", points=POINTS, samples=SAMPLES)
    ensemble("holed.h5", {"_FillValue": SAMPLES[41, 7]}, points=POINTS, samples=SAMPLES)
    ensemble("few.h5", points=POINTS, samples=SAMPLES[:1])
    ensemble("turned.h5", points=POINTS, samples=SAMPLES.T)
    ensemble("other.h5", points=sphere(1).points, samples=SAMPLES[:, :24])
    ensemble("flat.h5", points=POINTS[:5, :2], samples=SAMPLES[:, :5])
    ensemble("map.h5", points=POINTS, mean=SAMPLES[0])
    ensemble("words.h5", points=POINTS, samples=[b"one"])
    ensemble("lost.h5", points=POINTS * np.nan, samples=SAMPLES)
    write("table.csv", "x,y\n1,2\n")
    for arguments, message in {
        "holed.h5": "holed.h5:/samples has NaN in sample 41, at point 7",
        "few.h5": "Too few samples",
        "turned.h5": "Transpose it",
        "good.h5,other.h5": "do not nest: point 0 of other.h5",
        "good.h5,flat.h5": "have 2 coordinates",
        "good.h5,good.h5": "named twice",
        "map.h5": "no dataset /samples",
        "words.h5": "must hold real numbers",
        "lost.h5": "lost.h5: ",
        "table.csv": "is no ensemble",
        "missing.h5": "missing.h5",
        "good.h5 --wavelets 2,6": "need a curve",
    }.items():
        said = grfmpi(f"estimate {arguments} -o cov.h5", 2)
        assert message in said
        assert said.count("grfmpi: error") == 1
    assert not Path("cov.h5").exists()
    grfmpi("estimate few.h5,good.h5 -o good.h5", 2)


def test_the_documented_simulator(capsys):
    names = runpy.run_path(str(TESTS.parent / "examples" / "simulator.py"))
    assert capsys.readouterr().out in (TESTS.parent / "docs" / "estimation.md").read_text()
    x, cov = names["sphere"].points, names["cov"]
    truth = dense.covariance(Matern(), x) * np.outer(2 ** x[:, 2], 2 ** x[:, 2])
    assert dense.relative_error(cov.apply(np.eye(len(x))), truth) < 2 * cov.report["error"]


def test_the_papers_table(monkeypatch, capsys, tmp_path):
    monkeypatch.syspath_prepend(TESTS.parent / "run")
    import_module("experiments.mlmc").run(True, tmp_path)
    rows = re.findall(r"^\| \d+ \| \d+ \| (\S+) \| \S* \| (\S+) \|$", capsys.readouterr().out, re.MULTILINE)
    assert [0.5 < float(ours) / float(theirs) < 2 for ours, theirs in rows] == [True] * 4
