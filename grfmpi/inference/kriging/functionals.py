"""Linear functionals of a field: their kernel, and their action on distributed values."""

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Floats, Indices, offsets, ranges
from grfmpi.models.model import PointKernel
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.streams import Stream, uniform

_TILE = 2**20


def on_support(rows: sparse.csr_matrix) -> tuple[sparse.csr_matrix, Indices]:
    """The matrix without its empty columns, and the columns that remain."""
    support, columns = np.unique(rows.indices, return_inverse=True)
    return sparse.csr_matrix((rows.data, columns, rows.indptr), (rows.shape[0], len(support))), support


class FunctionalKernel(PointKernel):
    """The covariance between functionals, the rows of a sparse matrix. Each is placed at its centroid."""

    def __init__(self, kernel: PointKernel, functionals: sparse.csr_matrix, *, keep_apart: bool = False) -> None:
        """With `keep_apart`, functionals with one centroid get slightly different positions."""
        self._kernel, self._functionals, self.smoothness = kernel, functionals, kernel.smoothness
        single = functionals.nnz == functionals.shape[0] and (functionals.data == 1).all()
        self._points = functionals.indices.astype(np.int64) if single else None
        self.positions = abs(functionals) @ kernel.positions / np.asarray(abs(functionals).sum(axis=1))
        if keep_apart:
            shifts = uniform(0, np.arange(len(self.positions)), 0, self.positions.shape[1], Stream.PROBE)
            self.positions += 1e-6 * (np.abs(kernel.positions).max() or 1.0) * shifts

    def block(self, rows: Indices, columns: Indices) -> Floats:
        if self._points is not None:
            return self._kernel.block(self._points[rows], self._points[columns])
        (left, near), (right, far) = on_support(self._functionals[rows]), on_support(self._functionals[columns])
        result, width, right = np.zeros((len(columns), len(rows))), _TILE // max(1, len(near)) + 1, right.tocsc()
        for start in range(0, len(far), width):
            result += right[:, start : start + width] @ (left @ self._kernel.block(near, far[start : start + width])).T
        return result.T.copy()

    def variances(self, indices: Indices) -> Floats:
        return super().variances(indices) if self._points is None else self._kernel.variances(self._points[indices])


def thinned(functionals: sparse.csr_matrix, most: int) -> sparse.csr_matrix:
    """Like functionals of at most `most` points: each run of a row's entries is lumped at its middle."""
    lengths = np.diff(functionals.indptr).astype(np.int64)
    kept = np.minimum(lengths, most)
    row, run = np.repeat(np.arange(len(kept)), kept), ranges(np.zeros_like(kept), kept)
    starts = functionals.indptr[row] + run * lengths[row] // kept[row]
    middles = (starts + np.append(starts[1:], functionals.nnz)) // 2
    arrays = np.add.reduceat(functionals.data, starts), functionals.indices[middles], offsets(kept)
    return sparse.csr_matrix(arrays, functionals.shape)


class Functionals:
    """This rank's functionals, applied to a distributed field. All methods are collective."""

    def __init__(self, own: sparse.csr_matrix, field: Layout) -> None:
        self._rows, support = on_support(own)
        self._halo, self._local_size = field.halo(support), field.local_size

    def times(self, values: Floats) -> Floats:
        """The functionals of a block of fields."""
        return np.asarray(self._rows @ self._halo.fetch(values))

    def transpose_times(self, weights: Floats) -> Floats:
        """The fields that the weighted functionals add up to."""
        values = np.zeros((self._local_size, weights.shape[1]))
        self._halo.add_to_owners(self._rows.T @ weights, values)
        return values
