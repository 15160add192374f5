"""Solving (G K G' + noise) w = y by KSP's conjugate gradients."""

import numpy as np
from scipy import linalg

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, warn
from grfmpi.inference.kriging.arrangement import DENSE_SIZE
from grfmpi.inference.kriging.prior import CompressedPrior, Prior
from grfmpi.linalg.shell import conjugate_gradients
from grfmpi.linalg.triangular import Triangular
from grfmpi.methods.lifted.stencils import JITTER, RowKernel, stencil_rows
from grfmpi.parallel.exchange import sum_over_ranks

_CHEAP_COLUMNS = 4_000_000  # observations times points, below which forming the matrix beats iterating


class KrigingSystem:
    """The covariance S of the noisy observations. All methods are collective.

    Its preconditioner is T'T, where T holds the wavelets of the kernel plus the noise. A small system
    is preconditioned by its Cholesky factor instead.

    Attributes:
        factor: the lower Cholesky factor of a small system, else None.
        iterations: those of the latest solve.
        exact_row: for each of this rank's targets, the row that observes it without noise, or -1.
    """

    def __init__(self, prior: Prior, noise: Floats, tolerance: float) -> None:
        """`noise` has one variance for each row of the hierarchy."""
        self.prior, self.noise, self.layout, self.iterations = prior, noise, prior.observations, 0
        self.arrangement = arrangement = prior.arrangement
        self._tolerance, self._own_noise = tolerance / 100, noise[self.layout.owned, None]
        self.exact_row = np.full(prior.targets.local_size, -1)
        if arrangement.sites.pointwise and not noise.all():
            rows = arrangement.rows_at_targets()
            self.exact_row = np.where(noise[rows] == 0, rows, -1)
        self.factor: Floats | None = None
        if arrangement.is_direct or self.layout.size * len(arrangement.sites.support) <= _CHEAP_COLUMNS:
            self.factorise_if_small()
        if self.factor is None:
            kernel = RowKernel(arrangement.rough_kernel, arrangement.hierarchy, noise)
            size = round(min(12 + 16 * arrangement.rough_kernel.smoothness, 60))
            self._whitening = Triangular(self.layout, stencil_rows(kernel, arrangement.blocks, size, moments=0)).matrix

    def factorise_if_small(self) -> None:
        """Form and factor S, if it is small and that has not been done."""
        if self.factor is not None or self.layout.size > DENSE_SIZE:
            return
        matrix = self.layout.gather(self.prior.own_rows())
        matrix = (matrix + matrix.T) / 2 + np.diag(self.noise)
        factor, failed = linalg.lapack.dpotrf(matrix, lower=True)
        # Rounding may differ between machines, and all ranks must take one way.
        if self.layout.comm.allreduce(bool(failed or (factor.diagonal() ** 2 < 1e-14 * matrix.diagonal()).any())):
            matrix += JITTER * matrix.diagonal().max() * np.eye(len(matrix))
            factor, failed = linalg.lapack.dpotrf(matrix, lower=True)
            if self.layout.comm.allreduce(bool(failed)):
                raise InputError("The kernel is not a covariance: it is not positive definite on the observations.")
            warn(f"The observations' covariance is singular to rounding, so {JITTER:g} of the variance was added.")
        self.factor, self._own_rows, self._tolerance = factor, matrix[self.layout.owned], 1e-10

    def _multiply(self, weights: Floats) -> Floats:
        if self.factor is not None:
            return np.asarray(self._own_rows @ self.layout.gather(weights))
        assert isinstance(self.prior, CompressedPrior)
        return self.prior.among_observations(weights) + self._own_noise * weights

    def _precondition(self, residuals: Floats) -> Floats:
        if self.factor is not None:
            solved = linalg.cho_solve((self.factor, True), self.layout.gather(residuals), check_finite=False)
            return np.asarray(solved[self.layout.owned])
        return self._whitening.transpose_times(self._whitening.times(residuals))

    def solve(self, block: Floats) -> Floats:
        """inv(S) block. The columns go through one Krylov iteration, scaled alike so that all converge."""
        sizes = np.sqrt(
            np.abs(sum_over_ranks(self.layout.comm, np.einsum("ij,ij->j", block, self._precondition(block))))
        )
        if not sizes.any():
            return np.zeros(block.shape)
        scaled = block / np.where(sizes > 0, sizes, 1.0)
        solution, self.iterations = conjugate_gradients(
            self.layout, self._multiply, self._precondition, scaled, self._tolerance
        )
        if solution is None:
            raise InputError(
                f"Kriging did not converge in {self.iterations} iterations. The observations may be too close for so "
                "smooth a model, or contradict each other. Give a nugget, or a larger one."
            )
        return np.asarray(solution * sizes)
