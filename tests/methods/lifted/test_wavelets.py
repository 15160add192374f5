import dense
import numpy as np
import pytest

import grfmpi

pytestmark = pytest.mark.parallel


def whole(function, source, target):
    return target.gather(function(np.eye(source.size)[source.owned]))


def test_the_four_maps_are_a_triangular_matrix_its_inverse_and_their_transposes():
    model, domain = grfmpi.Matern(0.5, 0.5), grfmpi.points(np.random.default_rng(0).random((500, 2)))
    cov = grfmpi.compress(model, domain)
    wavelets, points, rows = cov.wavelets, cov.wavelets.points, cov.wavelets.rows
    forward = whole(wavelets.forward, points, rows)
    assert not np.triu(forward[:, wavelets.ordering.order], 1).any()
    assert np.allclose(whole(wavelets.forward_transpose, rows, points), forward.T)
    assert np.allclose(whole(wavelets.inverse, rows, points), np.linalg.inv(forward))
    assert np.allclose(whole(wavelets.inverse_transpose, points, rows), np.linalg.inv(forward).T)

    exact = forward @ dense.covariance(model, domain.points) @ forward.T
    kept_rows, kept_columns, values = cov.whitened.entries()
    assert np.allclose(exact.diagonal(), 1)
    assert np.abs(values - exact[kept_rows, kept_columns]).max() < 1e-7
