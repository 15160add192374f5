"""Universal kriging on one system: the mean, the trend, and how far off the mean may be."""

from functools import cached_property

import numpy as np
from scipy import linalg

from grfmpi.base.arrays import Floats
from grfmpi.inference.kriging.local import LocalKriging
from grfmpi.inference.kriging.neighbourhoods import Neighbourhoods
from grfmpi.inference.kriging.prior import CompressedPrior
from grfmpi.inference.kriging.system import KrigingSystem
from grfmpi.inference.repeats import Merged
from grfmpi.parallel.exchange import sum_over_ranks


class Posterior:
    """The detrended field, given the observations. Every method is collective.

    Attributes:
        exact_row: for each of this rank's targets, the row that observes it without noise, or -1.
        solved: inv(S) times the columns of `data`, on this rank's rows.
        weights: the estimated coefficients of the trend's basis. Their covariance is `root` times its transpose.
        misfit: the sum of squares of the whitened residuals.
        mean: the prediction at this rank's targets.
        trend_root: the trend's share of their error is this times standard normal numbers.
    """

    def __init__(self, system: KrigingSystem, data: Merged, basis_at_targets: Floats) -> None:
        """`data` has the values and then the trend's basis, for each row."""
        self.system, self.arrangement, self.data, self._basis = system, system.arrangement, data, basis_at_targets
        self.exact_row = self.arrangement.noise_free_rows(data.noise)

    def solve(self) -> None:
        """Find the attributes, with the system as it is now."""
        system, data, own = self.system, self.data, self.data.columns[self.system.layout.owned]
        self.solved = system.solve(own)
        self._kriged, known = system.prior.to_targets(self.solved), self.exact_row >= 0
        self._kriged[known] = data.columns[self.exact_row[known]]
        self.weights, self.root, self.misfit = trend_estimate(system, data, self.solved)
        # The trend's basis is kriged like the values; what it then misses at the targets carries the trend's error.
        misses = self._basis - self._kriged[:, 1:]
        self.mean, self.trend_root = self._kriged[:, 0] + misses @ self.weights, misses @ self.root

    @cached_property
    def local(self) -> LocalKriging:
        """Kriging on neighbourhoods, for a model with a kernel."""
        assert self.arrangement.kernel is not None
        neighbourhoods = Neighbourhoods(self.arrangement.kernel, self.system.noise, self.arrangement.comm)
        return LocalKriging(neighbourhoods, self.arrangement.hierarchy, self.arrangement.targets)

    @property
    def roughness(self) -> float:
        """The sd of the whitened residuals, which is near 1 if the model suits the data."""
        return float(np.sqrt(self.misfit / self.system.layout.size))

    def mean_error(self) -> float:
        """An estimate of the largest error of `mean` against the exact model, in kriging sds."""
        system, layout, combination = self.system, self.system.layout, np.append(1.0, -self.weights)
        values, weights = self.data.columns[layout.owned] @ combination, self.solved @ combination
        if self.arrangement.kernel is not None and not self.arrangement.is_direct:
            probes = self.local.probes(self.exact_row < 0)
            return self.local.mean_error(probes, layout, values, weights, self._kriged @ combination)
        # With no kernel to compare with, what is known is the solver's residual and the covariance's own error.
        residuals = values - system.multiply(weights[:, None])[:, 0]
        largest = max(layout.comm.allgather(np.abs(residuals).max(initial=0.0)))
        return float(largest / system.finest_sd + self.covariance_error * self.roughness)

    @property
    def covariance_error(self) -> float:
        """The relative error of any variance under the prior, against its model. An estimate is its own model."""
        prior = self.system.prior
        if not isinstance(prior, CompressedPrior) or prior.covariance.description is None:
            return 0.0
        figures = prior.covariance.figures
        return float(max(figures.get("distortion") or 0.0, figures.get("error") or 0.0))


def trend_estimate(system: KrigingSystem, data: Merged, solved: Floats) -> tuple[Floats, Floats, float]:
    """Generalised least squares: the weights of the basis, a root of their covariance, and the misfit. Collective."""
    products = sum_over_ranks(system.layout.comm, data.columns[system.layout.owned].T @ solved)
    products = (products + products.T) / 2 + data.scatter
    root = linalg.inv(linalg.cholesky(products[1:, 1:])) if len(products) > 1 else np.empty((0, 0))
    weights = root @ (root.T @ products[1:, 0])
    return weights, root, float(max(products[0, 0] - weights @ products[1:, 0], 0.0))
