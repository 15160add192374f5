"""The fast spline wavelet transforms, across ranks.

Each rank owns one arc of the curve, with the wavelets of every level that sit on it. It transforms
its own values as if all others were zero. What spills over the arc's ends, a few coefficients per
level, goes to the owners at the end. So a transform takes one round of messages, however many levels it has.
"""

from dataclasses import asdict

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError
from grfmpi.base.record import Record
from grfmpi.covariance.transform import Wavelets
from grfmpi.methods.splines.basis import FilterBank, SplineBasis
from grfmpi.parallel.exchange import share_of
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.stack import Comm


def own_coefficients(basis: SplineBasis, comm: Comm) -> Indices:
    """The indices of the functions that sit on this rank's arc, rising."""
    arc, nodes = share_of(comm, basis.size), basis.node_of(np.arange(basis.size))
    return np.flatnonzero((arc.start <= nodes) & (nodes < arc.stop))


class Cascade:
    """W, the matrix that writes a basis in its finest scaling functions, one row per function. Collective."""

    def __init__(self, basis: SplineBasis, bank: FilterBank, points: Layout, rows: Layout) -> None:
        window = range(points.start, points.start + points.local_size)
        self._steps, touched = [], []
        for level in range(basis.level - 1, basis.coarsest - 1, -1):
            coarse, details = bank.low.parents(window), bank.high.parents(window)
            self._steps.append((bank.low.matrix(coarse, window), bank.high.matrix(details, window)))
            touched.append(2**level + np.arange(details.start, details.stop) % 2**level)
            window = coarse
        touched.append(np.arange(window.start, window.stop) % 2**basis.coarsest)
        self._cuts = np.cumsum([len(part) for part in touched[:-1]], dtype=np.int64)
        self._halo, self._local_size = rows.halo(np.concatenate(touched)), rows.local_size

    def times(self, values: Floats) -> Floats:
        """W values."""
        parts = []
        for low, high in self._steps:
            parts.append(high @ values)
            values = low @ values
        coefficients = np.zeros((self._local_size, values.shape[1]))
        self._halo.add_to_owners(np.concatenate([*parts, values]), coefficients)
        return coefficients

    def transpose_times(self, coefficients: Floats) -> Floats:
        """W' coefficients."""
        *parts, values = np.split(self._halo.fetch(coefficients), self._cuts)
        for (low, high), details in zip(self._steps[::-1], parts[::-1], strict=True):
            values = low.T @ values + high.T @ details
        return values


class SplineWavelets(Wavelets):
    """T = diag(scales) W diag(masses), where W is the primal transform; the dual one is inv(W)'.

    Attributes:
        basis: the pair (d, d̃) and the levels.
        masses: for each node, the integral of its finest φ, which turns an average into an inner product.
        scales: for each function of the basis, the factor that gives R a unit diagonal.
        primal, dual: the bare transforms, from the layout `points` to `rows`.
    """

    family = "spline"

    def __init__(self, basis: SplineBasis, comm: Comm, masses: Floats, scales: Floats) -> None:
        """All ranks pass all of `masses` and `scales`. Collective."""
        self.basis, self.masses, self.scales, self.ends = basis, masses, scales, basis.ends
        self.points, self.rows = Layout.in_runs(comm, basis.size), Layout(comm, own_coefficients(basis, comm))
        self.noise_keys = basis.node_of(self.rows.owned)
        self.primal = Cascade(basis, basis.primal, self.points, self.rows)
        self.dual = Cascade(basis, basis.dual, self.points, self.rows)
        self._own_masses, self._own_scales = masses[self.points.owned, None], scales[self.rows.owned, None]

    def forward(self, values: Floats) -> Floats:
        return self._own_scales * self.primal.times(self._own_masses * values)

    def forward_transpose(self, coefficients: Floats) -> Floats:
        return self._own_masses * self.primal.transpose_times(self._own_scales * coefficients)

    def inverse(self, coefficients: Floats) -> Floats:
        return self.dual.transpose_times(coefficients / self._own_scales) / self._own_masses

    def inverse_transpose(self, values: Floats) -> Floats:
        return self.dual.times(values / self._own_masses) / self._own_scales

    def log_determinant(self) -> float:
        # The dual filters are the mirrored primal ones, so each step of W has the determinant ±1.
        return float(np.log(self.masses).sum() + np.log(self.scales).sum())

    def store(self, record: Record) -> None:
        record.attributes["basis"] = asdict(self.basis)
        record.replicated |= {"masses": self.masses, "scales": self.scales}

    @classmethod
    def restore(cls, record: Record, comm: Comm) -> "SplineWavelets":
        """The transform that `store` wrote. Collective."""
        basis = SplineBasis(**record.attributes["basis"])
        masses, scales = record.replicated["masses"], record.replicated["scales"]
        if not masses.shape == scales.shape == (basis.size,):
            raise InputError(f"The stored spline wavelets are damaged: they do not have {basis.size:,} nodes.")
        return cls(basis, comm, masses, scales)
