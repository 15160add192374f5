"""Quantiles of the normal distribution, in loops that vector units run. SciPy's would take half of a sample's time.

The rational functions are those of Wichura's algorithm AS 241, which are good to rounding.
"""

import math

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.compiled import compiled, inlined

# The numerator and the denominator, from the highest power down.
_CENTRE = (
    (2509.0809287301227, 33430.57558358813, 67265.7709270087, 45921.95393154987,
     13731.69376550946, 1971.5909503065513, 133.14166789178438, 3.3871328727963665),
    (5226.495278852854, 28729.085735721943, 39307.89580009271, 21213.794301586597,
     5394.196021424751, 687.1870074920579, 42.31333070160091, 1.0),
)  # fmt: skip
_TAIL = (
    (0.0007745450142783414, 0.022723844989269184, 0.2417807251774506, 1.2704582524523684,
     3.6478483247632045, 5.769497221460691, 4.630337846156546, 1.4234371107496835),
    (1.0507500716444169e-09, 0.0005475938084995345, 0.015198666563616457, 0.14810397642748008,
     0.6897673349851, 1.6763848301838038, 2.053191626637759, 1.0),
)  # fmt: skip
_FAR_TAIL = (
    (2.0103343992922881e-07, 2.7115555687434876e-05, 0.0012426609473880784, 0.026532189526576124,
     0.29656057182850487, 1.7848265399172913, 5.463784911164114, 6.657904643501103),
    (2.0442631033899397e-15, 1.421511758316446e-07, 1.8463183175100548e-05, 0.0007868691311456133,
     0.014875361290850615, 0.1369298809227358, 0.599832206555888, 1.0),
)  # fmt: skip
_RUN = 1024


@inlined
def _rational(coefficients: tuple[tuple[float, ...], ...], x: float) -> float:
    above, below = 0.0, 0.0
    for power in range(8):
        above, below = above * x + coefficients[0][power], below * x + coefficients[1][power]
    return above / below


@compiled
def to_normal(values: Floats) -> None:
    """Overwrite a flat array of probabilities, strictly between 0 and 1, with their quantiles."""
    places, tails, roots = np.empty(_RUN + 1, np.uint64), np.empty(_RUN + 1), np.empty(_RUN)
    for start in range(0, len(values), _RUN):
        run, count = values[start : start + _RUN], np.uint64(0)
        for i in range(len(run)):
            places[count], tails[count] = i, run[i]
            count += np.uint64(abs(run[i] - 0.5) > 0.425)
        for i in range(len(run)):
            run[i] = (run[i] - 0.5) * _rational(_CENTRE, 0.180625 - (run[i] - 0.5) ** 2)
        for j in range(count):
            roots[j] = -math.log(min(tails[j], 1 - tails[j]))
        for j in range(count):
            roots[j] = math.sqrt(roots[j])
            tails[j] = math.copysign(_rational(_TAIL, roots[j] - 1.6), tails[j] - 0.5)
        for j in range(count):
            run[places[j]] = tails[j] if roots[j] <= 5 else math.copysign(_rational(_FAR_TAIL, roots[j] - 5), tails[j])
