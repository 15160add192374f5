"""The kriging system S w = y, with S = G K G' + noise, solved by KSP."""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy import linalg

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError
from grfmpi.inference.jitter import OBSERVATION_JITTER
from grfmpi.inference.kriging.arrangement import Arrangement
from grfmpi.inference.kriging.compression import whitening_wavelets
from grfmpi.inference.kriging.prior import CompressedPrior, Prior
from grfmpi.linalg.shell import krylov_solve
from grfmpi.parallel.errors import on_first_rank, together
from grfmpi.parallel.exchange import sum_over_ranks
from grfmpi.parallel.replicated import replicate_from
from grfmpi.parallel.stack import MPI
from grfmpi.parallel.streams import Stream, white_noise

_NEGLIGIBLE = 0.03  # a share of a conditional variance; the measure of it overstates the share severalfold


class KrigingSystem(ABC):
    """The covariance S of the noisy observations. All methods are collective.

    Attributes:
        noise: the variance of each row's noise, with the jitter.
        jitter: the mean of what was added to the noise. It is 0 where it would make no difference.
        finest_sd: about the least conditional sd of an observation. `finest` is its share of the field's sd.
        iterations, residual: those of the latest solve.
    """

    noise: Floats
    jitter: float
    finest: float
    finest_sd: float

    def __init__(self, prior: Prior, tolerance: float) -> None:
        self.prior, self.arrangement, self.layout = prior, prior.arrangement, prior.observations
        self.tolerance, self.iterations, self.residual = tolerance, 0, 0.0

    @abstractmethod
    def multiply(self, weights: Floats) -> Floats:
        """S weights."""

    @abstractmethod
    def solve(self, block: Floats) -> Floats:
        """inv(S) block."""


class WhitenedSystem(KrigingSystem):
    """A system with a T for which T S T' is near the identity."""

    @abstractmethod
    def whiten(self, values: Floats) -> Floats:
        """T values."""

    @abstractmethod
    def whiten_transpose(self, coefficients: Floats) -> Floats:
        """T' coefficients."""

    def solve(self, block: Floats) -> Floats:
        """inv(S) block. The columns go through one Krylov iteration, scaled alike so that all converge."""
        whitened = self.whiten(block)
        sizes = np.sqrt(sum_over_ranks(self.layout.comm, np.einsum("ij,ij->j", whitened, whitened)))
        if not sizes.any():
            return np.zeros(block.shape)
        # An error in a coarse coefficient is as large as the field, but must be small beside the posterior sd.
        tolerance = self.tolerance * min(self.finest, 0.05)
        found = krylov_solve(
            self.layout,
            lambda coefficients: self.whiten(self.multiply(self.whiten_transpose(coefficients))),
            whitened / np.where(sizes > 0, sizes, 1.0),
            max(tolerance, 1e-12),
        )
        self.iterations, self.residual = found.iterations, found.residual
        if not found.converged:
            cause = (
                "The observations may be too close for so smooth a model, or contradict each other. "
                "Give a nugget, or a larger one."
            )
            if found.method != "cg":
                cause = f"Leave out -ksp_type {found.method}, or take cg, minres or gmres."
            raise InputError(
                f"Kriging did not converge in {found.iterations} iterations: the residual is {found.residual:.1e}. "
                + cause
            )
        return np.asarray(self.whiten_transpose(found.solution) * sizes)

    def _feels(self, jitter: Floats) -> bool:
        """Whether the `jitter` of each row is a share of some conditional variance that matters. Sets `finest`."""
        rows = self.layout.owned
        whitened = self.whiten(np.sqrt(jitter[rows, None]) * white_noise(0, rows, 0, 2, Stream.PROBE))
        share = self.layout.comm.allreduce(np.square(whitened).mean(axis=1).max(initial=0.0), MPI.MAX)
        self.finest, self.finest_sd = math.sqrt(OBSERVATION_JITTER / share), math.sqrt(jitter.mean() / share)
        return bool(share > _NEGLIGIBLE)


class DenseSystem(WhitenedSystem):
    """The system of few observations, where T is the inverse of the lower Cholesky `factor`."""

    def __init__(self, prior: Prior, noise: Floats, tolerance: float, may_add_jitter: bool = True) -> None:
        """`noise` has one variance for each row of the hierarchy."""
        super().__init__(prior, min(tolerance, 1e-7))
        self._matrix, self.noise, self.jitter = prior.matrix(), noise, 0.0
        jitter = _jitter_for(self._matrix.diagonal())
        is_definite = self._factorise()
        if not is_definite or (self._feels(jitter) and may_add_jitter):
            self.noise, self.jitter = noise + jitter, float(jitter.mean())
            if not self._factorise():
                raise InputError("The kernel is not a covariance: it is not positive definite on the observations.")
            self._feels(jitter)

    @classmethod
    def like(cls, system: KrigingSystem) -> "DenseSystem":
        """The same system, formed and factored."""
        return cls(system.prior, system.noise, system.tolerance, may_add_jitter=False)

    def _factorise(self) -> bool:
        def factorise() -> tuple[Floats, int]:
            matrix = self._matrix.copy()
            matrix.flat[:: len(matrix) + 1] += self.noise
            return tuple(linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True))

        self.factor, failed = on_first_rank(self.layout.comm, factorise)
        return not failed

    def multiply(self, weights: Floats) -> Floats:
        rows = self.layout.owned
        return np.asarray((self._matrix @ self.layout.gather(weights))[rows] + self.noise[rows, None] * weights)

    def whiten(self, values: Floats) -> Floats:
        return self._solve_triangular(values, "N")

    def whiten_transpose(self, coefficients: Floats) -> Floats:
        return self._solve_triangular(coefficients, "T")

    def _solve_triangular(self, block: Floats, trans: str) -> Floats:
        solved = linalg.solve_triangular(self.factor, self.layout.gather(block), trans, True, check_finite=False)
        return np.asarray(solved[self.layout.owned])


class WaveletSystem(WhitenedSystem):
    """The system of many observations, where T holds the wavelets of the kernel plus the noise."""

    prior: CompressedPrior

    def __init__(self, prior: CompressedPrior, noise: Floats, tolerance: float) -> None:
        """`noise` has one variance for each row of the hierarchy."""
        super().__init__(prior, tolerance)
        jitter = _jitter_for(_rough_variances(self.arrangement))
        self._forward, self._backward = whitening_wavelets(self.arrangement, noise + jitter)
        self.noise, self.jitter = (noise + jitter, float(jitter.mean())) if self._feels(jitter) else (noise, 0.0)

    def multiply(self, weights: Floats) -> Floats:
        return self.prior.among_observations(weights) + self.noise[self.layout.owned, None] * weights

    def whiten(self, values: Floats) -> Floats:
        return self._forward(values)

    def whiten_transpose(self, coefficients: Floats) -> Floats:
        return self._backward(coefficients)


def _rough_variances(arrangement: Arrangement) -> Floats:
    rows = arrangement.observations.owned
    with together(arrangement.comm):
        own = arrangement.rough_kernel.variances(arrangement.hierarchy.order[rows])
    return replicate_from(arrangement.comm, arrangement.observations.size, rows, own)


def _jitter_for(variances: Floats) -> Floats:
    """An observation where the field does not vary needs some too."""
    return np.asarray(OBSERVATION_JITTER * np.maximum(variances, 1e-4 * abs(variances.mean()) + 1e-200))
