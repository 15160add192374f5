"""The field given the observations: its mean, its standard deviation and its samples."""

from functools import cached_property

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.reports import Figures, Report
from grfmpi.covariance.draws import Draws
from grfmpi.inference.kriging.deviations import kriging_errors, kriging_variances
from grfmpi.inference.kriging.system import KrigingSystem
from grfmpi.parallel.monitor import Stopwatch, resources_used
from grfmpi.parallel.streams import Stream, white_noise


class Prediction:
    """What `krige` returns. The first use of `mean` and of `sd`, and every `sample`, is collective.

    Attributes:
        coefficients: the trend's: the constant, then the slopes along the Cartesian axes, then the covariates'.
        report: the measured error, the iterations and the times.
    """

    def __init__(
        self, system: KrigingSystem, local_mean: Floats, trend_spread: Floats, coefficients: Floats, report: Report
    ) -> None:
        """The trend's share of the error is `trend_spread` times standard normal numbers."""
        self._system, self._trend_spread, self.layout = system, trend_spread, system.prior.targets
        self.local_mean, self.coefficients, self.figures = local_mean, coefficients, Figures(report)
        self.report = self.figures.report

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
        return np.asarray(np.sqrt(variances + np.square(self._trend_spread).sum(axis=1)))

    def sample(self, count: int = 1, *, seed: int | None = None, first: int = 0, local: bool = False) -> Floats:
        """Fields at the targets that agree with the observations, shape (count, targets); see Covariance.sample."""
        return self.draws().collect(count, seed, first, local)

    def draws(self) -> Draws:
        """The series of conditional samples, to be taken block by block."""
        return Draws(self.layout, self._draw, self.figures)

    def _draw(self, seed: int, first: int, count: int) -> Floats:
        errors = kriging_errors(self._system, seed, first, count)
        errors[self._system.exact_row >= 0] = 0.0
        trend_noise = white_noise(seed, np.arange(self._trend_spread.shape[1]), first, count, Stream.TREND)
        return np.asarray(self.local_mean[:, None] + errors + self._trend_spread @ trend_noise)
