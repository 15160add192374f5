import dense
import numpy as np
import pytest
from scipy import integrate, stats

import grfmpi
from grfmpi.inference.fitting.variogram import variograms
from grfmpi.inference.kriging.holdout import held_out, scores

POINTS = np.random.default_rng(0).random((2000, 2))


def test_the_share_is_met_and_blocks_leave_whole():
    assert held_out(POINTS, 0.2, 1).sum() == 400 and (held_out(POINTS, 0.2, 1) != held_out(POINTS, 0.2, 2)).any()
    chosen, cells = held_out(POINTS, 0.2, 1, 0.1), ((POINTS - POINTS.min(axis=0)) // 0.1) @ [10, 1]
    assert abs(chosen.sum() - 400) < 20 and not set(cells[chosen]) & set(cells[~chosen])
    assert held_out(POINTS[:2], 0.01, 1).sum() == held_out(POINTS[:2], 0.99, 1).sum() == 1


def test_the_scores_follow_their_definitions():
    def crps(value, mean, sd):
        below = integrate.quad(lambda x: stats.norm.cdf(x, mean, sd) ** 2, -30, value)[0]
        return below + integrate.quad(lambda x: stats.norm.sf(x, mean, sd) ** 2, value, 30)[0]

    found = scores(np.array([1.95, -1.97, 3.0]), np.array([0.0, 0.0, 2.0]), np.array([1.0, 1.0, 0.0]))
    rmse, mean_crps = np.sqrt((1.95**2 + 1.97**2 + 1) / 3), (crps(1.95, 0, 1) + crps(-1.97, 0, 1) + 1) / 3
    assert found == pytest.approx({"mae": 4.92 / 3, "rmse": rmse, "crps": mean_crps, "coverage": 1 / 3})


def test_the_variogram_of_a_plane_and_of_the_model():
    model = grfmpi.Matern(1.5, 0.2, 3.0)
    distance, empirical, fitted = variograms(model, grfmpi.points(POINTS), 2 * POINTS[:, 0], np.full(2000, 0.5)).overall
    assert distance[0] < 0.005 and distance[-1] > 0.5
    assert np.allclose(fitted, 3.5 - dense.matern_of(distance / 0.2, 1.5, 3.0), rtol=0.01)
    assert np.median(empirical / distance**2) == pytest.approx(1, abs=0.05)
