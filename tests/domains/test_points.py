import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import grfmpi
from grfmpi.domains.scattered import to_lonlat


def test_the_spheres_weights_integrate_polynomials_at_second_order():
    errors = []
    for level in (3, 4):
        sphere = grfmpi.sphere(level, radius=2.0)
        assert sphere.points.shape == (6 * 4**level, 3)
        assert np.allclose(np.linalg.norm(sphere.points, axis=1), 2)
        assert sphere.weights.sum() == pytest.approx(16 * np.pi)
        errors.append(sphere.weights @ sphere.points[:, 2] ** 4 - 4 * np.pi * 2**6 / 5)
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


@given(st.floats(-179, 179), st.floats(-89, 89), st.integers(-3, 3))
def test_longitudes_of_any_range_come_back(lon, lat, turns):
    assert np.allclose(to_lonlat(grfmpi.lonlat(lon + 360 * turns, lat, radius=6371).points), [[lon], [lat]])


def test_the_poles_and_the_date_line_are_single_places():
    points = grfmpi.lonlat([0, 77, 180, -180, 540], [90, 90, 12, 12, 12]).points
    assert len(np.unique(points, axis=0)) == 2


def test_a_domain_keeps_its_own_coordinates():
    given = np.arange(6.0)
    domain = grfmpi.points(given)
    given[0] = 9
    assert domain.points[:2].tolist() == [[0], [1]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: grfmpi.points([]), "at least 1"),
        (lambda: grfmpi.points(np.zeros((3, 4))), r"\(3, 4\)"),
        (lambda: grfmpi.points([[0, 1], [2, np.nan]]), r"coords\[1, 1\] is nan"),
        (lambda: grfmpi.points(np.ma.masked_equal([1, -99], -99)), r"coords\[1\] is nan"),
        (lambda: grfmpi.points(["a"]), "real numbers"),
        (lambda: grfmpi.lonlat([10, 20], [5, 143.2]), r"lat\[1\] is 143.2.*swapped"),
        (lambda: grfmpi.lonlat([1, 2], [1]), "one shape"),
        (lambda: grfmpi.sphere(-1), "at least 0"),
        (lambda: grfmpi.sphere(2.5), "whole number"),
        (lambda: grfmpi.sphere(2, radius=0), "radius must be positive"),
    ],
)
def test_bad_domains_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
