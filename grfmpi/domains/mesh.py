"""Meshes of triangles or tetrahedra."""

import numpy as np
from numpy.typing import ArrayLike

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError
from grfmpi.domains import scattered
from grfmpi.domains.domain import Domain

_CELLS_AT_ONCE = 30_000


def mesh(points: ArrayLike, cells: ArrayLike) -> Domain:
    """The vertices of a mesh, in their order, each weighted by its share of the area or volume of the cells at it.

    Args:
        points: (n, 2 or 3) coordinates of the vertices. Triangles may form a surface in space.
        cells: (t, 3) triangles or (t, 4) tetrahedra, as vertex numbers counted from 0, in either orientation.

    Example:
        >>> solid = grfmpi.mesh([[0, 0, 0], [2, 0, 0], [0, 2, 0], [0, 0, 3]], [[0, 1, 2, 3]])
        >>> solid.weights
        array([0.5, 0.5, 0.5, 0.5])
    """
    coords = scattered.points(points).points
    if coords.shape[1] < 2:
        raise InputError("The vertices of a mesh need two or three coordinates.")
    corners = _checked_cells(cells, *coords.shape)
    width = corners.shape[1]
    weights = np.bincount(corners.ravel(), np.repeat(cell_sizes(coords, corners) / width, width), len(coords))
    triangles, tetrahedra = (corners, None) if width == 3 else (None, corners)
    return Domain(coords, np.asarray(weights, np.float64), "mesh", triangles=triangles, tetrahedra=tetrahedra)


def _checked_cells(cells: ArrayLike, vertices: int, axes: int) -> Indices:
    wanted = "cells must be whole numbers of shape (t, 3) for triangles or (t, 4) for tetrahedra, with t at least 1"
    try:
        corners = np.asarray(cells)
    except ValueError:
        raise InputError(f"{wanted}, not rows of different lengths.") from None
    if corners.ndim != 2 or corners.shape[1] not in (3, 4) or not len(corners) or corners.dtype.kind not in "iu":
        raise InputError(f"{wanted}, not {corners.dtype} of shape {corners.shape}.")
    if corners.shape[1] > axes + 1:
        raise InputError(
            "Tetrahedra need vertices with three coordinates. Split each quadrilateral into two triangles."
        )
    corners = corners.astype(np.int64)
    if (stray := corners[(corners < 0) | (corners >= vertices)]).size:
        cell = "face" if corners.shape[1] == 3 else "cell"
        raise InputError(f"A {cell} names vertex {stray[0]}, but the vertices run from 0 to {vertices - 1}.")
    corners.setflags(write=False)
    return corners


def in_chunks(count: int) -> list[slice]:
    """Runs of cells that are short enough for their temporary arrays to stay in the cache. There is at least one."""
    return [slice(first, first + _CELLS_AT_ONCE) for first in range(0, max(count, 1), _CELLS_AT_ONCE)]


def cell_sizes(vertices: Floats, cells: Indices) -> Floats:
    """The length, area or volume of each segment, triangle or tetrahedron."""
    if cells.shape[1] == 2:
        return np.asarray(np.linalg.norm(vertices[cells[:, 1]] - vertices[cells[:, 0]], axis=1))
    sizes = np.empty(len(cells))
    for run in in_chunks(len(cells)):
        normals = area_vectors(vertices, cells[run])
        if cells.shape[1] == 3:
            sizes[run] = np.linalg.norm(normals, axis=1)
        else:
            sizes[run] = np.abs(np.einsum("ij,ij->i", normals, vertices[cells[run, 3]] - vertices[cells[run, 0]])) / 3
    return sizes


def hat_gradients(corners: Floats) -> Floats:
    """The gradient, along its cell, of each corner's hat function. Both have shape (cells, corners per cell, dim)."""
    edges = np.pad(corners[:, 1:] - corners[:, :1], ((0, 0), (0, 0), (0, 3 - corners.shape[2]))).swapaxes(0, 1)
    if len(edges) == 1:
        directions = edges
    else:
        third = edges[2] if len(edges) == 3 else np.cross(edges[0], edges[1])
        pairs = [(edges[1], third), (third, edges[0]), (edges[0], edges[1])]
        directions = np.array([np.cross(*pair) for pair in pairs[: len(edges)]])
    gradients = directions / np.einsum("kij,kij->ki", directions, edges)[:, :, None]
    return np.concatenate([-gradients.sum(axis=0, keepdims=True), gradients]).swapaxes(0, 1)[:, :, : corners.shape[2]]


def area_vectors(vertices: Floats, triangles: Indices) -> Floats:
    """The normal of each of the (..., 3) triangles, as long as its area."""
    spatial = vertices if vertices.shape[1] == 3 else np.pad(vertices, ((0, 0), (0, 1)))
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
