import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from surfaces import round_mesh, sheet

import grfmpi
from grfmpi.base.checks import InputError
from grfmpi.domains.curve import curve
from grfmpi.domains.mesh import mesh
from grfmpi.domains.surface import interpolation_matrix
from grfmpi.domains.triangulation import triangulate


@given(st.integers(0, 1000))
def test_points_on_a_graded_mesh_get_their_barycentric_weights(seed):
    domain = sheet(12, 9, lambda u, v: (u**4, v, 0.3 * np.sin(5 * v)))
    random = np.random.default_rng(seed)
    corners, weights = domain.triangles[random.integers(len(domain.triangles), size=40)], random.dirichlet([1] * 3, 40)
    exact = np.zeros((40, len(domain)))
    np.put_along_axis(exact, corners, weights, axis=1)
    assert interpolation_matrix(domain, exact @ domain.points).toarray() == pytest.approx(exact, abs=1e-8)


def test_points_beside_the_surface_take_the_closest_place():
    domain = sheet(11, 11)
    found = interpolation_matrix(domain, np.array([[0.33, 0.41, 0.02], [1.03, 0.55, 0], [-0.02, -0.02, 0.01]]))
    assert found @ domain.points == pytest.approx(np.array([[0.33, 0.41], [1, 0.55], [0, 0]]))


@pytest.mark.parametrize(
    ("coarse", "fine"),
    [(grfmpi.sphere(4), round_mesh(300)), (round_mesh(1500), grfmpi.sphere(2)), (curve(6), curve(8))],
)
def test_points_on_the_true_shape_are_close_to_the_cells(coarse, fine):
    assert interpolation_matrix(coarse, fine.points) @ coarse.points == pytest.approx(fine.points, abs=4e-3)


def test_a_point_far_off_the_surface_is_named():
    with pytest.raises(InputError, match=r"Observation 1 .* about 0\.5 off the surface"):
        interpolation_matrix(sheet(9, 9), np.array([[0.5, 0.5, 0], [0.5, 0.5, 0.5]]))


def test_a_point_in_a_gap_between_scattered_points_is_refused():
    lon, lat = np.mgrid[0:40:2, 0:40:2].reshape(2, -1)
    region = grfmpi.lonlat(np.append(lon, 180), np.append(lat, 0))
    inside = grfmpi.lonlat([11, 180], [7, 0]).points
    assert interpolation_matrix(region, inside) @ region.points == pytest.approx(inside, abs=1e-3)
    with pytest.raises(InputError, match="Observation 0 .* in a gap"):
        interpolation_matrix(region, grfmpi.lonlat([60], [10]).points)


def test_a_seam_closes_despite_rounding():
    tube = sheet(13, 5, lambda u, v: (np.cos(2 * np.pi * u), np.sin(2 * np.pi * u), v))
    assert triangulate(tube, None).node_of[-5:].tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ([0, 1, 2], r"triangle 8 \(vertices 0, 1, 2.* degenerate"),
        ([4, 4, 5], r"triangle 8 .* degenerate"),
    ],
)
def test_a_faulty_triangle_is_named(extra, message):
    square = sheet(3, 3, lambda u, v: (u, v, 0 * u))
    faulty = mesh(np.vstack([square.points, [0.2, 0.2, 1]]), np.vstack([square.triangles, extra]))
    with pytest.raises(InputError, match=message):
        triangulate(faulty, None)
