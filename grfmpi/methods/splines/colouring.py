"""A field on a curve from its colouring operator: the coefficients z = inv(A) √M ξ in spline wavelets."""

import math
from collections.abc import Callable
from dataclasses import asdict
from functools import cached_property

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError
from grfmpi.base.record import Record
from grfmpi.base.reports import Report
from grfmpi.covariance.covariance import Covariance
from grfmpi.covariance.measure import Measurement, column_error, spread_picks, unit_columns
from grfmpi.covariance.operator import OperatorCovariance
from grfmpi.domains.arc_length import ArcLength
from grfmpi.domains.curve import level_of, path_of
from grfmpi.domains.domain import Domain
from grfmpi.domains.mesh import cell_sizes
from grfmpi.domains.triangulation import cells_of
from grfmpi.linalg.contour import SquareRoot
from grfmpi.linalg.krylov import LogDeterminant, inverse_by_ksp, trace_of_log
from grfmpi.linalg.matrix import SparseMatrix
from grfmpi.linalg.solver import RepeatedSolver
from grfmpi.linalg.spectrum import extreme_eigenvalues
from grfmpi.methods.spde.elements import warn_if_coarse
from grfmpi.methods.splines.basis import SplineBasis, spline_pieces
from grfmpi.methods.splines.powers import QuadratureGalerkin, Tapered, cell_quadrature, tapered
from grfmpi.methods.splines.wavelets import Cascade, own_coefficients
from grfmpi.models.model import Model
from grfmpi.models.whittle import WhittleMatern
from grfmpi.parallel.errors import together
from grfmpi.parallel.exchange import share_of
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.memory import require_memory
from grfmpi.parallel.monitor import Stopwatch, make_report
from grfmpi.parallel.stack import Comm
from grfmpi.parallel.streams import white_noise

_ROOT_TOLERANCE, _INVERSE_TOLERANCE = 1e-5, 1e-13
_BYTES_PER_NODE = 30_000
_TAPER_SHARES = (1e-1, 1e-2, 1e-3, 1e-4)  # of tol, for A and M, whose errors the inverse magnifies


