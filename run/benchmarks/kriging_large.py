"""Kriging 900,000 noisy observations of a field with ν = 3/2, with the sd, on two ranks: against the baseline."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import BASELINE, ROOT, Row, baseline_source, missing_baseline, timed_grfmpi, timed_python

_LENGTH, _NUGGET = 0.1, 0.1
_SIMULATE = f"""
import sys, numpy as np, grfmpi
folder, count = sys.argv[1], int(sys.argv[2])
random = np.random.default_rng(0)
places, observed = random.random((count, 2)), count * 9 // 10
field = grfmpi.compress(grfmpi.Matern(1.5, {_LENGTH}), grfmpi.points(places)).sample(seed=1)[0]
field[:observed] += {_NUGGET} ** 0.5 * random.normal(size=observed)
for name, part in zip(("obs", "at"), np.split(np.column_stack([places, field]), [observed])):
    np.savetxt(f"{{folder}}/{{name}}.csv", part, "%.10g", ",", header="x,y,v", comments="")
"""


def _kriged(folder: Path, count: int, source: Path) -> tuple[float, float, np.ndarray]:
    """The seconds, the gigabytes of both ranks, and the mean and sd."""
    model = "--nu", 1.5, "--length", _LENGTH, "--nugget", _NUGGET
    wanted = "--at", folder / f"{count}/at.csv", "--sd", "-o", folder / "map.csv"
    seconds, report = timed_grfmpi(
        2, "krige", folder / f"{count}/obs.csv", "--value", "v", *model, *wanted, source=source
    )
    return (
        seconds,
        sum(report["peak_mb_by_rank"]) / 1e3,
        np.loadtxt(folder / "map.csv", delimiter=",", skiprows=1)[:, 2:],
    )


def rows(quick: bool) -> Iterator[Row]:
    """Whole commands. A small run of each comes first, and compiles the hot loops."""
    counts = (6000,) if quick else (20_000, 1_000_000)
    case = f"kriging {counts[-1] // 10:,} targets from {counts[-1] * 9 // 10:,} observations, with sd, two ranks"
    if missing := missing_baseline(case):
        yield missing
        return
    with tempfile.TemporaryDirectory() as name:
        for count in counts:
            Path(name, str(count)).mkdir()
            timed_python(1, "-c", _SIMULATE, Path(name, str(count)), count)
            new, old = (_kriged(Path(name), count, source) for source in (ROOT, baseline_source()))
        truth = np.loadtxt(Path(name, f"{count}/at.csv"), delimiter=",", skiprows=1)[:, 2]
    ours, theirs = (np.sqrt(np.mean(np.square((run[2][:, 0] - truth) / run[2][:, 1]))) for run in (new, old))
    yield Row(
        case,
        f"{new[0]:.0f} s, {new[1]:.1f} GB",
        f"{BASELINE}: {old[0]:.0f} s, {old[1]:.1f} GB",
        f"{old[0] / new[0]:.1f} times as fast, in {new[1] / old[1]:.2f} of the memory",
        f"the true field lies {ours:.3f} sd (rms) from the mean; for the baseline {theirs:.3f}",
    )
