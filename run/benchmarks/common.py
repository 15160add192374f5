"""What the benchmarks share. All work runs in subprocesses, timed by the clock from start to exit."""

import json
import os
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple


class Row(NamedTuple):
    """One line of the table."""

    case: str
    ours: str
    peer: str
    ratio: str
    accuracy: str


def timed_python(ranks: int, *arguments: object, threads: int = 1) -> tuple[float, str]:
    """The seconds that Python takes with `arguments`, under mpiexec if `ranks` is above one, and its output."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    environment = os.environ | dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], str(threads))
    start = time.perf_counter()
    done = subprocess.run(
        [*launcher, sys.executable, *map(str, arguments)], env=environment, capture_output=True, text=True, check=False
    )
    if done.returncode:
        raise RuntimeError(f"{' '.join(done.args)[:200]} ended with status {done.returncode}:\n{done.stderr[-2000:]}")
    return time.perf_counter() - start, done.stdout


def timed_grfmpi(ranks: int, *arguments: object) -> tuple[float, dict[str, Any]]:
    """The seconds that one command takes, and its report."""
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder, "report.json")
        seconds, _ = timed_python(ranks, "-m", "grfmpi", *arguments, "--report", report)
        return seconds, json.loads(report.read_text())


def public_data() -> Path | None:
    """The folder of the public data sets, if it is there."""
    folder = Path(os.environ.get("GRFMPI_DATA", Path(__file__).resolve().parents[3] / "shared" / "data"))
    return folder if (folder / "jason3.csv").exists() else None


def missing_peer(case: str, module: str) -> Row | None:
    """The row that stands for a comparison whose peer is not installed."""
    return None if find_spec(module) else Row(case, "", f"{module} is not installed", "", "")
