"""Galerkin matrices of powers of κ² − Δ in spline wavelets on a closed curve, tapered and with a unit diagonal.

With constant κ the splines are uniform in arc length, and the Fourier series gives the entries of any power.
With varying κ they are uniform in the curve's parameter, and quadrature gives those of the powers 0 and 1.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from grfmpi.base.arrays import Floats, Indices
from grfmpi.domains.cells import gauss_rule
from grfmpi.linalg.assembly import to_row_owners
from grfmpi.linalg.matrix import SparseMatrix
from grfmpi.methods.splines.basis import Filter, SplineBasis, spline_pieces
from grfmpi.methods.splines.taper import Taper
from grfmpi.methods.splines.wavelets import own_coefficients
from grfmpi.parallel.exchange import share_of, sum_over_ranks
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.memory import require_memory
from grfmpi.parallel.stack import Comm

_TAIL_TERMS = 12
_WIDENINGS = 12
_ROUNDING = 1e-13
_BYTES_PER_ENTRY = 80
_RESOLVING_LEVEL = 10  # coarser cells are cut to this size for quadrature


class Galerkin(ABC):
    """An operator's matrix in a basis, before it is cut.

    Attributes:
        order: that of the operator.
        layout: that of the basis's functions.
        scales: for all functions, the factors that give a unit diagonal.
        squared_norm: the sum of the squares of all scaled entries.
    """

    scales: Floats
    squared_norm: float

    def __init__(self, basis: SplineBasis, order: float, comm: Comm) -> None:
        self.basis, self.order, self.layout = basis, order, Layout(comm, own_coefficients(basis, comm))

    @abstractmethod
    def entries(self, rows: Indices, columns: Indices) -> Floats:
        """Scaled entries in this rank's rows of the lower triangle."""


class Tapered(NamedTuple):
    """A matrix with a unit diagonal, the scales that gave it, and its relative error in the Frobenius norm."""

    matrix: SparseMatrix
    scales: Floats
    error: float


def tapered(galerkin: Galerkin, tol: float | None) -> Tapered:
    """The a-priori taper for the operator's order, widened until it meets `tol`, and then a threshold. Collective."""
    layout, comm = galerkin.layout, galerkin.layout.comm

    def error_of(squares: Floats) -> float:
        return math.sqrt(max(1 - comm.allreduce(float(squares.sum())) / galerkin.squared_norm, 0.0))

    for widening in range(_WIDENINGS):
        taper = Taper(galerkin.basis, galerkin.order, a=2.0 * 2**widening, a_prime=2.0 * 2**widening)
        require_memory(comm, _BYTES_PER_ENTRY * taper.most_entries() / comm.size, "The operator's matrix")
        rows, columns = taper.pattern(layout.owned)
        values = galerkin.entries(rows, columns)
        squares = values**2 * np.where(rows == columns, 1, 2)
        # A difference of squares cannot show errors below the root of the rounding.
        if tol is None or error_of(squares) <= max(tol / 2, math.sqrt(_ROUNDING)):
            break
    threshold = _ROUNDING if tol is None else _threshold(comm, values, squares, tol**2 / 4 * galerkin.squared_norm)
    kept = (np.abs(values) >= threshold) | (rows == columns)
    matrix = SparseMatrix.from_entries(layout, (rows[kept], columns[kept], values[kept]), mirror=True)
    return Tapered(matrix, galerkin.scales, error_of(squares[kept]))


def _threshold(comm: Comm, values: Floats, squares: Floats, allowed: float) -> float:
    """The highest power of two below which the `squares` add up to no more than `allowed`."""
    lowest = math.floor(math.log2(_ROUNDING))
    octaves = np.frexp(np.clip(np.abs(values), _ROUNDING, 1))[1] - 1 - lowest
    totals = np.cumsum(sum_over_ranks(comm, np.bincount(octaves, squares, 1 - lowest).astype(float)))
    return float(2.0 ** (lowest + max(1, np.count_nonzero(totals <= allowed))))


