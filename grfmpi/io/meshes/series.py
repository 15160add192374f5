"""XDMF time series on one mesh, through meshio."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np


def is_time_series(file: Path) -> bool:
    """Whether an XDMF file holds a collection of times."""
    return b'CollectionType="Temporal"' in file.read_bytes()


def read_time_series(file: Path) -> Any:
    """meshio's mesh, with point fields that run through all steps, its `times`, and whether those are `dated`."""
    import meshio

    root = ElementTree.parse(file).getroot()
    with meshio.xdmf.TimeSeriesReader(file) as series:
        content = meshio.Mesh(*series.read_points_cells())
        times, fields, _ = zip(*map(series.read_data, range(series.num_steps)), strict=True)
        places = {"".join(one.itertext()) for one in root.iter("Geometry")}
        content.times, content.dated = np.array(times, np.float64), root.find(".//Grid[@Name='dates']") is not None
    if len(places) > 1:
        raise ValueError("its points change with time")
    content.point_data = {name: np.concatenate([step[name] for step in fields]) for name in fields[0]}
    return content
