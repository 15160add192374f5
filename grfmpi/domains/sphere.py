"""The equiangular cubed sphere."""

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, positive, whole_number
from grfmpi.domains.domain import Domain
from grfmpi.parallel.memory import require_room_for_domain


def sphere(level: int, *, radius: float = 1.0, cells: bool = False) -> Domain:
    """The 6 * 4**level cell centres of the cubed sphere, weighted by the cells' areas.

    Args:
        level: each face of the cube has 2**level cells along a side.
        radius: the sphere's, which sets the unit of the model's length.
        cells: whether a point's value is the field's average over its cell.

    Example:
        >>> globe = grfmpi.sphere(3)
        >>> len(globe), round(float(globe.weights.sum() / np.pi), 6)
        (384, 4.0)
    """
    if not isinstance(cells, bool | np.bool_):
        raise InputError(f"cells must be True or False, not {cells!r}.")
    level, radius = whole_number("level", level, most=30), positive("radius", radius)
    require_room_for_domain(6 * 4**level, f"sphere:{level}", "Take a lower level.")
    edges = np.linspace(-np.pi / 4, np.pi / 4, 2**level + 1)
    # The last bit of NumPy's tan varies with the processor. It would break ties another way, and change a seed's field.
    centres = on_all_faces(np.tan(((edges[:-1] + edges[1:]) / 2).astype(np.longdouble)).astype(np.float64))
    areas = np.tile(radius**2 * _face_areas(np.tan(edges)), 6)
    return Domain(radius * centres, areas, "cells" if cells else "sphere", radius)


def on_all_faces(tangents: Floats) -> Floats:
    """Unit vectors through the grid tangents x tangents on each of the cube's six faces."""
    u, v = (axis.ravel() for axis in np.meshgrid(tangents, tangents))
    face = np.column_stack([np.ones_like(u), u, v]) / np.sqrt(1 + u**2 + v**2)[:, None]
    return np.vstack([np.roll(face * [side, 1, 1], axis, 1) for side in (1, -1) for axis in range(3)])


def _face_areas(edges: Floats) -> Floats:
    u, v = np.meshgrid(edges, edges)
    from_centre = np.arctan(u * v / np.sqrt(1 + u**2 + v**2))
    return np.diff(np.diff(from_centre, axis=0), axis=1).ravel()
