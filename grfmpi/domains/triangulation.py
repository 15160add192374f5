"""The cells that finite elements need: a mesh's, cleaned and checked, or new ones on a sphere or a curve."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull, QhullError, cKDTree

from grfmpi.base.arrays import Floats, Indices, inverse_permutation
from grfmpi.base.checks import InputError
from grfmpi.domains.domain import Domain
from grfmpi.domains.mesh import cell_sizes, in_chunks
from grfmpi.domains.sphere import sphere

_FLATTEST = 1e-10  # about a cell's height over its longest edge
_SEAM_SHARE_OF_DOMAIN, _SEAM_SHARE_OF_EDGE = 3e-7, 1e-3  # the first spans the rounding of single precision
_CLOSEST_ON_SPHERE = 3e-7  # in radii; the convex hull cannot tell nearer points apart
_GRADING = 0.15  # how fast cells may grow with their distance from the points
_MOST_ROUNDS, _MOST_FILLERS = 60, 200_000
_FLAT_TETRAHEDRA = (
    "Four corners in a plane come from quadrilaterals, or from a Delaunay triangulation of a regular grid. "
    "Split those into two triangles each, or the grid's cubes into six tetrahedra each."
)


@dataclass(frozen=True)
class Triangulation:
    """Distinct nodes, each in some cell.

    Attributes:
        nodes: (m, dim) coordinates.
        cells: (t, 4) tetrahedra, (t, 3) triangles or (t, 2) segments.
        node_of: (n,) for each of the domain's points, the node whose value it takes.
        keys: (m,) the user's index of each node. Nodes that fill gaps have the numbers from n on.
        cell_keys: (t,) on a mesh, the user's index of each cell; else None.
    """

    nodes: Floats
    cells: Indices
    node_of: Indices
    keys: Indices
    cell_keys: Indices | None = None

    def in_spatial_order(self) -> "Triangulation":
        """The same, numbered so that each run of nodes is a compact patch."""
        order = cKDTree(self.nodes).indices
        place = inverse_permutation(order)
        return Triangulation(
            self.nodes[order], place[self.cells], place[self.node_of], self.keys[order], self.cell_keys
        )


def cells_of(domain: Domain) -> Indices:
    """Tetrahedra, triangles or segments between the domain's own points, unchecked."""
    if domain.kind == "curve":
        return np.column_stack([np.arange(len(domain)), np.roll(np.arange(len(domain)), -1)])
    if domain.cells is not None and len(domain.cells):
        return domain.cells
    try:
        return np.asarray(ConvexHull(domain.points / _radius(domain)).simplices, np.int64)
    except QhullError:
        raise InputError(f"These {len(domain)} points do not span the sphere. Use sphere:LEVEL or a mesh.") from None


def triangulate(domain: Domain, spacing: Callable[[], Floats]) -> Triangulation:
    """The cells of a domain. Gaps between scattered points on a sphere are filled to their `spacing()`."""
    points, cell_keys = domain.points, None
    if domain.kind in ("curve", "sphere"):
        cells = cells_of(domain)
    elif domain.cells is not None and len(domain.cells):
        cells, cell_keys = _cleaned(points, domain.cells)
    else:
        radius = _radius(domain)
        unit, cells = _filled_sphere(points / np.linalg.norm(points, axis=1, keepdims=True), spacing() / radius)
        points = radius * unit
    keys = np.flatnonzero(np.bincount(cells.ravel()))
    node_of = np.full(len(points), -1)
    node_of[keys] = np.arange(len(keys))
    if (left_out := np.flatnonzero(node_of < 0)).size:
        node_of[left_out] = cKDTree(points[keys], balanced_tree=False).query(points[left_out])[1]
    return Triangulation(points[keys], node_of[cells], node_of[: len(domain)], keys, cell_keys)


def longest_edges(vertices: Floats, cells: Indices) -> Floats:
    """The size of each cell."""
    return _edge_extremes(vertices, cells)[1]


def _edge_extremes(vertices: Floats, cells: Indices) -> tuple[Floats, Floats]:
    """The length of each cell's shortest edge, and of its longest."""
    shortest, longest = np.empty((2, len(cells)))
    for run in in_chunks(len(cells)):
        edges = [a - b for a, b in itertools.combinations(vertices[cells[run].T], 2)]
        squares = np.array([np.einsum("ij,ij->i", edge, edge) for edge in edges])
        shortest[run], longest[run] = squares.min(axis=0), squares.max(axis=0)
    return np.sqrt(shortest), np.sqrt(longest)


def _radius(domain: Domain) -> float:
    if domain.kind == "cells":
        raise InputError("Averages over cells need a constant kappa. Use the sphere's points, without cells=True.")
    radius = domain.sphere_radius() if domain.kind != "mesh" else None
    if not radius or (domain.radius is None and len(domain) < 5):
        raise InputError(
            "The Whittle–Matérn model needs a surface or a volume to follow: a mesh, a graph, a curve, or points on a "
            "sphere. For bare points use the Matérn kernel, which is the same field in flat space."
        )
    return radius


