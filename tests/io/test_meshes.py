import meshio
import numpy as np
import pytest

from grfmpi.base.checks import InputError
from grfmpi.domains.mesh import mesh
from grfmpi.io.meshes.reading import read_mesh
from grfmpi.io.sites import Coordinates, read_sites

CORNERS = np.array([[0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0], [9, 9, 9]], float)


@pytest.mark.parametrize("extension", ["obj", "ply", "vtu", "vtk", "xdmf", "VTU"])
def test_a_quad_is_split_and_all_vertices_stay_in_order(tmp_path, extension):
    meshio.write(tmp_path / f"a.{extension}", meshio.Mesh(CORNERS, [("quad", np.int32([[0, 1, 2, 3]]))]))
    domain = read_mesh(tmp_path / f"a.{extension}")
    assert domain.kind == "mesh" and np.array_equal(domain.points, CORNERS)
    assert np.allclose(domain.weights, np.array([2, 1, 2, 1, 0]) / 3)


def test_a_modellers_obj_with_a_polygon_that_is_not_convex(tmp_path):
    ell = "".join(f"v {x} {y} 0 0.5 0.5 0.5\n" for x, y in [(2, 0), (2, 1), (1, 1), (1, 2), (0, 2), (0, 0)])
    text = f"# a shape\no L\n{ell}vt 0 0\nvn 0 0 1\ns off\nf 1/1/1 2/1/1 3//1 \\\n -3 -2 -1 # the face\n"
    (tmp_path / "a.obj").write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    domain = read_mesh(tmp_path / "a.obj")
    assert len(domain.triangles) == 4 and domain.weights.sum() == pytest.approx(3)


def test_middle_nodes_have_area_and_solids_have_volume(tmp_path):
    nodes = np.array([[0, 0, 0], [2, 0, 0], [0, 2, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], float)
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(nodes, [("triangle6", [list(range(6))])]))
    assert np.allclose(read_mesh(tmp_path / "a.vtu").weights, [1 / 6] * 3 + [1 / 2] * 3)
    meshio.write(tmp_path / "b.vtu", meshio.Mesh(CORNERS, [("tetra", [[0, 1, 2, 4]]), ("triangle", [[0, 1, 2]])]))
    assert read_mesh(tmp_path / "b.vtu").weights.sum() == pytest.approx(3)


def test_a_point_field_is_found_by_name(tmp_path):
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(CORNERS, [("triangle", [[0, 1, 2]])], {"Kappa": np.arange(5)}))
    assert read_sites(tmp_path / "a.vtu", Coordinates(), ["kappa"]).data["kappa"].tolist() == [0, 1, 2, 3, 4]
    with pytest.raises(InputError, match="no point field 'beta'. It has: Kappa"):
        read_sites(tmp_path / "a.vtu", Coordinates(), ["beta"])


@pytest.mark.parametrize(
    "name, content, message",
    [
        ("a.vtu", "<VTKFile", "as a mesh"),
        ("a.msh", "nonsense", "as a mesh"),
        ("a.ply", "ply\nformat ascii 1.0\nelement vertex 3\n", "cut short"),
        ("a.off", "OFF\n", "cut short"),
        ("a.unknown", "1 2 3", "as a mesh"),
        ("a.ply", "", "empty"),
        ("a.obj", "# nothing", "no vertices"),
        ("a.obj", "v 0 0 0\nv 1 x 0\n", "line 2"),
        ("a.obj", "v 0 0 0\nv 1 nan 0\n", r"vertices\[1, 1\] is nan"),
        ("a.obj", "v 0 0 0\nv 1 0 0\nf 1 2 3\n", "a face names a vertex"),
    ],
)
def test_a_bad_mesh_gets_one_message_and_prints_nothing(tmp_path, capfd, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        read_mesh(tmp_path / name)
    assert capfd.readouterr() == ("", "")


def test_triangles_must_name_vertices():
    with pytest.raises(InputError, match="vertex 5"):
        mesh(CORNERS, [[0, 1, 5]])
    with pytest.raises(InputError, match="whole numbers"):
        mesh(CORNERS, [[0, 1, 2.5]])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_mesh_that_went_through_an_editor(tmp_path, encoding):
    text = "OFF\r# Zürich\r3 1 0\r0 0 0\r2 0 0 \r\r0 1 0\r3 0 1 2\r \r"
    (tmp_path / "a.off").write_bytes(text.encode(encoding))
    assert np.allclose(read_mesh(tmp_path / "a.off").weights, 1 / 3)
