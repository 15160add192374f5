"""Fields for ParaView, on the cells of their domain: VTU and XDMF, written one field at a time."""

from collections.abc import Iterator
from dataclasses import replace
from html import escape
from pathlib import Path

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.domains.grid import grid_triangles
from grfmpi.domains.solids import grid_hexahedra
from grfmpi.io.atomic import reserve
from grfmpi.io.exports import Export, each_field, field_names
from grfmpi.io.hdf5 import open_hdf5
from grfmpi.io.sites import Sites
from grfmpi.io.stacks import stack_of

Blocks = dict[str, Indices]

# By meshio's name of a cell: VTK's code, XDMF's code and XDMF's name.
CELL_TYPES = {
    "vertex": (1, 1, "Polyvertex"),
    "line": (3, 2, "Polyline"),
    "triangle": (5, 4, "Triangle"),
    "tetra": (10, 6, "Tetrahedron"),
    "pyramid": (14, 7, "Pyramid"),
    "wedge": (13, 8, "Wedge"),
    "hexahedron": (12, 9, "Hexahedron"),
    "tetra10": (24, 38, "Tetrahedron_10"),
    "pyramid13": (27, 39, "Pyramid_13"),
    "wedge15": (26, 40, "Wedge_15"),
    "wedge18": (32, 41, "Wedge_18"),
    "hexahedron20": (25, 48, "Hexahedron_20"),
    "hexahedron27": (29, 50, "Hexahedron_27"),
}
_MOST_LONE = 0.2  # with a larger share of its points in no cell, a grid is shown as points
_VTK_WEDGE = [0, 2, 1, 3, 5, 4]


def write_vtu(file: Path, export: Export) -> None:
    """VTK's unstructured grid, with its arrays appended raw so that they can be streamed."""
    points, blocks = _geometry(export.sites)
    if export.sites.domain.cells is None and len(lone := _lone_points(len(points), blocks)):
        blocks = blocks | {"vertex": lone[:, None]}
    counts, widths = zip(*(block.shape for block in blocks.values()), strict=True)
    corners = [block[:, _VTK_WEDGE] if kind == "wedge" else block for kind, block in blocks.items()]
    arrays = [points, np.concatenate(corners, axis=None), np.cumsum(np.repeat(widths, counts), dtype=np.int64)]
    arrays.append(np.repeat([CELL_TYPES[kind][0] for kind in blocks], counts).astype(np.uint8))
    steps = _step_fields(export.sites)
    names = [*field_names(export.fields), *steps]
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
        f'<UnstructuredGrid>\n<Piece NumberOfPoints="{len(points)}" NumberOfCells="{sum(counts)}">\n'
        f"<Points>\n{tags[0]}</Points>\n<Cells>\n{''.join(tags[1:4])}</Cells>\n"
        f'<PointData Scalars="{names[0]}">\n{"".join(tags[4:])}</PointData>\n'
        '</Piece>\n</UnstructuredGrid>\n<AppendedData encoding="raw">\n_'
    )
    with open(file, "wb") as stream:
        stream.write(head.encode())
        for group in (arrays, each_field(export.fields), steps.values()):
            for array in group:
                stream.write(array.nbytes.to_bytes(8, "little"))
                stream.write(array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes())
        stream.write(b"\n</AppendedData>\n</VTKFile>\n")


def write_xdmf(index: Path, export: Export) -> None:
    """The index, and beside it HDF5 with one dataset per field and time, which all readers of XDMF can address."""
    assert export.sidecar is not None
    sites, (file, final_name) = export.sites, export.sidecar
    steps, extra = list(_time_steps(sites)), {key: one for key, one in _step_fields(sites).items() if key != "time"}
    names = [*field_names(export.fields), *extra]
    shapes = {folder: _geometry(part) for _, _, folder, part in steps if part is not None}
    size = sum(
        points.nbytes + 2 * sum(one.nbytes for one in blocks.values()) + 4096 for points, blocks in shapes.values()
    )
    reserve(file, size + (8 * len(sites.domain) + 1024 * len(steps)) * len(names) + 2**16, final_name)
    folders = [""] if steps[0][0] is None else [f"step_{number}/" for number in range(len(steps))]

    def item(dataset: str) -> str:
        kind, shape = "Float" if stored[dataset].dtype.kind == "f" else "Int", " ".join(map(str, stored[dataset].shape))
        return (
            f'<DataItem DataType="{kind}" Precision="8" Dimensions="{shape}" Format="HDF">'
            f"{escape(final_name.name, quote=False)}:/{dataset}</DataItem>"
        )

    with open_hdf5(file, "w") as stored:
        meshes = {}
        for folder, (points, blocks) in shapes.items():
            stored[f"{folder}points"], (topology, stored[f"{folder}cells"]) = points, _topology(blocks)
            meshes[folder] = f'<Geometry GeometryType="XYZ">{item(f"{folder}points")}</Geometry>\n'
            meshes[folder] += f"<Topology {topology}>{item(f'{folder}cells')}</Topology>"
        for group, fields in ((names, each_field(export.fields)), (extra, extra.values())):
            for name, values in zip(group, fields, strict=False):
                for folder, (_, rows, _, _) in zip(folders, steps, strict=True):
                    stored[folder + name] = values[rows]
        lines = []
        for folder, (time, _, mesh, _) in zip(folders, steps, strict=True):
            lines += [
                '<Grid Name="field" GridType="Uniform">',
                *[f'<Time Value="{time!r}"/>'] * bool(folder),
                meshes[mesh],
            ]
            lines += [
                f'<Attribute Name="{one}" AttributeType="Scalar" Center="Node">{item(folder + one)}</Attribute>'
                for one in names
            ]
            lines.append("</Grid>")
    if folders[0]:
        series = "dates" if sites.domain.dated else "times"
        lines = [f'<Grid Name="{series}" GridType="Collection" CollectionType="Temporal">', *lines, "</Grid>"]
    text = ['<?xml version="1.0" encoding="utf-8"?>', '<Xdmf Version="3.0"><Domain>', *lines, "</Domain></Xdmf>\n"]
    index.write_text("\n".join(text), encoding="utf-8")


