"""The field given the observations: its mean, its standard deviation and its samples."""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.reports import Figures, Report
from grfmpi.covariance.draws import Draws
from grfmpi.inference.kriging.deviations import kriging_errors, kriging_variances
from grfmpi.inference.kriging.prior import CompressedPrior
from grfmpi.inference.kriging.system import KrigingSystem
from grfmpi.parallel.monitor import Stopwatch, resources_used
from grfmpi.parallel.streams import Stream, white_noise


class Prediction:
    """The field at the targets, given the observations. `krige` returns it.

    The first use of `mean` and of `sd`, and every `sample`, is collective.

    Attributes:
        coefficients: the trend's: the constant, then the slopes along the Cartesian axes, then the covariates'.
        report: the measured errors, the iterations and the times. The sd adds its own figures.

    Example:
        >>> import grfmpi
        >>> result = grfmpi.krige(grfmpi.Matern(), grfmpi.points([0, 1]), [3, 5], at=grfmpi.points([0, 0.5]))
        >>> result.mean.round(2).tolist(), result.sd.round(2).tolist()
        ([3.0, 4.0], [0.0, 0.69])
        >>> result.sample(10, seed=1).shape
        (10, 2)
    """

    def __init__(
        self,
        system: KrigingSystem,
        compress: Callable[[], CompressedPrior],
        local_mean: Floats,
        trend_root: Floats,
        coefficients: Floats,
        report: Report,
    ) -> None:
        """The trend's share of the error is `trend_root` times standard normal numbers."""
        self._system, self._trend_root, self.layout = system, trend_root, system.prior.targets
        self.local_mean, self.coefficients, self.figures = local_mean, coefficients, Figures(report)
        self.report, self._compress_once = self.figures.report, cache(compress)

    @cached_property
    def mean(self) -> Floats:
        """The prediction at each target."""
        return self.layout.gather(self.local_mean)

    @cached_property
    def sd(self) -> Floats:
        """The standard deviation of the field at each target: with the trend's uncertainty, without the nugget."""
        return self.layout.gather(self.local_sd)

    @cached_property
    def local_sd(self) -> Floats:
        """`sd` at this rank's targets."""
        watch = Stopwatch(self.figures["seconds"])
        with watch.stage("sd"):
            variances, figures = kriging_variances(self._system)
        self.figures.note(figures | resources_used(self.layout.comm, watch))
        variances = np.where(self._system.exact_row < 0, np.maximum(variances, 0), 0.0)
        return np.asarray(np.sqrt(variances + np.square(self._trend_root).sum(axis=1)))

    def sample(self, count: int = 1, *, seed: int | None = None, first: int = 0, local: bool = False) -> Floats:
        """Conditional samples: fields at the targets that agree with the observations, shape (count, targets).

        Args:
            count: how many.
            seed: one seed gives one field on any number of ranks. None draws one; see report["seed"].
            first: the number of the first sample, so that a long series can be drawn in pieces.
            local: return only this rank's targets, `layout.owned`, and gather nothing.
        """
        return self.draws().collect(count, seed, first, local)

    def draws(self) -> Draws:
        """The series of conditional samples, to be taken block by block."""
        return Draws(self.layout, self._draw, self.figures)

    def _draw(self, seed: int, first: int, count: int) -> Floats:
        # Few observations are kriged with no compression, but samples need one.
        prior = self._system.prior if isinstance(self._system.prior, CompressedPrior) else self._compress_once()
        errors = kriging_errors(self._system, prior, seed, first, count)
        errors[self._system.exact_row >= 0] = 0.0
        trend_noise = white_noise(seed, np.arange(self._trend_root.shape[1]), first, count, Stream.TREND)
        return np.asarray(self.local_mean[:, None] + errors + self._trend_root @ trend_noise)
