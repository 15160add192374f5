"""From Heaton's training tables to a map with standard deviations, on two cores: against GPBoost."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import Row, missing_peer, public_data, timed_grfmpi, timed_python

_GPBOOST = """
import sys, numpy as np, gpboost
train, targets = (np.loadtxt(path, delimiter=",", skiprows=1) for path in sys.argv[1:3])
def terms(table):
    return np.column_stack([np.ones(len(table)), table[:, :2]])
model = gpboost.GPModel(
    gp_coords=train[:, :2], cov_function="exponential", gp_approx="vecchia", num_neighbors=30, num_parallel_threads=2
)
model.fit(y=train[:, 2].copy(), X=terms(train))  # it reads y as if it were contiguous
model.set_prediction_data(num_neighbors_pred=30)
found = model.predict(gp_coords_pred=targets[:, :2], X_pred=terms(targets), predict_var=True, predict_response=False)
table = np.column_stack([targets[:, :2], found["mu"], np.sqrt(found["var"])])
np.savetxt(sys.argv[3], table, delimiter=",", header="x,y,mean,sd")
print(*np.ravel(model.get_cov_pars())[:3])
"""


def _table(path: Path) -> np.ndarray:
    return np.loadtxt(path, delimiter=",", skiprows=1)


def rows(quick: bool) -> Iterator[Row]:
    """Whole commands, which fit an exponential covariance and a nugget and then predict."""
    case, data = "Heaton satellite, fit and prediction with sd on two cores", public_data()
    if data is None:
        yield Row(case, "the public data are missing", "", "", "")
        return
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def file(part: str) -> Path:
            if not quick:
                return data / f"heaton-{part}.csv"
            (folder / f"{part}.csv").write_text("\n".join((data / f"heaton-{part}.csv").read_text().splitlines()[::70]))
            return folder / f"{part}.csv"

        output = folder / "map.csv"
        yield missing_peer(case, "gpboost") or _race(case, file("satellite-train"), file("satellite-targets"), output)
        yield _scored(file("simulated-train"), file("simulated-test"), output)


def _race(case: str, train: Path, targets: Path, output: Path) -> Row:
    options = "--value", "temp", "--trend", "linear", "--at", targets, "--sd", "-o", output
    ours, report = timed_grfmpi(2, "krige", train, *options)
    theirs, printed = timed_python(1, "-c", _GPBOOST, train, targets, output, threads=2)
    nugget, variance, length = map(float, printed.split()[-3:])
    accuracy = (
        f"variance {report['variance']:.3g}, length {report['length']:.3g}, nugget {report['nugget']:.1g}; "
        f"theirs {variance:.3g}, {length:.3g}, {nugget:.1g}"
    )
    return Row(
        case, f"{ours:.1f} s", f"GPBoost, 30 neighbours, {theirs:.1f} s", f"{theirs / ours:.1f} times as fast", accuracy
    )


def _scored(train: Path, test: Path, output: Path) -> Row:
    seconds, report = timed_grfmpi(2, "krige", train, "--value", "temp", "--at", test, "--sd", "-o", output)
    (_, _, truth, exact), (_, _, mean, sd) = _table(test).T, _table(output).T
    ours, best = (np.sqrt(np.mean((predicted - truth) ** 2)) for predicted in (mean, exact))
    coverage = np.mean(np.abs(mean - truth) <= 1.96 * np.sqrt(sd**2 + report["nugget"]))
    return Row(
        "Heaton simulated, fit and prediction with sd on two cores",
        f"{seconds:.1f} s",
        "the true model's exact predictor",
        f"{ours / best:.4f} of its RMSE",
        f"RMSE {ours:.4f}, coverage {100 * coverage:.1f} %",
    )
