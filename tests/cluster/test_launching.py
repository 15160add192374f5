"""What the job scripts do that needs no SLURM to be seen."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import pytest
from ranks import environment

SCRIPTS = Path(__file__).parents[2] / "jobscripts"


def job_environment(**variables):
    outside = {key: value for key, value in environment().items() if not key.startswith("SLURM_")}
    return outside | {"GRFMPI_JOBSCRIPTS": str(SCRIPTS), "GRFMPI_VENV": sys.prefix} | variables


@pytest.mark.parametrize(
    "variables, ranks", [({"SLURM_TASKS_PER_NODE": "48(x2),16"}, 112), ({"SLURM_NTASKS": "5"}, 5), ({}, 1)]
)
def test_the_size_is_the_jobs(variables, ranks):
    variables = job_environment(GRFMPI_LAUNCHER="echo launched", **variables)
    said = subprocess.check_output(["bash", SCRIPTS / "krige.sbatch", "x"], env=variables, text=True, timeout=60)
    assert said == f"launched -n {ranks} grfmpi krige x\n"


def test_no_script_overrules_the_users_size_or_wipes_a_log():
    for script in SCRIPTS.glob("*.sbatch"):
        options = [line.split()[1] for line in script.read_text().splitlines() if line.startswith("#SBATCH")]
        assert "--open-mode=append" in options and not any(word.startswith(("--ntasks", "--nodes")) for word in options)


def has_samples(file, count):
    try:
        with h5py.File(file, locking=False) as stored:
            return stored["samples"][count - 1].all()
    except (OSError, KeyError, RuntimeError):  # it is not laid out yet
        return False


def test_sigterm_to_the_script_and_mpiexec_ends_in_75_with_a_checkpoint(tmp_path):
    words = "--domain sphere:3 --samples 100000 -o a.h5"
    command, folder = ["bash", SCRIPTS / "sample.sbatch", *words.split()], tmp_path / "a.h5.checkpoint"
    with subprocess.Popen(command, env=job_environment(SLURM_NTASKS="2"), cwd=tmp_path, start_new_session=True) as job:
        try:
            while job.poll() is None and not has_samples(folder / "fields.part", 600):
                time.sleep(0.05)
        finally:
            os.killpg(job.pid, signal.SIGTERM)
        assert job.wait(60) == 75
    assert (folder / "state.h5").exists() and not (tmp_path / "a.h5").exists()
