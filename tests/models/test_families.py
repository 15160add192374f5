"""A family from outside the package serves everywhere."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import grfmpi
from grfmpi.models.families import FAMILIES, family_named, register
from grfmpi.models.stationary import Stationary


@pytest.fixture
def cauchy():
    @register
    @dataclass(frozen=True)
    class Cauchy(Stationary):
        decay: float = 1.0

        family = "cauchy"
        smoothness = 0.5
        shape_bounds = {"decay": (0.1, 20.0)}  # noqa: RUF012

        def correlation(self, r):
            return (1 + r) ** -self.decay

    yield Cauchy
    FAMILIES.pop("cauchy", None)


def test_a_toy_family_is_sampled_fitted_saved_and_loaded(cauchy, tmp_path):
    points = np.random.default_rng(0).random((300, 2))
    model, domain = cauchy((0.06, 0.02), 2.0, decay=0.7), grfmpi.points(points)

    def matrix(model):
        return model.variance * (1 + cdist(points / model.length, points / model.length)) ** -model.decay

    def loglik(model, nugget, mean):
        total = matrix(model) + nugget * np.eye(300)
        return -(np.linalg.slogdet(2 * np.pi * total)[1] + (values - mean) @ np.linalg.solve(total, values - mean)) / 2

    covariance = grfmpi.compress(model, domain, tol=1e-5)
    assert np.allclose(covariance.apply(np.eye(300)), matrix(model), atol=1e-3)
    values = covariance.sample(seed=1)[0]

    fitted = grfmpi.fit(cauchy((1, 1)), domain, values, free=("length", "variance", "nugget", "decay"))
    assert fitted.loglik == pytest.approx(loglik(fitted.model, fitted.nugget, fitted.coefficients[0]), abs=1e-4)
    assert 0 < fitted.loglik - loglik(model, 0, 0) < 9  # half a chi-square with 6 degrees of freedom
    assert fitted.report["decay"] == fitted.model.decay != 1

    covariance.save(tmp_path / "cauchy.h5")
    loaded = grfmpi.load(tmp_path / "cauchy.h5")
    assert loaded.model == model and np.allclose(loaded.sample(seed=1)[0], values)
    del FAMILIES["cauchy"]
    with pytest.raises(ValueError, match="no kernel 'cauchy'"):
        grfmpi.load(tmp_path / "cauchy.h5")


def test_the_table_and_the_classes_agree_on_names():
    assert [family_named(name).family for name in FAMILIES] == list(FAMILIES)
