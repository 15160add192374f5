"""Cells with a volume. Their types and the order of their vertices are those of meshio."""

import numpy as np

from grfmpi.base.arrays import Indices

_FACES = {
    "pyramid": [[0, 1, 2, 3], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
    "wedge": [[0, 1, 2], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    "hexahedron": [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
}
_CORNERS = {"tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8}
# A tetrahedron of second order is cut at its middle nodes, so that those have a volume too.
_TETRA10 = [
    [0, 4, 6, 7],
    [4, 1, 5, 8],
    [6, 5, 2, 9],
    [7, 8, 9, 3],
    [6, 8, 4, 5],
    [6, 8, 5, 9],
    [6, 8, 9, 7],
    [6, 8, 7, 4],
]


def split_solids(kind: str, cells: Indices) -> Indices:
    """Tetrahedra that fill the cells.

    Each face is cut through its lowest vertex, and joined to the cell's lowest. So neighbours agree on their face.
    """
    if kind == "tetra10":
        return cells[:, _TETRA10].reshape(-1, 4)
    shape = kind.rstrip("0123456789")
    cells = cells[:, : _CORNERS[shape]]
    if shape == "tetra":
        return cells
    apex, pieces = cells.min(axis=1, keepdims=True), []
    for corners in _FACES[shape]:
        away = (cells[:, corners] != apex).all(axis=1)
        face = cells[away][:, corners]
        face = np.take_along_axis(face, (face.argmin(axis=1)[:, None] + np.arange(len(corners))) % len(corners), 1)
        pieces += [np.hstack([apex[away], face[:, [0, side, side + 1]]]) for side in range(1, len(corners) - 1)]
    tetrahedra = np.vstack(pieces)
    return tetrahedra[(np.diff(np.sort(tetrahedra), axis=1) > 0).all(axis=1)]  # a collapsed cell repeats vertices


def outer_faces(tetrahedra: Indices) -> Indices:
    """The triangles that belong to just one tetrahedron."""
    faces = np.sort(tetrahedra[:, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]].reshape(-1, 3))
    faces = faces[np.lexsort(faces.T)]
    new = np.concatenate([[True], (faces[1:] != faces[:-1]).any(axis=1), [True]])
    return faces[new[:-1] & new[1:]]


def grid_hexahedra(layers: int, rows: int, columns: int) -> Indices:
    """The cells of a grid whose nodes are numbered row by row and layer by layer."""
    corner = np.arange(layers * rows * columns).reshape(layers, rows, columns)[:-1, :-1, :-1].reshape(-1, 1)
    bottom = np.array([0, 1, columns + 1, columns])
    return corner + np.concatenate([bottom, bottom + rows * columns])
