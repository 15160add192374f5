"""Every job script, through a real SLURM on loopback. `run/test --slurm` runs these."""

import csv
import json
import os
import shlex
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
from ranks import environment

import grfmpi

pytestmark = pytest.mark.skipif(not os.environ.get("GRFMPI_TEST_SLURM"), reason="starts daemons; see run/test --slurm")

ROOT = Path(__file__).parents[2]
SRUN = "srun --mpi=pmix"
MODEL = grfmpi.Matern(length=0.5)


def wait_until(condition, seconds=240):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.1)


class Cluster:
    def __init__(self, exports):
        self.environment = environment() | dict(shlex.split(line)[1].split("=", 1) for line in exports.splitlines())
        self.environment |= {"GRFMPI_VENV": sys.prefix, "SBATCH_PARTITION": "main", "SBATCH_ACCOUNT": "test"}

    def run(self, line, **variables):
        """What a line prints, when a user types it after reading site.sh."""
        command = ["bash", "-c", f". {shlex.quote(str(ROOT))}/jobscripts/site.sh; {line}"]
        result = subprocess.run(command, env=self.environment | variables, capture_output=True, text=True, timeout=280)
        assert result.returncode == 0, result.stderr
        return result.stdout

    def submit(self, options, script, words, launcher="mpiexec"):
        line = f'sbatch --parsable {options} "$GRFMPI_JOBSCRIPTS"/{script}.sbatch {words}'
        return self.run(line, GRFMPI_LAUNCHER=launcher).strip()

    def wait_for(self, job, condition):
        wait_until(lambda: condition() or not self.run(f"squeue --noheader --jobs={job}"))
        assert condition(), self.finish(job, None)

    def finish(self, job, status=0):
        """The job's log, once it has ended with `status`."""
        wait_until(lambda: not self.run(f"squeue --noheader --jobs={job}"))
        log = "".join(file.read_text() for file in sorted(Path().glob(f"slurm-{job}[._]*")))
        codes = {word for word in self.run(f"scontrol show job {job}").split() if word.startswith("ExitCode=")}
        assert status is None or codes == {f"ExitCode={status}:0"}, log
        return log


@pytest.fixture(scope="module")
def daemons():
    script = ROOT / "run" / "slurm"
    cluster = Cluster(subprocess.run([script, "start"], stdout=subprocess.PIPE, text=True, check=True).stdout)
    yield cluster
    subprocess.run([script, "stop"], env=cluster.environment, check=True)
    assert not Path(cluster.environment["SLURM_CONF"]).parent.exists()


