"""A domain's chart in our HDF5 files: its words as JSON, and its arrays in the group /chart."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grfmpi.base.arrays import Floats
from grfmpi.domains.chart import Chart, NodeGrid

_WORDS = ("degrees", "labels", "time", "height", "quantity", "crs", "mapping", "plane")


def chart_attributes(chart: Chart) -> dict[str, Any]:
    """All but the arrays."""
    about = {key: getattr(chart, key) for key in _WORDS} | {"given": list(chart.given), "solids": list(chart.solids)}
    if (grid := chart.grid) is not None:
        about["grid"] = {"dimensions": grid.dimensions, "shape": grid.shape, "coordinates": list(grid.coordinates)}
    return about


def chart_arrays(chart: Chart, points: Floats) -> dict[str, NDArray[Any]]:
    """The arrays, but for coordinates that the grid or the domain's `points` hold already."""
    arrays: dict[str, Any] = {"stations": chart.stations} | chart.solids
    if (grid := chart.grid) is not None:
        arrays |= {f"grid_{place}": values for place, values in enumerate(grid.coordinates.values())}
        arrays["nodes"] = grid.nodes
    for place, (name, values) in enumerate(chart.given.items()):
        if not np.array_equal(values, _implied(grid, points, name, place)[: len(values)]):
            arrays[f"given_{place}"] = values
    return {f"chart/{name}": np.ascontiguousarray(array) for name, array in arrays.items() if array is not None}


def stored_chart(about: Mapping[str, Any] | None, arrays: Any, points: Floats) -> Chart | None:
    """What the two functions above gave. `arrays` maps the names of datasets to their values."""
    if not about:
        return None

    def array(name: str) -> Any:
        return arrays[f"chart/{name}"][...] if f"chart/{name}" in arrays else None

    grid = None
    if layout := about.get("grid"):
        coordinates = {name: array(f"grid_{place}") for place, name in enumerate(layout["coordinates"])}
        grid = NodeGrid(tuple(layout["dimensions"]), tuple(layout["shape"]), coordinates, array("nodes"))
    given = {
        name: _implied(grid, points, name, place) if (own := array(f"given_{place}")) is None else own
        for place, name in enumerate(about["given"])
    }
    words = {key: about[key] for key in _WORDS if key in about}
    solids = {kind: array(kind) for kind in about["solids"]}
    return Chart(given=given, grid=grid, solids=solids, stations=array("stations"), **words)


def _implied(grid: NodeGrid | None, points: Floats, name: str, place: int) -> Floats:
    if grid is not None and name in grid.coordinates:
        return grid.column(name)[grid.nodes_of(len(points))]
    return points[:, min(place, points.shape[1] - 1)]
