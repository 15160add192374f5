"""A Whittle–Matérn covariance held as finite-element matrices."""

import math
from functools import cached_property

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, holding_warnings
from grfmpi.base.record import Record
from grfmpi.base.reports import Report
from grfmpi.covariance.operator import OperatorCovariance
from grfmpi.covariance.stand_in import StandIn
from grfmpi.domains.domain import Domain
from grfmpi.linalg.krylov import LogDeterminant
from grfmpi.linalg.rational import RationalPower, rational_power
from grfmpi.linalg.solver import RepeatedSolver
from grfmpi.methods.spde.determinant import pencil_log_determinant
from grfmpi.methods.spde.elements import Discretisation, discretise, stored_by_node
from grfmpi.methods.spde.rescaling import SMALL_SEPARATOR, Variances, unscaled_variances
from grfmpi.models.matern import Matern
from grfmpi.models.model import Model
from grfmpi.models.whittle import WhittleMatern, dimension_of
from grfmpi.parallel.exchange import send_to, share_of
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.monitor import Stopwatch, make_report
from grfmpi.parallel.stack import Comm, PETSc
from grfmpi.parallel.streams import Stream, white_noise

_EASY_CONDITION = 10  # below it the diagonal preconditions well enough
_EASY_WHEN_SHIFTED_IN_VOLUMES = 300  # there a multigrid hierarchy for each shift would cost more than it saves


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
        copies = np.bincount(self._node_of, minlength=nodes.local_size)
        self._copies, self._distinct_points = (
            copies[self._node_of, None],
            nodes.comm.allreduce(np.count_nonzero(copies)),
        )
        tol = report["tol"]
        self.rule = rational_power(2 * beta, pencil.condition, tol / 2)
        self.root_rule = rational_power(beta, pencil.condition, tol / 4)
        self._solvers: dict[float, RepeatedSolver] = {}
        self._variances: Variances | None = None
        by_rank = nodes.comm.allgather(pencil.operator.local_nnz)
        self.figures.note({"nnz_by_rank": by_rank, "nnz_per_row": sum(by_rank) / nodes.size})

    def multiply(self, block: Floats) -> Floats:
        densities = (self.scale / self.pencil.mass)[:, None] * (self._onto_nodes @ block)
        return (self.scale[:, None] * self._power(self.rule, densities))[self._node_of]

    def draw(self, seed: int, first: int, count: int) -> Floats:
        noise = white_noise(seed, self.pencil.keys[self.noise_layout.owned], first, count)
        return self.multiply_root(noise, to_rounding=False)

    @property
    def noise_layout(self) -> Layout:
        return self.pencil.operator.layout

    @property
    def distinct_points(self) -> int:
        return self._distinct_points

    @property
    def root_error(self) -> float:
        return float((1 + self.root_rule.error) ** 2 / (1 - self.rule.error) - 1)

    def multiply_root(self, noise: Floats, to_rounding: bool = True) -> Floats:
        fields = self._power(self.root_rule, noise / np.sqrt(self.pencil.mass)[:, None], to_rounding)
        return (self.scale[:, None] * fields)[self._node_of]

    def multiply_root_transpose(self, block: Floats) -> Floats:
        densities = (self.scale / self.pencil.mass)[:, None] * (self._onto_nodes @ block)
        return np.asarray(np.sqrt(self.pencil.mass)[:, None] * self._power(self.root_rule, densities))

    def onto_range(self, block: Floats) -> Floats:
        return np.asarray(self._onto_nodes @ (block / self._copies))[self._node_of]

    def multiply_inverse(self, block: Floats) -> Floats:
        if self.distinct_points < self.noise_size:
            return self._stand_in.multiply_inverse(block)
        pencil, rule, scale = self.pencil, self.rule, self.scale[:, None]
        mass, values = pencil.lowest * pencil.mass[:, None], self._onto_nodes @ (block / self._copies) / scale
        constant, shifts, weights = rule.reciprocal()
        result = constant * values
        for shift, weight in zip(shifts, weights, strict=True):
            result += weight * self.solver(float(shift)).solve(mass * values, to_rounding=True)
        result = pencil.operator.times(result) / mass + rule.shifts[0] * result
        for _ in range(rule.whole):
            result = pencil.operator.times(result) / mass
        return np.asarray((pencil.mass[:, None] / scale * result)[self._node_of] / self._copies)

    def log_determinant(self, tolerance: float) -> LogDeterminant:
        if self.distinct_points < self.noise_size:
            return self._stand_in.log_determinant(tolerance)
        pencil, power = self.pencil, 2 * self.beta
        value, error = pencil_log_determinant(pencil, self._separator, tolerance / power)
        own = np.sum(2 * np.log(self.scale) - np.log(pencil.mass) + power * np.log(pencil.lowest * pencil.mass))
        total = self.layout.comm.allreduce(float(own)) - power * value
        return LogDeterminant(total, power * error - self.noise_size * math.log1p(-self.rule.error))

    @cached_property
    def _stand_in(self) -> StandIn:
        """With hidden nodes between the points the precision is not sparse. The nearest Matérn field's is."""
        from grfmpi.methods.compress import compress

        nu, pencil = 2 * self.beta - 1, self.pencil
        model = Matern(nu, math.sqrt(2 * nu / pencil.lowest))
        places = Domain(self.domain.points[pencil.keys[pencil.node_of]], self.domain.weights)
        with holding_warnings():  # they would speak of a model that the user never gave
            return StandIn(self, compress(model, places, tol=1e-2, comm=self.layout.comm))

    def _power(self, rule: RationalPower, block: Floats, to_rounding: bool = True) -> Floats:
        """The negative power of L that `rule` stands for, times a block."""
        mass = self.pencil.lowest * self.pencil.mass[:, None]
        load, result = mass * block, np.zeros(block.shape)
        for shift, weight in zip(rule.shifts, rule.weights, strict=True):
            result += weight * self.solver(float(shift)).solve(load, to_rounding)
        for _ in range(rule.whole):
            result = self.solver(0.0).solve(mass * result, to_rounding)
        return result

    def solver(self, shift: float) -> RepeatedSolver:
        """The solver for A + shift * lowest * M. Collective."""
        if shift not in self._solvers:
            pencil, nodes, matrix = self.pencil, self.pencil.operator.layout, self.pencil.operator.petsc
            if shift:
                matrix = matrix.duplicate(copy=True)
                matrix.setDiagonal(nodes.vector(shift * pencil.lowest * pencil.mass), PETSc.InsertMode.ADD_VALUES)
            easy = _EASY_WHEN_SHIFTED_IN_VOLUMES if shift and self._separator else _EASY_CONDITION
            hard = pencil.condition + shift > easy * (1 + shift)
            siblings = len({0.0, *self.rule.shifts, *self.root_rule.shifts})
            self._solvers[shift] = RepeatedSolver(nodes, matrix, self.figures["tol"], hard, siblings, self._separator)
        return self._solvers[shift]

    @cached_property
    def precision(self) -> PETSc.Mat | None:  # type: ignore[override]
        """inv(K) on the rows `owned`, if 2β is an integer and each point is a node of its own. Collective at first."""
        pencil, nodes = self.pencil, self.pencil.operator.layout
        if self.rule.shifts[0] or nodes.size != len(self.domain) or pencil.keys.max() >= len(self.domain):
            return None
        return self.user_rows.reordered(self.integer_precision(self.rule.whole + 1))

    def integer_precision(self, power: int) -> PETSc.Mat:
        """inv(K) on the nodes, were 2β this `power`. Collective."""
        pencil, nodes = self.pencil, self.noise_layout
        step = pencil.operator.petsc.duplicate(copy=True)
        step.diagonalScale(L=nodes.vector(1 / (pencil.lowest * pencil.mass)))
        product = step
        for _ in range(power - 1):
            product = product.matMult(step)
        product.diagonalScale(nodes.vector(pencil.mass / self.scale), nodes.vector(1 / self.scale))
        return product

    @cached_property
    def _separator(self) -> int:
        """That of the pencil in a volume or on a graph. On surfaces it is never large, and counts as 0."""
        return self.pencil.separator if dimension_of(self.domain) in (0, 3) else 0

    def find_variances(self) -> Variances:
        """The variances at this rank's nodes, were `scale` 1. Collective at first."""

        def exact(block: Floats) -> Floats:
            return self._power(self.rule, block / self.pencil.mass[:, None], to_rounding=False)

        if self._variances is None:
            tol = self.figures["tol"]
            self._variances = unscaled_variances(self.pencil, self.rule, 2 * self.beta, tol, self._separator, exact)
        return self._variances

    def local_variances(self) -> Floats | None:
        """The diagonal of K on this rank's rows, unless there is only an estimate of it. Collective."""
        if variance := (self.description or {}).get("variance"):
            return None if self.figures.get("variance_rms_error") else np.full(self.layout.local_size, variance)
        if self._separator > SMALL_SEPARATOR:
            return None
        return np.asarray(self.scale**2 * self.find_variances().diagonal)[self._node_of]

    def total_variance(self) -> float | None:
        if (variances := self.local_variances()) is None:
            return None
        return float(self.layout.comm.allreduce(self.domain.weights[self.layout.owned] @ variances))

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
            diagonal, figures["variance_error"], rms_error = covariance.find_variances()
            figures |= {"variance_rms_error": rms_error, "distortion": None} if rms_error else {}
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
        "distortion": error,
        "rational_error": rational_error,
        "solver_error": solver_error,
        "solves_per_sample": len(root_rule.shifts) + root_rule.whole,
        "iterations": hardest.iterations,
    }
