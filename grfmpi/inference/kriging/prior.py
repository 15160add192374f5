"""The covariance among observations and targets, from a kernel or from a compressed covariance."""

from abc import ABC, abstractmethod

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.covariance.covariance import Covariance
from grfmpi.covariance.measure import unit_columns
from grfmpi.inference.kriging.arrangement import Arrangement
from grfmpi.inference.kriging.functionals import Functionals
from grfmpi.linalg.products import LANES
from grfmpi.models.model import PointKernel
from grfmpi.parallel.errors import together
from grfmpi.parallel.monitor import progress

_TILE = 2**17


class Prior(ABC):
    """G K G' and H K G', where G observes the field and H picks the targets. All methods are collective."""

    def __init__(self, arrangement: Arrangement) -> None:
        self.arrangement, self.observations, self.targets = arrangement, arrangement.observations, arrangement.targets

    @abstractmethod
    def own_rows(self) -> Floats:
        """This rank's rows of G K G', for few observations."""

    @abstractmethod
    def to_targets(self, weights: Floats) -> Floats:
        """H K G' weights."""


class KernelPrior(Prior):
    """The kernel's own entries, for few observations."""

    def __init__(self, arrangement: Arrangement, kernel: PointKernel) -> None:
        super().__init__(arrangement)
        self.kernel = kernel

    def own_rows(self) -> Floats:
        with together(self.arrangement.comm):
            return self.kernel.block(self.observations.owned, np.arange(self.observations.size))

    def to_targets(self, weights: Floats) -> Floats:
        whole, rows = self.observations.gather(weights), np.arange(self.observations.size)
        result, height = np.empty((self.targets.local_size, weights.shape[1])), _TILE // len(rows)
        with together(self.arrangement.comm), progress("targets", len(result)) as advance:
            for start in range(0, len(result), height):
                targets = self.targets.owned[start : start + height]
                result[start : start + height] = self.kernel.block(rows, len(rows) + targets).T @ whole
                advance(len(targets))
        return result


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

    def own_rows(self) -> Floats:
        rows = np.arange(self.observations.size)
        runs = np.array_split(rows, range(4 * LANES, len(rows), 4 * LANES))
        return np.hstack([self.among_observations(unit_columns(self.observations, run)) for run in runs])

    def to_targets(self, weights: Floats) -> Floats:
        return self._predicting.times(self.covariance.multiply(self._observing.transpose_times(weights)))

    def target_variances(self) -> Floats | None:
        """The diagonal of H K H', if the covariance knows its own and the targets are among its points."""
        if self.arrangement.sites.targets.nnz > self.targets.size:
            return None
        variances = self.covariance.local_variances()
        return None if variances is None else self._predicting.times(variances[:, None])[:, 0]

    def target_columns(self, targets: Indices) -> tuple[Floats, Floats]:
        """The blocks G K H' and H K H' of a few targets."""
        return self._at_sites(
            self.covariance.multiply(self._predicting.transpose_times(unit_columns(self.targets, targets)))
        )

    def draw(self, seed: int, first: int, count: int) -> tuple[Floats, Floats]:
        """Samples of the field, as observed without noise and at the targets."""
        return self._at_sites(self.covariance.draw(seed, first, count))

    def _at_sites(self, fields: Floats) -> tuple[Floats, Floats]:
        return self._observing.times(fields), self._predicting.times(fields)
