"""The compression that kriging asks for."""

from grfmpi.covariance.covariance import Covariance
from grfmpi.inference.kriging.arrangement import DENSE_SIZE, Arrangement
from grfmpi.methods.compress import compress_with
from grfmpi.methods.lifted.effort import Effort
from grfmpi.models.model import Model


def compress_for_kriging(model: Model | Covariance, arrangement: Arrangement, tol: float) -> Covariance:
    """The covariance on the support of the observations and targets. Collective."""
    if isinstance(model, Covariance):
        return model
    # Kriging weighs fine scales far more than the Frobenius norm does.
    support, strictness = arrangement.sites.support, 1e-3 / tol
    least = Effort(24, 2 * strictness**0.5, 1e-2 / strictness**0.5)
    tiny = arrangement.kernel is None and len(support) <= DENSE_SIZE
    return compress_with(model, support, min(tol, 1e-7) if tiny else tol, None, arrangement.comm, least)
