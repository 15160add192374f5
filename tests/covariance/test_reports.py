"""A report is output only."""

import numpy as np
import pytest

import grfmpi

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    "model", [grfmpi.Matern(1.5, 0.5), grfmpi.WhittleMatern(lambda x: 3 + x[:, 0], 1.0) + grfmpi.Matern(length=0.5)]
)
def test_emptying_a_report_changes_nothing(model, shared_path):
    domain = grfmpi.sphere(3)
    expected, covariance = grfmpi.compress(model, domain), grfmpi.compress(model, domain)
    covariance.report["seconds"].clear()
    covariance.report.clear()
    covariance.report["project"] = "winds"
    np.testing.assert_array_equal(covariance.sample(2, seed=1), expected.sample(2, seed=1))
    np.testing.assert_allclose(covariance.modes(2).eigenvalues, expected.modes(2).eigenvalues)
    assert covariance.report["seed"] == 1

    covariance.save(shared_path / "c.h5")
    loaded = grfmpi.load(shared_path / "c.h5")
    assert (loaded.report["error"], loaded.report["project"]) == (expected.report["error"], "winds")


def test_emptying_a_predictions_report_changes_nothing():
    domain = grfmpi.sphere(2)
    model, values = grfmpi.Matern(length=0.5), domain.points[:, 0]
    expected, result = (grfmpi.krige(model, domain, values, nugget=0.01) for _ in range(2))
    result.report.clear()
    np.testing.assert_array_equal(result.sd, expected.sd)
    np.testing.assert_array_equal(result.sample(2, seed=1), expected.sample(2, seed=1))
