"""What every domain has."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError
from grfmpi.domains.chart import Chart
from grfmpi.domains.steps import checked_steps, checked_times
from grfmpi.parallel.memory import require_room_for_domain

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
        times: (n,) the time of each point, else None.
        heights: (n,) the height or depth of each point, else None.
        dated: whether the times came from dates, and so are days since 1970-01-01.
        chart: how the file that the points came from names them and lays them out, else None.
    """

    points: Floats
    weights: Floats
    kind: str = "points"
    radius: float | None = None
    triangles: Indices | None = None
    tetrahedra: Indices | None = None
    adjacency: "sparse.csr_matrix | None" = None
    split: tuple[int, ...] | None = None
    times: Floats | None = None
    heights: Floats | None = None
    dated: bool = False
    chart: Chart | None = None

    def __post_init__(self) -> None:
        # A covariance would go silently wrong if its points moved afterwards.
        for array in (self.points, self.weights, *self.steps().values()):
            array.setflags(write=False)

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        further = f", with {' and '.join(self.steps())}" * self.has_steps
        return f"<{self.kind} domain of {len(self):,} points in {self.points.shape[1]} dimensions{further}>"

    @property
    def cells(self) -> Indices | None:
        """A mesh's tetrahedra or triangles, else None."""
        return self.triangles if self.tetrahedra is None else self.tetrahedra

    @property
    def has_steps(self) -> bool:
        """Whether the points have times or heights."""
        return self.times is not None or self.heights is not None

    def steps(self) -> dict[str, Floats]:
        """The "heights" and the "times", as far as there are any."""
        return {name: one for name, one in (("heights", self.heights), ("times", self.times)) if one is not None}

    def coordinates(self, rows: Indices | slice = slice(None)) -> Floats:
        """All that tells points apart: the Cartesian coordinates, then the height, then the time."""
        if not self.has_steps:
            return self.points if isinstance(rows, slice) and rows == slice(None) else self.points[rows]
        return np.column_stack([self.points[rows], *(one[rows] for one in self.steps().values())])

    def comparable_coordinates(self, other: "Domain | None" = None) -> Floats:
        """This domain's `coordinates`, or the `other`'s, in units in which its heights and times span what space does.

        Times in seconds would otherwise drown the differences between points of the unit sphere.
        """
        coordinates, dimension = (self if other is None else other).coordinates(), self.points.shape[1]
        for column, own in enumerate(self.steps().values(), dimension):
            span = np.ptp(self.points, axis=0).max() or np.abs(self.points).max() or 1.0
            coordinates[:, column] = (coordinates[:, column] - own.min()) * (span / (np.ptp(own) or 1.0))
        return coordinates

    def take(self, rows: Any) -> "Domain":
        """Some of the points, with their times and heights, as scattered points."""
        points, steps = self.points[rows], {name: one[rows] for name, one in self.steps().items()}
        return _scattered(points, self.radius, steps, self.dated)

    def over(self, times: Any = None, *, heights: Any = None, dated: bool = False) -> "Domain":
        """Every point at each of the `times` and `heights`. Time runs slowest, and then height.

        Args:
            times: numbers, or dates, which count in days.
            heights: numbers, in the unit of the model's `height_length`.
            dated: whether numbers among the times are days since 1970-01-01.

        Example:
            >>> domain = grfmpi.points([0.0, 5.0]).over([1, 2, 4])
            >>> domain.points.ravel().tolist(), domain.times.tolist()
            ([0.0, 5.0, 0.0, 5.0, 0.0, 5.0], [1.0, 1.0, 2.0, 2.0, 4.0, 4.0])
        """
        domain = self
        if heights is not None:
            if self.points.shape[1] == 3 and not self.sphere_radius():
                raise InputError("These points have three coordinates already. Heights go with longitude and latitude.")
            domain = domain._repeated("heights", checked_steps("heights", heights), self.dated)
        if times is not None:
            values, were_dates = checked_times("times", times)
            domain = domain._repeated("times", values, dated or were_dates)
        return domain

    def _repeated(self, name: str, values: Floats, dated: bool) -> "Domain":
        if name in self.steps():
            raise InputError(f"These points have {name} already, so they cannot be repeated over others.")
        if self.kind in ("cells", "graph"):
            what = "A graph" if self.kind == "graph" else "Averages over cells"
            raise InputError(f"{what} cannot be repeated over {name}. Take values at points.")
        count = len(values)
        require_room_for_domain(len(self) * count, f"The domain over {count:,} {name}", f"Take fewer points or {name}.")
        members = {member.name: getattr(self, member.name) for member in fields(Domain)}
        members |= {other: np.tile(one, count) for other, one in self.steps().items()}
        members |= {"points": np.tile(self.points, (count, 1)), "weights": np.tile(self.weights / count, count)}
        members["split"] = None
        # Spline wavelets serve a curve alone.
        members |= {name: np.repeat(values, len(self)), "dated": dated, "kind": self.kind.replace("curve", "points")}
        return Domain(**members)

    def sphere_radius(self) -> float | None:
        """The radius of the sphere about the origin that holds all points, if there is one."""
        if self.radius is not None or self.points.shape[1] != 3:
            return self.radius
        norms = np.linalg.norm(self.points, axis=1)
        return float(norms.mean()) if np.ptp(norms) < 1e-6 * norms.mean() else None


def union_of(one: Domain, other: Domain) -> Domain:
    """The points of both as scattered points. They must have the same kinds of coordinates."""
    require_same_steps(one, other)
    steps = {name: np.append(values, other.steps()[name]) for name, values in one.steps().items()}
    return _scattered(np.vstack([one.points, other.points]), one.radius if other.radius else None, steps, one.dated)


def require_same_steps(observed: Domain, other: Domain) -> None:
    """Refuse two domains of which only one has times, dates or heights."""
    for name in ("times", "heights"):
        if name in observed.steps() and name not in other.steps():
            raise InputError(
                f"The observations have {name}, but the other points have none. "
                f"Give them a column of {name}, or repeat them with --{name} (in Python, domain.over)."
            )
        if name in other.steps() and name not in observed.steps():
            raise InputError(
                f"The observations have no {name}, but the other points do. "
                f"Name their column with --{name[:-1]} (in Python, {name[:-1]}=)."
            )
    if observed.times is not None and observed.dated != other.dated:
        kinds = ("dates", "numbers")[:: 1 if observed.dated else -1]
        raise InputError(f"The observations' times are {kinds[0]}, but the others are {kinds[1]}. Give both alike.")


def _scattered(points: Floats, radius: float | None, steps: dict[str, Floats], dated: bool) -> Domain:
    kind, times, heights = "lonlat" if radius else "points", steps.get("times"), steps.get("heights")
    return Domain(points, equal_weights(len(points)), kind, radius, times=times, heights=heights, dated=dated)


def require_domain(name: str, value: object) -> Domain:
    """`value`, if it is a domain."""
    if not isinstance(value, Domain):
        raise InputError(
            f"{name} must be a domain, not {type(value).__name__}. "
            "Make one with grfmpi.points, lonlat, grid, sphere, curve, mesh, graph or read_mesh."
        )
    return value


def equal_weights(count: int) -> Floats:
    """The weights of scattered points."""
    return np.full(count, 1 / max(count, 1))