def _cleaned(vertices: Floats, cells: Indices) -> tuple[Indices, Indices]:
    """The distinct cells with their seams closed, and the number that each has among `cells`."""
    shortest, longest = _edge_extremes(vertices, cells)
    dimension = cells.shape[1] - 1
    flat = np.flatnonzero(math.factorial(dimension) * cell_sizes(vertices, cells) <= _FLATTEST * longest**dimension)
    if flat.size:
        raise InputError(
            f"{_name(vertices, cells, flat[0])} is degenerate: it has no {'area' if dimension == 2 else 'volume'}. "
            f"The mesh has {len(flat):,} such. "
            + ("Remove them, or collapse their short edges." if dimension == 2 else _FLAT_TETRAHEDRA)
        )
    # On a surface only vertices on a rim are joined, so sheets that merely touch stay apart.
    rim = _rim(cells, len(vertices)) if dimension == 2 else np.flatnonzero(np.bincount(cells.ravel()))
    if rim.size:
        reach = min(_SEAM_SHARE_OF_DOMAIN * np.abs(vertices[rim]).max(), _SEAM_SHARE_OF_EDGE * shortest.min())
        first_of = np.arange(len(vertices))
        first_of[rim] = rim[_first_of_cluster(vertices[rim], float(reach))]
        cells = first_of[cells]
    distinct = _distinct(cells)
    return cells if len(distinct) == len(cells) else cells[distinct], distinct


def _rim(triangles: Indices, size: int) -> Indices:
    """The vertices on edges that belong to one triangle."""
    ends = np.roll(triangles, 1, axis=1)
    keys = np.minimum(triangles, ends).astype(np.int64) * size + np.maximum(triangles, ends)
    edges, counts = np.unique(keys, return_counts=True)
    return np.unique(np.divmod(edges[counts == 1], size))


def _distinct(cells: Indices) -> Indices:
    """The first of all cells with the same corners. A face listed for both its sides would else count twice."""
    marks = np.random.default_rng(0).integers(2**60, size=cells.max() + 1)
    sums = sum(marks[corner] for corner in cells.T)
    ordered = np.sort(sums)
    suspects = np.flatnonzero(np.isin(sums, ordered[1:][ordered[1:] == ordered[:-1]]))
    firsts = np.unique(np.sort(cells[suspects], axis=1), axis=0, return_index=True)[1]
    return np.delete(np.arange(len(cells)), np.delete(suspects, firsts))


def _name(vertices: Floats, cells: Indices, index: int) -> str:
    corners, cell = ", ".join(map(str, cells[index])), "triangle" if cells.shape[1] == 3 else "tetrahedron"
    place = ", ".join(f"{x:.6g}" for x in vertices[cells[index]].mean(axis=0))
    return f"The mesh's {cell} {index} (vertices {corners}, counted from 0; at {place})"


def _first_of_cluster(points: Floats, reach: float) -> Indices:
    """For each point, the first of those that steps of at most `reach` lead to."""
    places, firsts, place_of = np.unique(points, axis=0, return_index=True, return_inverse=True)
    pairs = cKDTree(places).query_pairs(reach, output_type="ndarray")
    links = sparse.coo_matrix((np.ones(len(pairs)), tuple(pairs.T)), (len(places), len(places)))
    count, cluster = connected_components(links, directed=False)
    first = np.full(count, len(points))
    np.minimum.at(first, cluster, firsts)
    return np.asarray(first[cluster[place_of.ravel()]])


def _filled_sphere(unit: Floats, spacing: Floats) -> tuple[Floats, Indices]:
    """The points and then their fillers, and the triangles, by Delaunay refinement.

    A hull face's normal is the centre of its empty circle. Circles that are too large get a node there.
    """
    tree, skeleton = cKDTree(unit), sphere(1).points
    points = np.vstack([unit, skeleton[tree.query(skeleton)[0] > 0.2]])
    used = np.unique(_first_of_cluster(points, _CLOSEST_ON_SPHERE))
    for remaining in reversed(range(_MOST_ROUNDS)):
        hull = ConvexHull(points[used])
        centres = hull.equations[:, :3]
        radii = np.linalg.norm(centres - hull.points[hull.simplices[:, 0]], axis=1)
        distances, nearest = tree.query(centres)
        wide = radii > np.maximum(spacing[nearest] + _GRADING * distances, 100 * _CLOSEST_ON_SPHERE)
        if not wide.any() or not remaining or len(points) > 2 * len(unit) + _MOST_FILLERS:
            break
        fillers = _well_apart(centres[wide], radii[wide])
        used = np.concatenate([used, len(points) + np.arange(len(fillers))])
        points = np.vstack([points, fillers])
    return points, used[hull.simplices]


def _well_apart(centres: Floats, radii: Floats) -> Floats:
    """The centres with no larger circle's centre near them."""
    centres, radii = centres[order := np.argsort(-radii, kind="stable")], radii[order]
    distances, others = cKDTree(centres).query(centres, 16)
    crowded = (distances < 0.8 * radii[:, None]) & (others < np.arange(len(centres))[:, None])
    return centres[~crowded.any(axis=1)]
