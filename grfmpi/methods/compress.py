"""From a model and a domain to a Covariance."""

from typing import Any

from grfmpi.base.checks import InputError, positive
from grfmpi.covariance.covariance import Covariance
from grfmpi.covariance.sums import SumCovariance
from grfmpi.domains.domain import Domain, require_domain
from grfmpi.methods.lifted.aim import Aim
from grfmpi.methods.lifted.compress import compress_lifted, require_room_to_compress
from grfmpi.models.model import Model, Sum, components_of, require_model
from grfmpi.models.placing import kernel_on
from grfmpi.models.stationary import Stationary
from grfmpi.models.units import warn_of_units
from grfmpi.parallel.errors import together
from grfmpi.parallel.stack import Comm, communicator

_SMALLEST_TOLERANCE = 1e-12


def compress(
    model: Model, domain: Domain, *, tol: float | None = 1e-3, wavelets: Any = None, comm: Comm | None = None
) -> Covariance:
    """The covariance of `model` on `domain`, in a sparse representation whose error has been measured. Collective.

    Args:
        model: a Matern, a Kernel, a WhittleMatern, or a sum of them.
        domain: where the field lives.
        tol: the target for ‖K - K̃‖ / ‖K‖ in the Frobenius norm. The distortion, by which the variance of any
            combination of values may be off, is held below 3 √tol. On a curve, None keeps the a-priori taper alone.
        wavelets: on a curve, the orders (d, d̃) of the spline wavelets.
        comm: the ranks that share the work; by default all.

    Raises:
        ValueError: on all ranks, for bad input or a tolerance that cannot be met.

    Example:
        >>> cov = grfmpi.compress(grfmpi.Matern(nu=0.5, length=0.3), grfmpi.sphere(2), tol=1e-4)
        >>> cov.report["error"] < 1e-4, cov.sample(3, seed=1).shape
        (True, (3, 96))
    """
    comm = communicator(comm)
    with together(comm):
        model, domain = require_model(model), require_domain("domain", domain)
        if domain.kind != "curve" and wavelets is not None:
            raise InputError("Spline wavelets need a curve for their domain. Leave `wavelets` out here.")
        require_places(model, domain)
        tol = None if tol is None and domain.kind == "curve" else checked_tolerance(tol)
    warn_of_units(model, domain)
    return compress_with(model, domain, tol, wavelets, comm, Aim())


def compress_with(model: Model, domain: Domain, tol: float | None, wavelets: Any, comm: Comm, aim: Aim) -> Covariance:
    """`compress` for checked arguments, with an `aim` for block wavelets."""
    if isinstance(model, Sum) and not model.is_kernel_on(domain):
        kernels = [term for term in model.components if term.is_kernel_on(domain)]
        terms = [term for term in model.components if not term.is_kernel_on(domain)] + [Sum(*kernels)] * bool(kernels)
        return SumCovariance([compress_with(term, domain, tol, wavelets, comm, Aim()) for term in terms], model)
    # The other two methods load only for those who use them.
    if not model.is_kernel_on(domain):
        from grfmpi.methods.operators import compress_operator

        return compress_operator(model, domain, tol, wavelets, comm)
    if domain.kind == "curve" or tol is None:
        from grfmpi.methods.splines.compress import compress_on_curve

        return compress_on_curve(model, domain, tol, wavelets, comm)
    require_room_to_compress(comm, len(domain))
    return compress_lifted(kernel_on(model, domain, comm), model, domain, tol, comm, aim)


def require_places(model: Model, domain: Domain) -> None:
    """Refuse a kernel of distances on a graph, where it would take the nodes' numbers for places."""
    if domain.kind == "graph" and any(isinstance(term, Stationary) for term in components_of(model)):
        raise InputError(
            "A graph's nodes have no distances for this kernel. Use WhittleMatern, which follows the edges."
        )


def checked_tolerance(tol: object) -> float:
    """`tol` as a float, if it is one that can be aimed at."""
    tolerance = positive("tol", tol)
    if not _SMALLEST_TOLERANCE <= tolerance < 1:
        raise InputError(
            f"tol must be below 1, and at least {_SMALLEST_TOLERANCE:g} to outlast rounding, not {tolerance:g}."
        )
    return tolerance
