import numpy as np
import pytest
from curves import circle, circle_matrix
from dense import matern_of, matrix_of
from scipy import linalg

import grfmpi


@pytest.mark.parametrize(("nu", "tol"), [pytest.param(0.5, 1e-2, marks=pytest.mark.parallel), (1.5, 1e-3)])
def test_a_curve_states_its_distortion(nu, tol):
    cov = grfmpi.compress(grfmpi.Matern(nu, 0.3), grfmpi.curve(8, gamma=circle), tol=tol)
    exact = circle_matrix(lambda r: matern_of(r / 0.3, nu), 256, 2)
    true = np.abs(linalg.eigvalsh(matrix_of(cov), exact) - 1).max()
    assert true <= 3 * tol**0.5
    assert true / 2 <= cov.report["distortion"] <= 1.1 * true
