"""How hard the lifted compression tries: a first guess, and the steps up from it.

The constants only save time. What is returned has had its error measured, whatever they are.
"""

import math
from dataclasses import dataclass

import numpy as np

from grfmpi.covariance.measure import spread_picks
from grfmpi.methods.lifted.stencils import JITTER
from grfmpi.ordering.hierarchy import Hierarchy

_LARGEST_STENCIL = 120
_SMALL_PROBLEM = 80_000  # points; below this, a wider pattern costs less than a second attempt


@dataclass(frozen=True)
class Effort:
    """The knobs of one attempt.

    Attributes:
        stencil: how many coarser points predict each point.
        reach: the width of the a-priori pattern, in points of the finest level.
        threshold: entries below this are dropped between finest wavelets; coarser ones are cut more gently.
        moments: wavelets annihilate the polynomials of lower degree than this.
        floor: the share of the variance that is added on the diagonal.
    """

    stencil: int = 16
    reach: float = 1.0
    threshold: float = 3e-2
    moments: int = 2
    floor: float = JITTER

    def at_least(self, other: "Effort") -> "Effort":
        """The harder setting of each knob."""
        return Effort(
            max(self.stencil, other.stencil),
            max(self.reach, other.reach),
            min(self.threshold, other.threshold),
            max(self.moments, other.moments),
            max(self.floor, other.floor),
        )

    def more_accurate(self, excess: float) -> "Effort":
        """The next effort, after an error of `excess` times the tolerance."""
        excess, stencil = min(excess, 30.0), min(_LARGEST_STENCIL, math.ceil(self.stencil * 1.3))
        reach, threshold = self.reach * min(3 * excess, 24), self.threshold / (1.5 * excess**1.2)
        return Effort(stencil, reach, threshold, 3 if excess > 4 and stencil >= 30 else self.moments, self.floor)

    def more_definite(self, tolerance: float) -> "Effort":
        """The next effort, after R was not safely positive definite.

        Larger stencils help first. Where they are large already, the kernel is so smooth that its finest
        scales are best hidden under a higher floor, which stays far below the tolerance.
        """
        stencil = min(_LARGEST_STENCIL, math.ceil(self.stencil * 1.5))
        floor = max(self.floor, min(self.floor * 1000, tolerance / 10)) if stencil > 80 else self.floor
        return Effort(stencil, self.reach * 3, self.threshold / 2, self.moments, floor)


def effort_for_points(hierarchy: Hierarchy, smoothness: float) -> Effort:
    """What keeps R safely positive definite: smooth kernels and solid point sets need larger stencils."""
    stencil = min(8 + 16 * max(smoothness, 0.5), 64) * (1.7 if intrinsic_dimension(hierarchy) > 2.55 else 1)
    effort = Effort(round(stencil), 1.0, 3e-2) if smoothness <= 0.5 else Effort(round(stencil), 3.0, 1e-2)
    if hierarchy.size < _SMALL_PROBLEM:
        return effort.at_least(Effort(30, 1.5 * _SMALL_PROBLEM / hierarchy.size, 1e-2))
    return effort


def effort_for_tolerance(tolerance: float, detail: float) -> Effort:
    """What is likely to meet `tolerance`.

    `detail` is the 2-norm of the wavelets' variances over the Frobenius norm of K. It is near 1 where
    the correlation length is near the spacing, and there the fine entries matter most.
    """
    threshold = min(0.7 * tolerance / max(detail, 1e-12) ** 0.55, Effort.threshold)
    strictness = Effort.threshold / threshold
    return Effort(min(round(16 * strictness**0.25), 40), min(strictness**1.25, 32.0), threshold)


def intrinsic_dimension(hierarchy: Hierarchy) -> float:
    """The dimension of the point set at its finer scales, from how the neighbours' number grows with distance."""
    if hierarchy.size < 200:
        return 2.0
    probes = hierarchy.points[spread_picks(hierarchy.size, 128)]
    inner, outer = (
        np.linalg.norm(hierarchy.points[hierarchy.nearest(probes, hierarchy.size, count)[:, 0]] - probes, axis=1)
        for count in (12, 96)
    )
    return math.log(8) / max(float(np.median(np.log(outer / inner))), 1e-3)
