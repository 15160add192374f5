"""Lifted wavelets with a sparse row of T for each point: those of estimates, and of files in format version 1."""

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Floats
from grfmpi.base.record import Record
from grfmpi.linalg.assembly import own_rows
from grfmpi.linalg.triangular import Triangular
from grfmpi.methods.lifted.wavelets import LiftedWavelets, Ordering
from grfmpi.parallel.layout import Layout


class PointWavelets(LiftedWavelets):
    """T is `transform`, a sparse triangular matrix."""

    family = "lifted"

    def __init__(self, ordering: Ordering, rows: Layout, stencils: sparse.csr_matrix) -> None:
        """`stencils` are this rank's rows of T, as `Triangular` takes them. Collective."""
        super().__init__(ordering, rows, rows)
        self.transform = Triangular(rows, stencils)

    @classmethod
    def restore(cls, record: Record, layout: Layout) -> "PointWavelets":
        """The stored wavelets, with their rows in `layout`. Collective."""
        return cls(Ordering.restore(record), layout, own_rows(layout, record.entries("T")))

    def store(self, record: Record) -> None:
        record.replicated |= vars(self.ordering)
        stencils = self.transform.rows
        rows = np.repeat(self.rows.owned.astype(stencils.indices.dtype), np.diff(stencils.indptr))
        record.put_entries("T", (rows, stencils.indices, stencils.data))

    def log_determinant(self) -> float:
        return self.transform.log_determinant()

    def forward(self, values: Floats) -> Floats:
        return self.transform.matrix.times(self._distinct(values))

    def forward_transpose(self, coefficients: Floats) -> Floats:
        return self._with_zeros(self.transform.matrix.transpose_times(coefficients))

    def inverse(self, coefficients: Floats) -> Floats:
        return self._with_repeats(self.transform.solve(coefficients))

    def inverse_transpose(self, values: Floats) -> Floats:
        return self.transform.solve_transposed(self._merged(values))
