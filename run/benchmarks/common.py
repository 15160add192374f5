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

ROOT = Path(__file__).resolve().parents[2]
BASELINE = "39299b8"
"""The commit of the release that came before block wavelets."""


_IN_PROCESS = """
import json, sys, time
import numpy as np
from grfmpi import Matern, compress, points, sphere

def grid(*shape):
    return points(np.indices(shape).reshape(len(shape), -1).T / (np.array(shape) - 1))

domain, model = eval(sys.argv[1]), Matern(*map(float, sys.argv[2:]))
compress(model, points(domain.points[:: len(domain) // 3000 + 1])).sample(16)  # loads the compiled loops
start = time.perf_counter()
cov = compress(model, domain)
set_up, times = time.perf_counter() - start, []
while len(times) < 2 or sum(times) < 1:
    start = time.perf_counter()
    cov.sample(16, seed=len(times))
    times.append(time.perf_counter() - start)
print(json.dumps(cov.report | {"set-up": set_up, "sample": np.median(times[1:]) / 16}))
"""


class Row(NamedTuple):
    """One line of the table."""

    case: str
    ours: str
    peer: str
    ratio: str
    accuracy: str


def timed_python(ranks: int, *arguments: object, threads: int = 1, source: Path = ROOT) -> tuple[float, str]:
    """The seconds that Python takes with `arguments`, under mpiexec if `ranks` is above one, and its output.

    It runs in `source`, and so imports the grfmpi that lies there.
    """
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    environment = os.environ | dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], str(threads))
    start = time.perf_counter()
    command = [*launcher, sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=environment, cwd=source, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{' '.join(done.args)[:200]} ended with status {done.returncode}:\n{done.stderr[-2000:]}")
    return time.perf_counter() - start, done.stdout


def timed_grfmpi(ranks: int, *arguments: object, source: Path = ROOT) -> tuple[float, dict[str, Any]]:
    """The seconds that one command takes, and its report."""
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder, "report.json")
        seconds, _ = timed_python(ranks, "-m", "grfmpi", *arguments, "--report", report, source=source)
        return seconds, json.loads(report.read_text())


def public_data() -> Path | None:
    """The folder of the public data sets, if it is there."""
    folder = Path(os.environ.get("GRFMPI_DATA", ROOT.parent / "shared" / "data")).absolute()
    return folder if (folder / "jason3.csv").exists() else None


def baseline_source() -> Path | None:
    """A folder with the baseline's package, from git. None if the clone lacks that commit."""
    folder = Path(sys.prefix, f"baseline-{BASELINE}")
    if not folder.exists():
        archive = subprocess.run(["git", "-C", ROOT, "archive", BASELINE, "grfmpi"], capture_output=True, check=False)
        if archive.returncode:
            return None
        unfinished = Path(tempfile.mkdtemp(dir=sys.prefix))
        subprocess.run(["tar", "-x", "-C", unfinished], input=archive.stdout, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", unfinished], check=True)
        unfinished.rename(folder)
    return folder


def missing_baseline(case: str) -> Row | None:
    """The row that stands for a comparison with a baseline that git does not have."""
    return None if baseline_source() else Row(case, "", f"the commit {BASELINE} is not in this clone", "", "")


def in_process(domain: str, nu: float, length: float, source: Path = ROOT) -> dict[str, Any]:
    """The report for `domain`, a Python expression, with the seconds of the `set-up` and of each `sample`."""
    return dict(json.loads(timed_python(1, "-c", _IN_PROCESS, domain, nu, length, source=source)[1]))


def missing_peer(case: str, module: str) -> Row | None:
    """The row that stands for a comparison whose peer is not installed."""
    return None if find_spec(module) else Row(case, "", f"{module} is not installed", "", "")