class FourierGalerkin(Galerkin):
    """(1 − Δ/κ²)^power on a curve of unit length. Between two levels, an entry depends on the offset alone."""

    def __init__(self, basis: SplineBasis, kappa: float, power: float, comm: Comm) -> None:
        super().__init__(basis, 2 * power, comm)
        groups, responses = basis.groups(), _responses(basis)
        symbol = _aliased_symbol(basis, kappa, power) / basis.size
        scales = [float(symbol @ np.abs(response) ** 2) ** -0.5 for response in responses]
        self.scales = np.repeat(scales, [group.size for group in groups])
        self._starts = np.zeros((len(groups), len(groups)), np.int64)
        self.squared_norm = 0.0
        tables: list[Floats] = []
        for i, fine in enumerate(groups):
            for j, coarse in enumerate(groups[: i + 1]):
                folded = (symbol * responses[i] * responses[j].conj()).reshape(-1, fine.size).sum(axis=0)
                self._starts[i, j] = sum(map(len, tables))
                tables.append(scales[i] * scales[j] * np.fft.fft(folded).real)
                self.squared_norm += (1 if i == j else 2) * coarse.size * float(tables[-1] @ tables[-1])
        self._table = np.concatenate(tables)

    def entries(self, rows: Indices, columns: Indices) -> Floats:
        firsts, sizes = np.array([(group.start, group.size) for group in self.basis.groups()]).T
        fine, coarse = (np.searchsorted(self.basis.ends, indices, side="right") for indices in (rows, columns))
        offsets = rows - firsts[fine] - (columns - firsts[coarse]) * (sizes[fine] // sizes[coarse])
        return np.asarray(self._table[self._starts[fine, coarse] + offsets % sizes[fine]])


def _responses(basis: SplineBasis) -> list[np.ndarray]:
    """For each group, the discrete Fourier transform of its first function's finest coefficients."""

    def response(refinement: Filter, period: int) -> np.ndarray:
        taps = np.bincount(np.arange(refinement.first, refinement.last + 1) % period, refinement.taps, period)
        return np.tile(np.fft.fft(taps), basis.size // period)

    scaling, wavelets = np.ones(basis.size, complex), []
    for level in range(basis.level, basis.coarsest, -1):
        wavelets.append(scaling * response(basis.primal.high, 2**level))
        scaling = scaling * response(basis.primal.low, 2**level)
    return [scaling, *wavelets[::-1]]


def _aliased_symbol(basis: SplineBasis, kappa: float, power: float) -> Floats:
    """The eigenvalues of the circulant matrix in the finest B-splines: Σ_m (1 + (x/c)²)^power sinc(x)^(2d).

    Here x = n/p + m. The far terms fall slowly, so their binomial series is summed by Hurwitz's zeta function.
    """
    x, corner, decay = np.arange(basis.size) / basis.size, kappa / (2 * np.pi * basis.size), 2 * basis.order
    near = 4 + math.ceil(5 * corner)
    total = sum((1 + ((x + m) / corner) ** 2) ** power * np.sinc(x + m) ** decay for m in range(-near, near))
    for term in range(_TAIL_TERMS):
        exponent = decay - 2 * power + 2 * term
        tails = special.zeta(exponent, near + x) + special.zeta(exponent, near + 1 - x)
        total += (
            special.binom(power, term) * corner ** (2 * (term - power)) * (np.sin(np.pi * x) / np.pi) ** decay * tails
        )
    return np.asarray(total)


class QuadratureGalerkin(Galerkin):
    """∫ (stiffness ψ' ψ' + mass ψ ψ) dt for hat wavelets. Each rank integrates over its own arc.

    Both are given at the points of `cell_quadrature`, one row for each cell of that arc.
    """

    def __init__(self, basis: SplineBasis, stiffness: Floats | None, mass: Floats, comm: Comm) -> None:
        super().__init__(basis, 0 if stiffness is None else 2, comm)
        arc, size = share_of(comm, basis.size), basis.size
        x, weights = cell_quadrature(basis)
        rising, falling = spline_pieces(2, x)
        derivatives = 0 if stiffness is None else size**2 * (stiffness @ weights)
        left, across, right = ((mass * product) @ weights for product in (falling**2, rising * falling, rising**2))
        diagonal = np.append(derivatives + left, 0) + np.append(0, derivatives + right)
        single = sparse.diags(
            [diagonal, across - derivatives, across - derivatives], [0, 1, -1], (len(diagonal),) * 2, "csr"
        )
        synthesis = _synthesis(basis, range(arc.start, arc.stop + 1))
        part = sparse.tril(synthesis @ single @ synthesis.T)
        self.scales = sum_over_ranks(comm, part.diagonal()) ** -0.5
        scaled = part.data * self.scales[part.row] * self.scales[part.col]
        rows, columns, values = to_row_owners(self.layout, (part.row, part.col, scaled))
        self._lower = sparse.csr_matrix((values, (rows, columns)), (size, size))
        self.squared_norm = 2 * comm.allreduce(float(self._lower.data @ self._lower.data)) - size

    def entries(self, rows: Indices, columns: Indices) -> Floats:
        return np.asarray(self._lower[rows, columns]).ravel() if len(rows) else np.empty(0)

    def uncut(self) -> Tapered:
        """The matrix with nothing dropped. Collective."""
        lower = self._lower.tocoo()
        return Tapered(
            SparseMatrix.from_entries(self.layout, (lower.row, lower.col, lower.data), mirror=True), self.scales, 0.0
        )


def cell_quadrature(basis: SplineBasis, pieces: int = 1) -> tuple[Floats, Floats]:
    """Gauss's rule on at least `pieces` parts of one of the finest cells."""
    return gauss_rule(max(3, basis.order), max(pieces, 2 ** max(0, _RESOLVING_LEVEL - basis.level)))


def _synthesis(basis: SplineBasis, window: range) -> sparse.csr_matrix:
    """The coefficients of all the basis's functions, one per row, in the finest scaling functions `window`."""
    scaling, blocks, indices = sparse.identity(len(window), format="csr"), [], []
    for level in range(basis.level - 1, basis.coarsest - 1, -1):
        coarse, details = basis.primal.low.parents(window), basis.primal.high.parents(window)
        blocks.append(basis.primal.high.matrix(details, window) @ scaling)
        indices.append(2**level + np.array(details) % 2**level)
        scaling, window = basis.primal.low.matrix(coarse, window) @ scaling, coarse
    stacked = sparse.vstack([*blocks, scaling], "coo")
    rows = np.concatenate([*indices, np.array(window) % 2**basis.coarsest])[stacked.row]
    return sparse.csr_matrix((stacked.data, (rows, stacked.col)), (basis.size, stacked.shape[1]))
