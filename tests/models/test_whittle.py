import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from surfaces import legendre_series, round_mesh, sheet

import grfmpi
from grfmpi.base.checks import InputError
from grfmpi.models.described import model_from
from grfmpi.models.whittle import WhittleMatern

ANGLES = np.array([0, 1e-7, 1e-4, 1e-3, 0.01, 0.039, 0.041, 0.3, 1, 2, 3, np.pi - 1e-4, np.pi])
FIRST, ALL = np.arange(1), np.arange(len(ANGLES))


def along_equator(model, radius=1.0):
    return model.on(grfmpi.lonlat(np.degrees(ANGLES), 0 * ANGLES, radius=radius)).block(FIRST, ALL)[0]


@pytest.mark.parametrize(("kappa", "beta"), [(3, 2), (0.01, 2), (60, 4)])
def test_smooth_fields_on_the_sphere_match_the_series_to_rounding(kappa, beta):
    exact = legendre_series(np.cos(ANGLES), kappa, beta)
    assert np.abs(along_equator(WhittleMatern(kappa, beta)) - exact).max() < 1e-13 * exact[0]


def test_a_rough_field_has_the_variance_of_the_whole_series():
    # With κ = 1/2 the eigenvalues are (l + 1/2)², and the series is Hurwitz's zeta function.
    assert along_equator(WhittleMatern(0.5, 0.55))[0] == pytest.approx(special.zeta(1.2, 0.5) / (2 * np.pi), rel=1e-12)


def test_a_short_length_on_a_large_sphere_is_the_flat_matern_field():
    ours = along_equator(WhittleMatern.from_matern(0.7, 5.0, 2.0), radius=6371.0)
    domain = grfmpi.points(6371.0 * ANGLES)
    assert ours == pytest.approx(grfmpi.Matern(0.7, 5.0, 2.0).on(domain).block(FIRST, ALL)[0], abs=1e-6)


def test_the_circle_has_its_closed_form():
    points = 2 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
    exact = np.cosh(3 * 2 * (np.pi - ANGLES)) / (2 * 3 * np.sinh(3 * 2 * np.pi))
    assert WhittleMatern(3, 0.5).series_kernel(points, 2.0).block(FIRST, ALL)[0] == pytest.approx(exact, abs=1e-14)


@given(st.floats(0.05, 5), st.floats(1e-3, 1e3), st.sampled_from([1, 2]))
def test_the_conversion_from_matern(nu, length, dimension):
    model = WhittleMatern.from_matern(nu, length, 3.0, dimension=dimension)
    assert (model.smoothness(dimension), model.kappa) == pytest.approx((nu, math.sqrt(2 * nu) / length))
    assert model_from(model.description()).description() == model.description()


def test_the_length_may_vary():
    domain = sheet(3, 3)
    for length in (lambda x: 1 + x[:, 0], 1 + domain.points[:, 0]):
        model = WhittleMatern.from_matern(2.0, length)
        assert model.kappa_on(domain) == pytest.approx(2 / (1 + domain.points[:, 0]))
        assert model_from(model.description()) is None


def test_only_spheres_with_constant_kappa_are_kernels():
    model = WhittleMatern(3, 1)
    assert model.is_kernel_on(grfmpi.sphere(1))
    assert model.is_kernel_on(grfmpi.lonlat([0], [0]))
    assert not model.is_kernel_on(round_mesh(20))
    assert not WhittleMatern(lambda x: 3, 1).is_kernel_on(grfmpi.sphere(1))


def test_the_nearest_kernel_resembles_the_field_inside_a_flat_mesh():
    domain, model, middle = sheet(61, 61), WhittleMatern(12, 1.2), np.array([61 * 61 // 2])
    column = grfmpi.compress(model, domain).apply(np.arange(len(domain)) == middle)
    nearest = model.nearest_kernel(domain).block(middle, np.arange(len(domain)))[0]
    assert np.abs(column - nearest).max() < 0.03 * nearest.max()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, 1), "kappa must be positive"),
        ((None, 1), "kappa must be a finite number"),
        (([1, -2, 3], 1), "is -2 at point 1"),
        (([1, np.nan], 1), r"kappa\[1\] is nan"),
        ((np.ones((3, 3)), 1), "shape"),
        ((1, 0.25), "quarter of the dimension"),
        ((1, "1"), "beta must be a finite number"),
    ],
)
def test_bad_parameters(arguments, message):
    with pytest.raises(InputError, match=message):
        WhittleMatern(*arguments)
