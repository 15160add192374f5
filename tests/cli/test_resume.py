"""Runs that are stopped, killed or starved of disk, and go on."""

import errno
import json
import os
import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
from ranks import run_python

from grfmpi import load
from grfmpi.base.record import Record
from grfmpi.cli.runtime.checkpoints import folder, keeper
from grfmpi.cli.runtime.checkpoints.folder import CheckpointFolder
from grfmpi.covariance.draws import Draws
from grfmpi.io.hdf5 import FORMAT_VERSION

SAMPLE = "sample --domain sphere:2 --length 0.5 --samples 600"  # in blocks of 256
STOPPED = 75


def samples_in(file):
    with h5py.File(file) as stored:
        return stored["samples"][...]


@pytest.fixture
def signal_at(comm, monkeypatch):
    """Has the last rank alone signalled, when the run offers its state for the given time."""
    offer = keeper.ResumableRun.offer

    def arrange(turn, number=signal.SIGUSR1):
        turns = iter(range(1, 10**9))

        def signalled(run, done, state):
            if next(turns) == turn and comm.rank == comm.size - 1:
                os.kill(os.getpid(), number)
            offer(run, done, state)

        monkeypatch.setattr(keeper.ResumableRun, "offer", signalled)

    return arrange


@pytest.fixture
def drawn(monkeypatch):
    """The (first, count) of each series of samples that was asked for."""
    asked, blocks = [], Draws.blocks
    monkeypatch.setattr(
        Draws,
        "blocks",
        lambda self, count, seed, first: asked.append((first, count)) or blocks(self, count, seed, first),
    )
    return asked


@pytest.mark.parallel
@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM])
def test_a_signal_to_one_rank_stops_all_and_an_unseeded_run_goes_on(grfmpi, write, signal_at, drawn, number):
    write("a.h5", "old")
    signal_at(2, number)
    said = grfmpi(f"{SAMPLE} --first 5 -o a.h5 --report a.json", STOPPED)
    assert said.count("grfmpi:") == 1 and number.name in said and "512 of 600 samples" in said
    assert Path("a.h5").read_text() == "old" and not Path("a.json").exists()
    assert "went on from 512" in grfmpi(f"{SAMPLE} --first 5 -o a.h5 --report a.json --resume")
    assert drawn == [(5, 600), (517, 88)]
    grfmpi(f"{SAMPLE} --first 5 -o b.h5 --seed {json.loads(Path('a.json').read_text())['seed']}")
    np.testing.assert_allclose(samples_in("a.h5"), samples_in("b.h5"), atol=1e-9)
    assert not list(Path().glob("*.checkpoint"))


def test_other_formats_resume_too_and_a_finished_run_is_not_redone(grfmpi, signal_at, drawn):
    line = f"{SAMPLE} --seed 1 --resume -o a.csv"
    signal_at(1)
    grfmpi(line, STOPPED)
    grfmpi(line)
    assert "Nothing to do" in grfmpi(f"{line} --report late.json") and len(drawn) == 2
    assert json.loads(Path("late.json").read_text())["seed"] == 1
    assert "--nu was 0.5, and is now 1.5" in grfmpi(f"{line} --nu 1.5", 2)
    resumed = Path("a.csv").read_text()
    Path("a.csv").unlink()
    assert "Wrote" in grfmpi(line) and Path("a.csv").read_text() == resumed


def test_a_checkpoint_is_neither_lost_nor_mixed_with_another_run(grfmpi, write, signal_at):
    table = "x\n" + "\n".join(map(str, range(20)))
    write("at.csv", table)
    write("case.toml", "length = 2\nsamples = 600\n")
    line = "sample --config case.toml --domain at.csv --seed 1 -o a.h5"
    signal_at(1)
    grfmpi(line, STOPPED)
    assert "Pass --resume" in grfmpi(line, 2)
    for change, message in [
        ("--seed 2", "--seed was 1"),
        ("--samples 700", "600, and is now 700"),
        ("--tol 0.1", "--tol"),
    ]:
        assert message in grfmpi(f"{line} --resume {change}", 2)
    write("at.csv", table.replace("19", "29"))
    assert "at.csv has changed" in grfmpi(f"{line} --resume", 2)
    write("moved.csv", table)
    write("case.toml", "length = 3\nsamples = 600\n")
    assert "--length was 2.0, and is now 3.0" in grfmpi(f"{line} --resume --domain moved.csv", 2)
    assert "went on from 256" in grfmpi(f"{line} --resume --domain moved.csv --length 2")


@pytest.mark.parametrize("name", ["state.h5", "fields.part"])
def test_a_damaged_checkpoint_is_refused(grfmpi, signal_at, name):
    signal_at(1)
    grfmpi(f"{SAMPLE} -o a.h5", STOPPED)
    os.truncate(Path("a.h5.checkpoint", name), 900)
    said = grfmpi(f"{SAMPLE} -o a.h5 --resume", 2)
    assert "damaged" in said and "remove a.h5.checkpoint" in said and not Path("a.h5").exists()


def test_two_runs_do_not_share_an_output(grfmpi, comm):
    with CheckpointFolder("a.h5").claimed(comm):
        assert "another run" in grfmpi(f"{SAMPLE} -o a.h5", 2)


