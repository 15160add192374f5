"""The mean that goes with a covariance: one that the user gives, or an ensemble's that is left unused."""

from typing import TYPE_CHECKING, Any

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, finite_array, warn
from grfmpi.covariance.measure import spread_picks, unit_columns
from grfmpi.parallel.errors import on_first_rank

if TYPE_CHECKING:
    from grfmpi.covariance.covariance import Covariance

_PROBES = 16
_NOTICEABLE = 0.1  # of the field's sd


def checked_mean(mean: Any, count: int) -> Floats:
    """A mean as one number per point, from that or from one number."""
    field = finite_array("mean", mean)
    if field.shape not in ((), (count,)):
        raise InputError(f"mean must be one number, or one per point of the covariance: ({count},), not {field.shape}.")
    return np.broadcast_to(field, count)


def warn_of_unused_mean(covariance: "Covariance", estimated: str | None = None) -> None:
    """Warn if the ensemble's mean is more than sampling noise. Collective.

    `estimated` names the trend that stands in for it; then only the rest matters.
    """
    if (mean := covariance.mean) is None:
        return
    layout = covariance.layout
    units = unit_columns(layout, spread_picks(layout.size, _PROBES))
    sd = np.sqrt(abs(layout.comm.allreduce(np.vdot(units, covariance.multiply(units)))) / units.shape[1])

    def size() -> float:
        rest = mean if estimated is None else mean - mean.mean()
        if estimated not in (None, "constant"):
            points = covariance.domain.points - covariance.domain.points.mean(axis=0)
            rest = rest - points @ np.linalg.lstsq(points, rest, rcond=None)[0]
        return float(np.sqrt(np.mean(rest**2)))

    lost, count = on_first_rank(layout.comm, size), covariance.figures["counts"][-1]
    if lost > sd * max(_NOTICEABLE, 3 / np.sqrt(count)):
        effect = f"varies by {lost:.3g} about the trend" if estimated else f"is about {lost:.3g} in size"
        warn(
            f"The ensemble's mean goes unused, though it {effect}, and the field's sd is {sd:.3g}. "
            "Pass --mean ensemble, or mean=cov.mean in Python; or a number such as 0, to do without it."
        )
