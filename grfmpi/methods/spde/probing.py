"""An estimate of the variance at every node, for volumes and graphs whose factors would fill in.

With α = 2β, the covariance's spectrum λ^(−α) = ∫ t^(α−1) e^(−λt) dt / Γ(α) is cut at a time t. The later times
hold only the lowest few hundred eigenpairs, which one filtered subspace gives. The earlier ones are heat kernels,
which reach only a few cells. Their diagonal is the mean square of filtered probes, each on a sparse set of nodes.
"""

import math

import numpy as np
from scipy import linalg, special

from grfmpi.base.arrays import Floats, Indices
from grfmpi.methods.spde.colours import distant_colours
from grfmpi.methods.spde.elements import Discretisation
from grfmpi.methods.spde.filters import FILTER_WIDTH, Filters, Singles
from grfmpi.parallel.exchange import sum_over_ranks
from grfmpi.parallel.memory import require_memory
from grfmpi.parallel.monitor import progress
from grfmpi.parallel.stack import MPI
from grfmpi.parallel.streams import Stream, white_noise

_MODES, _COLOURS = 512, 256
_LOG_GAIN = 10.0  # of the lowest eigenvector over those that are not wanted
_TRUSTED_SHARE = 0.6  # of the Ritz values
_LEFT_BEYOND, _LEFT_WITHOUT_MODES = 0.02, 1e-3  # the share of an untrusted mode's variance that the probes miss
_BANDS, _BAND_RATIO = 4, 4.0
_ROWS_AT_ONCE = 2048
_SAFETY, _BIAS = 1.5, 0.01
_STEPS_PER_DEGREE = 100  # products with a block in all, over the degree of the last step of the search for the cut