@pytest.mark.parallel
def test_a_full_disk_keeps_the_checkpoint_before(grfmpi, signal_at, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "")

    line = f"{SAMPLE} --seed 1 --resume -o a.h5"
    signal_at(1)
    grfmpi(line, STOPPED)
    monkeypatch.setattr(folder, "put_on_disk", full)
    signal_at(1)
    said = grfmpi(line, 2)
    assert "no space left" in said and "keeps 256 of 600" in said and not Path("a.h5").exists()
    monkeypatch.setattr(keeper, "_LEAST_SECONDS", 0)
    said = grfmpi(line)  # the samples' own room was reserved at the start
    assert "goes on without this checkpoint" in said and "went on from 256" in said


KILLED = """
import os, signal, sys
from grfmpi import load
from grfmpi.cli.runtime.checkpoints import keeper
from grfmpi.cli.main import main
keeper._LEAST_SECONDS = keeper._WORK_PER_SAVE = 0
rename = os.replace
def die_in_the_second_save(source, target):
    if os.path.exists(target):
        os.kill(os.getpid(), signal.SIGKILL)
    rename(source, target)
os.replace = die_in_the_second_save
main(sys.argv[1:])
"""


def test_a_run_killed_on_two_ranks_while_it_saves_goes_on_with_one(grfmpi, shared_path):
    line = f"{SAMPLE} --seed 3 -o a.h5"
    assert run_python(2, "-c", KILLED, *line.split(), cwd=shared_path).returncode
    assert not Path("a.h5").exists()
    assert "went on from 256" in grfmpi(f"{line} --resume")
    grfmpi(f"{SAMPLE} --seed 3 -o b.h5")
    np.testing.assert_allclose(samples_in("a.h5"), samples_in("b.h5"), atol=1e-6)


@pytest.mark.parallel
def test_a_state_with_arrays_comes_back(comm, shared_path):
    kept = CheckpointFolder(shared_path / "a.h5")
    with kept.claimed(comm):
        kept.save({"done": "half"}, Record({"n": 3}, {"w": np.eye(2)}, {"s": np.full(comm.rank + 1, comm.rank)}), comm)
        state = kept.read(kept.header(), comm)
    assert state.attributes == {"n": 3} and (state.replicated["w"] == np.eye(2)).all()
    assert np.concatenate(comm.allgather(state.distributed["s"])).tolist() == [
        r for r in range(comm.size) for _ in range(r + 1)
    ]
    with h5py.File(kept.path / "state.h5") as stored:
        assert stored.attrs["format_version"] == FORMAT_VERSION


@pytest.mark.parallel
@pytest.mark.parametrize("option", ["", "--raw"])
def test_an_estimate_goes_on_to_the_unbroken_one(grfmpi, comm, signal_at, option):
    write_ensembles(comm)
    grfmpi(f"estimate coarse.h5,fine.h5 {option} -o b.h5")
    line = f"estimate coarse.h5,fine.h5 {option} -o a.h5"
    signal_at(2)
    assert "of 8,200 samples" in grfmpi(line, STOPPED)
    assert "--nu was not set" in grfmpi(f"{line} --resume --nu 0.5", 2)
    assert "went on from" in grfmpi(f"{line} --resume")
    np.testing.assert_allclose(*(load(name).apply(np.eye(40)) for name in ("a.h5", "b.h5")), atol=1e-9)


def write_ensembles(comm):
    if comm.rank == 0:
        walks = np.random.default_rng(1).normal(size=(8200, 40)).cumsum(axis=1)
        for name, step, rows in (("coarse.h5", 2, slice(5000)), ("fine.h5", 1, slice(5000, None))):
            with h5py.File(name, "w") as stored:
                stored["points"], stored["samples"] = np.arange(40.0)[::step, None], walks[rows, ::step]


def test_an_estimate_killed_on_three_ranks_goes_on_with_one(grfmpi, comm, shared_path):
    write_ensembles(comm)
    assert run_python(3, "-c", KILLED, "estimate", "coarse.h5,fine.h5", "-o", "a.h5", cwd=shared_path).returncode
    assert "went on from" in grfmpi("estimate coarse.h5,fine.h5 -o a.h5 --resume")
    grfmpi("estimate coarse.h5,fine.h5 -o b.h5")
    np.testing.assert_allclose(*(load(name).apply(np.eye(40)) for name in ("a.h5", "b.h5")), atol=1e-7)


@pytest.mark.parallel
def test_a_fit_goes_on_to_the_same_maximum(grfmpi, write, signal_at):
    random = np.random.default_rng(1)
    values = random.normal(size=150).cumsum() + random.normal(size=150)
    write("obs.csv", "x,v\n" + "\n".join(f"{x},{value}" for x, value in enumerate(values)))
    grfmpi("fit obs.csv --value v --report b.json")
    line = "fit obs.csv --value v --report a.json -o a.toml"
    signal_at(1)
    assert "steps of the fit" in grfmpi(line, STOPPED)
    assert "--nugget was not set" in grfmpi(f"{line} --resume --nugget 0", 2)
    assert "went on from" in grfmpi(f"{line} --resume")
    resumed, unbroken = (json.loads(Path(name).read_text()) for name in ("a.json", "b.json"))
    assert resumed["loglik"] == pytest.approx(unbroken["loglik"], abs=0.01)
    assert resumed["iterations"] <= unbroken["iterations"] + 2 and "start" not in resumed["seconds"]
    assert "needs -o" in grfmpi("fit obs.csv --value v --resume", 2)
