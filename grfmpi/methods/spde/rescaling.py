"""The variance at every node before rescaling, by the cheaper of two ways, with its error. All collective."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, warn
from grfmpi.linalg.rational import RationalPower
from grfmpi.methods.spde.elements import Discretisation
from grfmpi.methods.spde.variance import diagonal_of_power, inversion_work
from grfmpi.parallel.replicated import replicate
from grfmpi.parallel.stack import MPI

_WIDER_SPLITS = (1e-7, 1e-5, 2e-3)
_NOTABLE_ERROR, _WORST_ERROR = 1e-4, 2e-2
_NOTABLE_ESTIMATE, _WORST_ESTIMATE = 0.25, 0.5
SMALL_SEPARATOR, _LARGEST_SEPARATOR = 600, 3500  # selected inversion always serves below, and never beyond
_OPERATIONS_PER_NONZERO = 100  # dense ones, that take as long as one nonzero of a product with a block of probes
_MOST_STEPS = 2e5


class Variances(NamedTuple):
    """The variances at this rank's nodes, their largest relative error, and its rms if they are an estimate."""

    diagonal: Floats
    error: float
    rms_error: float | None = None


def unscaled_variances(
    pencil: Discretisation,
    rule: RationalPower,
    power: float,
    tol: float,
    separator: int,
    exact: Callable[[Floats], Floats],
) -> Variances:
    """The diagonal of L^(−power) inv(M), whose product with a block is `exact`. `separator` is 0 on surfaces."""
    if separator > SMALL_SEPARATOR:
        from grfmpi.methods.spde.probing import estimated_diagonal

        nonzeros = pencil.operator.layout.comm.allreduce(pencil.operator.local_nnz)
        as_dear = inversion_work(rule, separator) / (_OPERATIONS_PER_NONZERO * nonzeros)
        if estimate := estimated_diagonal(
            pencil, power, tol, _MOST_STEPS if separator > _LARGEST_SEPARATOR else as_dear
        ):
            diagonal, bound, rms = estimate
            return _accepted(Variances(diagonal, max(bound, _column_error(pencil, diagonal, exact)), rms))
        if separator > _LARGEST_SEPARATOR:
            raise InputError(
                f"Rescaling the variance would take too long: the operator's condition is {pencil.condition:.1g}, as "
                "with needle-like or very unequal cells. Remesh, or give kappa and beta with no variance."
            )
    return _by_inversion(pencil, rule, tol, exact)


def _accepted(estimate: Variances) -> Variances:
    advice = "Lower tol, for more probes; or narrow the range of kappa."
    if estimate.error > _WORST_ESTIMATE:
        raise InputError(f"The field's variances could not be estimated to {_WORST_ESTIMATE:.0%}. {advice}")
    if estimate.error > _NOTABLE_ESTIMATE:
        warn(f"After rescaling, the variance may be off by {estimate.error:.0%} in places. {advice}")
    return estimate


def _by_inversion(
    pencil: Discretisation, rule: RationalPower, tol: float, exact: Callable[[Floats], Floats]
) -> Variances:
    best = Variances(np.empty(0), math.inf)
    # Splitting the pole at zero more widely costs accuracy, but less is lost to cancellation.
    for split in sorted({tol / 10, *(wider for wider in _WIDER_SPLITS if wider > tol)}):
        diagonal = diagonal_of_power(pencil, rule, split)
        best = min(best, Variances(diagonal, _column_error(pencil, diagonal, exact)), key=lambda result: result.error)
        if best.error <= max(tol, 10 * split):
            break
    if best.error > max(tol, _WORST_ERROR):
        raise InputError(
            "Rounding spoils the field's variances, which span too many orders of magnitude before rescaling. "
            "Lower beta, or narrow the range of kappa."
        )
    if best.error > max(tol, _NOTABLE_ERROR):
        warn(f"Rounding limits the field's variances to a relative error of {best.error:.1g}.")
    return best


def _column_error(pencil: Discretisation, diagonal: Floats, exact: Callable[[Floats], Floats]) -> float:
    """The relative error of the variances against exact columns, where they are least and most."""
    nodes = pencil.operator.layout
    replicated = replicate(nodes.comm, diagonal)
    if not replicated.min() > 0:
        return math.inf
    units = nodes.owned[:, None] == [replicated.argmin(), replicated.argmax()]
    ratios = exact(units.astype(np.float64)) / diagonal[:, None]
    return float(nodes.comm.allreduce(np.abs(ratios[units] - 1).max(initial=0.0), MPI.MAX))
