"""Compare candidate models for the satellite case of Heaton et al. (2019), on its training file alone.

Each candidate is fitted to that file, and then predicts the rows under copies of the file's own gaps: mirrored north to
south, turned by 180°, and shifted south by 130 cells. The scores pool all three.

    python run/cases/choose_satellite.py TRAIN FOLDER [--ranks 2] [--only NAME ...]

FOLDER keeps each fit and each prediction, and a second run takes them from there.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy import stats

ROUND, TURNED = "", 'angles = "fit"'
CANDIDATES = {  # the ν and the form of each term
    "round-round": [(1.5, ROUND), (0.5, ROUND)],
    "turned-round": [(1.5, TURNED), (0.5, ROUND)],
    "turned-turned": [(1.5, TURNED), (0.5, TURNED)],
    "smoother-turned-round": [(2.5, TURNED), (0.5, ROUND)],
}
SHIFT = 130


def hidden_rows(points: np.ndarray) -> dict[str, np.ndarray]:
    """For each copy of the gaps, which rows lie under it."""
    column, row = (np.round((axis - axis.min()) / np.median(np.diff(np.unique(axis)))).astype(int) for axis in points.T)
    gaps = np.ones((row.max() + 1, column.max() + 1), bool)
    gaps[row, column] = False
    copies = {"mirrored": gaps[::-1], "turned": gaps[::-1, ::-1], "shifted": np.roll(gaps, -SHIFT, axis=0)}
    return {name: copy[row, column] for name, copy in copies.items()}


def make(output: Path, ranks: int, *arguments: object) -> None:
    """Run a command of grfmpi, unless its output is there."""
    if not output.exists():
        launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        words = [*arguments, "-o", output, "--report", output.with_suffix(".json")]
        subprocess.run([*launcher, sys.executable, "-m", "grfmpi", *map(str, words)], stdout=sys.stderr, check=True)


def fitted(name: str, train: Path, folder: Path, ranks: int) -> Path:
    """The file of a candidate's fitted model."""
    form, model = folder / f"{name}-form.toml", folder / f"{name}.toml"
    tables = (f"[[component]]\nnu = {nu}\n{shape}\n" for nu, shape in CANDIDATES[name])
    form.write_text("\n".join(['trend = "linear"', *tables]))
    make(model, ranks, "fit", train, "--value", "temp", "--config", form)
    return model


def scored(model: Path, table: np.ndarray, ranks: int) -> str:
    """A row of the table."""
    report, errors, deviations = json.loads(model.with_suffix(".json").read_text()), [], []
    for copy, hidden in hidden_rows(table[:, :2]).items():
        kept, targets = (model.with_name(f"{copy}-{part}.csv") for part in ("kept", "hidden"))
        for path, rows in ((kept, ~hidden), (targets, hidden)):
            np.savetxt(path, table[rows], "%.15g", ",", header="x,y,temp", comments="")
        prediction = model.with_name(f"{model.stem}-{copy}.csv")
        make(prediction, ranks, "krige", kept, "--config", model, "--at", targets, "--sd")
        mean, sd = np.loadtxt(prediction, delimiter=",", skiprows=1, usecols=(2, 3)).T
        errors.append(table[hidden, 2] - mean)
        deviations.append(np.sqrt(sd**2 + report["nugget"]))
    error, sd = np.concatenate(errors), np.concatenate(deviations)
    z = error / sd
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    return (
        f"| {model.stem} | {report['loglik']:,.0f} | {np.abs(error).mean():.3f} | {np.sqrt(np.mean(error**2)):.3f} "
        f"| {crps.mean():.3f} | {100 * np.mean(np.abs(z) < 1.96):.1f} % |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("train", type=Path, help="heaton-satellite-train.csv, with the columns x, y and temp")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--only", nargs="+", choices=list(CANDIDATES), default=list(CANDIDATES))
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    table = np.loadtxt(given.train, delimiter=",", skiprows=1)
    print("| candidate | log-likelihood | MAE | RMSE | CRPS | coverage |\n|---|---|---|---|---|---|")
    for name in given.only:
        print(scored(fitted(name, given.train, given.folder, given.ranks), table, given.ranks), flush=True)


if __name__ == "__main__":
    main()
