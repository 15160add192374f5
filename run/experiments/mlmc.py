"""Multilevel Monte Carlo: the paper's table of errors, and the gain over a single level at equal cost."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh
from scipy.spatial.distance import cdist

import grfmpi
from experiments._common import on_papers_curve, print_table, short
from grfmpi.base.arrays import Floats
from grfmpi.methods.splines.wavelets import SplineWavelets

PAPER = dict(enumerate([1.1e-1, 5.4e-2, 4.9e-2, 2.9e-2, 1.9e-2, 1.3e-2, 1.1e-2, 8.5e-3, 5.3e-3, 2.9e-3], 3))
PAPERS_NORM = 0.555  # its errors fit an operator divided by π², which has this norm
MODEL, PAIR, FINEST_COUNT = grfmpi.Matern(0.5, 1.0), (2, 6), 100
DENSE_SIZE = 512

Product = Callable[[Floats], Floats]


def run(quick: bool, folder: Path) -> None:
    runs, levels = 10, range(3, 7) if quick else PAPER  # one run's error is off by half on the coarsest levels
    errors = [float(np.mean([papers_error(level, seed) for seed in range(runs)])) for level in levels]
    falls = ["", *(f"{ratio:.1f}" for ratio in np.divide(errors[:-1], errors[1:]))]
    print_table(
        f"The raw estimate's error in the 2-norm, in wavelet coordinates, for ‖C‖ = {PAPERS_NORM}; mean of {runs} "
        f"runs. It falls by {2 ** -np.polyfit(list(levels), np.log2(errors), 1)[0]:.2f} per level.",
        ["p", "samples on 8 nodes", "error", "fall", "the paper's"],
        (
            [2**level, FINEST_COUNT * 2 ** (level - 3), short(error), fall, short(PAPER[level])]
            for level, error, fall in zip(levels, errors, falls, strict=True)
        ),
    )
    runs = 2 if quick else runs
    cases = [("curve", 6), ("sphere", 3)] if quick else [("curve", 8), ("curve", 10), ("curve", 12), ("sphere", 5)]
    print_table(
        f"Relative errors in the 2-norm at equal cost, with the gain over one level; mean of {runs} runs.",
        ["domain", "resolutions", "samples for one level", "one level", "multilevel, raw", "multilevel, repaired"],
        (equal_cost_row(kind, level, runs) for kind, level in cases),
    )


@cache
def on_curve(size: int) -> Any:
    return on_papers_curve(MODEL.nu, PAIR, size.bit_length() - 1, tol=1e-6)


@cache
def curve_factor(size: int) -> Floats:
    return np.linalg.cholesky(on_curve(size).apply(np.eye(size)))


def draw_on_curve(points: Floats, count: int, seed: int) -> Floats:
    """Averages against the hat functions of the curve that has these nodes."""
    if len(points) > DENSE_SIZE:
        return np.asarray(on_curve(len(points)).sample(count, seed=seed))
    return np.random.default_rng(seed).standard_normal((count, len(points))) @ curve_factor(len(points)).T


@cache
def at_points(coordinates: bytes) -> Any:
    points = np.frombuffer(coordinates).reshape(-1, 3)
    return grfmpi.compress(MODEL, grfmpi.points(points), tol=1e-4)


def draw_at_points(points: Floats, count: int, seed: int) -> Floats:
    if len(points) > DENSE_SIZE:
        return np.asarray(at_points(points.tobytes()).sample(count, seed=seed))
    factor = np.linalg.cholesky(np.exp(-cdist(points, points)))
    return np.random.default_rng(seed).standard_normal((count, len(points))) @ factor.T


def two_norm(product: Product, size: int) -> float:
    operator = LinearOperator((size, size), lambda v: product(np.reshape(v, (size, 1))), dtype=float)
    start = np.random.default_rng(0).standard_normal(size)
    return float(abs(eigsh(operator, 1, v0=start, ncv=min(size, 12), tol=1e-3, return_eigenvectors=False)[0]))


def relative_error(ours: Product, exact: Product, size: int) -> float:
    return two_norm(lambda v: ours(v) - exact(v), size) / two_norm(exact, size)


def papers_error(level: int, seed: int) -> float:
    exact = on_curve(2**level)
    options = {"model": MODEL, "centred": True, "repair": False, "counts": FINEST_COUNT, "wavelets": PAIR}
    ours = grfmpi.estimate(exact.domain, draw_on_curve, seed=100 * level + seed, **options)  # type: ignore[arg-type]
    bare = SplineWavelets(exact.wavelets.basis, exact.layout.comm, exact.wavelets.masses, np.ones(2**level))

    def in_wavelets(cov: Any) -> Product:
        return lambda v: bare.forward(cov.multiply(bare.forward_transpose(v)))

    return PAPERS_NORM * relative_error(in_wavelets(ours), in_wavelets(exact), 2**level)


def equal_cost_row(kind: str, level: int, runs: int) -> list[object]:
    domain = getattr(grfmpi, kind)(level)
    size = len(domain)
    draw, pair = (draw_on_curve, PAIR) if kind == "curve" else (draw_at_points, None)
    exact = on_curve(size) if kind == "curve" else at_points(domain.points.tobytes())
    errors = []
    for seed in range(runs):
        raw, repaired = (
            grfmpi.estimate(domain, draw, centred=True, repair=repair, counts=FINEST_COUNT, seed=seed, wavelets=pair)
            for repair in (False, True)
        )
        samples = draw(domain.points, -(-raw.report["cost"] // size), seed)
        products = [sample_covariance(samples), raw.apply, repaired.apply]
        errors.append([relative_error(product, exact.apply, size) for product in products])
    single, *multilevel = np.mean(errors, axis=0)
    gains = [f"{short(error)} ({single / error:.1f} times)" for error in multilevel]
    return [f"{kind}:{level}", len(raw.report["counts"]), len(samples), short(single), *gains]


def sample_covariance(samples: Floats) -> Product:
    return lambda v: samples.T @ (samples @ v) / len(samples)
