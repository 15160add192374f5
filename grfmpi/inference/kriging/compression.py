"""What kriging asks of the lifted wavelets: a compression, and a preconditioner."""

from grfmpi.base.arrays import Floats
from grfmpi.covariance.covariance import Covariance
from grfmpi.inference.kriging.arrangement import DENSE_SIZE, Arrangement
from grfmpi.linalg.shell import BlockMap
from grfmpi.methods.compress import compress_with
from grfmpi.methods.lifted.aim import Aim
from grfmpi.methods.lifted.building import block_wavelets
from grfmpi.methods.lifted.row_kernel import RowKernel
from grfmpi.models.model import Model


def compress_for_kriging(
    model: Model, arrangement: Arrangement, noise: Floats, tol: float, attempt: int
) -> Covariance | None:
    """The covariance on the support; more accurate with each `attempt`, and None if it can be no more. Collective."""
    if attempt:
        return None
    support = arrangement.sites.support
    tiny = arrangement.kernel is None and len(support) <= DENSE_SIZE // 2
    return compress_with(model, support, min(tol, 1e-7) if tiny else tol, None, arrangement.comm, Aim())


def whitening_wavelets(arrangement: Arrangement, noise: Floats) -> tuple[BlockMap, BlockMap]:
    """Products with T and T', where T nearly whitens the observations with this `noise`. Collective."""
    kernel = RowKernel(arrangement.rough_kernel, arrangement.hierarchy, noise)
    size = round(min(12 + 16 * arrangement.rough_kernel.smoothness, 60))
    matrix = block_wavelets(kernel, arrangement.blocks, arrangement.observations, size)
    return matrix.times, matrix.transpose_times
