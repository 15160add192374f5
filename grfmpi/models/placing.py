"""A model's kernel on a domain, made once for all ranks. Both functions are collective."""

from collections.abc import Callable

from grfmpi.domains.domain import Domain
from grfmpi.models.cell_averages import averaged_kernel
from grfmpi.models.model import Model, PointKernel, components_of
from grfmpi.parallel.errors import on_first_rank
from grfmpi.parallel.stack import Comm


def kernel_on(model: Model, domain: Domain, comm: Comm) -> PointKernel:
    """The covariance of the values that `domain` holds: averages on cells, else values at its points."""
    return _for_all(
        lambda: averaged_kernel(model, domain) if domain.kind == "cells" else model.on(domain), model, domain, comm
    )


def nearest_kernel_on(model: Model, domain: Domain, comm: Comm) -> PointKernel:
    """A kernel that is close enough to `model` to precondition it."""
    return _for_all(lambda: model.nearest_kernel(domain), model, domain, comm)


def _for_all(make: Callable[[], PointKernel], model: Model, domain: Domain, comm: Comm) -> PointKernel:
    # A user's function may not survive pickling, so each rank keeps its own model.
    return on_first_rank(comm, make, [model, *components_of(model), domain, domain.points])
