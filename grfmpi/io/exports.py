"""Writing fields for spreadsheets and for ParaView, on one rank and a slab at a time."""

import csv
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.domains.grid import grid_triangles
from grfmpi.io.atomic import reserve
from grfmpi.io.sites import Sites
from grfmpi.io.tables.spreadsheets import as_text, quoting_for

_CELLS_PER_SLAB = 2**18
_VTK_TYPES = {1: 1, 2: 3, 3: 5}  # by the number of corners
_XDMF_TYPES = {1: "Polyvertex", 2: "Polyline", 3: "Triangle"}


@dataclass(frozen=True)
class Export:
    """What a format's writer gets.

    Attributes:
        name: the file's final name.
        fields: arrays or open datasets by name, of shape (n,) or, for a series, (count, n).
        lists: small arrays that are no fields, such as eigenvalues.
        attributes: numbers and text that describe the run.
        sidecar: the temporary and the final name of the format's second file, if it has one.
    """

    name: Path
    sites: Sites
    fields: Mapping[str, Any]
    lists: Mapping[str, Any]
    attributes: Mapping[str, Any]
    sidecar: tuple[Path, Path] | None = None


def field_names(fields: Mapping[str, Any]) -> list[str]:
    """One name for each field; those of /samples are sample_0, sample_1 and so on."""
    names: list[str] = []
    for name, values in fields.items():
        names += [name] if values.ndim == 1 else [f"{name[:-1]}_{number}" for number in range(len(values))]
    return names


def _each_field(fields: Mapping[str, Any]) -> Iterator[Floats]:
    for values in fields.values():
        yield from [values[...]] if values.ndim == 1 else values


def write_table(file: Path, export: Export) -> None:
    """One row per point. Each number has the fewest digits that read back exactly."""
    coordinates, fields = export.sites.coordinates(), export.fields
    delimiter = "\t" if export.name.suffix.lower() == ".tsv" else ","
    names = [*map(as_text, coordinates), *field_names(fields)]
    places = [
        values.astype(np.int64) if np.abs(values).max() < 2**53 and not np.any(values % 1) else values
        for values in coordinates.values()
    ]
    step = max(1, _CELLS_PER_SLAB // len(names))
    # Excel reads other letters than ASCII's correctly only after a byte-order mark.
    with open(file, "w", encoding="utf-8" if "".join(names).isascii() else "utf-8-sig", newline="") as stream:
        csv.writer(stream, delimiter=delimiter, lineterminator="\n", quoting=quoting_for(names)).writerow(names)
        for first in range(0, len(places[0]), step):
            rows = slice(first, first + step)
            columns = [values[rows].tolist() for values in places]
            for values in fields.values():
                columns += np.atleast_2d(values[..., rows]).tolist()
            stream.write(
                "\n".join(map(delimiter.join, zip(*(map(repr, part) for part in columns), strict=True))) + "\n"
            )


def _geometry(sites: Sites) -> tuple[Floats, Indices]:
    """Points in space, and the triangles, segments or lone vertices that show them."""
    domain = sites.domain
    if domain.kind in ("mesh", "curve", "sphere", "cells"):
        from grfmpi.domains.triangulation import cells_of

        cells = cells_of(domain)
    elif sites.grid is not None and len(sites.grid) == 2 and min(sites.grid) > 1:
        cells = grid_triangles(*sites.grid)
    else:
        cells = np.arange(len(domain))[:, None]
    if domain.kind in ("sphere", "cells"):  # a hull's triangles face either way, which spoils the shading
        cells = np.where(np.linalg.det(domain.points[cells])[:, None] > 0, cells, cells[:, ::-1])
    return np.pad(domain.points, ((0, 0), (0, 3 - domain.points.shape[1]))), cells.astype(np.int64)


def write_vtu(file: Path, export: Export) -> None:
    """VTK's unstructured grid, with its arrays appended raw so that they can be streamed."""
    sites, fields = export.sites, export.fields
    points, cells = _geometry(sites)
    count, corners = cells.shape
    arrays = [points, cells, corners * np.arange(1, count + 1), np.full(count, _VTK_TYPES[corners], np.uint8)]
    names = field_names(fields)
    starts = np.cumsum([0, *(8 + array.nbytes for array in arrays), *[8 + 8 * len(points)] * len(names)])
    labels = ['type="Float64" NumberOfComponents="3"', 'type="Int64" Name="connectivity"']
    labels += ['type="Int64" Name="offsets"', 'type="UInt8" Name="types"']
    labels += [f'type="Float64" Name="{name}"' for name in names]
    tags = [
        f'<DataArray {label} format="appended" offset="{at}"/>\n' for label, at in zip(labels, starts, strict=False)
    ]
    head = (
        '<?xml version="1.0"?>\n'
        '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
        f'<UnstructuredGrid>\n<Piece NumberOfPoints="{len(points)}" NumberOfCells="{count}">\n'
        f"<Points>\n{tags[0]}</Points>\n<Cells>\n{''.join(tags[1:4])}</Cells>\n"
        f'<PointData Scalars="{names[0]}">\n{"".join(tags[4:])}</PointData>\n'
        '</Piece>\n</UnstructuredGrid>\n<AppendedData encoding="raw">\n_'
    )
    with open(file, "wb") as stream:
        stream.write(head.encode())
        for group in (arrays, _each_field(fields)):
            for array in group:
                stream.write(array.nbytes.to_bytes(8, "little"))
                stream.write(array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes())
        stream.write(b"\n</AppendedData>\n</VTKFile>\n")


def write_xdmf(index: Path, export: Export) -> None:
    """The index, and beside it HDF5 with one dataset per field, which all readers of XDMF can address."""
    assert export.sidecar is not None
    sites, fields, (file, final_name) = export.sites, export.fields, export.sidecar
    points, cells = _geometry(sites)
    names = field_names(fields)
    reserve(file, points.nbytes + cells.nbytes + (8 * len(points) + 1024) * len(names) + 2**16, final_name)
    with h5py.File(file, "w") as stored:
        stored["points"], stored["cells"] = points, cells
        for name, values in zip(names, _each_field(fields), strict=True):
            stored[name] = values

    def item(dataset: str, shape: tuple[int, ...], kind: str = "Float") -> str:
        return (
            f'<DataItem DataType="{kind}" Precision="8" Dimensions="{" ".join(map(str, shape))}" Format="HDF">'
            f"{escape(os.path.basename(final_name), quote=False)}:/{dataset}</DataItem>"
        )

    count, corners = cells.shape
    lines = [
        '<?xml version="1.0" encoding="utf-8"?>',
        '<Xdmf Version="3.0"><Domain><Grid Name="field">',
        f'<Geometry GeometryType="XYZ">{item("points", points.shape)}</Geometry>',
        f'<Topology TopologyType="{_XDMF_TYPES[corners]}" NumberOfElements="{count}" NodesPerElement="{corners}">'
        f"{item('cells', cells.shape, 'Int')}</Topology>",
        *(
            f'<Attribute Name="{name}" AttributeType="Scalar" Center="Node">{item(name, (len(points),))}</Attribute>'
            for name in names
        ),
        "</Grid></Domain></Xdmf>\n",
    ]
    index.write_text("\n".join(lines), encoding="utf-8")
