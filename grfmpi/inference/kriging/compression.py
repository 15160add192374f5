"""What kriging asks of the lifted wavelets: a compression, and a preconditioner."""

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.covariance.covariance import Covariance
from grfmpi.inference.kriging.arrangement import DENSE_SIZE, Arrangement
from grfmpi.linalg.shell import BlockMap
from grfmpi.methods.compress import compress_with
from grfmpi.methods.lifted.aim import Aim, usual_neighbours
from grfmpi.methods.lifted.building import block_wavelets
from grfmpi.methods.lifted.row_kernel import JITTER, RowKernel
from grfmpi.models.model import Model
from grfmpi.parallel.errors import together

_WIDENING, _MOST_NEIGHBOURS = 2.0, 1000
_MOST_NUMBERS = 1.2e8  # points times neighbours; each takes some 20 bytes
_LEAST_JITTER = 5e-14  # of the variance


def compress_for_kriging(
    model: Model, arrangement: Arrangement, noise: Floats, tol: float, attempt: int
) -> Covariance | None:
    """The covariance on the support; more accurate with each `attempt`, and None if it can be no more. Collective.

    Kriging measures its own errors, so it does not insist on those of the compression.
    """
    support, comm, kernel = arrangement.sites.support, arrangement.comm, arrangement.kernel
    if kernel is None:
        tol = min(tol, 1e-7) if len(support) <= DENSE_SIZE // 2 else tol
        return None if attempt else compress_with(model, support, tol, None, comm, Aim())
    usual = usual_neighbours(kernel.smoothness, arrangement.dimension, tol)
    neighbours = round(usual * _WIDENING**attempt)
    is_complete = neighbours / _WIDENING > len(support)
    if attempt and (is_complete or neighbours > _MOST_NEIGHBOURS or len(support) * neighbours > _MOST_NUMBERS):
        return None
    # White noise in the prior must be small beside the posterior variance, which may lie far below the noise.
    with together(comm):
        variance = float(np.abs(kernel.variances(np.arange(1))).max()) + 1e-300
    jitter = float(np.clip(1e-6 * noise.min() / variance, _LEAST_JITTER, JITTER))
    return compress_with(model, support, tol, None, comm, Aim(neighbours, jitter, insist=False))


def whitening_wavelets(arrangement: Arrangement, noise: Floats) -> tuple[BlockMap, BlockMap]:
    """Products with T and T', where T nearly whitens the observations with this `noise`. Collective."""
    kernel = RowKernel(arrangement.rough_kernel, arrangement.hierarchy, noise, jitter=_LEAST_JITTER)
    size = round(min(2 + 12 * arrangement.rough_kernel.smoothness, 80))
    matrix = block_wavelets(kernel, arrangement.blocks, arrangement.observations, size)
    return matrix.times, matrix.transpose_times
