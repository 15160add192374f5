"""The cells that finite elements need: a mesh's, cleaned and checked, or new ones on a sphere or a curve."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull, QhullError, cKDTree

from grfmpi.base.arrays import Floats, Indices, inverse_permutation
from grfmpi.base.checks import InputError
from grfmpi.domains.domain import Domain
from grfmpi.domains.mesh import area_vectors
from grfmpi.domains.sphere import sphere

_FLATTEST = 1e-10  # a triangle's height over its longest edge
_SEAM_SHARE_OF_DOMAIN, _SEAM_SHARE_OF_EDGE = 3e-7, 1e-3  # the first spans the rounding of single precision
_CLOSEST_ON_SPHERE = 3e-7  # in radii; the convex hull cannot tell nearer points apart
_GRADING = 0.15  # how fast cells may grow with their distance from the points
_MOST_ROUNDS, _MOST_FILLERS = 60, 200_000


@dataclass(frozen=True)
class Triangulation:
    """Distinct nodes, each in some cell.

    Attributes:
        nodes: (m, dim) coordinates.
        cells: (t, 3) triangles or (t, 2) segments.
        node_of: (n,) for each of the domain's points, the node whose value it takes.
        keys: (m,) the user's index of each node. Nodes that fill gaps have the numbers from n on.
    """

    nodes: Floats
    cells: Indices
    node_of: Indices
    keys: Indices

    def in_spatial_order(self) -> "Triangulation":
        """The same, numbered so that each run of nodes is a compact patch."""
        order = cKDTree(self.nodes).indices
        place = inverse_permutation(order)
        return Triangulation(self.nodes[order], place[self.cells], place[self.node_of], self.keys[order])


def cells_of(domain: Domain) -> Indices:
    """Triangles or segments between the domain's own points, unchecked."""
    if domain.kind == "curve":
        return np.column_stack([np.arange(len(domain)), np.roll(np.arange(len(domain)), -1)])
    if domain.triangles is not None and len(domain.triangles):
        return domain.triangles
    try:
        return np.asarray(ConvexHull(domain.points / _radius(domain)).simplices, np.int64)
    except QhullError:
        raise InputError(f"These {len(domain)} points do not span the sphere. Use sphere:LEVEL or a mesh.") from None


def triangulate(domain: Domain, spacing: Callable[[], Floats]) -> Triangulation:
    """The cells of a domain. Gaps between scattered points on a sphere are filled to their `spacing()`."""
    points = domain.points
    if domain.kind in ("curve", "sphere"):
        cells = cells_of(domain)
    elif domain.triangles is not None and len(domain.triangles):
        cells = _cleaned(points, domain.triangles)
    else:
        radius = _radius(domain)
        unit, cells = _filled_sphere(points / np.linalg.norm(points, axis=1, keepdims=True), spacing() / radius)
        points = radius * unit
    keys = np.flatnonzero(np.bincount(cells.ravel()))
    node_of = np.full(len(points), -1)
    node_of[keys] = np.arange(len(keys))
    if (left_out := np.flatnonzero(node_of < 0)).size:
        node_of[left_out] = cKDTree(points[keys], balanced_tree=False).query(points[left_out])[1]
    return Triangulation(points[keys], node_of[cells], node_of[: len(domain)], keys)


def longest_edges(vertices: Floats, cells: Indices) -> Floats:
    """The size of each cell."""
    return np.asarray(np.max(_edge_lengths(vertices, cells), axis=0))


def _edge_lengths(vertices: Floats, cells: Indices) -> list[Floats]:
    return [np.linalg.norm(vertices[a] - vertices[b], axis=1) for a, b in itertools.combinations(cells.T, 2)]


def _radius(domain: Domain) -> float:
    if domain.kind == "cells":
        raise InputError("Averages over cells need a constant kappa. Use the sphere's points, without cells=True.")
    radius = domain.sphere_radius() if domain.kind != "mesh" else None
    if not radius or (domain.radius is None and len(domain) < 5):
        raise InputError(
            "The Whittle–Matérn model needs a surface to follow: a mesh with triangles, a curve, or points on a "
            "sphere. For bare points use the Matérn kernel, which is the same field in flat space."
        )
    return radius


def _cleaned(vertices: Floats, triangles: Indices) -> Indices:
    """The triangles with their seams closed, if they form a surface."""
    lengths = _edge_lengths(vertices, triangles)
    areas = np.linalg.norm(area_vectors(vertices, triangles), axis=1)
    flat = np.flatnonzero(2 * areas <= _FLATTEST * np.max(lengths, axis=0) ** 2)
    if flat.size:
        raise InputError(
            f"{_name(vertices, triangles, flat[0])} is degenerate: it has no area. "
            f"The mesh has {len(flat):,} such. Remove them, or collapse their short edges."
        )
    edges, counts = np.unique(_edge_keys(triangles, len(vertices)), return_counts=True)
    rim = np.unique(np.divmod(edges[counts == 1], len(vertices)))
    joined = triangles
    if rim.size:
        # Only vertices on a rim are joined, so sheets that merely touch stay apart.
        reach = min(_SEAM_SHARE_OF_DOMAIN * np.abs(vertices[rim]).max(), _SEAM_SHARE_OF_EDGE * np.min(lengths))
        first_of = np.arange(len(vertices))
        first_of[rim] = rim[_first_of_cluster(vertices[rim], float(reach))]
        joined = first_of[triangles]
        edges, counts = np.unique(_edge_keys(joined, len(vertices)), return_counts=True)
    if counts.max() > 2:
        sharing = np.flatnonzero((_edge_keys(joined, len(vertices)) == edges[counts.argmax()]).any(axis=1))
        raise InputError(
            f"{_name(vertices, triangles, sharing[-1])} is non-manifold: it shares one edge with triangles "
            f"{', '.join(map(str, sharing[:-1][:8]))}, and an edge of a surface has at most two. "
            "Remove repeated faces and inner walls."
        )
    return joined


def _edge_keys(triangles: Indices, size: int) -> Indices:
    ends = np.roll(triangles, 1, axis=1)
    return np.asarray(np.minimum(triangles, ends).astype(np.int64) * size + np.maximum(triangles, ends))


def _name(vertices: Floats, triangles: Indices, index: int) -> str:
    corners = ", ".join(map(str, triangles[index]))
    place = ", ".join(f"{x:.6g}" for x in vertices[triangles[index]].mean(axis=0))
    return f"The mesh's triangle {index} (vertices {corners}, counted from 0; at {place})"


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
