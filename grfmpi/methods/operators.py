"""Covariances of models that are operators on their domain."""

from grfmpi.base.checks import InputError
from grfmpi.base.record import Record
from grfmpi.covariance.covariance import Covariance
from grfmpi.domains.domain import Domain
from grfmpi.methods.spde.covariance import ElementCovariance, compress_by_elements
from grfmpi.methods.splines.colouring import ColouredCovariance, compress_by_quadrature
from grfmpi.methods.splines.series import CurveCovariance, compress_by_series
from grfmpi.models.model import Model
from grfmpi.models.whittle import WhittleMatern
from grfmpi.parallel.stack import Comm


def compress_operator(model: Model, domain: Domain, tol: float | None, wavelets: object, comm: Comm) -> Covariance:
    """The covariance of a model that is no kernel on `domain`, and no sum. Collective."""
    assert isinstance(model, WhittleMatern)
    if domain.kind == "curve" and model.is_stationary:
        return compress_by_series(model, domain, tol, wavelets, comm)
    if wavelets is not None:
        raise InputError(
            "A Whittle–Matérn model takes a choice of wavelets only on a curve, with constant kappa and no diffusion."
        )
    if domain.kind == "curve" and model.beta == 1 and model.variance is None and model.diffusion is None:
        return compress_by_quadrature(model, domain, tol, comm)
    if tol is None:
        raise InputError("This model takes the SPDE approach, which has no a-priori taper. Give a tol.")
    return compress_by_elements(model, domain, tol, comm)


def restore_operator(domain: Domain, record: Record, model: Model | None, comm: Comm) -> Covariance:
    """The covariance that stored `record`, if `compress_operator` made it. Collective."""
    representation = record.attributes["form"]
    for kind in (ElementCovariance, CurveCovariance, ColouredCovariance):
        if representation == kind.representation:
            return kind.restore(domain, record, model, comm)
    raise InputError(f"This release does not know the representation {representation!r}. Upgrade grfmpi.")
