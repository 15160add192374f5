"""A mesh file's field of tensors, as one matrix for each triangle or tetrahedron."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError, finite_array
from grfmpi.domains.mesh import in_chunks
from grfmpi.io.meshes.reading import MeshFile
from grfmpi.io.paths import PathLike

_SYMMETRIC = [[0, 3, 5], [3, 1, 4], [5, 4, 2]]  # VTK's order: xx, yy, zz, xy, yz, xz


def read_tensors(path: PathLike, name: str, dimension: int) -> Floats:
    """The cell field or the point field `name`, shape (cells, dim, dim). A cell takes the mean of its corners."""
    file = MeshFile(path)
    cells, stored = file.domain.cells, file.stored
    assert cells is not None
    if name in stored.cell_data:
        pairs = zip(stored.cells, stored.cell_data[name], strict=True)
        blocks = [(block, values) for block, values in pairs if block.dim == cells.shape[1] - 1 and len(block.data)]
        tensors = np.concatenate([_as_matrices(values, dimension, f"{path}: {name}") for _, values in blocks])
        return np.asarray(tensors[_parents(cells, [np.asarray(block.data) for block, _ in blocks], len(stored.points))])
    if name in stored.point_data:
        tensors = _as_matrices(stored.point_data[name], dimension, f"{path}: {name}")
        return np.asarray(sum(tensors[corner] for corner in cells.T) / cells.shape[1])
    names = ", ".join([*stored.cell_data, *stored.point_data]) or "none"
    raise InputError(f"{path} has no cell field or point field {name!r}. It has: {names}.")


def _as_matrices(given: Any, dimension: int, name: str) -> Floats:
    values = finite_array(name, given).reshape(len(given), -1)
    count = values.shape[1]
    if count in (1, dimension):
        return np.asarray(values[:, :, None] * np.eye(dimension))
    if count == 6:
        return values[:, _SYMMETRIC][:, :dimension, :dimension]
    if count in (dimension**2, 9):
        size = round(count**0.5)
        return values.reshape(-1, size, size)[:, :dimension, :dimension]
    raise InputError(
        f"{name} has {count} components. A tensor takes 1, {dimension} for its diagonal, "
        f"6 as xx, yy, zz, xy, yz, xz, or {'4 or ' * (dimension == 2)}9."
    )


def _parents(simplices: Indices, blocks: Sequence[Indices], vertices: int) -> Indices:
    """For each triangle or tetrahedron, the first of the file's cells that has all its corners."""
    if all(block.shape[1] == simplices.shape[1] for block in blocks) and np.array_equal(np.vstack(blocks), simplices):
        return np.arange(len(simplices))
    at_vertices = sparse.vstack([_incidence(block, vertices) for block in blocks]).T.tocsr()
    parents = []
    for run in in_chunks(len(simplices)):
        shared = (_incidence(simplices[run], vertices) @ at_vertices).tocoo()
        order = np.lexsort((shared.col, -shared.data, shared.row))
        parents.append(shared.col[order[np.flatnonzero(np.diff(shared.row[order], prepend=-1))]])
    return np.concatenate(parents)


def _incidence(cells: Indices, vertices: int) -> sparse.csr_matrix:
    rows = np.repeat(np.arange(len(cells)), cells.shape[1])
    return sparse.csr_matrix((np.ones(cells.size), (rows, cells.ravel())), (len(cells), vertices)).sign()
