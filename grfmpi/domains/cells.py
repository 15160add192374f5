"""Quadrature on the cells of the cubed sphere."""

import math

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.domains.domain import Domain


def gauss_rule(order: int, pieces: int = 1) -> tuple[Floats, Floats]:
    """The nodes and weights of Gauss's rule on each of `pieces` equal parts of [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (np.arange(pieces)[:, None] + (nodes + 1) / 2).ravel() / pieces, np.tile(weights / (2 * pieces), pieces)


def cell_rule(domain: Domain, cells: Indices, rule: tuple[Floats, Floats]) -> tuple[Domain, Floats]:
    """The tensor product of `rule` on some cells of a cubed sphere.

    Returns its nodes, cell after cell, and their weights as shares of the cell's area, shape (cells, nodes per cell).
    """
    side, radius = math.isqrt(len(domain) // 6), domain.radius or 1.0
    faces, rows, columns = np.unravel_index(cells, (6, side, side))
    nodes, weights = rule
    u = np.tan(((columns[:, None, None] + nodes) / side - 0.5) * (np.pi / 2))
    v = np.tan(((rows[:, None, None] + nodes[:, None]) / side - 0.5) * (np.pi / 2))
    norms = np.sqrt(1 + u**2 + v**2)
    shares = (np.outer(weights, weights) * (1 + u**2) * (1 + v**2) / norms**3).reshape(len(cells), -1)
    shares /= shares.sum(axis=1, keepdims=True)
    points = np.empty((*norms.shape, 3))
    for axis, coordinate in enumerate([np.where(faces < 3, 1.0, -1.0)[:, None, None], u, v]):
        points[np.arange(len(cells)), :, :, (faces + axis) % 3] = radius * coordinate / norms
    return Domain(points.reshape(-1, 3), (shares * domain.weights[cells, None]).ravel(), "points", radius), shares