class ColouredCovariance(OperatorCovariance):
    """K = G inv(A) M inv(A) G', where G takes a spline's coefficients to its averages against the nodes' hats."""

    representation = "coloured"

    def __init__(
        self,
        domain: Domain,
        basis: SplineBasis,
        matrices: tuple[Tapered, Tapered],
        averages: SparseMatrix,
        model: Model | None,
        report: Report,
    ) -> None:
        """`matrices` are A and M; `averages` is G for the finest B-splines. The report must hold `tol`. Collective."""
        super().__init__(domain, averages.layout, model, report)
        self.basis, (self.colouring, self.gramian), self._averages = basis, matrices, averages
        rows, self._tol = self.colouring.matrix.layout, report["tol"] or _ROOT_TOLERANCE
        self._cascade = Cascade(basis, basis.primal, self.layout, rows)
        self._scales = self.colouring.scales[rows.owned, None]
        self._rescale = self._scales / self.gramian.scales[rows.owned, None]  # from M's scaling to A's
        self.solver = RepeatedSolver(rows, self.colouring.matrix.petsc, self._tol, multigrid=False)

    def multiply(self, block: Floats) -> Floats:
        return self._colour(self.gramian.matrix.times(self._colour_transpose(block)))

    def draw(self, seed: int, first: int, count: int) -> Floats:
        keys = self.basis.node_of(self.gramian.matrix.layout.owned)
        return self.multiply_root(white_noise(seed, keys, first, count))

    @property
    def noise_layout(self) -> Layout:
        return self.gramian.matrix.layout

    @property
    def distinct_points(self) -> int:
        return self.layout.size

    @property
    def root_error(self) -> float:
        return 2 * _ROOT_TOLERANCE

    def multiply_root(self, noise: Floats) -> Floats:
        return self._colour(self._root.times(noise))

    def multiply_root_transpose(self, block: Floats) -> Floats:
        return self._root.times(self._colour_transpose(block))

    def multiply_inverse(self, block: Floats) -> Floats:
        """Each factor in turn. G is well conditioned, so its normal equations serve."""
        rows, colouring, averages = self.noise_layout, self.colouring.matrix, self._averages
        finest = inverse_by_ksp(self.layout, self._normal, averages.transpose_times(block), _INVERSE_TOLERANCE)
        load = colouring.times(self._dual.times(finest) / self._scales) / self._rescale
        load = inverse_by_ksp(rows, self.gramian.matrix.petsc, load, _INVERSE_TOLERANCE)
        finest = self._dual.transpose_times(colouring.times(load / self._rescale) / self._scales)
        return averages.times(inverse_by_ksp(self.layout, self._normal, finest, _INVERSE_TOLERANCE))

    def log_determinant(self, tolerance: float) -> LogDeterminant:
        """The wavelet transform has the determinant ±1."""
        normal = trace_of_log(self.layout, self._normal, tolerance / 3)
        gramian = trace_of_log(self.noise_layout, self.gramian.matrix.times, tolerance / 3)
        colouring = trace_of_log(self.noise_layout, self.colouring.matrix.times, tolerance / 6)
        scalings = self.layout.comm.allreduce(2 * float(np.log(self._scales * self._rescale).sum()))
        return LogDeterminant(
            normal.value + gramian.value - 2 * colouring.value + scalings,
            normal.error + gramian.error + 2 * colouring.error,
        )

    @cached_property
    def _dual(self) -> Cascade:
        return Cascade(self.basis, self.basis.dual, self.layout, self.noise_layout)

    def _normal(self, block: Floats) -> Floats:
        return self._averages.transpose_times(self._averages.times(block))

    def _colour_transpose(self, block: Floats) -> Floats:
        load = self._scales * self._cascade.times(self._averages.transpose_times(block))
        return np.asarray(self._rescale * self.solver.solve(load, to_rounding=True))

    def _colour(self, load: Floats) -> Floats:
        coefficients = self._scales * self.solver.solve(self._rescale * load, to_rounding=True)
        return self._averages.times(self._cascade.transpose_times(coefficients))

    @cached_property
    def _root(self) -> SquareRoot:
        matrix = self.gramian.matrix
        return SquareRoot(matrix, extreme_eigenvalues(matrix), min(_ROOT_TOLERANCE, self._tol / 10))

    def store(self, record: Record) -> None:
        record.attributes["basis"] = asdict(self.basis)
        record.put_entries("G", self._averages.entries())
        for name, part in (("A", self.colouring), ("M", self.gramian)):
            record.put_entries(name, part.matrix.entries(lower=True))
            record.replicated[f"{name}_scales"], record.attributes[f"{name}_error"] = part.scales, part.error

    @classmethod
    def restore(cls, domain: Domain, record: Record, model: Model | None, comm: Comm) -> "ColouredCovariance":
        """Collective."""
        basis = SplineBasis(**record.attributes["basis"])
        rows = Layout(comm, own_coefficients(basis, comm))
        colouring, gramian = (
            Tapered(
                SparseMatrix.from_entries(rows, record.entries(name), mirror=True),
                record.replicated[f"{name}_scales"],
                record.attributes[f"{name}_error"],
            )
            for name in "AM"
        )
        averages = SparseMatrix.from_entries(Layout.in_runs(comm, basis.size), record.entries("G"))
        return cls(domain, basis, (colouring, gramian), averages, model, record.attributes["report"])


