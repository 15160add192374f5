"""Solving with positive definite matrices: by KSP, and by a sparse factor once the columns are many."""

import math

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError
from grfmpi.parallel.exchange import sum_over_ranks, swap
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.memory import memory_per_rank
from grfmpi.parallel.stack import MPI, PETSc

_PREFIX = "whittle_"
_MOST_ITERATIONS = 5000
# Krylov methods take products with K for linear, so the inner solves go well beyond tol.
_LOOSEST_SOLVE, _NEAR_ROUNDING, _TIGHTEST_SOLVE = 1e-9, 1e-13, 1e-14
_COLUMNS_BEFORE_FACTOR = 8  # a factor costs about as much as this many solves by multigrid
_FEWEST_FOR_MULTIGRID = 50  # rows per rank
_MOST_ROWS_TO_COPY = 200_000  # for a factor, each rank needs a copy of the whole matrix
_FACTOR_BYTES = 60  # times n log2(n)
_MULTIGRID_BYTES = 400  # per row
_SHARE_OF_MEMORY = 0.25
_SEPARATOR_BYTES = 100  # of a factor in a volume, times the separator's square
_SEPARATOR_WORK = 10_000  # the separator's cube over the rows, at which such a factor costs one solve by multigrid
# Factors that take more than so many bytes per row, and so many besides, wait for more columns.
_MODEST_BYTES, _SMALL_BYTES, _COLUMNS_FOR_MUCH_MEMORY = 1500, 3e7, 64
# hypre's defaults are made for surfaces. In a volume their coarse levels would hold several times A's nonzeros.
_HYPRE_IN_VOLUMES = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "strong_threshold": 0.5}


class RepeatedSolver:
    """inv(matrix) times blocks, well within `tol`. All methods are collective.

    PETSc's options reach it with the prefix -whittle_, as in -whittle_pc_type gamg; it then makes no factor.

    Attributes:
        iterations: the most that an iterative solve has taken.
    """

    def __init__(
        self, layout: Layout, matrix: PETSc.Mat, tol: float, multigrid: bool, siblings: int = 1, separator: int = 0
    ) -> None:
        """Without `multigrid` the diagonal preconditions. `siblings` solvers like this one share the memory.

        For a volume or a graph, `separator` is the size of the dense block in which a factor would end.
        """
        self._layout, self._matrix, self._tolerance = (
            layout,
            matrix,
            min(_LOOSEST_SOLVE, max(tol / 1000, _TIGHTEST_SOLVE)),
        )
        self._multigrid = multigrid and layout.size >= _FEWEST_FOR_MULTIGRID * layout.comm.size
        self._columns = self.iterations = 0
        self._iterative: PETSc.KSP | None = None
        self._factor: PETSc.Mat | None = None
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        room = layout.comm.allreduce(_SHARE_OF_MEMORY * memory_per_rank(layout.comm), MPI.MIN) / siblings
        chosen = any(PETSc.Options(_PREFIX).hasName(name) for name in ("pc_type", "ksp_type"))
        may_copy = layout.comm.size == 1 or layout.size <= _MOST_ROWS_TO_COPY
        self._may_factor = may_copy and not chosen and _FACTOR_BYTES * layout.size * math.log2(layout.size + 1) <= room
        self._may_keep = _MULTIGRID_BYTES * layout.size / layout.comm.size <= room
        self._columns_before_factor, self._in_volume = _COLUMNS_BEFORE_FACTOR, separator > 0
        if separator:
            self._may_factor &= _SEPARATOR_BYTES * separator**2 <= room
            self._columns_before_factor += int(separator**3 / (_SEPARATOR_WORK * layout.size))
            if siblings * _SEPARATOR_BYTES * separator**2 > _MODEST_BYTES * layout.size + _SMALL_BYTES:
                self._columns_before_factor += _COLUMNS_FOR_MUCH_MEMORY

    def solve(self, load: Floats, to_rounding: bool = False) -> Floats:
        """inv(matrix) load. `to_rounding` is for results that will be differenced, as by an inverse or an optimiser."""
        used_before = self._columns > 0 or self._iterative is not None
        self._columns += load.shape[1]
        if self._columns >= self._columns_before_factor:
            self.factorise_now()
        if self._factor is not None:
            return self._share_columns(load)
        result = self._iterate(load, min(self._tolerance, _NEAR_ROUNDING) if to_rounding else None)
        if not (used_before and self._may_keep):  # so one sample needs one multigrid hierarchy at a time
            self._release()
        return result

    def factorise_now(self) -> bool:
        """Make the factor, if one may be made, and say whether there is one."""
        if self._factor is None and self._may_factor:
            self._release()
            self._factor = self._factorise()
        return self._factor is not None

    def _krylov_solver(self) -> PETSc.KSP:
        solver = PETSc.KSP().create(self._layout.comm)
        solver.setOperators(self._matrix)
        solver.setOptionsPrefix(_PREFIX)
        solver.setType(PETSc.KSP.Type.CG)
        solver.setTolerances(rtol=self._tolerance, atol=0.0, max_it=_MOST_ITERATIONS)
        multigrid = PETSc.PC.Type.HYPRE if PETSc.Sys.hasExternalPackage("hypre") else PETSc.PC.Type.GAMG
        solver.getPC().setType(multigrid if self._multigrid else PETSc.PC.Type.JACOBI)
        options, ours = PETSc.Options(_PREFIX), {}
        if self._in_volume and self._multigrid and not options.hasName("pc_type") and multigrid == PETSc.PC.Type.HYPRE:
            ours = {f"pc_hypre_boomeramg_{name}": value for name, value in _HYPRE_IN_VOLUMES.items()}
            ours = {name: value for name, value in ours.items() if not options.hasName(name)}
        for name, value in ours.items():
            options.setValue(name, value)
        solver.setFromOptions()
        for name in ours:
            options.delValue(name)
        return solver

    def _release(self) -> None:
        if self._iterative is not None:
            self._iterative.destroy()
            self._iterative = None

    def error(self, load: Floats) -> float:
        """The relative error of one iterative solve, from the correction that its residual asks for."""
        solution, product = self._iterate(load), self._layout.vector()
        self._matrix.mult(self._layout.vector(solution), product)
        correction = self._iterate(load - product.array_r[:, None])
        wrong, whole = sum_over_ranks(self._layout.comm, [np.sum(correction**2), np.sum(solution**2)])
        return math.sqrt(wrong / whole)

    def _iterate(self, load: Floats, tolerance: float | None = None) -> Floats:
        if self._iterative is None:
            self._iterative = self._krylov_solver()
        solver, result = self._iterative, np.empty(load.shape)
        if not PETSc.Options(_PREFIX).hasName("ksp_rtol"):
            solver.setTolerances(rtol=tolerance or self._tolerance)
        right, solution = self._layout.vector(), self._layout.vector()
        for column in range(load.shape[1]):
            right.array[:] = load[:, column]
            solver.solve(right, solution)
            if solver.getConvergedReason() < 0:
                raise InputError(
                    f"The operator's solver stopped after {solver.getIterationNumber()} iterations with PETSc's "
                    f"reason {solver.getConvergedReason()}. A mesh may have needle-like cells: remesh it, or "
                    f"choose another preconditioner with PETSc's option -{_PREFIX}pc_type."
                )
            result[:, column] = solution.array_r
            self.iterations = max(self.iterations, solver.getIterationNumber())
        right.destroy()
        solution.destroy()
        return result

    def _factorise(self) -> PETSc.Mat:
        """Each rank's own Cholesky factor. Solves with a distributed one take too many messages to pay."""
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
