"""A Whittle–Matérn covariance held as finite-element matrices."""

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, warn
from grfmpi.base.record import Record
from grfmpi.base.reports import Report
from grfmpi.covariance.operator import OperatorCovariance
from grfmpi.domains.domain import Domain
from grfmpi.linalg.rational import RationalPower, rational_power
from grfmpi.linalg.solver import RepeatedSolver
from grfmpi.methods.spde.elements import Discretisation, discretise, stored_by_node
from grfmpi.methods.spde.variance import diagonal_of_power
from grfmpi.models.model import Model
from grfmpi.models.whittle import WhittleMatern
from grfmpi.parallel.exchange import send_to, share_of
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.monitor import Stopwatch, make_report
from grfmpi.parallel.replicated import replicate
from grfmpi.parallel.stack import MPI, Comm, PETSc
from grfmpi.parallel.streams import Stream, white_noise

_EASY_CONDITION = 10  # below it the diagonal preconditions well enough
_WIDER_SPLITS = (1e-7, 1e-5, 2e-3)
_NOTABLE_VARIANCE_ERROR, _WORST_VARIANCE_ERROR = 1e-4, 2e-2


class ElementCovariance(OperatorCovariance):
    """K = D L^(−2β) inv(M) D on the nodes, with L = inv(M) A / lowest and D the diagonal matrix `scale`.

    Several of the domain's points may share a node. The report must hold `tol`.
    """

    representation = "elements"

    def __init__(
        self, domain: Domain, pencil: Discretisation, beta: float, scale: Floats, model: Model | None, report: Report
    ) -> None:
        """Collective."""
        nodes = pencil.operator.layout
        share = share_of(nodes.comm, len(domain))
        (owned,) = send_to(nodes.comm, nodes.owner_of(pencil.node_of[share]), np.arange(share.start, share.stop))
        owned = owned[np.argsort(pencil.node_of[owned], kind="stable")]
        super().__init__(domain, Layout(nodes.comm, owned), model, report)
        self.pencil, self.beta, self.scale = pencil, beta, scale
        self._node_of = pencil.node_of[owned] - nodes.start
        shape = (nodes.local_size, len(owned))
        self._onto_nodes = sparse.csr_matrix((np.ones(len(owned)), (self._node_of, np.arange(len(owned)))), shape)
        tol = report["tol"]
        self.rule = rational_power(2 * beta, pencil.condition, tol / 2)
        self.root_rule = rational_power(beta, pencil.condition, tol / 4)
        self._solvers: dict[float, RepeatedSolver] = {}
        by_rank = nodes.comm.allgather(pencil.operator.local_nnz)
        self.figures.note({"nnz_by_rank": by_rank, "nnz_per_row": sum(by_rank) / nodes.size})

    def multiply(self, block: Floats) -> Floats:
        densities = (self.scale / self.pencil.mass)[:, None] * (self._onto_nodes @ block)
        return (self.scale[:, None] * self._power(self.rule, densities))[self._node_of]

    def draw(self, seed: int, first: int, count: int) -> Floats:
        noise = white_noise(seed, self.pencil.keys[self.pencil.operator.layout.owned], first, count)
        fields = self._power(self.root_rule, noise / np.sqrt(self.pencil.mass)[:, None])
        return (self.scale[:, None] * fields)[self._node_of]

    def _power(self, rule: RationalPower, block: Floats) -> Floats:
        """The negative power of L that `rule` stands for, times a block."""
        mass = self.pencil.lowest * self.pencil.mass[:, None]
        load, result = mass * block, np.zeros(block.shape)
        for shift, weight in zip(rule.shifts, rule.weights, strict=True):
            result += weight * self.solver(float(shift)).solve(load)
        for _ in range(rule.whole):
            result = self.solver(0.0).solve(mass * result)
        return result

    def solver(self, shift: float) -> RepeatedSolver:
        """The solver for A + shift * lowest * M. Collective."""
        if shift not in self._solvers:
            pencil, nodes, matrix = self.pencil, self.pencil.operator.layout, self.pencil.operator.petsc
            if shift:
                matrix = matrix.duplicate(copy=True)
                matrix.setDiagonal(nodes.vector(shift * pencil.lowest * pencil.mass), PETSc.InsertMode.ADD_VALUES)
            hard = pencil.condition + shift > _EASY_CONDITION * (1 + shift)
            siblings = len({0.0, *self.rule.shifts, *self.root_rule.shifts})
            self._solvers[shift] = RepeatedSolver(nodes, matrix, self.figures["tol"], hard, siblings)
        return self._solvers[shift]

    @cached_property
    def precision(self) -> PETSc.Mat | None:  # type: ignore[override]
        """inv(K) on the rows `owned`, if 2β is an integer and each point is a node of its own. Collective at first."""
        pencil, nodes = self.pencil, self.pencil.operator.layout
        if self.rule.shifts[0] or nodes.size != len(self.domain) or pencil.keys.max() >= len(self.domain):
            return None
        step = pencil.operator.petsc.duplicate(copy=True)
        step.diagonalScale(L=nodes.vector(1 / (pencil.lowest * pencil.mass)))
        product = step
        for _ in range(self.rule.whole):
            product = product.matMult(step)
        product.diagonalScale(nodes.vector(pencil.mass / self.scale), nodes.vector(1 / self.scale))
        return product

    @cached_property
    def unscaled_variances(self) -> tuple[Floats, float]:
        """The variance at this rank's nodes, were `scale` 1, and its relative error. Collective at first."""
        tol, best = self.figures["tol"], (np.empty(0), math.inf)
        # Splitting the pole at zero more widely costs accuracy, but less is lost to cancellation.
        for split in sorted({tol / 10, *(wider for wider in _WIDER_SPLITS if wider > tol)}):
            diagonal = diagonal_of_power(self.pencil, self.rule, split)
            best = min(best, (diagonal, self._error_of(diagonal)), key=lambda result: result[1])
            if best[1] <= max(tol, 10 * split):
                break
        if best[1] > max(tol, _WORST_VARIANCE_ERROR):
            raise InputError(
                "Rounding spoils the field's variances, which span too many orders of magnitude before rescaling. "
                "Lower beta, or narrow the range of kappa."
            )
        if best[1] > max(tol, _NOTABLE_VARIANCE_ERROR):
            warn(f"Rounding limits the field's variances to a relative error of {best[1]:.1g}.")
        return best

    def _error_of(self, diagonal: Floats) -> float:
        """The relative error of unscaled variances against exact columns, where they are least and most."""
        nodes = self.pencil.operator.layout
        replicated = replicate(nodes.comm, diagonal)
        if not replicated.min() > 0:
            return math.inf
        units = nodes.owned[:, None] == [replicated.argmin(), replicated.argmax()]
        ratios = self._power(self.rule, units / self.pencil.mass[:, None]) / diagonal[:, None]
        return float(nodes.comm.allreduce(np.abs(ratios[units] - 1).max(initial=0.0), MPI.MAX))

    def local_variances(self) -> Floats:
        """The diagonal of K on the rows `owned`, with no products. Collective."""
        variance = (self.description or {}).get("variance")
        if variance:
            return np.full(self.layout.local_size, variance)
        return np.asarray(self.scale**2 * self.unscaled_variances[0])[self._node_of]

    def total_variance(self) -> float | None:
        return float(self.layout.comm.allreduce(self.domain.weights[self.layout.owned] @ self.local_variances()))

    def store(self, record: Record) -> None:
        self.pencil.store(record)
        record.attributes["beta"] = self.beta
        record.distributed["scale"] = self.scale

    @classmethod
    def restore(cls, domain: Domain, record: Record, model: Model | None, comm: Comm) -> "ElementCovariance":
        """Collective."""
        pencil = Discretisation.restore(record, comm)
        scale = stored_by_node(record, "scale", pencil.operator.layout)
        return cls(domain, pencil, record.attributes["beta"], scale, model, record.attributes["report"])


