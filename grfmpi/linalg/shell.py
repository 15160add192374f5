"""Python functions on blocks, as PETSc operators, and conjugate gradients on them."""

from collections.abc import Callable

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.monitor import progress
from grfmpi.parallel.stack import PETSc

BlockMap = Callable[[Floats], Floats]
_MOST_ITERATIONS = 2000


class _Context:
    """What PETSc calls, for a matrix (`mult`) or a preconditioner (`apply`)."""

    def __init__(self, function: BlockMap, width: int) -> None:
        self._function, self._width = function, width

    def mult(self, _: object, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array[:] = self._function(np.array(vector.array_r).reshape(-1, self._width)).ravel()

    apply = mult


def shell_matrix(layout: Layout, function: BlockMap, width: int = 1) -> PETSc.Mat:
    """The symmetric matrix whose product with a block, flattened from `width` columns, is `function`. Collective."""
    sizes = (layout.local_size * width, layout.size * width)
    matrix = PETSc.Mat().createPython((sizes, sizes), _Context(function, width), comm=layout.comm)
    matrix.setUp()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix


def conjugate_gradients(
    layout: Layout, operator: BlockMap, preconditioner: BlockMap, block: Floats, tolerance: float
) -> tuple[Floats | None, int]:
    """The solution for all columns of `block` at once, or None if KSP fails, and the iterations. Collective.

    The relative `tolerance` is in the preconditioner's norm. PETSc's -ksp_ options apply.
    """
    matrix = shell_matrix(layout, operator, block.shape[1])
    solver = PETSc.KSP().create(layout.comm)
    solver.setOperators(matrix)
    solver.setType(PETSc.KSP.Type.CG)
    solver.setNormType(PETSc.KSP.NormType.NATURAL)
    solver.setTolerances(rtol=tolerance, atol=0.0, max_it=_MOST_ITERATIONS)
    solver.getPC().setType(PETSc.PC.Type.PYTHON)
    solver.getPC().setPythonContext(_Context(preconditioner, block.shape[1]))
    solver.setFromOptions()
    solution, right = matrix.createVecs()
    right.array[:] = block.ravel()
    with progress("iterations", None) as advance:
        solver.setMonitor(lambda *_: advance(1))
        solver.solve(right, solution)
    result = solution.array_r.reshape(block.shape).copy() if solver.getConvergedReason() > 0 else None
    iterations = solver.getIterationNumber()
    for part in (solver, matrix, solution, right):
        part.destroy()
    return result, iterations
