"""The inverse and the log-determinant of a well-conditioned positive definite operator. All collective."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError
from grfmpi.linalg.shell import BlockMap, shell_matrix
from grfmpi.parallel.exchange import sum_over_ranks
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.monitor import progress
from grfmpi.parallel.stack import PETSc
from grfmpi.parallel.streams import Stream, uniform

_PREFIX = "covariance_"  # so that the options for a user's own solver do not reach this one
_MOST_ITERATIONS = 5000
_REPEATS, _STANDARD_ERRORS = 8, 4.0  # Student's t exceeds 4 once in 200 times
_WIDTH, _MOST_PROBE_ENTRIES = 16, 2**25


class LogDeterminant(NamedTuple):
    """A log-determinant, and a bound on its error."""

    value: float
    error: float = 0.0


def inverse_by_ksp(
    layout: Layout,
    operator: PETSc.Mat | BlockMap,
    block: Floats,
    tolerance: float,
    preconditioner: BlockMap | None = None,
) -> Floats:
    """inv(operator) block, by conjugate gradients. PETSc's options reach them with the prefix -covariance_."""
    width = 1 if isinstance(operator, PETSc.Mat) else block.shape[1]
    parts = (operator, preconditioner)
    shells = [
        shell_matrix(layout, part, width) for part in parts if part is not None and not isinstance(part, PETSc.Mat)
    ]
    solver = PETSc.KSP().create(layout.comm)
    solver.setOptionsPrefix(_PREFIX)
    matrix = operator if isinstance(operator, PETSc.Mat) else shells[0]
    solver.setOperators(matrix, shells[-1] if preconditioner else matrix)
    solver.setType(PETSc.KSP.Type.CG)
    solver.setNormType(PETSc.KSP.NormType.NATURAL)
    solver.setTolerances(rtol=tolerance, atol=0.0, max_it=_MOST_ITERATIONS)
    solver.getPC().setType(PETSc.PC.Type.MAT if preconditioner else PETSc.PC.Type.NONE)
    solver.setFromOptions()
    # Columns that share an iteration are scaled alike, so that all converge.
    sizes = np.max(layout.comm.allgather(np.abs(block).max(axis=0, initial=0.0)), axis=0)
    result, (solution, right) = block / np.where(sizes > 0, sizes, 1.0), matrix.createVecs()
    try:
        for first in range(0, block.shape[1], width):
            right.array[:] = result[:, first : first + width].ravel()
            solver.solve(right, solution)
            if solver.getConvergedReason() < 0:
                raise InputError(
                    f"The solve stopped after {solver.getIterationNumber()} iterations with PETSc's reason "
                    f"{solver.getConvergedReason()}. The covariance is too close to singular."
                )
            result[:, first : first + width] = solution.array_r.reshape(-1, width)
    finally:
        for part in (solver, solution, right, *shells):
            part.destroy()
    return np.asarray(result * sizes)


def trace_of_log(
    layout: Layout, operator: BlockMap, tolerance: float, most_probes: int | None = None
) -> LogDeterminant:
    """The log-determinant, by Lanczos's quadrature on random probes, aiming at an error of `tolerance` per row.

    A probe has random signs on the rows of one colour. More colours lower the variance, and with one for each row
    there is none.
    """
    size, colours = layout.size, 2
    most_colours = (most_probes or max(256, _MOST_PROBE_ENTRIES // size)) // _REPEATS
    while True:
        one_each = _REPEATS * colours >= size
        totals, bias = _probed(layout, operator, *((size, 1) if one_each else (colours, _REPEATS)), tolerance)
        error = 0.0 if one_each else _STANDARD_ERRORS * float(totals.std(ddof=1)) / math.sqrt(_REPEATS)
        if error <= tolerance * size or colours >= most_colours:
            return LogDeterminant(float(totals.mean()), error + bias)
        wanted = colours * (error / (tolerance * size)) ** 2
        colours = min(most_colours, 8 * colours, 2 ** math.ceil(math.log2(wanted)))


def _probed(layout: Layout, operator: BlockMap, colours: int, repeats: int, tolerance: float) -> tuple[Floats, float]:
    """Independent estimates of the trace, and a bound on what the quadrature adds to each."""
    signs = np.where(uniform(colours, layout.owned, 0, repeats, Stream.PROBE) < 0.5, -1.0, 1.0)
    totals, bias, width = np.zeros(repeats), 0.0, _WIDTH * max(1, min(16, 2**14 // layout.size))
    with progress("log-determinant", colours * repeats) as advance:
        for first in range(0, colours * repeats, width):
            repeat, colour = np.divmod(np.arange(first, min(first + width, colours * repeats)), colours)
            probes = np.ascontiguousarray(signs[:, repeat] * (layout.owned[:, None] % colours == colour))
            values, change = _quadratures(layout, operator, probes, tolerance / 20)
            totals += np.bincount(repeat, values, repeats)
            bias += 2 * change / repeats
            advance(len(colour))
    return totals, bias


def _quadratures(layout: Layout, operator: BlockMap, probes: Floats, tolerance: float) -> tuple[Floats, float]:
    """z' log(operator) z for each column, and how far their sum moved in the last third of the steps."""

    def dots(left: Floats, right: Floats) -> Floats:
        return np.asarray(sum_over_ranks(layout.comm, np.einsum("ij,ij->j", left, right)))

    squares = dots(probes, probes)
    current, previous = probes / np.sqrt(squares), np.zeros(probes.shape)
    diagonal: list[Floats] = []
    beside, values, check = [np.zeros(len(squares))], np.full(len(squares), np.inf), 2
    while True:
        following = operator(current) - beside[-1] * previous
        diagonal.append(
            np.where(beside[-1] > 0, dots(current, following), 1.0) if diagonal else dots(current, following)
        )
        following -= diagonal[-1] * current
        norms = np.sqrt(dots(following, following))
        beside.append(np.where(norms > 1e-12 * np.abs(diagonal[-1]), norms, 0.0))  # 0 once a Krylov space is exhausted
        following *= np.divide(1, norms, out=np.zeros(len(norms)), where=beside[-1] > 0)
        previous, current = current, following
        if len(diagonal) == check:
            pairs = zip(np.transpose(diagonal), np.transpose(beside[1:-1]), strict=True)
            before, values = values, layout.comm.bcast(squares * np.array([_gauss_log(*pair) for pair in pairs]))
            change, check = float(np.abs(values - before).sum()), math.ceil(1.5 * check)
            if np.isnan(values).any():
                raise InputError("The covariance is singular to rounding, so it has no log-determinant.")
            if change <= tolerance * squares.sum() or check > _MOST_ITERATIONS:
                return values, change + 1e-13 * float(squares.sum())


def _gauss_log(diagonal: Floats, beside: Floats) -> float:
    nodes, vectors = linalg.eigh_tridiagonal(diagonal, beside, lapack_driver="stev" if len(diagonal) < 200 else "auto")
    return float(vectors[0] ** 2 @ np.log(nodes)) if nodes[0] > 0 else math.nan
