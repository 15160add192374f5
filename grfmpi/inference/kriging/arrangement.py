"""Observations and targets in their order and on their ranks, before any value is known."""

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Floats, Indices
from grfmpi.covariance.covariance import Covariance
from grfmpi.covariance.vectors import UserRows
from grfmpi.inference.kriging.functionals import FunctionalKernel, thinned
from grfmpi.inference.kriging.sites import KrigingSites
from grfmpi.inference.kriging.surrogate import resembling_kernel
from grfmpi.methods.lifted.compress import require_room_to_compress
from grfmpi.models.model import Model
from grfmpi.models.placing import kernel_on, nearest_kernel_on
from grfmpi.ordering.hierarchy import Hierarchy
from grfmpi.ordering.tree import build_tree, local_dimension
from grfmpi.parallel.errors import on_first_rank
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.stack import Comm

DENSE_SIZE = 4000
"""Up to this many observations, their covariance matrix may be formed and factored."""

_POINTS_PER_FUNCTIONAL = 6  # in the preconditioner


class Arrangement:
    """The distinct observations from coarse to fine, the targets, and the kernels between them.

    Attributes:
        hierarchy: the distinct observations; its rows index the layout `observations`.
        dimension: that of the set of observations, at its fine scales.
        blocks: this rank's blocks of them.
        observed: the functional of each row, over the support.
        field: the model's kernel on the support, or one that resembles it.
        rough_kernel: a cheap stand-in for the observations' covariance, by the user's number of the observation.
        kernel: the exact covariance of the rows and then the targets, where a kernel gives it cheaply, else None.
        is_direct: whether the observations are so few that `kernel` serves with no compression.
    """

    def __init__(self, model: Model | Covariance, sites: KrigingSites, comm: Comm) -> None:
        """Collective."""
        self.comm, self.sites, support = comm, sites, sites.support
        plain = model.model if isinstance(model, Covariance) else model
        # On a curve the covariance is not the model's kernel, but its average.
        is_exact = plain is not None and plain.is_kernel_on(support) and support.kind != "curve"
        if isinstance(model, Model) and sites.observed.shape[0] > DENSE_SIZE:
            require_room_to_compress(comm, len(support))
        if plain is not None:
            field = (kernel_on if is_exact else nearest_kernel_on)(plain, support, comm)
        else:
            assert isinstance(model, Covariance)
            field = resembling_kernel(model)

        def rough_kernel() -> FunctionalKernel:
            lumped = thinned(sites.observed, _POINTS_PER_FUNCTIONAL)
            return FunctionalKernel(field, lumped, keep_apart=not sites.pointwise)

        def joint_kernel() -> FunctionalKernel:
            return FunctionalKernel(field, sparse.vstack([self.observed, sites.targets], "csr"))

        self.field, self.rough_kernel = field, on_first_rank(comm, rough_kernel, [field])
        tree = build_tree(self.rough_kernel.positions, comm)
        self.hierarchy, self.dimension = Hierarchy(tree, comm, span=64), local_dimension(tree)
        self.blocks, self.observations = self.hierarchy.deal_blocks()
        self.targets = UserRows(Layout.in_runs(comm, sites.targets.shape[0]), sites.split).layout
        self.observed = on_first_rank(comm, lambda: sites.observed[self.hierarchy.order])

        few = self.hierarchy.size <= DENSE_SIZE and len(np.unique(self.observed.indices)) <= 2 * DENSE_SIZE
        self.is_direct, self.kernel = is_exact and few, None
        if self.is_direct or (is_exact and sites.pointwise):
            self.kernel = on_first_rank(comm, joint_kernel, [field])

    def noise_free_rows(self, noise: Floats) -> Indices:
        """For each of this rank's targets, the row that observes just that with no `noise`, or -1."""
        own = self.sites.targets[self.targets.owned]
        if not self.sites.pointwise or noise.all():
            return np.full(own.shape[0], -1)
        rows = self.hierarchy.rows_at(own @ self.field.positions)
        # An average is not the value at its centre.
        is_same = np.diff(own.indptr) <= np.diff(self.observed.indptr)[rows]
        return np.where((noise[rows] == 0) & is_same, rows, -1)
