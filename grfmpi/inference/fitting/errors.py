"""Standard errors of a fit's estimates, from the Fisher information."""

import numpy as np
from numpy.typing import NDArray

from grfmpi.base.arrays import Floats
from grfmpi.inference.fitting.parameters import Parameters
from grfmpi.models.axes import within_half_turn

_STEP = 1e-6


def standard_errors(
    parameters: Parameters, vector: Floats, information: Floats, at_bounds: NDArray[np.bool_]
) -> Floats:
    """Those of `parameters.in_usual_form(vector)`, with NaN for each entry that is held or at a bound.

    `information` is by the free entries, as an `Evaluation` has it.
    """
    varied = np.flatnonzero(parameters.free & ~at_bounds)
    among = ~at_bounds[parameters.free]
    information = information[np.ix_(among, among)]
    scales = np.sqrt(np.maximum(information.diagonal(), 1e-100))
    covariance = np.linalg.inv(information / np.outer(scales, scales) + 1e-12 * np.eye(len(scales)))
    is_angle, is_nugget = parameters.names == "angles", parameters.names == "nugget"
    usual, jacobian = parameters.in_usual_form(vector), np.zeros((len(vector), len(varied)))
    for column, entry in enumerate(varied):
        if is_nugget[entry]:
            jacobian[entry, column] = 1.0
            continue
        moved = vector.copy()
        moved[entry] += np.degrees(_STEP) if is_angle[entry] else _STEP * vector[entry]
        change = parameters.in_usual_form(moved) - usual
        jacobian[:, column] = np.where(is_angle, within_half_turn(change), change) / _STEP
    jacobian /= scales
    variances = np.einsum("ij,jk,ik->i", jacobian, covariance, jacobian)
    return np.where(variances > 0, np.sqrt(np.abs(variances)), np.nan)