def estimated_diagonal(
    pencil: Discretisation, power: float, tol: float, most_steps: float
) -> tuple[Floats, float, float] | None:
    """The diagonal of L^(−power) inv(M) on this rank's nodes, a bound on its relative error, and the rms of that.

    None if that would take more than about `most_steps` products with a block. Collective.
    """
    layout, filters = pencil.operator.layout, Filters(pencil)
    modes = FILTER_WIDTH * max(1, min(_MODES, layout.size // 4) // FILTER_WIDTH)
    require_memory(layout.comm, (5 * modes + 1500) * layout.size / layout.comm.size, "Rescaling the variance")
    if (cut := _cut_above(filters, modes, most_steps)) is None:
        return None
    low, time = np.zeros(layout.local_size), special.gammainccinv(power, _LEFT_WITHOUT_MODES)
    if cut > 2:
        low, time = _from_modes(filters, power, modes, min(cut, (1 + filters.high) / 2))
    least = layout.comm.allreduce(np.maximum(low, filters.diagonal**-power).min(initial=math.inf), MPI.MIN)
    colours = FILTER_WIDTH * math.ceil(_COLOURS * min(16, max(0.25, math.sqrt(1e-3 / tol))) / FILTER_WIDTH)
    first, second = _from_probes(filters, power, time, distant_colours(pencil.operator, colours), colours, least)
    total = low + (first + second) / 2
    # Half the difference of two independent estimates is distributed like the error of their mean.
    errors = np.abs(first - second) / (2 * total)
    worst = layout.comm.allreduce(errors.max(initial=0.0), MPI.MAX)
    typical = math.sqrt(layout.comm.allreduce(errors @ errors) / layout.size)
    return total / pencil.mass, float(_SAFETY * worst + _BIAS), math.hypot(typical, _BIAS / 2)


def _noise(filters: Filters, first: int, count: int = FILTER_WIDTH) -> Floats:
    return white_noise(1, filters.layout.owned, first, count, Stream.PROBE)


def _cut_above(filters: Filters, modes: int, most_steps: float) -> float | None:
    """About the eigenvalue number `modes`, as 1 + 1/t for the time at which the heat kernel's trace is that large."""
    block: Floats | Singles = _noise(filters, 0)
    time, trace, wanted = 0.0, float(filters.layout.size), 1.2 * modes
    while time < 1:
        step = time or 4 / filters.high
        series = filters.series(lambda values, step=step: np.exp(-step / 2 * (values - 1)), 1e-4)  # type: ignore[misc]
        if _STEPS_PER_DEGREE * len(series) > most_steps:
            return None
        block, time, before = filters.apply([series], block)[0], time + step, trace
        trace = float(sum_over_ranks(filters.layout.comm, np.square(block, dtype=np.float64).sum())) / FILTER_WIDTH
        if trace < wanted:
            return 1 + 2 ** (math.log(wanted / trace) / math.log(max(before, wanted) / trace)) / time
    return 1.0


def _from_modes(filters: Filters, power: float, modes: int, cut: float) -> tuple[Floats, float]:
    """The diagonal of the later times' part, by the Rayleigh–Ritz method, and the time from which it counts."""
    size, basis = filters.layout.local_size, filters.with_ghosts(modes)
    highest = np.zeros(1 + math.ceil(_LOG_GAIN / math.acosh(1 + 2 * (cut - 1) / (filters.high - cut))))
    highest[-1] = 1.0
    with progress("modes for the variances", modes) as advance:
        for first in range(0, modes, FILTER_WIDTH):
            basis[:size, first : first + FILTER_WIDTH] = filters.apply([highest], _noise(filters, first), cut)[0]
            advance(FILTER_WIDTH)
    filters.update_ghosts(basis)
    runs = [slice(first, min(first + _ROWS_AT_ONCE, size)) for first in range(0, size, _ROWS_AT_ONCE)]
    products = np.zeros((2, modes, modes))
    for run in runs:
        rows = basis[run].astype(np.float64)
        products[0] += rows.T @ rows
        products[1] += rows.T @ filters.rows_times(run, basis)
    gramian, stiffness = sum_over_ranks(filters.layout.comm, products)
    squares, axes = linalg.eigh(gramian)
    axes = axes[:, squares > 1e-13 * squares[-1]] / np.sqrt(squares[squares > 1e-13 * squares[-1]])
    values, vectors = linalg.eigh(axes.T @ (stiffness + stiffness.T) @ axes / 2)
    values = np.maximum(values, 1.0)
    time = special.gammainccinv(power, _LEFT_BEYOND) / min(cut, values[int(_TRUSTED_SHARE * len(values))])
    time = filters.layout.comm.bcast(time)  # rounding may differ between machines, and all must take the same steps
    factor = axes @ vectors * np.sqrt(values**-power * special.gammaincc(power, time * values))
    diagonal = np.zeros(size)
    for run in runs:
        diagonal[run] = np.square(basis[run].astype(np.float64) @ factor).sum(axis=1)
    return diagonal, time


def _from_probes(filters: Filters, power: float, time: float, colour_of: Indices, colours: int, least: float) -> Floats:
    """Two independent estimates of the diagonal of the part before `time`. No whole diagonal entry is below `least`."""
    times = [*(time / _BAND_RATIO**band for band in range(_BANDS)), 0.0]
    series, scales = [], []
    for start, end in zip(times[1:], times, strict=False):

        def root(values: Floats, start: float = start, end: float = end) -> Floats:
            share = special.gammainc(power, end * values) - special.gammainc(power, start * values)
            late = special.gammaincc(power, start * values) - special.gammaincc(power, end * values)
            return np.asarray(
                np.sqrt(np.maximum(np.where(start * values > power, late, share), 0)) * values ** (-power / 2)
            )

        scales.append(max(float(root(np.ones(1))[0]), 1e-150))
        series.append(filters.series(root, min(3e-3 * scales[-1], 0.02 * math.sqrt(least))) / scales[-1])
    order = sorted(range(_BANDS), key=lambda band: -len(series[band]))
    estimates = np.zeros((2, filters.layout.local_size))
    with progress("probes for the variances", 2 * colours) as advance:
        for estimate, signs in zip(estimates, np.sign(_noise(filters, _MODES, 2)).T, strict=True):
            for first in range(0, colours, FILTER_WIDTH):
                probes = signs[:, None] * (colour_of[:, None] == first + np.arange(FILTER_WIDTH))
                for band, part in zip(order, filters.apply([series[band] for band in order], probes), strict=True):
                    estimate += scales[band] ** 2 * np.einsum("ij,ij->i", part, part, dtype=np.float64)
                advance(FILTER_WIDTH)
    return estimates
