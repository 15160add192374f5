"""The distortion: the least δ with (1 − δ) K ≤ K̃ ≤ (1 + δ) K, estimated from below on sets of points."""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import warn
from grfmpi.linalg.shell import BlockMap
from grfmpi.parallel.errors import together
from grfmpi.parallel.exchange import sum_over_ranks
from grfmpi.parallel.layout import Layout

_STEPS, _STEPS_ALONE = 6, 16  # a lone set has no others to make up for an unlucky start


def distortion_limit(tolerance: float) -> float:
    """What the distortion is held below."""
    return 3 * math.sqrt(tolerance)


def warn_of_distortion(distortion: float, tolerance: float, advice: str) -> None:
    """Warn if the limit was missed."""
    if distortion > distortion_limit(tolerance):
        warn(
            f"The distortion is {distortion:.2g}, above its limit 3 √tol = {distortion_limit(tolerance):.2g}: the "
            f"variance of some increments or other small patterns is {distortion:.0%} off. {advice}"
        )


def probed_distortions(
    multiply: BlockMap, layout: Layout, sets: Indices, exact_root: Callable[[Indices], Floats]
) -> Floats:
    """For each set, the most by which the variance of a combination of its values is found to be off. Collective.

    Lanczos's iteration seeks that combination, for all sets at once: each is one column of a block.

    Args:
        multiply: K̃'s product with a block. It need be right only on the sets.
        layout: that of the blocks.
        sets: (count, size) distinct indices for each set, the same on all ranks.
        exact_root: maps a set to the lower Cholesky factor of K on it. It must not be collective.
    """
    comm, (count, size) = layout.comm, sets.shape
    own_sets, here = range(comm.rank, count, comm.size), layout.are_own(sets)
    with together(comm):
        roots = {number: exact_root(sets[number]) for number in own_sets}
    places = layout.local_of(sets[here]), np.nonzero(here)[0]

    def solved(vectors: Floats, transposed: bool) -> Floats:
        result = np.zeros(sets.shape)
        for number, root in roots.items():
            result[number] = linalg.blas.dtrsv(root, vectors[number], lower=True, trans=transposed)
        return np.asarray(sum_over_ranks(comm, result))

    basis, images = np.zeros((count, 0, size)), np.zeros((count, 0, size))
    block, newest = np.zeros((layout.local_size, count)), np.random.default_rng(size).normal(size=sets.shape)
    for _ in range(min(_STEPS if count > 1 else _STEPS_ALONE, size)):
        for _ in range(2):
            newest = newest - np.einsum("sk,skp->sp", np.einsum("skp,sp->sk", basis, newest), basis)
            newest /= np.linalg.norm(newest, axis=1, keepdims=True) + 1e-300
        block[places], product = solved(newest, True)[here], np.zeros(sets.shape)
        product[here] = multiply(block)[places]
        image = solved(sum_over_ranks(comm, product), False) - newest
        basis, images = (np.concatenate([old, new[:, None]], axis=1) for old, new in ((basis, newest), (images, image)))
        newest = image
    # No unit vector is stretched by more than the largest eigenvalue, of either sign.
    return np.asarray(comm.bcast(np.linalg.norm(images, 2, axis=(1, 2))))
