"""Linear functionals of a field: their kernel, and their action on distributed values."""

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Floats, Indices, offsets, ranges
from grfmpi.models.model import PointKernel
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.monitor import progress
from grfmpi.parallel.streams import Stream, uniform

_TILE = 2**20
_HEIGHT, _WIDTH = 256, 256


def on_support(rows: sparse.csr_matrix) -> tuple[sparse.csr_matrix, Indices]:
    """The matrix without its empty columns, and the columns that remain."""
    support, columns = np.unique(rows.indices, return_inverse=True)
    return sparse.csr_matrix((rows.data, columns, rows.indptr), (rows.shape[0], len(support))), support


class FunctionalKernel(PointKernel):
    """The covariance between functionals, the rows of a sparse matrix. Each is placed at its centroid."""

    def __init__(self, kernel: PointKernel, functionals: sparse.csr_matrix, *, keep_apart: bool = False) -> None:
        """With `keep_apart`, functionals with one centroid get slightly different positions."""
        self._kernel, self._functionals, self.smoothness = kernel, functionals, kernel.smoothness
        firsts = functionals.indptr[:-1]
        single = (np.diff(functionals.indptr) == 1) & (functionals.data[firsts] == 1)
        self._points, self._all_single = (
            np.where(single, functionals.indices[firsts], -1).astype(np.int64),
            single.all(),
        )
        if self._all_single:
            self.positions = kernel.positions[self._points]
        else:
            self.positions = abs(functionals) @ kernel.positions / np.asarray(abs(functionals).sum(axis=1))
        if keep_apart:
            shifts = uniform(0, np.arange(len(self.positions)), 0, self.positions.shape[1], Stream.PROBE)
            self.positions += 1e-6 * (np.abs(kernel.positions).max() or 1.0) * shifts

    def block(self, rows: Indices, columns: Indices) -> Floats:
        near, far = self._points[rows], self._points[columns]
        if self._all_single or min(near.min(initial=0), far.min(initial=0)) >= 0:
            return self._kernel.block(near, far)
        (left, near), (right, far) = on_support(self._functionals[rows]), on_support(self._functionals[columns])
        result, width, right = np.zeros((len(columns), len(rows))), _TILE // max(1, len(near)) + 1, right.tocsc()
        for start in range(0, len(far), width):
            result += right[:, start : start + width] @ (left @ self._kernel.block(near, far[start : start + width])).T
        return result.T.copy()

    def triangles(self, pointers: Indices, indices: Indices, starts: Indices) -> Floats:
        points = self._points[indices[pointers[0] : pointers[-1]]]
        if points.min() < 0:
            return super().triangles(pointers, indices, starts)
        return self._kernel.triangles(pointers - pointers[0], points, starts)

    def variances(self, indices: Indices) -> Floats:
        if self._points[indices].min(initial=0) >= 0:
            return self._kernel.variances(self._points[indices])
        matrix, variances = self._functionals, np.empty(len(indices))
        for place, index in enumerate(indices):
            entries = slice(matrix.indptr[index], matrix.indptr[index + 1])
            points, weights = matrix.indices[entries].astype(np.int64), matrix.data[entries]
            is_small = len(points) ** 2 <= _TILE
            own = indices[place : place + 1]
            variances[place] = (
                weights @ self._kernel.block(points, points) @ weights if is_small else self.block(own, own).item()
            )
        return variances


def kernel_times(kernel: PointKernel, rows: Indices, columns: Indices, weights: Floats) -> Floats:
    """kernel.block(rows, columns) @ weights, in tiles that stay in the cache."""
    result = np.zeros((len(rows), weights.shape[1]))
    with progress("kernel", len(rows)) as advance:
        for top in range(0, len(rows), _HEIGHT):
            some = rows[top : top + _HEIGHT]
            for left in range(0, len(columns), _WIDTH):
                result[top : top + _HEIGHT] += (
                    kernel.block(columns[left : left + _WIDTH], some).T @ weights[left : left + _WIDTH]
                )
            advance(len(some))
    return result


def thinned(functionals: sparse.csr_matrix, most: int) -> sparse.csr_matrix:
    """Like functionals of at most `most` points: each run of a row's entries is lumped at its middle."""
    if functionals.nnz == functionals.shape[0]:
        return functionals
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
