"""The Whittle–Matérn field with constant κ on a curve: its covariance C, precision P and colouring operator A."""

import math
from functools import cached_property
from typing import Any

from grfmpi.base.checks import InputError, warn
from grfmpi.base.record import Record
from grfmpi.covariance.draws import Draw
from grfmpi.covariance.operator import OperatorCovariance
from grfmpi.covariance.wavelet import WaveletCovariance
from grfmpi.domains.arc_length import ArcLength
from grfmpi.domains.curve import level_of
from grfmpi.domains.domain import Domain
from grfmpi.linalg.matrix import SparseMatrix
from grfmpi.methods.splines.basis import SplineBasis
from grfmpi.methods.splines.colouring import ColouredCovariance, distance, hat_averages
from grfmpi.methods.splines.compress import compress_on_curve
from grfmpi.methods.splines.powers import FourierGalerkin, Tapered, tapered
from grfmpi.methods.splines.wavelets import SplineWavelets
from grfmpi.models.model import Model, PointKernel
from grfmpi.models.whittle import WhittleMatern
from grfmpi.parallel.errors import together
from grfmpi.parallel.stack import Comm, PETSc

_HIGHEST_ORDER = 6  # of the splines; beyond it even the B-splines are badly conditioned
_STABLE_MOMENTS = {2: 2, 3: 5, 4: 8, 5: 11, 6: 16}  # with these the wavelets are a good basis of L², as √M needs
_FINEST_START = 6
_LOOSEST_TOLERANCE = 1e-4  # for K; it keeps the fine levels of C to 1e-3, like those of P, for a few more nonzeros
_NOTABLE_ERROR = 1e-2
_TAPER_SHARE = 1e-3  # of tol, for A and M, whose errors the inverse magnifies


class _OnCircle(Model):
    """The model as a kernel on a circle about the origin, for the Galerkin quadrature."""

    def __init__(self, model: WhittleMatern, radius: float) -> None:
        self._model, self._radius = model, radius

    def on(self, domain: Domain) -> PointKernel:
        return self._model.series_kernel(domain.points, self._radius)

    def description(self) -> dict[str, Any]:
        return self._model.description()


class CurveCovariance(OperatorCovariance, WaveletCovariance):
    """C as the pair (T, R). P and A are built on first use, each in wavelets that its order admits."""

    representation = "whittle-curve"
    model: WhittleMatern

    @cached_property
    def _arc(self) -> ArcLength:
        return ArcLength(self.domain)

    def _basis(self, order: int, moments: int) -> SplineBasis:
        """Scales that are coarser than 1/κ gain nothing from wavelets."""
        level, flat = level_of(self.domain), math.floor(math.log2(self.model.kappa * self._arc.total))
        return SplineBasis(order, moments, level, min(level, max(1, min(flat, _FINEST_START))))

    def power(self, basis: SplineBasis, power: float, tol: float | None) -> Tapered:
        """The Galerkin matrix of (1 − Δ/κ²)^power, with lengths in units of the curve's. Collective."""
        return tapered(FourierGalerkin(basis, self.model.kappa * self._arc.total, power, self.layout.comm), tol)

    @cached_property
    def precision(self) -> PETSc.Mat | None:  # type: ignore[override]
        """P, with a unit diagonal; None if β is too large for splines. Collective at first."""
        order = _admitted_order(2 * self.model.beta)
        if order > _HIGHEST_ORDER:
            return None
        # P's positive order stands in for vanishing moments, and fewer of them mean fewer nonzeros.
        basis = self._basis(order, 2 - order % 2)
        result = self.power(basis, 2 * self.model.beta, self.figures["tol"])
        precision = {
            "wavelets": [order, basis.moments],
            "coarsest": basis.coarsest,
            "error": result.error,
        }
        self.figures.note({"precision": precision})
        return result.matrix.petsc

    @cached_property
    def coloured(self) -> ColouredCovariance:
        """The field as inv(A) √M ξ. Collective at first."""
        model, arc, tol, order = self.model, self._arc, self.figures["tol"], _admitted_order(self.model.beta)
        if order > _HIGHEST_ORDER:
            raise InputError(
                f"Sampling from the operator needs beta below {_HIGHEST_ORDER - 0.5}. Use the default method."
            )
        basis = self._basis(order, _STABLE_MOMENTS[order])
        colouring, gramian = (self.power(basis, power, tol and _TAPER_SHARE * tol) for power in (model.beta, 0.0))
        log_square = -4 * model.beta * math.log(model.kappa) - math.log(arc.total)
        if model.variance is not None:
            log_square += math.log(model.variance) - model.log_series_variance(arc.total / (2 * math.pi), 1)
        averages = hat_averages(self.domain, basis, arc.share, math.exp(log_square / 2), self.layout.comm)
        coloured = ColouredCovariance(self.domain, basis, (colouring, gramian), averages, model, {"tol": tol})
        error = distance(coloured, self).error
        self.figures.note({"operator_error": error})
        if error > max(_NOTABLE_ERROR, tol or 0):
            warn(
                f"On these nodes the samples from the operator have a covariance that is {error:.1%} off. "
                "Take a higher level, or the default method."
            )
        return coloured

    def operator_draw(self) -> Draw:
        return self.coloured.draw

    @classmethod
    def restore(cls, domain: Domain, record: Record, model: Model | None, comm: Comm) -> "CurveCovariance":
        """Collective."""
        wavelets = SplineWavelets.restore(record, comm)
        whitened = SparseMatrix.from_entries(wavelets.rows, record.entries("R"), mirror=True)
        return cls(domain, wavelets, whitened, model, record.attributes["report"])


def compress_by_series(
    model: WhittleMatern, domain: Domain, tol: float | None, wavelets: object, comm: Comm
) -> CurveCovariance:
    """The field knows only arc length, so C is that of the circle to which the curve unbends. Collective."""
    arc = ArcLength(domain)
    kernel, circle = _OnCircle(model, arc.total / (2 * math.pi)), arc.as_circle()
    with together(comm):
        kernel.on(circle)
    pair = compress_on_curve(kernel, circle, tol and min(tol, _LOOSEST_TOLERANCE), wavelets, comm)
    return CurveCovariance(domain, pair.wavelets, pair.whitened, model, dict(pair.figures) | {"tol": tol})


def _admitted_order(power: float) -> int:
    """The lowest order d of splines with finite energy in (κ² − Δ)^power: they lie in H^s for s below d − 1/2."""
    return max(2, math.floor(power + 0.5) + 1)