@pytest.fixture
def slurm(daemons, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return daemons


def read(file, name="samples"):
    with h5py.File(file) as stored:
        return stored[name][...]


def test_a_job_that_is_warned_then_cancelled_gives_the_samples_of_an_unbroken_run(slurm):
    count, words = 6000, "--domain sphere:5 --length 0.5 --samples 6000 --seed 1 -o a.h5"
    part = Path("a.h5.checkpoint/fields.part")

    job = slurm.submit("--ntasks=2", "sample", words)
    slurm.wait_for(job, part.exists)
    slurm.run(f"scancel --batch --signal=USR1 {job}")  # as --signal=B:USR1 does
    assert "stopped by SIGUSR1" in slurm.finish(job, 75)

    before = part.stat().st_mtime_ns
    job = slurm.submit("--ntasks=3", "sample", words, SRUN)
    slurm.wait_for(job, lambda: part.stat().st_mtime_ns != before)
    slurm.run(f"scancel {job}")
    assert "CANCELLED" in slurm.finish(job, None) and not Path("a.h5").exists()

    log = slurm.finish(slurm.submit("--ntasks=1", "sample", words))
    assert "went on from" in log and not part.parent.exists()
    unbroken = grfmpi.compress(MODEL, grfmpi.sphere(5)).sample(count, seed=1)
    unbroken -= read("a.h5")
    assert np.abs(unbroken).max() < 1e-6


def test_the_tasks_of_an_array_make_one_series(slurm):
    job = slurm.submit("--ntasks=2 --array=0-1", "array", "'my part' 3 7 --domain sphere:2 --length 0.5", SRUN)
    assert slurm.finish(job).count("Wrote") == 2
    parts = np.vstack([read(f"my part-{task}.h5") for task in range(2)])
    np.testing.assert_allclose(parts, grfmpi.compress(MODEL, grfmpi.sphere(2)).sample(6, seed=7), atol=1e-6)


@pytest.mark.parametrize("size, ranks", [("--nodes=1 --ntasks-per-node=3", 3), ("--ntasks=2", 2)])
def test_a_job_has_the_size_that_the_user_asks_for_and_keeps_its_log(slurm, size, ranks):
    Path("job.log").write_text("an earlier start\n")
    slurm.finish(slurm.submit(f"{size} --output=job.log", "sample", "--domain sphere:1 -o a.h5 --report a.json"))
    assert json.loads(Path("a.json").read_text())["ranks"] == ranks
    assert Path("job.log").read_text().startswith("an earlier start\nWrote")


def test_kriging(slurm):
    table = np.random.default_rng(1).random((40, 3))
    np.savetxt("obs.csv", table, delimiter=",", header="x,y,v", comments="")
    slurm.finish(slurm.submit("--ntasks=2", "krige", "obs.csv --value v --length 0.5 --nugget 0.1 --mean 0 -o a.h5"))
    kernel = np.exp(-np.linalg.norm(table[:, None, :2] - table[:, :2], axis=2) / 0.5)
    exact = kernel @ np.linalg.solve(kernel + 0.1 * np.eye(40), table[:, 2])
    np.testing.assert_allclose(read("a.h5", "mean"), exact, atol=1e-4)


def test_multilevel_estimation(slurm):
    domain = grfmpi.sphere(2)
    exact = np.exp(-np.linalg.norm(domain.points[:, None] - domain.points, axis=2) / 0.5)
    fields = np.random.default_rng(1).multivariate_normal(np.zeros(len(domain)), exact, 2500)
    for name, kept, rows in (("coarse", slice(0, None, 3), slice(500, None)), ("fine", slice(None), slice(500))):
        with h5py.File(f"{name}.h5", "w") as stored:
            stored["points"], stored["samples"] = domain.points[kept], fields[rows, kept]
    slurm.finish(slurm.submit("--ntasks=2", "estimate", "coarse.h5,fine.h5 -o cov.h5"))
    estimated = grfmpi.load("cov.h5")
    assert estimated.report["counts"] == [2000, 500]
    miss = np.linalg.norm(estimated.apply(np.eye(len(domain))) - exact)
    assert miss < np.linalg.norm(np.cov(fields[:500].T) - exact)


def runs_in(table):
    return [(int(row["points"]), int(row["ranks"])) for row in csv.DictReader(Path(table).read_text().splitlines())]


@pytest.mark.parametrize(
    "study, tasks, launcher, runs",
    [("strong", 2, "mpiexec", [(96, 1), (96, 2)]), ("weak", 4, SRUN, [(96, 1), (384, 4)])],
)
def test_scaling_within_one_job(slurm, study, tasks, launcher, runs):
    assert "efficiency" in slurm.finish(slurm.submit(f"--ntasks={tasks}", study, "--domain sphere:2", launcher))
    assert runs_in(f"{study}.csv") == runs and Path(f"{study}.png").read_bytes().startswith(b"\x89PNG")


def test_scaling_as_one_job_a_run(slurm):
    words = "scaling --domain sphere:2 --ranks 1,2 --submit sbatch -o a.png --table a.csv"
    slurm.run(f"{shlex.quote(sys.executable)} -m grfmpi {words}")
    assert runs_in("a.csv") == [(96, 1), (96, 2)] and slurm.run("scontrol show job").count("grfmpi-scaling") >= 2
