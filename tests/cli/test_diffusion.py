"""Diffusion tensors on the command line."""

import h5py
import meshio
import numpy as np
import pytest
from dense import relative_error
from scipy.spatial.transform import Rotation
from surfaces import block_of_tetrahedra

import grfmpi as api

pytestmark = pytest.mark.filterwarnings("ignore:The mesh is too coarse")

SAMPLE = "sample --kernel whittle-matern --seed 1 -o a.h5"
TURN = Rotation.from_euler("ZYX", [30, 20, -40], degrees=True).as_matrix()
TENSOR = TURN @ np.diag([2.0, 1.0, 0.5]) ** 2 @ TURN.T


def assert_sampled(model, path):
    with h5py.File("a.h5") as file:
        assert relative_error(file["samples"][:], api.compress(model, api.read_mesh(path)).sample(seed=1)) < 1e-6


def bricks(axes):
    """Three squares or cubes in a row, between x = 0 and 3."""
    corners = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]][: 2**axes]
    points, cells = np.unique(
        np.add(corners, np.outer(range(3), [1, 0, 0])[:, None]).reshape(-1, 3), False, True, axis=0
    )
    return points.astype(float), [("quad" if axes == 2 else "hexahedron", cells.reshape(3, -1))]


def test_lengths_and_angles_give_the_tensor(grfmpi):
    cube = block_of_tetrahedra(4)
    meshio.write_points_cells("cube.vtu", cube.points, [("tetra", cube.cells)])
    grfmpi(f"{SAMPLE} --domain cube.vtu --nu 0.5 --length 4,2,1 --angles 30,20,-40")
    assert_sampled(api.WhittleMatern(1, 1, variance=1, diffusion=4 * TENSOR), "cube.vtu")


@pytest.mark.parametrize(
    ("axes", "components"), [(3, [0, 4, 8, 1, 5, 2]), (3, range(9)), (2, range(9)), (2, [0, 1, 3, 4])]
)
def test_a_cell_field_reaches_each_piece_of_its_cell(grfmpi, axes, components):
    field = np.outer([1, 5, 2], TENSOR.ravel()[components])
    meshio.write_points_cells("row.vtu", *bricks(axes), cell_data={"H": [field]})
    grfmpi(f"{SAMPLE} --domain row.vtu --kappa 1 --beta 1 --diffusion H")
    model = api.WhittleMatern(
        1, 1, diffusion=lambda x: np.choose(x[:, :1, None].astype(int), [1, 5, 2]) * TENSOR[:axes, :axes]
    )
    assert_sampled(model, "row.vtu")


def test_a_point_field_serves_in_kriging(grfmpi, write):
    points, cells = bricks(3)
    meshio.write_points_cells("row.vtu", points, cells, point_data={"k": 1 + points[:, 0]})
    write("obs.csv", "x,y,z,v\n0.2,0.3,0.6,0.3\n2.5,0.5,0.1,-0.1\n")
    grfmpi("krige obs.csv --value v --at row.vtu --kernel whittle-matern --kappa 1 --beta 1 --diffusion k -o a.csv")
    model = api.WhittleMatern(1, 1, diffusion=lambda x: (1 + x[:, :1, None]) * np.eye(3))
    exact = api.krige(
        model, api.points([[0.2, 0.3, 0.6], [2.5, 0.5, 0.1]]), [0.3, -0.1], at=api.read_mesh("row.vtu")
    ).mean
    assert np.loadtxt("a.csv", delimiter=",", skiprows=1)[:, -1] == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--domain row.vtu --diffusion absent", "It has: three, minus"),
        ("--domain row.vtu --diffusion three", "3 components"),
        ("--domain row.vtu --diffusion minus", "positive definite"),
        ("--domain row.vtu --diffusion minus --length 1,2", "one length"),
        ("--domain row.vtu --angles 30", "one length per axis"),
        ("--domain sphere:1 --length 1,2", "3 axes"),
        ("--domain row.vtu --length 1,2 --angles 3,4", "take one"),
        ("--domain sphere:1 --diffusion H", "mesh file"),
        ("--domain row.vtu --diffusion H --kernel matern", "needs --kernel whittle-matern"),
    ],
)
def test_mistakes_are_named(grfmpi, options, message):
    meshio.write_points_cells("row.vtu", *bricks(2), cell_data={"three": [np.ones((3, 3))], "minus": [-np.ones(3)]})
    assert message in grfmpi(f"{SAMPLE} {options}", 2)
