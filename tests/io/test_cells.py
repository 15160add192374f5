"""Solid cells, flat meshes and VTK's polygonal data, on their way in and out."""

import base64
import zlib
from collections import Counter

import meshio
import numpy as np
import pytest

from grfmpi.base.checks import InputError
from grfmpi.domains.grid import grid_coordinates
from grfmpi.domains.solids import grid_hexahedra, outer_faces
from grfmpi.io.meshes.reading import read_mesh
from grfmpi.io.results import Results, write_results
from grfmpi.io.sites import Coordinates, Sites, domain_at, read_sites
from grfmpi.parallel.layout import Layout

BOX = np.column_stack(grid_coordinates([4, 3, 3], [(0, 3), (0, 2), (0, 4)]))


def written(comm, file, sites):
    values = {"mean": np.arange(float(len(sites.domain)))}
    write_results(file, Results("prediction", sites, Layout.in_runs(comm, len(sites.domain)), values))
    return meshio.read(file)


@pytest.mark.parametrize("extension", ["vtu", "xdmf"])
def test_mixed_solids_are_filled_without_cracks_and_keep_their_cells(comm, tmp_path, extension):
    order = np.random.default_rng(0).permutation(len(BOX))
    cubes, points = np.argsort(order)[grid_hexahedra(3, 3, 4)], BOX[order]
    halves = cubes[[0, 6]][:, [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]].reshape(-1, 6)
    cells = {"hexahedron": np.delete(cubes, [0, 6], axis=0), "wedge": halves}
    meshio.write(tmp_path / "in.vtu", meshio.Mesh(points, cells))
    domain = read_mesh(tmp_path / "in.vtu")
    assert domain.weights.sum() == pytest.approx(24) and len(outer_faces(domain.tetrahedra)) == 2 * 2 * (6 + 6 + 4)
    content = written(comm, tmp_path / f"out.{extension}", Sites.of(domain))
    assert {kind: block.tolist() for kind, block in content.cells_dict.items()} == {
        k: v.tolist() for k, v in cells.items()
    }


def test_a_grid_in_space_has_hexahedra_where_it_has_no_gap(comm, tmp_path):
    for points, count in ((BOX, 12), (BOX[::-1][1:], 11)):
        content = written(comm, tmp_path / "a.vtu", Sites(domain_at(list(points.T), None)))
        corners = content.points[content.cells_dict["hexahedron"]]
        assert np.allclose(np.linalg.det(corners[:, [1, 3, 4]] - corners[:, :1]), [2] * count)


def test_a_flat_mesh_is_planar_and_goes_back_to_its_height(comm, tmp_path):
    (tmp_path / "a.obj").write_text("v 0 0 7\nv 2 0 7\nv 0 1 7\nf 1 2 3\n")
    sites = read_sites(tmp_path / "a.obj", Coordinates())
    assert (
        sites.domain.points.shape == (3, 2)
        and written(comm, tmp_path / "a.vtu", sites).points[:, 2].tolist() == [7] * 3
    )


SQUARES = np.float32([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0, 0], [2, 1, 0], [3, 0, 0]])
CORNERS, ENDS, DEPTH = np.int32([0, 1, 2, 3, 4, 6, 5]), np.int32([4, 7]), np.arange(7.0)


def legacy(binary, modern):
    def numbers(values, kind):
        return np.asarray(values, f">{kind}").tobytes() if binary else " ".join(map(str, np.ravel(values))).encode()

    def cells(key, corners, ends):
        if modern:
            head = f"{key} {len(ends) + 1} {len(corners)}\nOFFSETS vtktypeint64".encode()
            return [head, numbers([0, *ends], "i8"), b"CONNECTIVITY vtktypeint64", numbers(corners, "i8")]
        flat = np.insert(corners, [0, *ends[:-1]], np.diff(ends, prepend=0))
        return [f"{key} {len(ends)} {len(flat)}".encode(), numbers(flat, "i4")]

    parts = [
        b"# vtk DataFile Version 3.0\nsquares",
        b"BINARY" if binary else b"ASCII",
        b"DATASET POLYDATA\nPOINTS 7 float",
    ]
    parts += [numbers(SQUARES, "f4"), b"METADATA\nINFORMATION 0\n", *cells("POLYGONS", CORNERS, ENDS)]
    parts += [*cells("TRIANGLE_STRIPS", [1, 4, 2, 5], [4]), b"POINT_DATA 7\nNORMALS n float", numbers(SQUARES, "f4")]
    return b"\n".join([*parts, b"SCALARS depth double\nLOOKUP_TABLE default", numbers(DEPTH, "f8"), b""])


def xml(style):
    appended = bytearray()

    def array(values, name):
        head, data = f'<DataArray type="{values.dtype.name.title()}" Name="{name}" format=', values.tobytes()
        if style == "ascii":
            return f'{head}"ascii">{" ".join(map(str, values.ravel()))}</DataArray>'
        packed = zlib.compress(data)
        parts = [np.uint32([1, len(data), len(data), len(packed)]).tobytes(), packed]
        parts = parts if style == "zlib" else [np.uint32(len(data)).tobytes() + data]
        if style != "raw":
            return f'{head}"binary">{b"".join(map(base64.b64encode, parts)).decode()}</DataArray>'
        appended.extend(parts[0])
        return f'{head}"appended" offset="{len(appended) - len(parts[0])}"/>'

    packing = 'compressor="vtkZLibDataCompressor"' * (style == "zlib")
    text = (
        f'<VTKFile type="PolyData" byte_order="LittleEndian" {packing}><PolyData><Piece>'
        f"<Points>{array(SQUARES, 'p')}</Points>"
        f"<Polys>{array(CORNERS, 'connectivity')}{array(ENDS, 'offsets')}</Polys>"
        f"<PointData>{array(DEPTH, 'depth')}</PointData>"
        f"<Strips>{array(np.int64([1, 4, 2, 5]), 'connectivity')}{array(np.int64([4]), 'offsets')}</Strips>"
        "</Piece></PolyData>"
    )
    return (
        text.encode()
        + (b'<AppendedData encoding="raw">_' + appended + b"</AppendedData>") * bool(appended)
        + b"</VTKFile>"
    )


@pytest.mark.parametrize(
    "name, content",
    [
        *(("a.vtk", legacy(binary, modern)) for binary in (False, True) for modern in (False, True)),
        *(("a.vtp", xml(style)) for style in ("ascii", "base64", "zlib", "raw")),
    ],
    ids=range(8),
)
def test_polygonal_data(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    sites = read_sites(tmp_path / name, Coordinates(), ["depth"])
    assert sites.domain.weights.sum() == pytest.approx(2.5) and sites.data["depth"].tolist() == DEPTH.tolist()
    edges = Counter((one[side], one[(side + 1) % 3]) for one in sites.domain.triangles.tolist() for side in range(3))
    assert max(edges.values()) == 1  # all triangles turn the same way
    (tmp_path / name).write_bytes(content[:-45])
    with pytest.raises(InputError):
        read_sites(tmp_path / name, Coordinates(), ["depth"])


def test_a_small_vtk_file_that_declares_a_huge_grid_is_refused(tmp_path):
    head = "# vtk DataFile Version 3.0\nbig\nASCII\nDATASET STRUCTURED_POINTS\n"
    (tmp_path / "a.vtk").write_text(f"{head}DIMENSIONS 3000 3000 3000\nORIGIN 0 0 0\nSPACING 1 1 1\n")
    with pytest.raises(InputError, match="declares 3,000 × 3,000 × 3,000"):
        read_mesh(tmp_path / "a.vtk")
