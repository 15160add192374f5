"""Local kriging with the exact kernel: groups of targets that share one Cholesky factor, at any resolution."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError
from grfmpi.inference.kriging.pools import cut_through, pool
from grfmpi.models.model import PointKernel
from grfmpi.parallel.stack import Comm

MOST_ROWS = 5000
"""No neighbourhood is larger."""


class _Resolution(NamedTuple):
    """The arguments of `cut_through`. `far` and `close` are for the plane.

    Attributes:
        leverage: a pool stays whole if the targets' variance is at most this share of its noise.
    """

    far: float
    close: float
    nearest: int
    leverage: float


# Each makes a neighbourhood two or three times as large as the last.
RESOLUTIONS = (
    _Resolution(1.0, 3.0, 1, 0.25),
    _Resolution(1.3, 5.5, 4, 0.07),
    _Resolution(2.2, 8.0, 16, 0.04),
    _Resolution(4.0, 13.0, 60, 0.012),
    _Resolution(7.0, 20.0, 200, 0.004),
    _Resolution(10.0, 26.0, 400, 0.002),
)
_LEAST_POOLED_NOISE = 2e-13  # of the variance; with less, rounding would break the factorisation
_RUN = 64  # targets that share a first guess of their variance
_KERNEL_COST, _CALL_COST = 140, 5e6  # of an entry and of a group, in floating-point operations


class Neighbourhood(NamedTuple):
    """What some targets see.

    Attributes:
        members: their places in the list that was grouped.
        nodes: the pools, or none if those would be too many.
        resolved: how many of them, which come first, are single observations or too noisy to be split.
        box: the lowest and the highest corner of the members' boxes.
    """

    members: Indices
    nodes: Indices
    resolved: int
    box: tuple[Floats, Floats]

    @property
    def cost(self) -> float:
        """The operations that kriging takes here."""
        rows, targets = len(self.nodes) or np.inf, len(self.members)
        return rows**2 * (rows / 3 + targets) + _KERNEL_COST * rows * (rows + targets) + _CALL_COST


class Neighbourhoods:
    """The observations as targets see them. `kernel` numbers the observations first, then the targets."""

    def __init__(self, kernel: PointKernel, noise: Floats, comm: Comm) -> None:
        """`noise` has the variance of each observation. Collective, unlike the methods."""
        self.kernel, self.noise, self._positions = kernel, noise, np.ascontiguousarray(kernel.positions)
        self._is_noisy = noise.max() > 0
        self._pools = pool(self._positions[: len(noise)], noise, comm)

    def boxes_of(self, targets: Indices) -> Floats:
        """For each target, its place as the lowest and the highest corner of a box."""
        return np.repeat(self._positions[targets, None], 2, axis=1)

    def grouped(self, targets: Indices, boxes: Floats, resolution: int, variances: Floats) -> Iterator[Neighbourhood]:
        """Groups of `targets`, which each stand for one of `boxes`, halved for as long as that saves work.

        `variances` has a guess of each one's kriging variance: noise far above it is pooled even nearby.
        """
        centres, about = boxes.mean(axis=1), (self._positions[targets], boxes, resolution, variances)
        waiting = [self._around(np.arange(len(boxes)), *about)] if len(boxes) else []
        while waiting:
            whole = waiting.pop()
            if whole.cost > 2 * _CALL_COST:
                own = centres[whole.members]
                along = own[:, (own.max(axis=0) - own.min(axis=0)).argmax()]
                if (lower := along < (along.min() + along.max()) / 2).any():
                    halves = [self._around(whole.members[half], *about) for half in (lower, ~lower)]
                    if not len(whole.nodes) or halves[0].cost + halves[1].cost < whole.cost:
                        waiting += halves
                        continue
            yield whole

    def guess_variances(self, targets: Indices) -> Floats:
        """Rough kriging variances of `targets` in space-filling order, from one small neighbourhood for each run."""
        if not self._is_noisy:
            return np.full(len(targets), np.inf)
        guesses = []
        for start in range(0, len(targets), _RUN):
            one = targets[start : start + _RUN][[min(_RUN, len(targets) - start) // 2]]
            near = self._around(np.arange(1), self._positions[one], self.boxes_of(one), 0, np.full(1, np.inf))
            guesses.append(remaining_variances(self.kernel, *self.factorised(near), one)[0])
        return np.repeat(guesses, _RUN)[: len(targets)]

    def _around(
        self, members: Indices, points: Floats, boxes: Floats, resolution: int, variances: Floats
    ) -> Neighbourhood:
        pools, own, (far, close, nearest, leverage) = self._pools, boxes[members], RESOLUTIONS[resolution]
        # In more dimensions, a shorter reach holds as many pools.
        shrinking = (far + close / 2) ** (min(2 / pools.dimension, 1) - 1)
        variance = float(variances[members].max())
        quiet = variance / leverage if variance > 0 else np.inf
        box = own[:, 0].min(axis=0), own[:, 1].max(axis=0)
        # The targets with the largest variance are the most exposed, and depend most on far observations.
        by_variance = members[np.argsort(-variances[members], kind="stable")]
        count = 2 * nearest
        anchors = points[np.append(by_variance[:count], by_variance[count :: len(members) // count + 1])]
        arrays = pools.rows, pools.counts, pools.children, pools.radii, pools.noise, self._positions
        nodes = cut_through(
            *arrays, *box, 1 + (far - 1) * shrinking, close * shrinking, anchors, nearest, quiet, MOST_ROWS
        )
        is_rough = (pools.counts[nodes] > 1) & (pools.noise[nodes] < quiet)
        return Neighbourhood(members, nodes[np.argsort(is_rough, kind="stable")], int(np.sum(~is_rough)), box)

    def is_complete(self, near: Neighbourhood) -> bool:
        """Whether it holds every observation on its own."""
        return len(near.nodes) == len(self.noise)

    def rows_of(self, near: Neighbourhood) -> Indices:
        """The observations that stand for its pools."""
        return self._pools.rows[near.nodes].astype(np.int64)

    def factorised(self, near: Neighbourhood) -> tuple[Indices, Floats]:
        """`rows_of` it, and the lower Cholesky factor of their noisy covariance."""
        rows = self.rows_of(near)
        for least in _LEAST_POOLED_NOISE * np.array([1, 1e2, 1e4]):
            matrix = self.kernel.block(rows, rows)
            floor = least * matrix.diagonal()
            if least == _LEAST_POOLED_NOISE:
                floor = np.minimum(floor, self.noise[rows])
            matrix.flat[:: len(rows) + 1] += np.maximum(self._pools.noise[near.nodes], floor)
            factor, failed = linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
            if not failed:
                return rows, factor
        raise InputError(
            "The kernel is not a covariance: it is not positive definite on the observations. "
            "If it should be, compute it in double precision, with distances from differences of coordinates."
        )


def whitened_cross(factor: Floats, cross: Floats) -> Floats:
    """(inv(L) cross)', one row per target, from the observations' lower Cholesky factor L. It uses up `cross`."""
    return np.asarray(linalg.blas.dtrsm(1.0, factor, cross.T, side=1, lower=1, trans_a=1, overwrite_b=1))


def remaining_variances(kernel: PointKernel, rows: Indices, factor: Floats, targets: Indices) -> Floats:
    """The variance at `targets`, given the observations `rows` with this Cholesky factor."""
    whitened = whitened_cross(factor, kernel.block(rows, targets))
    return np.asarray(kernel.variances(targets) - np.einsum("ij,ij->i", whitened, whitened))
