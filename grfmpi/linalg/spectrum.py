"""Bounds on the spectrum of a symmetric matrix, by SLEPc."""

from typing import Any

import numpy as np

from grfmpi.linalg.matrix import SparseMatrix
from grfmpi.linalg.shell import BlockMap, shell_matrix
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.stack import SLEPc
from grfmpi.parallel.streams import Stream, white_noise

_DENSE_SIZE = 64
_BASIS_SIZE = 24
_MOST_RESTARTS = 400


def extreme_eigenvalues(matrix: SparseMatrix, accuracy: float = 0.05) -> tuple[float, float]:
    """The lowest and the highest eigenvalue, from inside, each to the relative `accuracy`. Collective.

    If the matrix is indefinite, the first number is just some negative Rayleigh quotient.
    """
    return extreme_eigenvalues_of(matrix.times, matrix.layout, accuracy)


def extreme_eigenvalues_of(multiply: BlockMap, layout: Layout, accuracy: float = 0.05) -> tuple[float, float]:
    """Like `extreme_eigenvalues`, for a matrix that is known by its products."""
    if layout.size <= _DENSE_SIZE:
        identity = np.equal.outer(layout.owned, np.arange(layout.size)).astype(float)
        eigenvalues = np.linalg.eigvalsh(layout.gather(multiply(identity)))
        return float(eigenvalues[0]), float(eigenvalues[-1])

    # The first Krylov space that SLEPc builds for the low end holds the high end too.
    low, high, high_accuracy = _search(multiply, layout, SLEPc.EPS.Which.SMALLEST_REAL, accuracy)
    if low > 0 and high_accuracy > accuracy:
        high = _search(multiply, layout, SLEPc.EPS.Which.LARGEST_REAL, accuracy)[0]
    return low, high


def _search(multiply: BlockMap, layout: Layout, end: Any, accuracy: float) -> tuple[float, float, float]:
    """The eigenvalue at one end, and the first cycle's highest Ritz value with its relative residual."""
    cycles: list[list[tuple[float, float]]] = []

    def watch(_: object, __: int, ___: int, values: Any, residuals: Any) -> None:
        cycles.append(list(zip(np.real(values), residuals, strict=True)))

    def stop(_: object, cycle: int, most: int, converged: int, wanted: int) -> Any:
        done = converged >= wanted or cycle >= most or (cycles and min(cycles[-1])[0] <= 0)
        return SLEPc.EPS.ConvergedReason.CONVERGED_USER if done else SLEPc.EPS.ConvergedReason.CONVERGED_ITERATING

    solver = SLEPc.EPS().create(layout.comm)
    solver.setOperators(shell_matrix(layout, multiply))
    solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
    solver.setWhichEigenpairs(end)
    solver.setDimensions(1, _BASIS_SIZE)
    solver.setTolerances(accuracy, _MOST_RESTARTS)
    solver.setTrackAll(True)
    solver.setInitialSpace(layout.vector(white_noise(0, layout.owned, stream=Stream.PROBE)))
    solver.setMonitor(watch)
    solver.setStoppingTest(stop)
    solver.solve()
    solver.destroy()
    highest, residual = max(cycles[0])
    return float(cycles[-1][0][0]), float(highest), float(residual)
