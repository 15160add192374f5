"""A covariance held as the pair (T, R)."""

from functools import cached_property

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError
from grfmpi.base.record import Record
from grfmpi.base.reports import Report
from grfmpi.covariance.covariance import Covariance
from grfmpi.covariance.draws import Draw
from grfmpi.covariance.transform import Wavelets
from grfmpi.domains.domain import Domain
from grfmpi.linalg.cholesky import cholesky_factor
from grfmpi.linalg.contour import SquareRoot
from grfmpi.linalg.krylov import LogDeterminant, inverse_by_ksp, trace_of_log
from grfmpi.linalg.matrix import SparseMatrix
from grfmpi.models.model import Model
from grfmpi.models.placing import kernel_on
from grfmpi.parallel.errors import together
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.monitor import Stopwatch, progress, resources_used
from grfmpi.parallel.stack import PETSc
from grfmpi.parallel.streams import white_noise

_ROOT_TOLERANCE = 1e-4
_INVERSE_TOLERANCE = 1e-11  # T' magnifies it by the root of K's condition


class WaveletCovariance(Covariance):
    """K = inv(T) R inv(T)', with R sparse and well conditioned. Its report must hold R's `spectrum`."""

    representation = "wavelet"

    def __init__(
        self, domain: Domain, wavelets: Wavelets, whitened: SparseMatrix, model: Model | None, report: Report
    ) -> None:
        """`whitened` is R, in the layout `wavelets.rows`. Collective."""
        super().__init__(domain, wavelets.points, model, report)
        self.wavelets, self.whitened = wavelets, whitened
        whitened.show("R")
        by_rank = self.layout.comm.allgather(whitened.local_nnz)
        self.figures.note({"nnz_by_rank": by_rank, "nnz_per_row": sum(by_rank) / wavelets.rows.size})

    @cached_property
    def matrix(self) -> PETSc.Mat:
        # A copy, so that whatever the user does to it leaves this covariance and its measured error alone.
        return self.whitened.petsc.duplicate(copy=True)

    def multiply(self, block: Floats) -> Floats:
        return self.wavelets.inverse(self.whitened.times(self.wavelets.inverse_transpose(block)))

    @property
    def noise_layout(self) -> Layout:
        return self.wavelets.rows

    @property
    def distinct_points(self) -> int:
        return self.wavelets.rows.size

    @property
    def root_error(self) -> float:
        return 2 * min(_ROOT_TOLERANCE, (self.figures.get("tol") or 1) / 10)

    def multiply_root(self, noise: Floats) -> Floats:
        return self.wavelets.inverse(self._root.times(noise))

    def multiply_root_transpose(self, block: Floats) -> Floats:
        return self._root.times(self.wavelets.inverse_transpose(block))

    def onto_range(self, block: Floats) -> Floats:
        return self.wavelets.inverse(self.wavelets.forward(block))

    def multiply_inverse(self, block: Floats) -> Floats:
        self._require_definite()
        wavelets = self.wavelets
        solved = inverse_by_ksp(wavelets.rows, self.whitened.petsc, wavelets.forward(block), _INVERSE_TOLERANCE)
        return wavelets.forward_transpose(solved)

    def log_determinant(self, tolerance: float) -> LogDeterminant:
        self._require_definite()
        value, error = trace_of_log(self.wavelets.rows, self.whitened.times, tolerance)
        return LogDeterminant(value - 2 * self.wavelets.log_determinant(), error)

    def _require_definite(self) -> None:
        if (low := self.figures["spectrum"][0]) <= 0:
            raise InputError(
                f"This covariance is not positive definite (R has an eigenvalue below {low:.2g}), so it has no root, "
                "inverse or log-determinant. If it is a raw estimate, estimate it again with the repair."
            )

    @cached_property
    def _root(self) -> SquareRoot:
        self._require_definite()
        low, high = self.figures["spectrum"]
        return SquareRoot(self.whitened, (low, high), self.root_error / 2)

    def draw(self, seed: int, first: int, count: int) -> Floats:
        coefficients = self._root.times(white_noise(seed, self.wavelets.noise_keys, first, count))
        self.figures.note({"iterations": self._root.products, "nodes": self._root.nodes})
        return self.wavelets.inverse(coefficients)

    @cached_property
    def _factor(self) -> SparseMatrix:
        watch = Stopwatch(self.figures["seconds"])
        with watch.stage("factor"), progress("Cholesky factor", None):
            factor = cholesky_factor(self.whitened)
        self.figures.note({"factor_nnz_per_row": self.layout.comm.allreduce(factor.local_nnz) / factor.layout.size})
        self.figures.note(resources_used(self.layout.comm, watch))
        return factor

    def cholesky_draw(self) -> Draw:
        factor = self._factor

        def draw(seed: int, first: int, count: int) -> Floats:
            self.figures.note({"iterations": None, "nodes": None})
            return self.wavelets.inverse(factor.times(white_noise(seed, self.wavelets.noise_keys, first, count)))

        return draw

    def total_variance(self) -> float | None:
        # Only a measured error ties K to the model, and on a curve K is not the model's kernel but its average.
        model, domain, owned = self.model, self.domain, self.layout.owned
        if model is None or self.figures.get("error") is None or domain.kind == "curve":
            return None
        kernel = kernel_on(model, domain, self.layout.comm)
        with together(self.layout.comm):
            own = float(domain.weights[owned] @ kernel.variances(owned))
        return float(self.layout.comm.allreduce(own))

    def store(self, record: Record) -> None:
        record.attributes["family"] = self.wavelets.family
        record.put_entries("R", self.whitened.entries(lower=True))
        self.wavelets.store(record)
