"""The field given the observations: its mean, its standard deviation, its quantiles and its samples."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, finite_array, warn
from grfmpi.base.reports import Figures, Report
from grfmpi.covariance.draws import Draws
from grfmpi.inference.kriging.deviations import ACCEPTED_SD_ERROR, kriging_variances
from grfmpi.inference.kriging.leave_one_out import LeaveOneOut, cross_validate
from grfmpi.inference.kriging.posterior import Posterior
from grfmpi.inference.kriging.prior import CompressedPrior
from grfmpi.inference.kriging.request import KrigingData
from grfmpi.inference.kriging.samples import conditional_samples, prior_for_samples
from grfmpi.inference.transforms import Untransformed
from grfmpi.parallel.errors import together
from grfmpi.parallel.monitor import Stopwatch, resources_used

_SD_BOUND = 2 * ACCEPTED_SD_ERROR


class Prediction:
    """The field at the targets, given the observations. `krige` returns it.

    All results are in the data's units. The first use of `mean` and of `sd`, and every method, is collective.

    Attributes:
        coefficients: the trend's: the constant, then the slopes, then the covariates'.
        report: the measured errors, the iterations and the times. The sd and the samples add their own figures.

    Example:
        >>> result = grfmpi.krige(grfmpi.Matern(), grfmpi.points([0, 1]), [3, 5], at=grfmpi.points([0, 0.5]))
        >>> result.mean.round(2).tolist(), result.sd.round(2).tolist()
        ([3.0, 4.0], [0.0, 0.69])
        >>> result.quantile(0.95).round(1).tolist()
        [3.0, 5.1]
        >>> result.sample(10, seed=1).shape
        (10, 2)
    """

    def __init__(
        self,
        posterior: Posterior,
        given: KrigingData,
        compressions: Callable[[], Iterator[CompressedPrior]],
        report: Report,
    ) -> None:
        """`compressions` gives ever better priors, for the samples of a system that needed none."""
        self._posterior, self._given, self._compressions = posterior, given, compressions
        self.layout, self.transform = posterior.arrangement.targets, given.transform
        self.coefficients = given.trend.coefficients(posterior.weights)
        self.figures = Figures(report | {"coefficients": self.coefficients.tolist()})
        self.report = self.figures.report
        self.local_gaussian_mean = given.offset[self.layout.owned] + posterior.mean
        self._sampled_prior = prior if isinstance(prior := posterior.system.prior, CompressedPrior) else None

    @cached_property
    def mean(self) -> Floats:
        """The conditional mean at each target. With a transform it rests on the sd, which is then found too."""
        return self.layout.gather(self.local_mean)

    @cached_property
    def sd(self) -> Floats:
        """The standard deviation of the field at each target: with the trend's uncertainty, without the nugget."""
        return self.layout.gather(self.local_sd)

    @property
    def local_mean(self) -> Floats:
        """`mean` at this rank's targets."""
        return self.local_gaussian_mean if isinstance(self.transform, Untransformed) else self._moments[0]

    @property
    def local_sd(self) -> Floats:
        """`sd` at this rank's targets."""
        return self._moments[1]

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        mean, sd = self.local_gaussian_mean, self.local_gaussian_sd
        with together(self.layout.comm):
            return self.transform.moments(mean, sd)

    @cached_property
    def local_gaussian_sd(self) -> Floats:
        """The sd of the transformed field at this rank's targets."""
        watch, comm = Stopwatch(self.figures["seconds"]), self.layout.comm
        with watch.stage("sd"):
            (variances, errors), method = kriging_variances(self._posterior)
        total = variances + np.square(self._posterior.trend_root).sum(axis=1)
        quadrature = self._given.quadrature_error / (2 * total + 1e-300)
        errors = np.minimum(errors + quadrature, 1.0)
        error, count = max(comm.allgather(errors.max(initial=0.0))), comm.allreduce(int((errors > _SD_BOUND).sum()))
        self.figures.note({"sd_method": method, "sd_error": float(error)} | resources_used(comm, watch))
        if count:
            advice = self._advice(bool(comm.allreduce(int((quadrature > ACCEPTED_SD_ERROR).sum()))))
            warn(
                f"At {count:,} of {self.layout.size:,} targets the sd may be off by up to {100 * error:.0f} %. {advice}"
            )
        return np.asarray(np.sqrt(total))

    def _advice(self, blocks_are_too_large: bool) -> str:
        if blocks_are_too_large:
            return "The blocks are large beside the spacing of the observations: take smaller ones."
        if self._posterior.arrangement.kernel is None:
            return "A covariance with a smaller --tol would help, or fewer targets."
        return "Where the sd is so far below the field's, a larger --nugget or a smaller --nu would help."

    def quantile(self, q: Any, *, local: bool = False) -> Floats:
        """The value that the field at each target stays below with probability q. Like `sd`, it has no nugget.

        Args:
            q: a number between 0 and 1, for shape (targets,); or k of them, for shape (k, targets).
            local: return only this rank's targets, `layout.owned`, and gather nothing.
        """
        levels = finite_array("q", q)
        if levels.ndim > 1 or not levels.size or levels.min() <= 0 or levels.max() >= 1:
            raise InputError(f"q must be a probability above 0 and below 1, or a list of such, not {q!r}.")
        mean, sd = self.local_gaussian_mean, self.local_gaussian_sd
        with together(self.layout.comm):
            own = np.column_stack([self.transform.quantile(level, mean, sd) for level in levels.ravel()])
        result = (own if local else self.layout.gather(own)).T
        return result if levels.ndim else result[0]

    def leave_one_out(self) -> LeaveOneOut:
        """Predict each observation from those at all other places, at about the cost of the sd.

        Returns:
            An object with each observation's `mean`, `sd`, `residuals` and `standardised` residuals, and `scores`.
        """
        watch = Stopwatch(self.figures["seconds"])
        with watch.stage("leave-one-out"):
            result = cross_validate(self._posterior, self._given)
        self.figures.note(resources_used(self.layout.comm, watch))
        if result.sd_error > _SD_BOUND:
            warn(f"The leave-one-out sds may be off by up to {100 * result.sd_error:.0f} %. {self._advice(False)}")
        return result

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
        """The series of conditional samples, to be taken block by block. It may have to compress the model first."""
        if self._sampled_prior is None:
            watch = Stopwatch(self.figures["seconds"])
            with watch.stage("compression"):
                self._sampled_prior, error = prior_for_samples(self._posterior, self._compressions())
            self.figures.note({"sample_error": error} | resources_used(self.layout.comm, watch))
            if error > _SD_BOUND:
                warn(f"The samples' spread may be off by {100 * error:.0f} % of the sd. {self._advice(False)}")
        prior, offset = self._sampled_prior, self._given.offset[self.layout.owned, None]

        def draw(seed: int, first: int, count: int) -> Floats:
            fields = offset + conditional_samples(self._posterior, prior, seed, first, count)
            with together(self.layout.comm):
                return self.transform.back(fields)

        return Draws(self.layout, draw, self.figures)
