"""The inverse and the determinant of a covariance that has only products, through a like one that has both."""

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.covariance.linear import CovarianceOperator
from grfmpi.linalg.krylov import LogDeterminant, inverse_by_ksp, trace_of_log

_TOLERANCE = 1e-9
_MOST_PROBES = 256  # each step of each takes products and solves with both covariances


class StandIn:
    """`like` resembles `covariance` at the fine scales, and has the same points and repeats. All collective."""

    def __init__(self, covariance: CovarianceOperator, like: CovarianceOperator) -> None:
        self.like, self._multiply, self._layout = like, covariance.multiply, covariance.layout
        self._halo = covariance.layout.halo(like.layout.owned)

    def fetched(self, block: Floats) -> Floats:
        """A block in the covariance's layout, in that of `like`."""
        return self._halo.fetch(block)

    def returned(self, block: Floats) -> Floats:
        """The inverse of `fetched`."""
        result = np.zeros((self._layout.local_size, block.shape[1]))
        self._halo.add_to_owners(block, result)
        return result

    def _product(self, block: Floats) -> Floats:
        return self.fetched(self._multiply(self.returned(block)))

    def multiply_inverse(self, block: Floats) -> Floats:
        """Conjugate gradients, preconditioned by the inverse of `like`."""
        like = self.like
        return self.returned(
            inverse_by_ksp(like.layout, self._product, self.fetched(block), _TOLERANCE, like.multiply_inverse)
        )

    def log_determinant(self, tolerance: float) -> LogDeterminant:
        """That of `like`, plus that of the covariance after `like` has whitened it."""
        like = self.like

        def whitened(noise: Floats) -> Floats:
            field = like.multiply_root(noise)
            weights = like.multiply_inverse(field)
            if like.noise_size == like.distinct_points:
                return like.multiply_root_transpose(like.multiply_inverse(self._product(weights)))
            # The root has a null space, on which this is the identity.
            return noise + like.multiply_root_transpose(like.multiply_inverse(self._product(weights) - field))

        known, rest = (
            like.log_determinant(tolerance),
            trace_of_log(like.noise_layout, whitened, tolerance, _MOST_PROBES),
        )
        error = known.error + rest.error + like.root_error * like.distinct_points
        return LogDeterminant(known.value + rest.value, error)
