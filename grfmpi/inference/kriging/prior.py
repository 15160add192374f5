"""The covariance among observations and targets, before any value is known."""

from functools import cached_property

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Floats, Indices
from grfmpi.covariance.covariance import Covariance
from grfmpi.covariance.measure import unit_columns
from grfmpi.inference.kriging.functionals import FunctionalKernel, Functionals, thinned
from grfmpi.inference.kriging.sites import KrigingSites
from grfmpi.inference.kriging.surrogate import resembling_kernel
from grfmpi.linalg.products import LANES
from grfmpi.methods.compress import compress_with
from grfmpi.methods.lifted.compress import require_room_to_compress
from grfmpi.methods.lifted.effort import Effort
from grfmpi.models.model import Model
from grfmpi.models.placing import kernel_on, nearest_kernel_on
from grfmpi.ordering.hierarchy import Hierarchy
from grfmpi.parallel.errors import on_first_rank, together
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.monitor import Stopwatch, progress
from grfmpi.parallel.stack import Comm

DENSE_SIZE = 2000
"""Up to this many observations, their covariance matrix may be formed and factored."""

_POINTS_A_FUNCTIONAL = 6  # in the preconditioner
_TILE = 2**17


class Prior:
    """Products with G K G' and H K G', where G observes the field and H picks the targets. All collective.

    With few observations and a kernel, they are exact. Else they go through a compressed covariance.

    Attributes:
        hierarchy: the distinct observations, from coarse to fine; its rows index `observations`.
        blocks: this rank's blocks of them.
        rough_kernel: a cheap stand-in for G K G', by the user's number of the observation.
        kernel: the covariance of the rows and then the targets, where a kernel gives it cheaply, else None.
    """

    def __init__(
        self, model: Model | Covariance, sites: KrigingSites, tolerance: float, comm: Comm, watch: Stopwatch
    ) -> None:
        self._model, self._tolerance, self.comm, self.sites = model, tolerance, comm, sites
        support = sites.support
        if isinstance(model, Covariance):
            field, is_exact = resembling_kernel(model), False
            has_kernel = model.model is not None and model.model.is_kernel_on(support)
        else:
            has_kernel = is_exact = model.is_kernel_on(support) and support.kind != "curve"
            if sites.observed.shape[0] > DENSE_SIZE:
                require_room_to_compress(comm, len(support))
            field = (kernel_on if is_exact else nearest_kernel_on)(model, support, comm)

        def rough_kernel() -> FunctionalKernel:
            return FunctionalKernel(
                field, thinned(sites.observed, _POINTS_A_FUNCTIONAL), keep_apart=not sites.pointwise
            )

        def joint_kernel() -> FunctionalKernel:
            return FunctionalKernel(field, sparse.vstack([self._observed, sites.targets], "csr"))

        with watch.stage("levels"):
            self.rough_kernel = on_first_rank(comm, rough_kernel, [field])
            self.hierarchy = Hierarchy(self.rough_kernel.positions, comm)
        self.blocks, self.observations = self.hierarchy.deal_blocks()
        self.targets = Layout.in_runs(comm, sites.targets.shape[0])
        self._observed = on_first_rank(comm, lambda: sites.observed[self.hierarchy.order])
        self._positions = field.positions

        few = self.hierarchy.size <= DENSE_SIZE and len(np.unique(self._observed.indices)) <= 2 * DENSE_SIZE
        self.is_direct = is_exact and (few or len(support) <= DENSE_SIZE >= self.hierarchy.size)
        self.kernel = None
        if self.is_direct or (has_kernel and sites.pointwise):
            self.kernel = on_first_rank(comm, joint_kernel, [field])

    @cached_property
    def covariance(self) -> Covariance:
        """The covariance on the support, compressed at first use."""
        if isinstance(self._model, Covariance):
            return self._model
        # Kriging weighs fine scales far more than the Frobenius norm does.
        strictness = 1e-3 / self._tolerance
        least = Effort(24, 2 * strictness**0.5, 1e-2 / strictness**0.5)
        tiny = self.kernel is None and len(self.sites.support) <= DENSE_SIZE
        tolerance = min(self._tolerance, 1e-7) if tiny else self._tolerance
        return compress_with(self._model, self.sites.support, tolerance, None, self.comm, least)

    @cached_property
    def _observing(self) -> Functionals:
        return Functionals(self._observed[self.observations.owned], self.covariance.layout)

    @cached_property
    def _predicting(self) -> Functionals:
        return Functionals(self.sites.targets[self.targets.owned], self.covariance.layout)

    def rows_at_targets(self) -> Indices:
        """For each of this rank's targets, the row of the hierarchy at the same place, or -1."""
        return self.hierarchy.rows_at(self.sites.targets[self.targets.owned] @ self._positions)

    def among_observations(self, weights: Floats) -> Floats:
        """G K G' weights, by the compressed covariance."""
        return self._observing.times(self.covariance.multiply(self._observing.transpose_times(weights)))

    def dense_among_observations(self) -> Floats:
        """All of G K G', for at most DENSE_SIZE observations."""
        layout, rows = self.observations, np.arange(self.observations.size)
        if self.kernel is not None and self.is_direct:
            with together(self.comm):
                own = self.kernel.block(layout.owned, rows)
        else:
            runs = np.array_split(rows, range(4 * LANES, len(rows), 4 * LANES))
            own = np.hstack([self.among_observations(unit_columns(layout, run)) for run in runs])
        whole = layout.gather(own)
        return np.asarray(whole + whole.T) / 2

    def to_targets(self, weights: Floats) -> Floats:
        """H K G' weights."""
        if self.kernel is None or not self.is_direct:
            return self._predicting.times(self.covariance.multiply(self._observing.transpose_times(weights)))
        whole, rows = self.observations.gather(weights), np.arange(self.observations.size)
        result, height = np.empty((self.targets.local_size, weights.shape[1])), _TILE // len(rows)
        with together(self.comm), progress("targets", len(result)) as advance:
            for start in range(0, len(result), height):
                targets = self.targets.owned[start : start + height]
                result[start : start + height] = self.kernel.block(rows, len(rows) + targets).T @ whole
                advance(len(targets))
        return result

    def target_variances(self) -> Floats | None:
        """The diagonal of H K H', if the covariance knows its own and the targets are among its points."""
        if self.sites.targets.nnz > self.targets.size or (variances := self.covariance.local_variances()) is None:
            return None
        return self._predicting.times(variances[:, None])[:, 0]

    def target_columns(self, targets: Indices) -> tuple[Floats, Floats]:
        """The blocks G K H' and H K H' of a few targets, by the compressed covariance."""
        return self._at_sites(
            self.covariance.multiply(self._predicting.transpose_times(unit_columns(self.targets, targets)))
        )

    def draw(self, seed: int, first: int, count: int) -> tuple[Floats, Floats]:
        """Samples of the field, as observed without noise and at the targets."""
        return self._at_sites(self.covariance.draw(seed, first, count))

    def _at_sites(self, fields: Floats) -> tuple[Floats, Floats]:
        return self._observing.times(fields), self._predicting.times(fields)
