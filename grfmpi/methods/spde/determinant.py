"""The log-determinant of the operator's matrix A."""

import numpy as np

from grfmpi.linalg.krylov import LogDeterminant, trace_of_log
from grfmpi.methods.spde.elements import Discretisation
from grfmpi.methods.spde.variance import eliminated_log_determinant

_LARGEST_SEPARATOR = 2000
_ROUNDING = 1e-15


def pencil_log_determinant(pencil: Discretisation, separator: int, tolerance: float) -> LogDeterminant:
    """By elimination, unless the `separator` is large; then by probes, to about `tolerance` per node. Collective."""
    matrix, layout = pencil.operator, pencil.operator.layout
    if separator <= _LARGEST_SEPARATOR:
        return LogDeterminant(eliminated_log_determinant(pencil), _ROUNDING * (pencil.condition + 100 * layout.size))
    # A unit diagonal takes the mesh's grading out of the condition.
    roots = np.sqrt(matrix.diagonal())[:, None]
    value, error = trace_of_log(layout, lambda block: matrix.times(block / roots) / roots, tolerance)
    return LogDeterminant(value + 2 * layout.comm.allreduce(float(np.log(roots).sum())), error)
