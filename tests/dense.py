"""Dense references, written from the formulas and sharing no code with the package."""

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist


def matern_of(distance, nu, variance=1.0):
    """The Matérn kernel at distances in units of the length."""
    z = np.sqrt(2 * nu) * np.asarray(distance)
    closed = {0.5: [1], 1.5: [1, 1], 2.5: [1 / 3, 1, 1]}
    if nu in closed:
        return variance * np.polyval(closed[nu], z) * np.exp(-z)
    safe = np.where(z > 0, z, 1.0)
    bessel = special.k1(safe) if nu == 1 else special.kv(nu, safe)
    return variance * np.where(z > 0, 2 ** (1 - nu) / special.gamma(nu) * safe**nu * bessel, 1.0)


def covariance(model, x, y=None):
    """The dense matrix of a chordal grfmpi.Matern between two arrays of points."""
    y = x if y is None else y
    return matern_of(cdist(x / np.array(model.length), y / np.array(model.length)), model.nu, model.variance)


def matrix_of(covariance):
    return covariance.apply(np.eye(len(covariance.domain)))


def relative_error(ours, exact):
    return np.linalg.norm(ours - exact) / np.linalg.norm(exact)


def kriging(among, cross, prior, values, terms=None, target_terms=None):
    """Mean, posterior covariance (or variance, if `prior` is a diagonal) and the trend's coefficients.

    `among` includes the noise, and `cross` has a row an observation. With no terms the mean is zero.
    """
    factor = linalg.cholesky(among, lower=True)
    cross, values = (linalg.solve_triangular(factor, part, lower=True) for part in (cross, values))
    square = (lambda a: a.T @ a) if np.ndim(prior) == 2 else (lambda a: np.square(a).sum(axis=0))
    mean, spread = cross.T @ values, prior - square(cross)
    if terms is None:
        return mean, spread, None
    terms = linalg.solve_triangular(factor, terms, lower=True)
    q, r = np.linalg.qr(terms)
    coefficients, misses = linalg.solve_triangular(r, q.T @ values), target_terms - cross.T @ terms
    return mean + misses @ coefficients, spread + square(linalg.solve_triangular(r, misses.T, trans="T")), coefficients
