"""File systems with no fallocate and no locks, made by having strace fail those calls, and names that they allow."""

import fcntl
import shutil
import subprocess
import sys

import h5py
import meshio
import numpy as np
import pytest
from ranks import environment

import grfmpi
from grfmpi.cli.main import main

LIBRARY = """
import grfmpi
grfmpi.compress(grfmpi.Matern(), grfmpi.sphere(1)).save("cov.h5")
assert len(grfmpi.load("cov.h5").domain) == 24
"""
COMMANDS = """
from importlib.util import find_spec
from grfmpi.cli.main import main
for name, count in [("a.h5", 2000), ("a.xdmf", 2)] + [("a.nc", 2)] * bool(find_spec("netCDF4")):
    assert main(f"sample --domain grid:9x9 --samples {count} --seed 1 -o {name}".split()) == 0
    assert main(["info", name]) == 0
"""


@pytest.fixture
def without(tmp_path):
    """Runs Python where locking fails with the given error, and fallocate too. Gives strace's list of calls."""
    if not shutil.which("strace") or subprocess.run(["strace", "-o/dev/null", "true"], check=False).returncode:
        pytest.skip("needs strace, and leave to trace a child")

    def run(error, source):
        faults = ["-einject=fallocate:error=EOPNOTSUPP", f"-einject=flock:error={error}"]
        command = [
            "strace",
            "-fy",
            "--seccomp-bpf",
            "-ocalls",
            "-etrace=fallocate,flock,pwrite64",
            *faults,
            sys.executable,
            "-c",
            source,
        ]
        variables = {key: value for key, value in environment().items() if key != "HDF5_USE_FILE_LOCKING"}
        done = subprocess.run(command, env=variables, cwd=tmp_path, capture_output=True, text=True, timeout=200)
        assert done.returncode == 0, done.stderr
        calls = (tmp_path / "calls").read_text()
        assert "EOPNOTSUPP" in calls and error in calls
        return calls

    return run


def test_the_library_saves_and_loads(without):
    without("ENOLCK", LIBRARY)


def test_commands_write_and_read_and_touch_no_block_twice(without, tmp_path):
    calls = without("EOPNOTSUPP", COMMANDS)
    assert ".part>" in calls and '.part>, "\\0", 1,' not in calls  # as glibc would, in place of fallocate
    with h5py.File(tmp_path / "a.h5") as stored:
        assert stored["samples"][...].var() == pytest.approx(1, abs=4 * np.sqrt(2 / 2000))
    assert not list(tmp_path.glob("*.checkpoint"))


def test_where_there_are_locks_a_file_that_is_being_written_is_not_read(tmp_path):
    grfmpi.compress(grfmpi.Matern(), grfmpi.sphere(0)).save(tmp_path / "cov.h5")
    with open(tmp_path / "cov.h5", "rb+") as writer, pytest.raises(ValueError, match="open for writing"):
        fcntl.flock(writer, fcntl.LOCK_EX)
        grfmpi.load(tmp_path / "cov.h5")
    with h5py.File(tmp_path / "cov.h5", "r+"):
        assert len(grfmpi.load(tmp_path / "cov.h5").domain) == 6


@pytest.mark.parametrize("name", ["run 12:30.xdmf", " a.xdmf"])
def test_xdmf_may_have_any_name(tmp_path, name):
    for output in (name, "plain.xdmf"):
        assert main(["sample", "--domain", "sphere:1", "--seed", "1", "-o", str(tmp_path / output)]) == 0
    (odd,), (plain,) = (meshio.read(tmp_path / output).point_data.values() for output in (name, "plain.xdmf"))
    assert np.array_equal(odd, plain)
