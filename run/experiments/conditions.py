"""Condition numbers and a-priori compression rates for ν = 1/2 and 3/2, up to p = 4096."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import grfmpi
from experiments._common import on_papers_curve, print_table, short
from grfmpi.domains.curve import path_of
from grfmpi.linalg.spectrum import extreme_eigenvalues
from grfmpi.methods.splines.basis import SplineBasis
from grfmpi.methods.splines.entries import exact_column
from grfmpi.methods.splines.quadrature import Quadrature

FIRST_LEVEL = 5
# The paper's figures for p = 32 to 4096: by ν, the hats' condition; by ν and d̃, per cent of nonzeros and condition.
HATS = {
    0.5: [2.6e3, 1.1e4, 4.5e4, 1.9e5, 7.6e5, 3.1e6, 1.2e7, 5.0e7],
    1.5: [3.2e5, 5.8e6, 1.1e8, 1.9e9, 3.3e10, 5.4e11, 8.8e12, 1.4e14],
}
WAVELETS = {
    (0.5, 4): ([100, 80, 60, 40, 25, 16, 9.4, 5.0], [240, 270, 310, 340, 370, 390, 400, 420]),
    (0.5, 6): ([100, 88, 65, 42, 26, 16, 9.0, 5.0], [180, 190, 190, 190, 190, 190, 190, 190]),
    (0.5, 8): ([100, 98, 71, 48, 30, 18, 10, 5.7], [660, 670, 680, 680, 680, 680, 680, 680]),
    (1.5, 6): ([100, 91, 69, 48, 31, 19, 11, 6.7], [2.3e3, 3.3e3, 4.9e3, 6.9e3, 1.0e4, 1.3e4, 1.8e4, 2.5e4]),
    (1.5, 8): ([100, 98, 75, 51, 33, 20, 12, 6.8], [1.9e4, 2.3e4, 2.5e4, 2.6e4, 2.6e4, 2.7e4, 2.7e4, 2.8e4]),
    (1.5, 10): ([100, 100, 79, 55, 36, 21, 12, 7.0], [1.9e4, 2.0e4, 2.0e4, 2.0e4, 2.0e4, 2.0e4, 2.1e4, 2.8e4]),
}


def run(quick: bool, folder: Path) -> None:
    for nu in HATS:
        moments = [count for smoothness, count in WAVELETS if smoothness == nu]
        header = ["p", "hats", *(f"(2, {count}) {what}" for count in moments for what in ("nnz %", "condition"))]
        rows = (list(cells(nu, moments, level)) for level in range(FIRST_LEVEL, 8 if quick else 13))
        print_table(
            f"ν = {nu}: ours / the paper's. A star marks over 1.35 times its nonzeros, or 20 % off.", header, rows
        )


def cells(nu: float, moments: list[int], level: int) -> Iterator[str]:
    row = level - FIRST_LEVEL
    yield str(2**level)
    yield f"{short(hat_condition(nu, level))} / {short(HATS[nu][row])}"
    for count in moments:
        cov = on_papers_curve(nu, (2, count), level)
        low, high = extreme_eigenvalues(cov.whitened, 1e-3)
        percent, condition = 100 * cov.report["nnz_per_row"] / 2**level, high / low
        their_percent, their_condition = (column[row] for column in WAVELETS[nu, count])
        yield f"{percent:.{int(percent < 9.95)}f} / {their_percent}" + " *" * (percent > 1.35 * their_percent)
        yield f"{short(condition)} / {short(their_condition)}" + " *" * (abs(condition / their_condition - 1) > 0.2)


def hat_condition(nu: float, level: int) -> float:
    """That of the dense single-scale matrix, which only this comparison forms."""
    quadrature = Quadrature(grfmpi.Matern(nu), path_of(grfmpi.curve(level)), SplineBasis(2, 2, level, level), 7, 4)
    nodes = range(2**level)
    eigenvalues = np.abs(np.linalg.eigvalsh([exact_column(quadrature, node, nodes) for node in nodes]))
    return float(eigenvalues.max() / eigenvalues.min())
