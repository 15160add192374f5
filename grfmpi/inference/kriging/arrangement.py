"""Observations and targets in their order and on their ranks, before any value is known."""

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Indices
from grfmpi.covariance.covariance import Covariance
from grfmpi.inference.kriging.functionals import FunctionalKernel, thinned
from grfmpi.inference.kriging.sites import KrigingSites
from grfmpi.inference.kriging.surrogate import resembling_kernel
from grfmpi.methods.lifted.compress import require_room_to_compress
from grfmpi.models.model import Model
from grfmpi.models.placing import kernel_on, nearest_kernel_on
from grfmpi.ordering.hierarchy import Hierarchy
from grfmpi.parallel.errors import on_first_rank
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.stack import Comm

DENSE_SIZE = 2000
"""Up to this many observations, their covariance matrix may be formed and factored."""

_POINTS_PER_FUNCTIONAL = 6  # in the preconditioner


class Arrangement:
    """The distinct observations from coarse to fine, the targets, and the kernels between them.

    Attributes:
        hierarchy: the distinct observations; its rows index the layout `observations`.
        blocks: this rank's blocks of them.
        observed: the functional of each row, over the support.
        rough_kernel: a cheap stand-in for the observations' covariance, by the user's number of the observation.
        kernel: the covariance of the rows and then the targets, where a kernel gives it cheaply, else None.
        is_direct: whether the observations are so few that `kernel` serves with no compression.
    """

    def __init__(self, model: Model | Covariance, sites: KrigingSites, comm: Comm) -> None:
        """Collective."""
        self.comm, self.sites, support = comm, sites, sites.support
        if isinstance(model, Covariance):
            field, is_exact = resembling_kernel(model), False
            has_kernel = model.model is not None and model.model.is_kernel_on(support)
        else:
            has_kernel = is_exact = model.is_kernel_on(support) and support.kind != "curve"
            if sites.observed.shape[0] > DENSE_SIZE:
                require_room_to_compress(comm, len(support))
            field = (kernel_on if is_exact else nearest_kernel_on)(model, support, comm)

        def rough_kernel() -> FunctionalKernel:
            lumped = thinned(sites.observed, _POINTS_PER_FUNCTIONAL)
            return FunctionalKernel(field, lumped, keep_apart=not sites.pointwise)

        def joint_kernel() -> FunctionalKernel:
            return FunctionalKernel(field, sparse.vstack([self.observed, sites.targets], "csr"))

        self.rough_kernel = on_first_rank(comm, rough_kernel, [field])
        self.hierarchy = Hierarchy(self.rough_kernel.positions, comm)
        self.blocks, self.observations = self.hierarchy.deal_blocks()
        self.targets = Layout.in_runs(comm, sites.targets.shape[0])
        self.observed = on_first_rank(comm, lambda: sites.observed[self.hierarchy.order])
        self._positions = field.positions

        few = self.hierarchy.size <= DENSE_SIZE and len(np.unique(self.observed.indices)) <= 2 * DENSE_SIZE
        self.is_direct = is_exact and (few or len(support) <= DENSE_SIZE >= self.hierarchy.size)
        self.kernel = None
        if self.is_direct or (has_kernel and sites.pointwise):
            self.kernel = on_first_rank(comm, joint_kernel, [field])

    def rows_at_targets(self) -> Indices:
        """For each of this rank's targets, the row of the hierarchy at the same place, or -1."""
        return self.hierarchy.rows_at(self.sites.targets[self.targets.owned] @ self._positions)
