"""Warnings about samples that are not what the estimator takes them for. All are collective."""

import math

import numpy as np

from grfmpi.base.arrays import Indices
from grfmpi.base.checks import warn
from grfmpi.inference.mlmc.sources import Source
from grfmpi.inference.mlmc.stream import Round
from grfmpi.inference.mlmc.sums import Sums
from grfmpi.ordering.hierarchy import Hierarchy
from grfmpi.parallel.exchange import sum_over_ranks
from grfmpi.parallel.stack import MPI

_SHOWN = 5
_STANDARD_ERRORS = 5.0
_FEWEST_TO_COMPARE = 16


def warn_of_constants(points: Indices, centred: bool) -> None:
    """Name the points whose value never varies."""
    if len(points):
        listed = ", ".join(map(str, points[:_SHOWN])) + ", ..." * (len(points) > _SHOWN)
        warn(
            f"The value never varies at {len(points):,} point{'s' * (len(points) > 1)} ({listed}). The variance there "
            f"is taken as {'the square of that value' if centred else 'next to zero'}. "
            'The report lists them under "constant_points".'
        )


def warn_of_ridge(ridge: float | None) -> None:
    """Say that the repair had to be damped."""
    if ridge:
        warn(
            f"The regression was unstable, and a ridge of {ridge:g} damped it. Samples that are far from Gaussian, "
            "such as rainfall, do that. The reported error is then too small; transform the values if you can."
        )


def warn_of_repeats(hierarchy: Hierarchy, pilot: list[Round]) -> None:
    """Lifted wavelets give coincident points one value, so say if the samples do not."""
    if hierarchy.size == len(hierarchy.row_of):
        return
    twins = hierarchy.order[hierarchy.row_of]
    repeats, first = np.flatnonzero(twins != np.arange(len(twins))), len(twins)
    for batches in pilot:
        gaps = np.abs(batches.own[:, repeats] - batches.own[:, twins[repeats]]).max(axis=0, initial=0.0)
        first = repeats[gaps > 1e-3 * (np.ptp(batches.own) if batches.own.size else 0.0)].min(initial=first)
    if (first := hierarchy.comm.allreduce(int(first), MPI.MIN)) < len(twins):
        warn(f"Points {twins[first]} and {first} coincide but their values differ. Only point {twins[first]} is used.")


def warn_of_mismatch(sums: Sums, sources: list[Source], splines: bool) -> None:
    """Compare each resolution's mean squares, about the finer samples' mean, with those of the finer samples."""
    for coarse, count in enumerate(sums.done[:-1]):
        finer = sum(sums.done[coarse + 1 :])
        if min(count, finer) < _FEWEST_TO_COMPARE:
            continue
        totals, squares = (part[sums.resolution_of == coarse, coarse:] for part in (sums.totals, sums.squares))
        mean = totals[:, 1:].sum(axis=1) / finer
        theirs = squares[:, 1:].sum(axis=1) / finer - mean**2
        ours = (squares[:, 0] - 2 * mean * totals[:, 0]) / count + mean**2
        both = (ours > 0) & (theirs > 0)
        total, rows = sum_over_ranks(sums.layout.comm, [np.log(ours[both] / theirs[both]).sum(), float(both.sum())])
        # The standard error is that of one row, as if all rows moved together.
        if rows and abs(total / rows) > _STANDARD_ERRORS * math.sqrt(2 / count + 2 / finer):
            advice = (
                "With splines they must be averages on the coarser curve; for point values leave `wavelets` out."
                if splines
                else "Every resolution must sample the same field, with the same mean and unit."
            )
            warn(
                f"The samples of {sources[coarse].name} vary {math.exp(total / rows):.2g} times as much as the finer "
                f"ones do there, which biases the estimate. {advice}"
            )
            return
