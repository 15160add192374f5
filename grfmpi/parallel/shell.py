"""Python functions on blocks, as PETSc operators, and conjugate gradients on them."""

from collections.abc import Callable

import numpy as np

from grfmpi.parallel.arrays import Floats
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.stack import PETSc

BlockMap = Callable[[Floats], Floats]


class _Context:
    """What PETSc calls, for a matrix (`mult`) or a preconditioner (`apply`)."""

    def __init__(self, function: BlockMap) -> None:
        self._function = function

    def mult(self, _: object, vector: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array[:] = self._function(np.array(vector.array_r)[:, None])[:, 0]

    apply = mult


def shell_matrix(layout: Layout, function: BlockMap) -> PETSc.Mat:
    """The symmetric matrix whose product with a block is `function`. Collective."""
    sizes = (layout.local_size, layout.size)
    matrix = PETSc.Mat().createPython((sizes, sizes), _Context(function), comm=layout.comm)
    matrix.setUp()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix


def conjugate_gradients(
    layout: Layout, operator: BlockMap, preconditioner: BlockMap, tolerance: float, most_iterations: int
) -> PETSc.KSP:
    """KSP CG in the preconditioner's norm; PETSc's -ksp_ options apply. Collective."""
    solver = PETSc.KSP().create(layout.comm)
    solver.setOperators(shell_matrix(layout, operator))
    solver.setType(PETSc.KSP.Type.CG)
    solver.setNormType(PETSc.KSP.NormType.NATURAL)
    solver.setTolerances(rtol=tolerance, atol=0.0, max_it=most_iterations)
    solver.getPC().setType(PETSc.PC.Type.PYTHON)
    solver.getPC().setPythonContext(_Context(preconditioner))
    solver.setFromOptions()
    return solver
