"""The kriging system on a graph, where no kernel preconditions well but a sparse precision does."""

import math

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.inference.kriging.functionals import Functionals
from grfmpi.inference.kriging.prior import CompressedPrior
from grfmpi.inference.kriging.system import KrigingSystem
from grfmpi.linalg.krylov import inverse_by_ksp
from grfmpi.linalg.solver import RepeatedSolver
from grfmpi.methods.spde.covariance import ElementCovariance
from grfmpi.parallel.exchange import sum_over_ranks
from grfmpi.parallel.stack import MPI, PETSc

_LEAST_NOISE = 1e-4  # in the preconditioner, as a share of a node's variance given all others
_WIDEST_SEPARATOR = 20  # times the root of the nodes; better connected graphs fill in, but are well conditioned
_MOST_PATHS = 2000  # of two edges, per node


class MarkovSystem(KrigingSystem):
    """With Q the precision for the nearest integer 2β, inv(S) is near inv(N) − inv(N) G inv(B) G' inv(N).

    Here N is the noise, G picks the observed nodes, and B = Q + G' inv(N) G has a sparse factor. All collective.
    """

    prior: CompressedPrior

    def __init__(self, prior: CompressedPrior, covariance: ElementCovariance, noise: Floats, tolerance: float) -> None:
        super().__init__(prior, tolerance)
        self.noise, self.jitter, self._products = noise, 0.0, 0
        pencil, nodes, rows = covariance.pencil, covariance.noise_layout, self.layout.owned
        self._observing = Functionals(self.arrangement.observed[rows][:, pencil.keys], nodes)
        matrix = covariance.integer_precision(max(1, round(2 * covariance.beta)))
        given_all = self._observing.times(1 / matrix.getDiagonal().array_r[:, None])
        self._own_noise = noise[rows, None] + _LEAST_NOISE * given_all
        least = self.layout.comm.allreduce(np.min(noise[rows, None] + given_all, initial=math.inf), MPI.MIN)
        largest = nodes.comm.allreduce(covariance.scale.max(initial=0.0), MPI.MAX)  # no sd is larger
        self.finest_sd, self.finest = math.sqrt(least), math.sqrt(least) / largest
        matrix.setDiagonal(
            nodes.vector(self._observing.transpose_times(1 / self._own_noise)), PETSc.InsertMode.ADD_VALUES
        )
        self.solver = RepeatedSolver(nodes, matrix, tolerance, True, separator=max(1, 2 * pencil.separator))

    @classmethod
    def if_suitable(cls, prior: CompressedPrior, noise: Floats, tolerance: float) -> "MarkovSystem | None":
        """The system, if the observations are nodes of a graph whose factor fits."""
        covariance, adjacency = prior.covariance, prior.covariance.domain.adjacency
        if adjacency is None or not isinstance(covariance, ElementCovariance) or not prior.arrangement.sites.pointwise:
            return None
        size, paths = adjacency.shape[0], np.mean(np.diff(adjacency.indptr) ** 2.0)
        if paths > _MOST_PATHS or covariance.pencil.separator > _WIDEST_SEPARATOR * math.sqrt(size):
            return None
        system = cls(prior, covariance, noise, tolerance)
        return system if system.solver.factorise_now() else None

    def multiply(self, weights: Floats) -> Floats:
        self._products += 1
        return self.prior.among_observations(weights) + self.noise[self.layout.owned, None] * weights

    def _precondition(self, values: Floats) -> Floats:
        field = self.solver.solve(self._observing.transpose_times(values / self._own_noise))
        return np.asarray((values - self._observing.times(field)) / self._own_noise)

    def solve(self, block: Floats) -> Floats:
        self._products, tolerance = 0, max(self.tolerance * min(self.finest, 0.05), 1e-10)
        solution = inverse_by_ksp(self.layout, self.multiply, block, tolerance, self._precondition)
        self.iterations, misses = self._products, block - self.multiply(solution)
        left, given = sum_over_ranks(
            self.layout.comm, [np.vdot(part, self._precondition(part)) for part in (misses, block)]
        )
        self.residual = math.sqrt(abs(left) / (given or 1.0))
        return solution
