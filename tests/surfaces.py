"""Meshes for tests, and dense finite-element covariances on them."""

import itertools
import math

import numpy as np
from scipy.spatial import ConvexHull

from grfmpi.domains.mesh import mesh


def round_mesh(count):
    """The unit sphere, triangulated between the points of a Fibonacci spiral."""
    heights, angles = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - np.sqrt(5)) * np.arange(count)
    radii = np.sqrt(1 - heights**2)
    points = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])
    return mesh(points, ConvexHull(points).simplices)


def sheet(columns, rows, shape=lambda u, v: (u, v)):
    """The image under `shape` of a grid on the unit square; vertex i * rows + j is at column i and row j."""
    u, v = np.meshgrid(np.linspace(0, 1, columns), np.linspace(0, 1, rows), indexing="ij")
    corner = np.arange(columns * rows).reshape(columns, rows)[:-1, :-1].reshape(-1, 1)
    triangles = np.vstack([corner + [0, rows, rows + 1], corner + [0, rows + 1, 1]])
    return mesh(np.column_stack(shape(u.ravel(), v.ravel())), triangles)


def dense_covariance(domain, kappa, beta, diffusion=None):
    """From the gradients of the hat functions and a full eigendecomposition."""
    cells, dimension = domain.cells, domain.cells.shape[1] - 1
    corners = domain.points[cells]
    edges = corners[:, 1:] - corners[:, :1]
    metric, derivatives = edges @ edges.swapaxes(1, 2), np.column_stack([-np.ones(dimension), np.eye(dimension)])
    gradients = derivatives.T @ np.linalg.inv(metric) @ edges
    fluxes = gradients if diffusion is None else gradients @ diffusion
    local = (
        fluxes @ gradients.swapaxes(1, 2) * np.sqrt(np.linalg.det(metric))[:, None, None] / math.factorial(dimension)
    )
    operator = np.diag(kappa**2 * domain.weights)
    np.add.at(operator, (cells[:, :, None], cells[:, None]), local)
    roots = np.sqrt(domain.weights)
    values, vectors = np.linalg.eigh(operator / np.outer(roots, roots))
    factor = vectors * values**-beta / roots[:, None]
    return factor @ factor.T


def legendre_series(cosines, kappa, beta, terms=3000):
    degrees = np.arange(float(terms))
    spectrum = (kappa**2 + degrees * (degrees + 1)) ** (-2 * beta)
    return np.polynomial.legendre.legval(np.clip(cosines, -1, 1), (2 * degrees + 1) / (4 * np.pi) * spectrum)


def assert_covariance_of_samples(samples, covariance):
    """Whitened, the samples must be white noise: in their mean square, and in the spread of their spectrum."""
    count, size = samples.shape
    white = np.linalg.solve(np.linalg.cholesky(covariance), samples.T)
    assert abs(np.mean(white**2) - 1) < 4.5 * np.sqrt(2 / white.size)
    singular_values = np.linalg.svd(white, compute_uv=False)
    assert np.abs(singular_values - np.sqrt(count)).max() < np.sqrt(size) + 4  # Davidson and Szarek's bound


def block_of_tetrahedra(side, shape=lambda points: points):
    """The image under `shape` of a grid on the unit cube, with six tetrahedra in each of its cubes."""
    corner = np.arange(side**3).reshape((side,) * 3)[:-1, :-1, :-1].reshape(-1, 1)
    cells = [corner + np.cumsum([0, *steps]) for steps in itertools.permutations([1, side, side**2])]
    return mesh(shape(np.indices((side,) * 3).reshape(3, -1).T / (side - 1)), np.vstack(cells))
