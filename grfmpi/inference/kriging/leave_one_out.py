"""Leave-one-out cross-validation by Dubrule's formula, with no solve for each observation.

With Q the inverse of the observations' covariance, less what estimating the trend takes from it, the prediction of
y[i] from all the others misses by (Q y)[i] / Q[i, i], and that miss has the variance 1 / Q[i, i].
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, warn
from grfmpi.inference.kriging.arrangement import DENSE_SIZE
from grfmpi.inference.kriging.deviations import ACCEPTED_SD_ERROR
from grfmpi.inference.kriging.functionals import kernel_times
from grfmpi.inference.kriging.holdout import scores
from grfmpi.inference.kriging.posterior import Posterior, trend_estimate
from grfmpi.inference.kriging.probing import probed_diagonal
from grfmpi.inference.kriging.request import KrigingData
from grfmpi.inference.kriging.system import DenseSystem
from grfmpi.parallel.errors import on_first_rank, together

_EXACT_PRODUCTS = 30_000  # observations, up to which products with the kernel itself take a second or two
_CLOSE_SD_ERROR = 0.005


@dataclass(frozen=True)
class LeaveOneOut:
    """Each observation, predicted from all those at other places. Arrays are in the order and the units of the data.

    Attributes:
        observed: the values.
        mean, sd: the prediction, and the sd of its error, with the nugget. They are NaN where an observation alone
            fixes a term of the trend.
        residuals: observed less predicted.
        standardised: the residuals over their sd, of the transformed values. They should be standard normal.
        scores: "mae", "rmse", "crps" and the "coverage" of 95 % intervals; with a transform, the same of the
            transformed values under "transformed".
        sd_error: an estimate of the largest relative error in `sd`.
    """

    observed: Floats
    mean: Floats
    sd: Floats
    residuals: Floats
    standardised: Floats
    scores: dict[str, Any]
    sd_error: float


def cross_validate(posterior: Posterior, given: KrigingData) -> LeaveOneOut:
    """Collective."""
    system, data, layout = posterior.system, posterior.data, posterior.system.layout
    if layout.size < 2:
        raise InputError("Leave-one-out needs observations at two places at least.")
    solved = _refined(posterior)
    weights, root, _ = trend_estimate(system, data, solved)
    solved, (precisions, error) = layout.gather(solved), _precisions(posterior)
    remaining = precisions - np.square(solved[:, 1:] @ root).sum(axis=1)
    remaining = np.where(remaining > (4 * error + 1e-6) * precisions, remaining, np.nan)

    # Rows at one place leave together. They share the field's prediction, but not their noise or their covariates.
    place_of, combination = posterior.arrangement.hierarchy.row_of, np.append(1.0, -weights)
    misses = (solved @ combination / remaining)[place_of] + (given.trend.columns - data.columns[place_of]) @ combination
    sd = np.sqrt(np.maximum(1 / remaining - data.noise, 0)[place_of] + given.noise)
    field_mean, known = given.transform.forward(given.values) - misses, np.isfinite(misses)
    if not known.any():
        raise InputError("Leave-one-out needs more observations than the trend has terms.")
    if not known.all():
        warn(
            f"{np.count_nonzero(~known):,} observation(s) alone fix a term of the trend, such as a category's mean. "
            "They cannot be predicted from the others, and are left out of the scores."
        )
    mean, data_sd = np.full((2, len(sd)), np.nan)
    mean[known], data_sd[known] = given.transform.moments(field_mean[known], sd[known])
    found = scores(given.values[known], field_mean[known], sd[known], given.transform)
    return LeaveOneOut(given.values, mean, data_sd, given.values - mean, misses / np.maximum(sd, 1e-150), found, error)


def _refined(posterior: Posterior) -> Floats:
    """inv(S) times the data's columns, corrected by residuals from the exact kernel where those are cheap."""
    system, kernel, solved = posterior.system, posterior.arrangement.kernel, posterior.solved
    layout = system.layout
    if kernel is None or posterior.arrangement.is_direct or layout.size > _EXACT_PRODUCTS:
        return solved
    own = posterior.data.columns[layout.owned]
    for _ in range(2):
        whole = layout.gather(solved)
        with together(layout.comm):
            products = kernel_times(kernel, layout.owned, np.arange(layout.size), whole)
        solved = solved + system.solve(own - products - system.noise[layout.owned, None] * solved)
    return solved


def _precisions(posterior: Posterior) -> tuple[Floats, float]:
    """The whole diagonal of inv(S), and the largest relative error of its root."""
    system, arrangement, layout = posterior.system, posterior.arrangement, posterior.system.layout
    if arrangement.kernel is not None and not arrangement.is_direct:
        accepted = _CLOSE_SD_ERROR if layout.size <= _EXACT_PRODUCTS else ACCEPTED_SD_ERROR
        variances, errors = posterior.local.leave_one_out_variances(layout, accepted)
        return layout.gather(1 / variances), float(layout.gather(errors).max())
    if layout.size > DENSE_SIZE:
        diagonal, errors = probed_diagonal(system.solve, layout, arrangement.hierarchy.points, _CLOSE_SD_ERROR, 1000)
        return layout.gather(diagonal), float(layout.gather(errors).max()) + posterior.covariance_error / 2
    factor = (system if isinstance(system, DenseSystem) else DenseSystem.like(system)).factor
    diagonal = on_first_rank(layout.comm, lambda: np.square(linalg.lapack.dtrtri(factor, lower=True)[0]).sum(axis=0))
    return diagonal, 0.0
