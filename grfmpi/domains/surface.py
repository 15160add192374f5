"""Values between the points of a mesh, a sphere or a curve, and at the nodes of a graph."""

import itertools

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError, finite_array
from grfmpi.domains.domain import Domain
from grfmpi.domains.mesh import hat_gradients
from grfmpi.domains.triangulation import cells_of, longest_edges

_POINTS_AT_ONCE, _POINTS_AT_ONCE_IN_SOLIDS = 20_000, 1000
_SHAPES = {2: "curve", 3: "surface", 4: "mesh"}
# A point counts as on the surface within this share of the nearest cell's size, or of the whole domain's.
_SHARE_OF_CELL, _SHARE_OF_DOMAIN = 0.5, 0.01
_GAP_IN_CELLS, _GAP_IN_RADII = 4, 0.2
_ROUNDING = 1e-13


def interpolation_matrix(domain: Domain, points: Floats) -> sparse.csr_matrix:
    """The linear interpolation from the domain's points to the closest place of its cells, for each of `points`.

    `points` has shape (m, dim), and the result (m, len(domain)). A point far off the cells is an InputError.
    Not collective.
    """
    if domain.kind == "graph":
        return _at_nodes(points, len(domain))
    points, cells = finite_array("points", points), cells_of(domain)
    search = _CellSearch(_in_space(domain.points), cells)
    nearest, weights = np.empty(len(points), np.int64), np.empty((len(points), cells.shape[1]))
    at_once = _POINTS_AT_ONCE_IN_SOLIDS if cells.shape[1] == 4 else _POINTS_AT_ONCE
    for first in range(0, len(points), at_once):
        run = slice(first, first + at_once)
        nearest[run], weights[run], distances = search.closest(_in_space(points[run]))
        if (far := np.flatnonzero(distances > search.allowed[nearest[run]])).size:
            place = ", ".join(f"{x:.6g}" for x in points[first + far[0]])
            raise InputError(
                f"Observation {first + far[0]} (counted from 0), at ({place}), lies about {distances[far[0]]:.3g} off "
                f"the {_SHAPES[cells.shape[1]]}; up to "
                f"{search.allowed[nearest[first + far[0]]]:.3g} is allowed there. Do both have the same units and axes?"
            )
    if domain.cells is None and domain.kind not in ("sphere", "curve"):
        _require_no_gaps(domain, search.sizes, nearest, weights)
    rows = np.repeat(np.arange(len(points)), cells.shape[1])
    matrix = sparse.csr_matrix((weights.ravel(), (rows, cells[nearest].ravel())), (len(points), len(domain)))
    matrix.eliminate_zeros()
    return matrix


def _at_nodes(points: Floats, size: int) -> sparse.csr_matrix:
    nodes = points[:, 0]
    if (wrong := np.flatnonzero((nodes != np.rint(nodes)) | (nodes < 0) | (nodes >= size))).size:
        raise InputError(
            f"Point {wrong[0]} (counted from 0) is at {nodes[wrong[0]]:.10g}. On a graph, a point's one coordinate is "
            f"the number of its node, from 0 to {size - 1}."
        )
    return sparse.csr_matrix(
        (np.ones(len(nodes)), nodes.astype(np.int64), np.arange(len(nodes) + 1)), (len(nodes), size)
    )


def _require_no_gaps(domain: Domain, sizes: Floats, nearest: Indices, weights: Floats) -> None:
    """Scattered points on a sphere span triangles of any size, and a line across a wide one is not the field."""
    widest = min(_GAP_IN_CELLS * float(np.median(sizes)), _GAP_IN_RADII * float(np.linalg.norm(domain.points[0])))
    if (lost := np.flatnonzero((sizes[nearest] > widest) & (weights.max(axis=1) < 1 - 1e-6))).size:
        raise InputError(
            f"Observation {lost[0]} (counted from 0) lies in a gap of width {sizes[nearest[lost[0]]]:.3g} between the "
            "points that carry the field. Put the field on sphere:LEVEL or a mesh, or add that point to its domain."
        )


