"""Lifted wavelets: a triangular transform for any set of points."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.record import Record
from grfmpi.covariance.transform import Wavelets
from grfmpi.linalg.assembly import own_rows
from grfmpi.linalg.triangular import Triangular
from grfmpi.ordering.hierarchy import Hierarchy
from grfmpi.parallel.exchange import send_to, share_of
from grfmpi.parallel.layout import Layout


@dataclass(frozen=True)
class Ordering:
    """The arrays of a `Hierarchy` that outlast the set-up."""

    order: Indices
    row_of: Indices
    ends: Indices
    places: Indices

    @classmethod
    def of(cls, hierarchy: Hierarchy) -> "Ordering":
        return cls(hierarchy.order, hierarchy.row_of, hierarchy.ends, hierarchy.places)

    @classmethod
    def restore(cls, record: Record) -> "Ordering":
        return cls(*(record.replicated[name] for name in cls.__dataclass_fields__))


class LiftedWavelets(Wavelets):
    """One wavelet for each distinct point. A rank's repeated points follow its distinct ones, and copy their values."""

    family = "lifted"

    def __init__(self, ordering: Ordering, rows: Layout, stencils: sparse.csr_matrix) -> None:
        """`stencils` are this rank's rows of T, as `Triangular` takes them. Collective."""
        self.ordering, self.rows, self.ends = ordering, rows, ordering.ends
        self.transform = Triangular(rows, stencils)
        self.noise_keys = ordering.order[rows.owned]
        share = share_of(rows.comm, len(ordering.row_of))
        points = np.arange(share.start, share.stop)
        repeats = points[ordering.order[ordering.row_of[share]] != points]
        (repeats,) = send_to(rows.comm, rows.owner_of(ordering.row_of[repeats]), repeats)
        self._copied = rows.local_of(ordering.row_of[repeats])
        self.points = Layout(rows.comm, np.concatenate([self.noise_keys, repeats]))

    @classmethod
    def restore(cls, record: Record, layout: Layout) -> "LiftedWavelets":
        """The stored wavelets, with their rows in `layout`. Collective."""
        return cls(Ordering.restore(record), layout, own_rows(layout, record.entries("T")))

    def store(self, record: Record) -> None:
        record.replicated |= vars(self.ordering)
        stencils = self.transform.rows
        rows = np.repeat(self.rows.owned.astype(stencils.indices.dtype), np.diff(stencils.indptr))
        record.put_entries("T", (rows, stencils.indices, stencils.data))

    def forward(self, values: Floats) -> Floats:
        return self.transform.matrix.times(values[: self.rows.local_size])

    def forward_transpose(self, coefficients: Floats) -> Floats:
        repeats = np.zeros((len(self._copied), coefficients.shape[1]))
        return np.vstack([self.transform.matrix.transpose_times(coefficients), repeats])

    def inverse(self, coefficients: Floats) -> Floats:
        values = self.transform.solve(coefficients)
        return np.vstack([values, values[self._copied]]) if len(self._copied) else values

    def inverse_transpose(self, values: Floats) -> Floats:
        merged = values[: self.rows.local_size]
        if len(self._copied):
            merged = merged.copy()
            np.add.at(merged, self._copied, values[self.rows.local_size :])
        return self.transform.solve_transposed(merged)
