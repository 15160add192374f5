import math

import numpy as np
import pytest
from curves import circle, ellipse
from scipy import interpolate, special
from scipy.spatial.distance import pdist

import grfmpi
from grfmpi.base.checks import InputError
from grfmpi.domains.curve import path_of
from grfmpi.domains.domain import Domain


def test_papers_curve_has_unit_diameter():
    assert pdist(grfmpi.curve(11).points).max() == pytest.approx(1, abs=2e-6)


@pytest.mark.parametrize("level", [0, 1, 2, 7, 13])
def test_weights_add_up_to_the_length(level):
    domain = grfmpi.curve(level, gamma=ellipse)
    assert np.array_equal(domain.points, ellipse(np.arange(2**level) / 2**level))
    assert domain.weights.sum() == pytest.approx(4 * special.ellipe(1 - 0.6**2), rel=1e-12)


@pytest.mark.parametrize("level", [1, 5])
@pytest.mark.parametrize(
    "gamma",
    [
        lambda t: circle(t).T,
        lambda t: (np.cos(2 * np.pi * t), np.sin(2 * np.pi * t)),
        lambda t: [math.cos(2 * math.pi * t), math.sin(2 * math.pi * t)],
    ],
)
def test_gamma_may_be_written_in_any_usual_way(gamma, level):
    assert grfmpi.curve(level, gamma=gamma).points == pytest.approx(grfmpi.curve(level, gamma=circle).points)


def test_path_follows_a_spline_in_space_and_a_fast_wiggle():
    corners = np.random.default_rng(0).normal(size=(7, 3))
    spline = interpolate.CubicSpline(np.linspace(0, 1, 8), corners[np.arange(8) % 7], bc_type="periodic")
    t = np.linspace(-1, 2, 1001)
    points, speeds = path_of(grfmpi.curve(4, gamma=spline)).at(t)
    assert points == pytest.approx(spline(t), abs=1e-9)
    assert speeds == pytest.approx(np.linalg.norm(spline(t, 1), axis=1), abs=1e-5)

    def wiggle(t):  # the first 256 samples see a plain circle
        return circle(t) + 1e-3 * circle(256 * t)

    assert path_of(grfmpi.curve(4, gamma=wiggle)).at(t)[0] == pytest.approx(wiggle(t), abs=1e-12)


def test_a_stored_curve_is_interpolated():
    domain, t = grfmpi.curve(5), np.linspace(0, 1, 77)
    stored = Domain(domain.points, domain.weights, "curve")
    assert path_of(stored).at(t)[0] == pytest.approx(path_of(domain).at(t)[0], abs=1e-14)


@pytest.mark.parametrize(
    ("level", "gamma", "message"),
    [
        (-1, None, "at least 0"),
        (2.5, None, "whole number"),
        (3, "circle", "must be a function"),
        (3, lambda t: circle(t / (2 * np.pi)), "not closed"),
        (3, lambda t: np.clip(circle(t), -0.7, 0.7), "not smooth"),
        (3, lambda t: 0 * circle(t), "same point"),
        (3, lambda t: np.cos(2 * np.pi * t), "2 or 3 coordinates"),
        (3, lambda t: circle(t) * np.nan, "finite"),
        (3, lambda t: {}["x"], "KeyError"),
    ],
)
def test_bad_curves_are_refused(level, gamma, message):
    with pytest.raises(InputError, match=message):
        grfmpi.curve(level, gamma=gamma)
