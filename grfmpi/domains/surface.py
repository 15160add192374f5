"""Values between the points of a mesh, a sphere or a curve."""

import itertools

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError, finite_array
from grfmpi.domains.domain import Domain
from grfmpi.domains.triangulation import cells_of, longest_edges

_POINTS_AT_ONCE = 20_000
# A point counts as on the surface within this share of the nearest cell's size, or of the whole domain's.
_SHARE_OF_CELL, _SHARE_OF_DOMAIN = 0.5, 0.01
_GAP_IN_CELLS, _GAP_IN_RADII = 4, 0.2


def interpolation_matrix(domain: Domain, points: Floats) -> sparse.csr_matrix:
    """The linear interpolation from the domain's points to the closest place on its surface, for each of `points`.

    `points` has shape (m, dim), and the result (m, len(domain)). A point far off the surface is an InputError.
    Not collective.
    """
    points, cells = finite_array("points", points), cells_of(domain)
    search = _CellSearch(_in_space(domain.points), cells)
    nearest, weights = np.empty(len(points), np.int64), np.empty((len(points), cells.shape[1]))
    for first in range(0, len(points), _POINTS_AT_ONCE):
        run = slice(first, first + _POINTS_AT_ONCE)
        nearest[run], weights[run], distances = search.closest(_in_space(points[run]))
        if (far := np.flatnonzero(distances > search.allowed[nearest[run]])).size:
            place = ", ".join(f"{x:.6g}" for x in points[first + far[0]])
            raise InputError(
                f"Observation {first + far[0]} (counted from 0), at ({place}), lies about {distances[far[0]]:.3g} off "
                f"the {'curve' if domain.kind == 'curve' else 'surface'}; up to "
                f"{search.allowed[nearest[first + far[0]]]:.3g} is allowed there. Do both have the same units and axes?"
            )
    if domain.triangles is None and domain.kind not in ("sphere", "curve"):
        _require_no_gaps(domain, search.sizes, nearest, weights)
    rows = np.repeat(np.arange(len(points)), cells.shape[1])
    matrix = sparse.csr_matrix((weights.ravel(), (rows, cells[nearest].ravel())), (len(points), len(domain)))
    matrix.eliminate_zeros()
    return matrix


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
        centres = vertices[cells].mean(axis=1)
        extent = float(np.linalg.norm(np.ptp(centres, axis=0)))
        self.allowed = np.maximum(_SHARE_OF_CELL * sizes, _SHARE_OF_DOMAIN * extent)
        classes = np.frexp(sizes)[1]
        self._groups = [np.flatnonzero(classes == size_class) for size_class in np.unique(classes)]
        self._trees = [cKDTree(centres[group], balanced_tree=False) for group in self._groups]
        # No corner is further from the centre than two thirds of the longest edge.
        self._reaches = [2 / 3 * sizes[group].max() for group in self._groups]

    def closest(self, points: Floats) -> tuple[Indices, Floats, Floats]:
        """Each point's closest cell, its weights there, and its distance; exact where that is allowed."""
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
    if width == 3:
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        areas = np.einsum("ikj,ij->ik", np.cross(corners[:, [1, 2, 0]], corners[:, [2, 0, 1]]), normals)
        inside = (areas > 0).all(axis=1)
        candidates.append(candidates[0].copy())
        candidates[-1][inside] = areas[inside] / areas[inside].sum(axis=1, keepdims=True)
    stacked = np.array(candidates)
    distances = np.linalg.norm(np.einsum("cik,ikj->cij", stacked, corners), axis=2)
    return stacked[distances.argmin(axis=0), np.arange(count)], distances.min(axis=0)
