"""A covariance whose wavelets whiten it, which makes its precision sparse."""

from functools import cached_property

from scipy import sparse

from grfmpi.base.arrays import Floats
from grfmpi.covariance.wavelet import WaveletCovariance
from grfmpi.linalg.matrix import SparseMatrix
from grfmpi.methods.lifted.pointwise import PointWavelets
from grfmpi.methods.splines.decorrelated import DecorrelatedSplines
from grfmpi.parallel.stack import PETSc
from grfmpi.parallel.streams import white_noise


class RegressedCovariance(WaveletCovariance):
    """K = inv(T) inv(T)', so R = I. The repaired estimate has this form."""

    representation = "regressed"
    wavelets: PointWavelets | DecorrelatedSplines

    @property
    def precision(self) -> PETSc.Mat:
        """inv(K), with rows and columns in the order of `owned`, rank by rank. Collective at first.

        Of coincident points, all but one have an empty row and column. With spline wavelets, it is the
        precision of the spline coefficients instead, for that of the nodes is not sparse.
        """
        return self.user_rows.reordered(self._precision.petsc)

    @cached_property
    def _precision(self) -> SparseMatrix:
        wavelets = self.wavelets
        factor = wavelets.transform.rows
        lower = sparse.tril(factor.T @ factor, format="coo")
        if isinstance(wavelets, DecorrelatedSplines):
            return SparseMatrix.from_entries(wavelets.rows, (lower.row, lower.col, lower.data), mirror=True)
        order = wavelets.ordering.order
        return SparseMatrix.from_entries(self.layout, (order[lower.row], order[lower.col], lower.data), mirror=True)

    def draw(self, seed: int, first: int, count: int) -> Floats:
        return self.multiply_root(white_noise(seed, self.wavelets.noise_keys, first, count))

    def multiply_root(self, noise: Floats) -> Floats:
        return self.wavelets.inverse(noise)

    def multiply_root_transpose(self, block: Floats) -> Floats:
        return self.wavelets.inverse_transpose(block)
