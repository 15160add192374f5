"""Python functions on blocks, as PETSc operators, and KSP on them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.monitor import progress
from grfmpi.parallel.stack import PETSc

BlockMap = Callable[[Floats], Floats]
_MOST_ITERATIONS = 2000
_DRIFT, _ROUNDING_MARGIN = 3.0, 100.0  # how far the true residual may lie above the tolerance, and above its rounding


class _Context:
    """What PETSc calls."""

    def __init__(self, function: BlockMap, width: int) -> None:
        self._function, self._width = function, width

    def mult(self, _: object, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array[:] = self._function(np.array(vector.array_r).reshape(-1, self._width)).ravel()


def shell_matrix(layout: Layout, function: BlockMap, width: int = 1) -> PETSc.Mat:
    """The symmetric matrix whose product with a block, flattened from `width` columns, is `function`. Collective."""
    sizes = (layout.local_size * width, layout.size * width)
    matrix = PETSc.Mat().createPython((sizes, sizes), _Context(function, width), comm=layout.comm)
    matrix.setUp()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix


class KrylovResult(NamedTuple):
    """What KSP found. `residual` is the true relative one, and `converged` has been checked against it."""

    solution: Floats
    iterations: int
    residual: float
    converged: bool
    method: str


def krylov_solve(layout: Layout, operator: BlockMap, block: Floats, tolerance: float) -> KrylovResult:
    """Solve for all columns of `block` at once, by conjugate gradients unless PETSc's -ksp_ options differ. Collective.

    `operator` is positive definite, and preconditioned on both sides already. So every type of KSP can solve with it,
    and all measure the relative `tolerance` in one norm.
    """
    if block.shape[1] > 1 and layout.size * block.shape[1] > np.iinfo(PETSc.IntType).max:
        halves = [krylov_solve(layout, operator, half, tolerance) for half in np.array_split(block, 2, axis=1)]
        worse = max(halves, key=lambda half: (not half.converged, half.residual))
        return worse._replace(solution=np.hstack([half.solution for half in halves]))
    matrix = shell_matrix(layout, operator, block.shape[1])
    solver = PETSc.KSP().create(layout.comm)
    solver.setOperators(matrix)
    solver.setType(PETSc.KSP.Type.CG)
    solver.setTolerances(rtol=tolerance, atol=0.0, max_it=_MOST_ITERATIONS)
    solver.getPC().setType(PETSc.PC.Type.NONE)
    solver.setFromOptions()
    unknowns, right = matrix.createVecs()
    right.array[:] = block.ravel()
    with progress("iterations", None) as advance:
        solver.setMonitor(lambda *_: advance(1))
        solver.solve(right, unknowns)
    solution, size = unknowns.array_r.reshape(block.shape).copy(), right.norm()
    iterations, method, claimed = solver.getIterationNumber(), solver.getType(), solver.getConvergedReason() > 0
    tolerance, absolute = solver.getTolerances()[:2]
    for part in (solver, matrix, unknowns, right):
        part.destroy()

    def relative(difference: Floats) -> float:
        return float(layout.comm.allreduce(np.vdot(difference, difference)) ** 0.5 / (size or 1.0))

    product = operator(solution)
    residual = relative(block - product)
    converged = claimed and residual <= _DRIFT * max(tolerance, absolute / (size or 1.0))
    if not converged and residual < 0.1:
        # An ill-conditioned product has a rounding error that no solver gets below. Scaling by 3 shows its size.
        converged = residual <= _ROUNDING_MARGIN * relative(operator(3 * solution) / 3 - product)
    return KrylovResult(solution, iterations, residual, bool(converged), method)
