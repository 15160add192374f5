"""Solving with positive definite matrices: by KSP, and by a sparse factor once the columns are many."""

import math

import numpy as np

from grfmpi.parallel.arrays import Floats
from grfmpi.parallel.checks import InputError
from grfmpi.parallel.exchange import sum_over_ranks, swap
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.memory import memory_a_rank
from grfmpi.parallel.stack import MPI, PETSc

_PREFIX = "whittle_"
_MOST_ITERATIONS = 5000
# Krylov methods take products with K for linear, so the inner solves go well beyond tol.
_LOOSEST_SOLVE, _TIGHTEST_SOLVE = 1e-9, 1e-14
_COLUMNS_BEFORE_FACTOR = 8  # a factor costs about as much as this many solves by multigrid
_FEWEST_FOR_MULTIGRID = 50  # rows a rank
_MOST_ROWS_TO_COPY = 200_000  # for a factor, each rank needs a copy of the whole matrix
_FACTOR_BYTES = 60  # times n log2(n)
_FACTORS_SHARE_OF_MEMORY = 0.25


class RepeatedSolver:
    """inv(matrix) times blocks, well within `tol`. All methods are collective.

    PETSc's options reach it with the prefix -whittle_, as in -whittle_pc_type gamg; it then makes no factor.

    Attributes:
        iterations: the most that an iterative solve has taken.
    """

    def __init__(self, layout: Layout, matrix: PETSc.Mat, tol: float, multigrid: bool, siblings: int = 1) -> None:
        """Without `multigrid` the diagonal preconditions. `siblings` solvers like this one share the memory."""
        self._layout, self._matrix, self._columns, self.iterations = layout, matrix, 0, 0
        self._may_factor, self._factor = self._has_room(siblings), None
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        solver = self._iterative = PETSc.KSP().create(layout.comm)
        solver.setOperators(matrix)
        solver.setOptionsPrefix(_PREFIX)
        solver.setType(PETSc.KSP.Type.CG)
        tolerance = min(_LOOSEST_SOLVE, max(tol / 1000, _TIGHTEST_SOLVE))
        solver.setTolerances(rtol=tolerance, atol=0.0, max_it=_MOST_ITERATIONS)
        if not multigrid or layout.size < _FEWEST_FOR_MULTIGRID * layout.comm.size:
            solver.getPC().setType(PETSc.PC.Type.JACOBI)
        else:
            solver.getPC().setType(PETSc.PC.Type.HYPRE if PETSc.Sys.hasExternalPackage("hypre") else PETSc.PC.Type.GAMG)
        solver.setFromOptions()

    def solve(self, load: Floats) -> Floats:
        """inv(matrix) load."""
        self._columns += load.shape[1]
        if self._may_factor and self._columns >= _COLUMNS_BEFORE_FACTOR:
            self._may_factor, self._factor = False, self._factorise()
        return self._iterate(load) if self._factor is None else self._share_columns(load)

    def error(self, load: Floats) -> float:
        """The relative error of one iterative solve, from the correction that its residual asks for."""
        solution, product = self._iterate(load), self._layout.vector()
        self._matrix.mult(self._layout.vector(solution), product)
        correction = self._iterate(load - product.array_r[:, None])
        wrong, whole = sum_over_ranks(self._layout.comm, [np.sum(correction**2), np.sum(solution**2)])
        return math.sqrt(wrong / whole)

    def _iterate(self, load: Floats) -> Floats:
        solver, result = self._iterative, np.empty(load.shape)
        right, solution = self._layout.vector(), self._layout.vector()
        for column in range(load.shape[1]):
            right.array[:] = load[:, column]
            solver.solve(right, solution)
            if solver.getConvergedReason() < 0:
                raise InputError(
                    f"The operator's solver stopped after {solver.getIterationNumber()} iterations with PETSc's "
                    f"reason {solver.getConvergedReason()}. A mesh may have needle-like triangles: remesh it, or "
                    f"choose another preconditioner with PETSc's option -{_PREFIX}pc_type."
                )
            result[:, column] = solution.array_r
            self.iterations = max(self.iterations, solver.getIterationNumber())
        right.destroy()
        solution.destroy()
        return result

    def _has_room(self, siblings: int) -> bool:
        comm, size = self._layout.comm, self._layout.size
        chosen = any(PETSc.Options(_PREFIX).hasName(name) for name in ("pc_type", "ksp_type"))
        if chosen or (comm.size > 1 and size > _MOST_ROWS_TO_COPY):
            return False
        needed = siblings * _FACTOR_BYTES * size * math.log2(size + 1)
        return bool(comm.allreduce(needed <= _FACTORS_SHARE_OF_MEMORY * memory_a_rank(comm), MPI.LAND))

    def _factorise(self) -> PETSc.Mat:
        """Each rank's own Cholesky factor. Solves with a distributed one take too many messages to pay."""
        self._iterative.reset()  # frees the multigrid hierarchy
        self._iterative.setOperators(self._matrix)
        matrix = self._matrix
        if self._layout.comm.size > 1:
            everything = PETSc.IS().createStride(self._layout.size, 0, 1, comm=PETSc.COMM_SELF)
            matrix = matrix.createSubMatrices(everything)[0]
            matrix.setOption(PETSc.Mat.Option.SPD, True)
        factor = PETSc.PC().create(matrix.comm)
        factor.setOperators(matrix)
        factor.setType(PETSc.PC.Type.CHOLESKY)
        if PETSc.Sys.hasExternalPackage("suitesparse"):
            factor.setFactorSolverType("cholmod")
        else:
            factor.setFactorOrdering("nd")
            factor.setFactorPivot(zeropivot=0.0)  # its default is absolute, and entries may have any unit
        factor.setUp()
        return factor.getFactorMatrix()

    def _share_columns(self, load: Floats) -> Floats:
        """Each rank solves for whole columns: as many as any other, with zeros to make up the number."""
        layout, ranks = self._layout, self._layout.comm.size
        if ranks == 1:
            return _substitute(self._factor, load)
        width = -(-load.shape[1] // ranks)
        padded = np.pad(load, ((0, 0), (0, width * ranks - load.shape[1])))
        by_rank = padded.reshape(len(load), ranks, width).swapaxes(0, 1).reshape(-1, width)
        counts, (columns,) = swap(layout.comm, np.full(ranks, len(load)), by_rank)
        _, (by_rank,) = swap(layout.comm, counts, _substitute(self._factor, columns))
        padded = by_rank.reshape(ranks, len(load), width).swapaxes(0, 1).reshape(padded.shape)
        return np.ascontiguousarray(padded[:, : load.shape[1]])


def _substitute(factor: PETSc.Mat, load: Floats) -> Floats:
    arrays = np.array(load, order="F"), np.zeros(load.shape, order="F")
    right, solution = (PETSc.Mat().createDense(load.shape, array=array, comm=factor.comm) for array in arrays)
    factor.matSolve(right, solution)
    right.destroy()
    solution.destroy()
    return np.ascontiguousarray(arrays[1])
