"""How a user's file names and lays out a domain's points. No computation depends on this; outputs do."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from grfmpi.base.arrays import Floats, Indices


@dataclass(frozen=True, eq=False)
class NodeGrid:
    """An array of nodes in space: rectilinear, curvilinear, or with one dimension a list of stations or cells.

    Attributes:
        dimensions: their names, slowest first.
        shape: their sizes.
        coordinates: arrays by name, each of which broadcasts to `shape`.
        nodes: the flat index of each point's node, or None if the points are all nodes in order.
    """

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    coordinates: dict[str, Floats]
    nodes: Indices | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def nodes_of(self, count: int) -> Indices:
        """The node of each of `count` points, which may repeat the places at several times or heights."""
        return np.resize(np.arange(self.size) if self.nodes is None else self.nodes, count)

    def column(self, name: str) -> Floats:
        """A coordinate at all nodes."""
        return np.broadcast_to(self.coordinates[name], self.shape).ravel()

    def axis_of(self, name: str) -> int | None:
        """The dimension whose steps a coordinate labels, if it varies along no other."""
        if name in self.dimensions:
            return self.dimensions.index(name)
        varying = np.flatnonzero(np.array(self.coordinates[name].shape) > 1)
        return int(varying[0]) if len(varying) == 1 and len(self.shape) > 1 else None


@dataclass(frozen=True, eq=False)
class Chart:
    """What outputs need to look like the input.

    Attributes:
        given: the spatial coordinates under their own names. A domain that repeats its places holds them once.
        degrees: whether they are longitude and latitude, if the domain's points were converted from them.
        grid: the grid that the file put them on.
        labels: by a coordinate's name, its attributes, such as "units".
        time: the name of the time coordinate.
        height: that of the height.
        quantity: the field's "name", and attributes such as "units".
        crs: the coordinate reference system of the grid's axes or of `given`, as WKT or a code.
        mapping: the attributes of a CF grid mapping, and its variable's "name".
        solids: a mesh's cells as the file has them, by meshio's names of their types.
        plane: the z that was dropped from a flat mesh.
        stations: (k, dim) places of the observations, in the terms of `given`.
    """

    given: dict[str, Floats] = field(default_factory=dict)
    degrees: bool | None = None
    grid: NodeGrid | None = None
    labels: dict[str, dict[str, Any]] = field(default_factory=dict)
    time: str = "time"
    height: str = "height"
    quantity: dict[str, Any] = field(default_factory=dict)
    crs: str = ""
    mapping: dict[str, Any] = field(default_factory=dict)
    solids: dict[str, Indices] = field(default_factory=dict)
    plane: float | None = None
    stations: Floats | None = None

    @property
    def has_crs(self) -> bool:
        return bool(self.crs or self.mapping)

    def units_of(self, name: str) -> str:
        """The units of a coordinate, or nothing."""
        return str(self.labels.get(name, {}).get("units", ""))