def compress_by_quadrature(model: WhittleMatern, domain: Domain, tol: float | None, comm: Comm) -> ColouredCovariance:
    """For β = 1 and varying κ: A and M in hat wavelets, cut as far as `tol` allows. Collective."""
    require_memory(comm, _BYTES_PER_NODE * len(domain) / comm.size, f"A curve of {len(domain):,} nodes")
    watch, basis = Stopwatch(), SplineBasis(2, 2, level_of(domain), min(level_of(domain), 2))
    with watch.stage("entries"):
        galerkins = _colouring_and_gramian(model, domain, basis, comm)
        averages = hat_averages(domain, basis, lambda t: t, 1.0, comm)
    with watch.stage("check"):
        uncut = galerkins[0].uncut(), galerkins[1].uncut()
        exact = ColouredCovariance(domain, basis, uncut, averages, model, {"tol": tol})
        for share in _TAPER_SHARES:
            matrices = tapered(galerkins[0], tol and share * tol), tapered(galerkins[1], tol and share * tol)
            cut = ColouredCovariance(domain, basis, matrices, averages, model, {"tol": tol})
            solver_error = 2 * cut.solver.error(white_noise(0, matrices[0].matrix.layout.owned))
            measured = distance(cut, exact)
            if tol is None or measured.bound + solver_error <= tol:
                break
        else:
            raise InputError(f"The error reached {measured.error + solver_error:.1e}, not tol = {tol:g}. Raise tol.")
        spectrum = list(extreme_eigenvalues(matrices[0].matrix))
    by_rank = comm.allgather(sum(part.matrix.local_nnz for part in matrices))
    figures = {"error": measured.error + solver_error, "spectrum": spectrum, "iterations": cut.solver.iterations}
    figures |= {"nnz_by_rank": by_rank, "nnz_per_row": sum(by_rank) / len(domain)}
    figures |= {"wavelets": [2, 2], "distortion": None}
    cut.figures.note(make_report(comm, len(domain), watch, tol=tol, **figures))
    return cut


def distance(approximate: Covariance, exact: Covariance) -> Measurement:
    """How far apart two covariances in one layout are, on some columns. Collective."""
    picks = spread_picks(exact.layout.size, 32)
    columns = exact.multiply(unit_columns(exact.layout, picks))
    return column_error(
        approximate.multiply, exact.layout, lambda some: columns[:, np.searchsorted(picks, some)], picks
    )


def _colouring_and_gramian(
    model: WhittleMatern, domain: Domain, basis: SplineBasis, comm: Comm
) -> tuple[QuadratureGalerkin, QuadratureGalerkin]:
    arc, size = share_of(comm, basis.size), basis.size
    t = (np.arange(arc.start, arc.stop)[:, None] + cell_quadrature(basis)[0]) / size
    points, speeds = path_of(domain).at(t)
    with together(comm):
        at_nodes = model.kappa_on(domain)
        model.require_representable(at_nodes, 1)
        if callable(model.kappa) and len(points):
            kappa = model.kappa_on(Domain(points, speeds.ravel())).reshape(t.shape)
        else:
            kappa = np.interp(t, np.arange(size) / size, at_nodes, period=1)
    cells, lengths = cells_of(domain)[arc], math.sqrt(2 * model.smoothness(1)) / at_nodes
    edges = cell_sizes(domain.points, cells)
    warn_if_coarse(comm, edges / lengths[cells].mean(axis=1), edges)
    return (
        QuadratureGalerkin(basis, 1 / speeds, kappa**2 * speeds, comm),
        QuadratureGalerkin(basis, None, speeds, comm),
    )


def hat_averages(
    domain: Domain, basis: SplineBasis, coordinate: Callable[[Floats], Floats], factor: float, comm: Comm
) -> SparseMatrix:
    """`factor` times the averages against the nodes' hats of the finest B-splines in `coordinate`(t). Collective."""
    layout, size, order = Layout.in_runs(comm, basis.size), basis.size, basis.order
    # An even number of pieces, so that on a circle they end at the knots.
    x, weights = cell_quadrature(basis, 2 * math.ceil(ArcLength(domain).top_speed - 1e-9))
    t = (layout.owned[:, None] + x) / size
    cells, fractions = np.divmod((coordinate(t) - basis.origin) * size, 1)
    lengths = path_of(domain).at(t)[1] * weights / size
    splines = factor * math.sqrt(size) * spline_pieces(order, fractions.ravel()).reshape(order, *t.shape) * lengths
    columns = (cells.astype(np.int64) + order // 2 - np.arange(order)[:, None, None]) % size
    rows = np.stack([layout.owned, (layout.owned + 1) % size])[:, None, :, None]
    values = np.stack([splines * (1 - x), splines * x]) / domain.weights[rows]
    rows, columns, values = (part.ravel() for part in np.broadcast_arrays(rows, columns, values))
    return SparseMatrix.from_entries(layout, (rows, columns, values))
