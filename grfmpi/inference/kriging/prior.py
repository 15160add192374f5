"""The covariance among observations and targets, from a kernel or from a compressed covariance."""

from abc import ABC, abstractmethod

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.covariance.covariance import Covariance
from grfmpi.covariance.draws import block_width
from grfmpi.covariance.measure import unit_columns
from grfmpi.inference.kriging.arrangement import Arrangement
from grfmpi.inference.kriging.functionals import Functionals, kernel_times
from grfmpi.models.model import PointKernel
from grfmpi.parallel.errors import on_first_rank, together
from grfmpi.parallel.exchange import sum_over_ranks
from grfmpi.parallel.monitor import progress
from grfmpi.parallel.replicated import replicate


class Prior(ABC):
    """G K G' and H K G', where G observes the field and H picks the targets. All methods are collective."""

    def __init__(self, arrangement: Arrangement) -> None:
        self.arrangement, self.observations, self.targets = arrangement, arrangement.observations, arrangement.targets

    @abstractmethod
    def matrix(self) -> Floats:
        """All of G K G', replicated, for few observations."""

    @abstractmethod
    def to_targets(self, weights: Floats) -> Floats:
        """H K G' weights."""


class KernelPrior(Prior):
    """The kernel's own entries, for few observations."""

    def __init__(self, arrangement: Arrangement, kernel: PointKernel) -> None:
        super().__init__(arrangement)
        self.kernel = kernel

    def matrix(self) -> Floats:
        rows = np.arange(self.observations.size)
        return on_first_rank(self.arrangement.comm, lambda: self.kernel.block(rows, rows))

    def to_targets(self, weights: Floats) -> Floats:
        whole, count = self.observations.gather(weights), self.observations.size
        with together(self.arrangement.comm):
            return kernel_times(self.kernel, count + self.targets.owned, np.arange(count), whole)


class CompressedPrior(Prior):
    """Products through a covariance on the support."""

    def __init__(self, arrangement: Arrangement, covariance: Covariance) -> None:
        """Collective."""
        super().__init__(arrangement)
        self.covariance = covariance
        self._observing = Functionals(arrangement.observed[self.observations.owned], covariance.layout)
        self._predicting = Functionals(arrangement.sites.targets[self.targets.owned], covariance.layout)

    def among_observations(self, weights: Floats) -> Floats:
        """G K G' weights."""
        return self._observing.times(self.covariance.multiply(self._observing.transpose_times(weights)))

    def matrix(self) -> Floats:
        layout, rows = self.observations, np.arange(self.observations.size)
        own = np.empty((layout.local_size, layout.size))
        with progress("covariances", layout.size) as advance:
            for start in range(0, layout.size, width := block_width(self.covariance.layout)):
                run = rows[start : start + width]
                own[:, run] = self.among_observations(unit_columns(layout, run))
                advance(len(run))
        by_position = replicate(layout.comm, own)
        return on_first_rank(layout.comm, lambda: _symmetric_part(by_position[layout.position_of]))

    def to_targets(self, weights: Floats) -> Floats:
        return self._predicting.times(self.covariance.multiply(self._observing.transpose_times(weights)))

    def target_variances(self) -> Floats | None:
        """The diagonal of H K H', if the covariance knows its own and the targets are among its points."""
        if self.arrangement.sites.targets.nnz > self.targets.size:
            return None
        variances = self.covariance.local_variances()
        return None if variances is None else self._predicting.times(variances[:, None])[:, 0]

    def from_targets(self, weights: Floats) -> tuple[Floats, Floats]:
        """G K H' weights, and H K H' weights."""
        return self._at_sites(self.covariance.multiply(self._predicting.transpose_times(weights)))

    def variances_of(self, at_observations: Floats, at_targets: Floats) -> Floats:
        """The variance of the combination of observed values and targets that each column of weights gives."""
        field = self._observing.transpose_times(at_observations) + self._predicting.transpose_times(at_targets)
        own = np.einsum("ij,ij->j", field, self.covariance.multiply(field))
        return np.asarray(sum_over_ranks(self.arrangement.comm, own))

    def draw(self, seed: int, first: int, count: int) -> tuple[Floats, Floats]:
        """Samples of the field, as observed without noise and at the targets."""
        return self._at_sites(self.covariance.draw(seed, first, count))

    def _at_sites(self, fields: Floats) -> tuple[Floats, Floats]:
        return self._observing.times(fields), self._predicting.times(fields)


def _symmetric_part(matrix: Floats) -> Floats:
    return np.asarray((matrix + matrix.T) / 2)
