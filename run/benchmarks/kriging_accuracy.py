"""Kriging 10,000 observations on two ranks, against the dense formula at every target."""

import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path

import numpy as np
from common import Row, timed_grfmpi
from scipy import linalg, special
from scipy.spatial.distance import cdist

_LENGTH, _SAMPLES = 0.2, 64
CASES = [
    (nu, nugget, shape)
    for nu in (0.5, 1.5, 2.5, 10)
    for nugget, shape in ((0, "uniform"), (0, "clustered"), (1e-4, "clustered"), (1, "uniform"))
]


def _matern(nu: float, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For whole and half orders, by the recurrence of the Bessel functions."""
    z = np.maximum(np.sqrt(2 * nu) / _LENGTH * cdist(x, y), 1e-100)
    if nu % 1:
        order, lower = 0.5, np.exp(-z)
        upper = (1 + z) * lower
    else:
        order, lower = 1, z * special.k1(z)
        upper = lower + z * z * special.k0(z) / 2
    while order < nu:
        order, lower, upper = order + 1, upper, upper + z * z * lower / (4 * order * (order + 1))
    return lower


def problem(nu: float, nugget: float, shape: str, count: int) -> tuple[np.ndarray, np.ndarray, Callable[..., tuple]]:
    """The table of observations, the targets, and a function from the noise variance to the dense mean and sd."""
    random = np.random.default_rng(3)
    places = random.random((count, 2))
    if shape == "clustered":
        widths, which = 10 ** random.uniform(-3, -1, 20), random.integers(20, size=count)
        places = places[which] + widths[which, None] * random.normal(size=(count, 2))
    beside = places[: count // 20] + 10 ** random.uniform(-4, -2, (count // 20, 1)) * random.normal(
        size=(count // 20, 2)
    )
    targets = np.vstack([random.random((count // 10, 2)) * 1.1 - 0.05, beside])

    def factor_with(noise: float) -> np.ndarray:
        matrix = np.zeros((count, count))
        for top in range(0, count, 20):
            matrix[top : top + 20, top:] = _matern(nu, places[top : top + 20], places[top:])
        matrix.flat[:: count + 1] += noise
        return linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)

    factor = cache(factor_with)
    values = factor(nugget or 1e-10) @ random.normal(size=count)

    def dense(noise: float) -> tuple[np.ndarray, np.ndarray]:
        columns = np.column_stack([values, _matern(nu, places, targets)])
        whitened = linalg.solve_triangular(factor(noise), columns, lower=True, check_finite=False)
        return whitened[:, 0] @ whitened[:, 1:], np.sqrt(1 - np.square(whitened[:, 1:]).sum(axis=0))

    return np.column_stack([places, values]), targets, dense


def compared(nu: float, nugget: float, shape: str, count: int) -> Row:
    observations, targets, dense = problem(nu, nugget, shape, count)
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("obs.csv", "at.csv", "map.csv")]
        np.savetxt(files[0], observations, delimiter=",", header="x,y,v", comments="")
        np.savetxt(files[1], targets, delimiter=",", header="x,y", comments="")
        model = "--nu", nu, "--length", _LENGTH, "--nugget", nugget, "--mean", 0
        wanted = "--at", files[1], "--sd", "--samples", _SAMPLES, "--seed", 1, "-o", files[2]
        seconds, report = timed_grfmpi(2, "krige", files[0], "--value", "v", *model, *wanted)
        _, _, mean, sd, *samples = np.loadtxt(files[2], delimiter=",", skiprows=1).T
    exact_mean, exact_sd = dense(nugget or float(f"{report['jitter']:.6g}"))
    spread = np.sqrt(np.mean(np.square((samples - exact_mean) / exact_sd), axis=0))
    return Row(
        f"{count:,} {shape} observations, ν = {nu}, nugget {nugget:g}",
        f"{seconds:.1f} s",
        "dense algebra",
        f"samples spread {np.sqrt(np.mean(spread**2)):.2f} of the sd, and {spread.max():.2f} at most",
        f"mean {np.abs((mean - exact_mean) / exact_sd).max():.3f} sd off, stated {report['mean_error']:.3f}; "
        f"sd {np.abs(sd / exact_sd - 1).max():.1%} off, stated {report['sd_error']:.1%}",
    )


def rows(quick: bool) -> Iterator[Row]:
    """Whole commands, with the sd and 64 conditional samples. By chance alone, so few spread up to 1.3 times the sd."""
    for case in CASES[::5] if quick else CASES:
        yield compared(*case, 400 if quick else 10_000)