def compress_by_elements(model: WhittleMatern, domain: Domain, tol: float, comm: Comm) -> ElementCovariance:
    """Assemble, measure the solvers' error, and rescale if the model asks for it. Collective."""
    watch = Stopwatch()
    with watch.stage("assemble"):
        pencil = discretise(model, domain, comm)
        scale = np.full(len(pencil.mass), pencil.lowest**-model.beta)
        covariance = ElementCovariance(domain, pencil, model.beta, scale, model, {"tol": tol})
    with watch.stage("measure"):
        figures = _measure(covariance, tol)
    if model.variance is not None:
        with watch.stage("variance"):
            diagonal, figures["variance_error"] = covariance.unscaled_variances
            covariance.scale = np.sqrt(model.variance / diagonal)
    covariance.figures.note(make_report(comm, len(domain), watch, **covariance.figures, **figures))
    return covariance


def _measure(covariance: ElementCovariance, tol: float) -> Report:
    """The rules' error holds for each eigenvalue, and so in every norm. That of the solves adds to it."""
    rule, root_rule = covariance.rule, covariance.root_rule
    rational_error = max(rule.error, (1 + root_rule.error) ** 2 - 1)
    pencil, hardest = covariance.pencil, covariance.solver(0.0)
    noise = white_noise(0, pencil.keys[pencil.operator.layout.owned], stream=Stream.PROBE)
    solver_error = hardest.error(np.sqrt(pencil.mass)[:, None] * noise)
    error = rational_error + (rule.whole + 1) * solver_error
    if error > tol:
        raise InputError(
            f"On this mesh rounding limits the solvers to an error of {error:.1g}, above {tol:g}. Raise tol."
        )
    return {
        "error": error,
        "rational_error": rational_error,
        "solver_error": solver_error,
        "solves_per_sample": len(root_rule.shifts) + root_rule.whole,
        "iterations": hardest.iterations,
    }
