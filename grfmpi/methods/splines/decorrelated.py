"""Spline wavelets whose coefficients are decorrelated by a sparse triangular matrix."""

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Floats
from grfmpi.base.record import Record
from grfmpi.covariance.transform import Wavelets
from grfmpi.linalg.assembly import own_rows
from grfmpi.linalg.triangular import Triangular
from grfmpi.methods.splines.wavelets import SplineWavelets
from grfmpi.parallel.stack import Comm


class DecorrelatedSplines(Wavelets):
    """T = L S, where S gives the coefficients of `splines` and L is `transform`."""

    family = "decorrelated-spline"

    def __init__(self, splines: SplineWavelets, factor: sparse.csr_matrix) -> None:
        """`factor` holds L's rows in the layout `splines.rows`, as `Triangular` takes them."""
        self.splines, self.transform = splines, Triangular(splines.rows, factor)
        self.points, self.rows = splines.points, splines.rows
        self.ends, self.noise_keys = splines.ends, splines.noise_keys

    @classmethod
    def restore(cls, record: Record, comm: Comm) -> "DecorrelatedSplines":
        """The transform that `store` wrote. Collective."""
        splines = SplineWavelets.restore(record, comm)
        return cls(splines, own_rows(splines.rows, record.entries("L")))

    def store(self, record: Record) -> None:
        self.splines.store(record)
        factor = self.transform.rows
        record.put_entries("L", (np.repeat(self.rows.owned, np.diff(factor.indptr)), factor.indices, factor.data))

    def log_determinant(self) -> float:
        return self.splines.log_determinant() + self.transform.log_determinant()

    def forward(self, values: Floats) -> Floats:
        return self.transform.times(self.splines.forward(values))

    def forward_transpose(self, coefficients: Floats) -> Floats:
        return self.splines.forward_transpose(self.transform.matrix.transpose_times(coefficients))

    def inverse(self, coefficients: Floats) -> Floats:
        return self.splines.inverse(self.transform.solve(coefficients))

    def inverse_transpose(self, values: Floats) -> Floats:
        return self.transform.solve_transposed(self.splines.inverse_transpose(values))
