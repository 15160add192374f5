"""Cell averages on the sphere with the geodesic kernel: nonzeros of C and of its Cholesky factor."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import grfmpi
from experiments._common import as_scipy, picture, print_table, short, show_pattern
from grfmpi.linalg.cholesky import cholesky_factor, dissection

# By level: per cent of nonzeros in C and in L; seconds for C, for L and for a sample, on one core of a 2.2 GHz Xeon.
PAPER = {5: (4.70, 10.3, 18, 0.65, 0.0017), 6: (1.22, 4.43, 113, 5.1, 0.015), 7: (0.43, 1.68, 692, 26, 0.096)}
HEADER = ["p", "C, nnz %", "L, nnz %", "error", "C, seconds", "L, seconds", "sample, seconds"]
SAMPLES = 32


def run(quick: bool, folder: Path) -> None:
    print_table("Ours / the paper's. Its times are from another machine.", HEADER, rows([3] if quick else list(PAPER)))
    cov = compressed(3 if quick else 5)
    draw_patterns(cov, folder / "dissection.png")
    with picture(folder / "sphere.png", 4) as panels:
        front = cov.domain.points[:, 0] > 0
        for axes, field in zip(panels, cov.sample(4, seed=1, method="cholesky"), strict=True):
            axes.tripcolor(*cov.domain.points[front, 1:].T, field[front], shading="gouraud")
            axes.set_aspect("equal")
            axes.set_axis_off()


def compressed(level: int) -> Any:
    model, domain = grfmpi.Matern(0.5, 1.0, distance="geodesic"), grfmpi.sphere(level, cells=True)
    return grfmpi.compress(model, domain)


def rows(levels: list[int]) -> Iterator[list[object]]:
    for level in levels:
        start = time.perf_counter()
        cov = compressed(level)
        seconds, size, report = time.perf_counter() - start, len(cov.domain), cov.report
        cov.sample(SAMPLES, seed=1, method="cholesky")
        percents = [100 * report[key] / size for key in ("nnz_per_row", "factor_nnz_per_row")]
        ours = [*percents, seconds, report["seconds"]["factor"], report["seconds"]["sample"] / SAMPLES]
        cells = [f"{our:.3g} / {their}" for our, their in zip(ours, PAPER.get(level, "-" * 5), strict=True)]
        yield [size, *cells[:2], short(report["error"]), *cells[2:]]


def draw_patterns(cov: Any, path: Path) -> None:
    matrix = as_scipy(cov.whitened)
    order = np.array(dissection(sparse.tril(matrix, format="csc")).P())
    with picture(path, 3) as (plain, reordered, factor):
        show_pattern(plain, matrix, "R")
        show_pattern(reordered, matrix[order][:, order], "after nested dissection")
        show_pattern(factor, as_scipy(cholesky_factor(cov.whitened))[order][:, order], "the Cholesky factor")