def _lone_points(count: int, blocks: Blocks) -> Indices:
    return np.flatnonzero(np.bincount(np.concatenate(list(blocks.values()), axis=None), minlength=count) == 0)


def _step_fields(sites: Sites) -> dict[str, Floats]:
    steps = {"height": sites.domain.heights, "time": sites.domain.times}
    return {name: values for name, values in steps.items() if values is not None}


def _time_steps(sites: Sites) -> Iterator[tuple[float | None, Indices | slice, str, Sites | None]]:
    """Each time, its points, the folder of their mesh, and their sites unless an earlier step has the same."""
    if (times := sites.domain.times) is None:
        yield None, slice(None), "", sites
        return
    order = np.argsort(times, kind="stable")
    distinct, starts = np.unique(times[order], return_index=True)
    points, first = sites.domain.points, order[: starts[1] if len(starts) > 1 else None]
    # Finding the grid once keeps many steps cheap.
    sites = replace(sites, chart=replace(sites.chart, grid=sites.node_grid()), data={}, kept=None)
    for number, (time, rows) in enumerate(zip(distinct.tolist(), np.split(order, starts[1:]), strict=True)):
        if number and np.array_equal(points[rows], points[first]):
            yield time, rows, "", None
        else:
            yield time, rows, f"step_{number}/" * bool(number), sites.part(rows)


def _topology(blocks: Blocks) -> tuple[str, Indices]:
    count = sum(map(len, blocks.values()))
    if len(blocks) == 1:
        ((kind, cells),) = blocks.items()
        return (
            f'TopologyType="{CELL_TYPES[kind][2]}" NumberOfElements="{count}" NodesPerElement="{cells.shape[1]}"',
            cells,
        )
    coded = [np.insert(cells, 0, CELL_TYPES[kind][1], axis=1) for kind, cells in blocks.items()]
    return f'TopologyType="Mixed" NumberOfElements="{count}"', np.concatenate(coded, axis=None)


def _geometry(sites: Sites) -> tuple[Floats, Blocks]:
    """Points in space, and the cells that show them. Each time and height has its own copy of the cells."""
    domain, places = sites.domain, sites.places_per_step()
    points = domain.points
    if sites.chart.degrees is not None and not sites.chart.degrees:  # converted targets go back to their own terms
        points = np.column_stack(list(sites.places().values()))
    blocks = _own_cells(sites, places) if places else {}
    if blocks and places:
        shifts = np.arange(0, len(domain), places)[:, None, None]
        blocks = {kind: (cells + shifts).reshape(-1, cells.shape[1]) for kind, cells in blocks.items()}
    blocks = blocks or _grid_cells(sites) or {"vertex": np.arange(len(domain))[:, None]}
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])), constant_values=sites.chart.plane or 0.0)
    return points, {kind: cells.astype(np.int64) for kind, cells in blocks.items()}


def _own_cells(sites: Sites, places: int) -> Blocks:
    domain = sites.domain
    if domain.tetrahedra is not None:
        return sites.chart.solids or {"tetra": _outward(domain.points, domain.tetrahedra)}
    if domain.adjacency is not None and domain.adjacency.nnz:
        edges = np.column_stack(domain.adjacency.nonzero())
        return {"line": edges[edges[:, 0] < edges[:, 1]]}
    if domain.kind not in ("mesh", "curve", "sphere", "cells"):
        return {}
    from grfmpi.domains.triangulation import cells_of

    cells = cells_of(domain if places == len(domain) else sites.part(np.arange(places)).domain)
    if domain.kind in ("sphere", "cells"):  # a hull's triangles face either way, which spoils the shading
        cells = np.where(np.linalg.det(domain.points[cells])[:, None] > 0, cells, cells[:, ::-1])
    return {"line" if cells.shape[1] == 2 else "triangle": cells}


def _outward(points: Floats, tetrahedra: Indices) -> Indices:
    inverted = np.linalg.det(points[tetrahedra[:, 1:]] - points[tetrahedra[:, :1]]) < 0
    return np.where(inverted[:, None], tetrahedra[:, [0, 2, 1, 3]], tetrahedra)


def _grid_cells(sites: Sites) -> Blocks:
    """The cells of a grid that have a point at each corner."""
    if (stack := stack_of(sites, sites.node_grid())) is None:
        return {}
    shape = [size for size in stack.grid.shape if size > 1]
    if len(shape) not in (2, 3):
        return {}
    cells = grid_triangles(*shape) if len(shape) == 2 else grid_hexahedra(*shape)
    point_at = np.full(stack.shape, -1).reshape(-1, stack.grid.size)
    point_at.flat[stack.index] = np.arange(len(stack.index))
    cells = point_at[:, cells].reshape(-1, cells.shape[1])
    cells = cells[(cells >= 0).all(axis=1)]
    if len(_lone_points(len(stack.index), {"": cells})) > _MOST_LONE * len(stack.index):
        return {}
    if len(shape) == 2:
        return {"triangle": cells}
    corner = sites.domain.points[cells[0]]
    inverted = corner.shape[1] == 3 and np.linalg.det(corner[[1, 3, 4]] - corner[0]) < 0  # as where an axis falls
    return {"hexahedron": np.roll(cells, 4, axis=1) if inverted else cells}
