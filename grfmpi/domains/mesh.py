"""Triangulated surfaces."""

import numpy as np
from numpy.typing import ArrayLike

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError
from grfmpi.domains.domain import Domain
from grfmpi.domains.scattered import points


def mesh(vertices: ArrayLike, triangles: ArrayLike) -> Domain:
    """All of the (n, 2 or 3) `vertices`, in their order, each weighted by a third of the triangles at it."""
    coords, corners = points(vertices).points, np.asarray(triangles)
    if coords.shape[1] < 2:
        raise InputError("The vertices of a mesh need two or three coordinates.")
    if corners.ndim != 2 or corners.shape[1] != 3 or not len(corners) or corners.dtype.kind not in "iu":
        raise InputError(f"triangles must be whole numbers of shape (t, 3) with t at least 1, not {corners.shape}.")
    corners = corners.astype(np.int64)
    if (stray := corners[(corners < 0) | (corners >= len(coords))]).size:
        raise InputError(f"A face names vertex {stray[0]}, but the vertices run from 0 to {len(coords) - 1}.")
    areas = np.linalg.norm(area_vectors(coords, corners), axis=-1)
    corners.setflags(write=False)
    weights = np.bincount(corners.ravel(), np.repeat(areas / 3, 3), len(coords))
    return Domain(coords, np.asarray(weights, np.float64), "mesh", triangles=corners)


def area_vectors(vertices: Floats, triangles: Indices) -> Floats:
    """The normal of each of the (..., 3) triangles, as long as its area."""
    spatial = np.pad(vertices, ((0, 0), (0, 3 - vertices.shape[1])))
    a, b, c = (spatial[triangles[..., corner]] for corner in range(3))
    return np.asarray(np.cross(b - a, c - a) / 2, np.float64)


def split_polygons(vertices: Floats, polygons: Indices) -> Indices:
    """Triangles that cover the (p, corners) polygons: for each, the first fan that does not fold over."""
    sides = polygons.shape[1]
    fan = np.column_stack([np.zeros(sides - 2, int), np.arange(1, sides - 1), np.arange(2, sides)])
    triangles, folded = polygons[:, fan], np.arange(len(polygons))
    for apex in range(sides if sides > 3 else 0):
        trial = polygons[folded][:, (fan + apex) % sides]
        normals = area_vectors(vertices, trial)
        flat = (np.einsum("ptk,pk->pt", normals, normals.sum(axis=1)) > 0).all(axis=1)
        triangles[folded[flat]] = trial[flat]
        if not len(folded := folded[~flat]):
            break
    return triangles.reshape(-1, 3)