def _in_space(points: Floats) -> Floats:
    """Planar points lie at z = 0, where mesh files put them."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


class _CellSearch:
    """Trees of the cells' centres, one for each class of sizes, so that graded meshes are searched exactly."""

    def __init__(self, vertices: Floats, cells: Indices) -> None:
        self._vertices, self._cells = vertices, cells
        sizes = self.sizes = longest_edges(vertices, cells)
        centres = np.add.reduce([vertices[corner] for corner in cells.T]) / cells.shape[1]
        extent = float(np.linalg.norm(np.ptp(centres, axis=0)))
        self.allowed = np.maximum(_SHARE_OF_CELL * sizes, _SHARE_OF_DOMAIN * extent)
        classes = np.frexp(sizes)[1]
        self._groups = [np.flatnonzero(classes == size_class) for size_class in np.unique(classes)]
        self._trees = [cKDTree(centres[group], balanced_tree=False) for group in self._groups]
        # No corner is further from the centre than this share of the longest edge.
        self._reaches = [(1 - 1 / max(3, cells.shape[1])) * sizes[group].max() for group in self._groups]

    def closest(self, points: Floats) -> tuple[Indices, Floats, Floats]:
        """Each point's closest cell, its weights there, and its distance; exact where that is allowed."""
        cells, weights = np.empty(len(points), np.int64), np.empty((len(points), self._cells.shape[1]))
        distances, left = np.zeros(len(points)), np.arange(len(points))
        for tries in (4, 24) if self._cells.shape[1] == 4 else ():
            if left.size:
                cells[left], weights[left] = self._most_nearly_around(points[left], tries)
                left = left[~(weights[left].min(axis=1) >= 0)]
        if left.size:
            cells[left], weights[left], distances[left] = self._search(points[left])
        return cells, weights, distances

    def _most_nearly_around(self, points: Floats, tries: int) -> tuple[Indices, Floats]:
        """Of the tetrahedra with the nearest centres, the one in which a point's least weight is greatest."""
        near = [
            group[tree.query(points, range(1, min(tries, len(group)) + 1))[1]]
            for group, tree in zip(self._groups, self._trees, strict=True)
        ]
        cells = np.hstack(near)
        corners = self._vertices[self._cells[cells]] - points[:, None, None]
        weights = _weights_of_origin(corners.reshape(-1, 4, 3)).reshape(*cells.shape, 4)
        best = np.arange(len(points)), weights.min(axis=2).argmax(axis=1)
        return cells[best], weights[best]

    def _search(self, points: Floats) -> tuple[Indices, Floats, Floats]:
        owners = [np.arange(len(points))] * len(self._groups)
        cells = [group[tree.query(points)[1]] for group, tree in zip(self._groups, self._trees, strict=True)]
        guess, _, bound = self._best(points, np.concatenate(owners), np.concatenate(cells))
        owners, cells = owners[:1], [guess]
        for group, tree, reach in zip(self._groups, self._trees, self._reaches, strict=True):
            found = tree.query_ball_point(points, np.minimum(bound, self.allowed[group].max()) + reach)
            owners.append(np.repeat(owners[0], list(map(len, found))))
            cells.append(group[np.fromiter(itertools.chain.from_iterable(found), np.int64)])
        return self._best(points, np.concatenate(owners), np.concatenate(cells))

    def _best(self, points: Floats, owners: Indices, cells: Indices) -> tuple[Indices, Floats, Floats]:
        weights, distances = _closest_in_cells(self._vertices[self._cells[cells]] - points[owners, None])
        order = np.lexsort((cells, distances, owners))
        best = order[np.searchsorted(owners[order], np.arange(len(points)))]
        return cells[best], weights[best], distances[best]


def _weights_of_origin(corners: Floats) -> Floats:
    """The barycentric weights of the origin's projection on each cell's span; negative ones if the cell is flat."""
    with np.errstate(all="ignore"):
        weights = -np.einsum("ikj,ij->ik", hat_gradients(corners), corners[:, 0])
        weights[:, 0] += 1
        return np.where(np.isfinite(weights), np.where(np.abs(weights) < _ROUNDING, 0.0, weights), -1.0)


def _closest_in_cells(corners: Floats) -> tuple[Floats, Floats]:
    """The barycentric weights of each cell's place that is closest to the origin, and its distance."""
    count, width = corners.shape[:2]
    candidates = []
    for start, end in itertools.combinations(range(width), 2):
        edge, weights = corners[:, end] - corners[:, start], np.zeros((count, width))
        along = -np.einsum("ij,ij->i", corners[:, start], edge) / np.maximum((edge**2).sum(axis=1), 1e-300)
        weights[:, end] = np.clip(along, 0, 1)
        weights[:, start] = 1 - weights[:, end]
        candidates.append(weights)
    for face in (list(face) for size in range(3, width + 1) for face in itertools.combinations(range(width), size)):
        weights = np.zeros((count, width))
        weights[:, face] = _weights_of_origin(corners[:, face])
        candidates.append(np.where((weights >= 0).all(axis=1, keepdims=True), weights, candidates[0]))
    stacked = np.array(candidates)
    distances = np.linalg.norm(np.einsum("cik,ikj->cij", stacked, corners), axis=2)
    return stacked[distances.argmin(axis=0), np.arange(count)], distances.min(axis=0)
