"""What every domain has."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError

if TYPE_CHECKING:
    from scipy import sparse


@dataclass(frozen=True, eq=False, repr=False)
class Domain:
    """The points where a field lives. Every rank can read all of them.

    Attributes:
        points: (n, dim) Cartesian coordinates, in the user's order.
        weights: (n,) volume, area or length per point; 1/n for scattered points.
        kind: "points", "lonlat", "sphere", "cells", "mesh", "graph" or "curve".
        radius: that of the sphere about the origin on which the points were placed, else None.
        triangles: (t, 3) vertex indices of a mesh's surface, else None.
        tetrahedra: (t, 4) vertex indices of a solid mesh, else None.
        adjacency: a graph's symmetric matrix of weights, else None.
        split: how many of the points each rank passed, if they came with `local=True`, else None.
    """

    points: Floats
    weights: Floats
    kind: str = "points"
    radius: float | None = None
    triangles: Indices | None = None
    tetrahedra: Indices | None = None
    adjacency: "sparse.csr_matrix | None" = None
    split: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        # A covariance would go silently wrong if its points moved afterwards.
        self.points.setflags(write=False)
        self.weights.setflags(write=False)

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        return f"<{self.kind} domain of {len(self):,} points in {self.points.shape[1]} dimensions>"

    @property
    def cells(self) -> Indices | None:
        """A mesh's tetrahedra or triangles, else None."""
        return self.triangles if self.tetrahedra is None else self.tetrahedra

    def sphere_radius(self) -> float | None:
        """The radius of the sphere about the origin that holds all points, if there is one."""
        if self.radius is not None or self.points.shape[1] != 3:
            return self.radius
        norms = np.linalg.norm(self.points, axis=1)
        return float(norms.mean()) if np.ptp(norms) < 1e-6 * norms.mean() else None


def require_domain(name: str, value: object) -> Domain:
    """`value`, if it is a domain."""
    if not isinstance(value, Domain):
        raise InputError(
            f"{name} must be a domain, not {type(value).__name__}. "
            "Make one with grfmpi.points, lonlat, sphere, curve, mesh, graph or read_mesh."
        )
    return value


def equal_weights(count: int) -> Floats:
    """The weights of scattered points."""
    return np.full(count, 1 / count)
