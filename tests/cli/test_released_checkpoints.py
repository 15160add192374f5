"""Checkpoints of each released format keep resuming. Never write them anew: add a folder for a new format."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from grfmpi import load
from grfmpi.cli.commands import sample
from grfmpi.cli.options import values
from grfmpi.cli.options.option import Option
from grfmpi.cli.runtime.checkpoints import identity

pytestmark = pytest.mark.parallel
SAMPLE = "sample --domain sphere:1 --length 0.5 --samples 300 --seed 1"


@pytest.fixture(autouse=True)
def after_an_upgrade(comm, shared_path, monkeypatch):
    if comm.rank == 0:
        shutil.copytree(Path(__file__).parents[1] / "io/format_1/checkpoints", shared_path, dirs_exist_ok=True)
    comm.Barrier()
    monkeypatch.setattr(identity, "__version__", "99.0")


def test_samples_go_on(grfmpi):
    assert "went on from 256" in grfmpi(f"{SAMPLE} -o sample.h5 --resume")
    grfmpi(f"{SAMPLE} -o unbroken.h5")
    with h5py.File("sample.h5") as resumed, h5py.File("unbroken.h5") as unbroken:
        np.testing.assert_allclose(resumed["samples"], unbroken["samples"], atol=1e-3)


def test_an_estimate_goes_on(grfmpi):
    assert "went on from 1,024" in grfmpi("estimate walks.h5 -o estimate.h5 --resume")
    grfmpi("estimate walks.h5 -o unbroken.h5")
    np.testing.assert_allclose(*(load(name).apply(np.eye(12)) for name in ("estimate.h5", "unbroken.h5")), atol=1e-7)


def test_a_fit_goes_on(grfmpi):
    assert "went on from 16" in grfmpi("fit walk.csv --value v -o fit.toml --report resumed.json --resume")
    grfmpi("fit walk.csv --value v --report unbroken.json")
    resumed, unbroken = (json.loads(Path(name).read_text())["loglik"] for name in ("resumed.json", "unbroken.json"))
    assert resumed == pytest.approx(unbroken, abs=0.01)


def test_a_newer_option_must_have_its_default(grfmpi, monkeypatch):
    class Later(sample.Options):
        newer = Option("N", "", values.whole(0), 3)

    monkeypatch.setattr(sample, "Options", Later)
    assert "--newer was not set, and is now 4" in grfmpi(f"{SAMPLE} -o sample.h5 --resume --newer 4", 2)
    assert "went on from 256" in grfmpi(f"{SAMPLE} -o sample.h5 --resume")


def test_another_command_does_not_take_one_up(grfmpi):
    assert "it comes from sample" in grfmpi("estimate walks.h5 -o sample.h5 --resume", 2)
