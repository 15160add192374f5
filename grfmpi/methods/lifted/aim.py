"""What a compression aims at, and how many neighbours that is likely to take.

The constants only save time. What is returned has had its errors measured, whatever they are.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.covariance.distortion import distortion_limit
from grfmpi.methods.lifted.row_kernel import JITTER

MOST_NEIGHBOURS = 3000
_MOST_WIDENING, _LARGEST_STEP = 6, 2.0
_CHEAP_COARSE, _LEAST_REACH = 3000, 500
_FINEST_FELT, _FEW_NEIGHBOURS = 0.09, 12
_SIGN = 0.7  # of the distortion's limit


@dataclass(frozen=True)
class Aim:
    """What a caller wants besides the tolerance.

    Attributes:
        neighbours: the least number that each point of a block brings.
        jitter: the share of the variance that is added on the diagonal.
        insist: whether to try until the errors are within their limits. If not, a few attempts are made, and
            the last is returned with its errors measured and no warning.
    """

    neighbours: int = 0
    jitter: float = JITTER
    insist: bool = True


@dataclass(frozen=True)
class Effort:
    """The knobs of one attempt.

    Attributes:
        neighbours: for each level, how many each point of a block brings at least.
        most: the number up to which a block widens, while its sign is too large.
        signs: for each level, the largest weight that a block's far neighbours may have.
        coarse: about how many wavelets have entries in R with all earlier ones.
        threshold: entries below this are dropped between finest wavelets.
        looking: beyond those, up to which row they have entries with the wavelets around them.
        reach: how many points that are. A kernel with a second kink looks at least as far as that.
    """

    neighbours: Indices
    most: int
    signs: Floats
    coarse: int
    threshold: float
    looking: int = 0
    reach: int = 0

    def with_more_entries(self, ends: Indices, excess: float) -> "Effort":
        """The next effort where more neighbours hardly help, after an error of `excess` times its aim."""
        further = int(ends[min(np.searchsorted(ends, max(self.looking, 4 * self.coarse), "right"), len(ends) - 1)])
        reach, threshold = max(2 * self.reach, _LEAST_REACH), self.threshold / min(max(excess, 1.5), 4) ** 1.5
        return replace(self, looking=further, reach=reach, threshold=threshold)

    def more_accurate(self, shares: Floats, ends: Indices, excess: float) -> "Effort":
        """The next effort, after an error of `excess` times its aim. Each level has one of `shares` in its square.

        A level's error is taken to fall, and its cost to rise, like the square of its neighbours.
        """
        gains = (shares / (np.diff(ends, prepend=0) * self.neighbours**2.0)) ** (1 / 6)
        factors = np.clip(np.geomspace(1, 30, 100)[:, None] * gains / (gains.max() or 1), 1, _LARGEST_STEP)
        left = (factors**-4.0) @ shares
        chosen = factors[np.argmax(left <= max(shares.sum() / excess**2, left[-1] * 1.05))]
        chosen = np.where(chosen > 1.1, chosen, 1)
        neighbours = np.minimum(np.ceil(self.neighbours * chosen).astype(np.int64), MOST_NEIGHBOURS)
        coarse, threshold = (
            round(self.coarse * min(excess, _LARGEST_STEP) ** 0.5),
            self.threshold / min(excess, 30) ** 1.5,
        )
        return replace(self, neighbours=neighbours, signs=self.signs / chosen, coarse=coarse, threshold=threshold)

    def less_distorted(self, excess: float, everywhere: bool) -> "Effort":
        """The next effort, after a distortion of `excess` times its aim: in a few places, or `everywhere`."""
        step = min(max(1.1 * excess**0.7, 1.15), _LARGEST_STEP)
        least = min(math.ceil(self.neighbours[-1] * step), self.most) * everywhere
        neighbours = np.maximum(self.neighbours, least)
        # A tight cluster tells of slopes from afar. No sign shows that, but R's entries take it up.
        coarse = max(self.coarse, min(2 * self.coarse, _CHEAP_COARSE))
        signs = self.signs / step**1.5
        return replace(self, neighbours=neighbours, signs=signs, coarse=coarse, threshold=self.threshold / 2)


def usual_neighbours(smoothness: float, dimension: float, tolerance: float) -> int:
    """How many neighbours hold the distortion of evenly spread points. Smooth kernels and solids need more."""
    nu = min(max(smoothness, 0.5), 3)
    in_plane = 5 + 9.4 * nu + 8.4 * nu**2
    solid = 2.9 ** (max(round(dimension - 0.05), 2) - 2) ** 0.7
    return min(math.ceil(in_plane * solid * (1e-3 / min(tolerance, 0.02)) ** 0.22), MOST_NEIGHBOURS)


def span_for(neighbours: int) -> int:
    """The size of blocks that suits so many neighbours, as `Hierarchy` takes it."""
    return round(56 + 0.7 * neighbours)


def first_effort(neighbours: int, ends: Indices, smoothness: float, tolerance: float) -> Effort:
    """For rough kernels the coarse levels decide the error, and have more neighbours."""
    growth = 0.05 / max(smoothness, 0.5)
    by_level = np.ceil(neighbours * (ends[-1] / ends) ** growth).astype(np.int64)
    coarse = max(512, round(4 * math.sqrt(ends[-1])))
    most = min(max(_MOST_WIDENING * neighbours, 200), max(400, 2 * neighbours), MOST_NEIGHBOURS)
    signs = _SIGN * distortion_limit(tolerance) * (neighbours / by_level) ** 2
    return Effort(np.minimum(by_level, MOST_NEIGHBOURS), most, signs, coarse, 10 * min(tolerance, 1e-3))


def across_kink(effort: Effort, ends: Indices, spacings: Floats, tolerance: float) -> Effort:
    """For a kernel with a second kink, whose distance is the unit of each level's `spacings`.

    No neighbours screen that kink off, so R must hold it, on all levels that are coarse enough to feel it.
    """
    felt = np.flatnonzero(spacings > _FINEST_FELT * (tolerance / 1e-3) ** 0.4)
    last = min(felt.max(initial=0) + 1, len(ends) - 1)
    is_felt = np.arange(len(ends)) <= last  # there, a narrow T keeps R narrow
    neighbours, signs = np.where(is_felt, _FEW_NEIGHBOURS, effort.neighbours), np.where(is_felt, np.inf, effort.signs)
    return replace(effort, neighbours=neighbours, signs=signs, looking=int(ends[last]), threshold=0.6 * tolerance)
