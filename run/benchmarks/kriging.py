"""Kriging Heaton's simulated field with the true model, on two cores: against GPBoost."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import Row, missing_peer, public_data, timed_grfmpi, timed_python

_MEAN, _NUGGET, _VARIANCE, _LENGTH = 44.49105, 0.05, 16.40771, 4 / 3
_GPBOOST = f"""
import sys, numpy as np, gpboost
train, test = (np.loadtxt(path, delimiter=",", skiprows=1) for path in sys.argv[1:3])
model = gpboost.GPModel(
    gp_coords=train[:, :2], cov_function="exponential", gp_approx="vecchia", num_neighbors=30, num_parallel_threads=2
)
model.set_prediction_data(num_neighbors_pred=30)
parameters = np.array([{_NUGGET}, {_VARIANCE}, {_LENGTH}])
predicted = model.predict(y=train[:, 2] - {_MEAN}, gp_coords_pred=test[:, :2], cov_pars=parameters)["mu"] + {_MEAN}
np.savetxt(sys.argv[3], np.column_stack([test[:, :2], predicted]), delimiter=",", header="x,y,mean")
"""


def _last_column(path: Path) -> np.ndarray:
    return np.loadtxt(path, delimiter=",", skiprows=1)[:, -1]


def rows(quick: bool) -> Iterator[Row]:
    """Both are whole commands, from the tables to a table of predictions. Medians of three runs in turn."""
    case, data = "Heaton simulated, kriging on two cores", public_data()
    if row := missing_peer(case, "gpboost") if data else Row(case, "the public data are missing", "", "", ""):
        yield row
        return
    train, test = (data / f"heaton-simulated-{part}.csv" for part in ("train", "test"))
    with tempfile.TemporaryDirectory() as folder:
        if quick:
            lines = train.read_text().splitlines()
            train = Path(folder, "train.csv")
            train.write_text("\n".join(lines[::30]))
        output, exact = Path(folder, "map.csv"), _last_column(test)
        model = ("--length", _LENGTH, "--variance", _VARIANCE, "--nugget", _NUGGET, "--mean", _MEAN)
        turns, peers = [], Path(folder, "peer.csv")
        for _ in range(1 if quick else 3):
            seconds, report = timed_grfmpi(2, "krige", train, "--value", "temp", "--at", test, *model, "-o", output)
            turns.append((seconds, timed_python(1, "-c", _GPBOOST, train, test, peers, threads=2)[0]))
        misses = [np.sqrt(np.mean((_last_column(file) - exact) ** 2)) for file in (output, peers)]
    ours, theirs = np.median(turns, axis=0)
    accuracy = f"{misses[0]:.1e} rms from the exact predictor; theirs {misses[1]:.1e}"
    time = f"{ours:.1f} s, {report['iterations']} iterations"
    yield Row(case, time, f"GPBoost, 30 neighbours, {theirs:.1f} s", f"{theirs / ours:.1f} times as fast", accuracy)
