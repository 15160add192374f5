"""A family from outside the package serves everywhere."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import grfmpi
from grfmpi.models.families import FAMILIES, family_named, register
from grfmpi.models.stationary import Stationary


@pytest.fixture
def stable():
    @register
    @dataclass(frozen=True)
    class Stable(Stationary):
        power: float = 1.0

        family = "stable"
        smoothness = 0.5
        shape_bounds = {"power": (0.1, 2.0)}  # noqa: RUF012

        def correlation(self, r):
            return np.exp(-(r**self.power))

    yield Stable
    FAMILIES.pop("stable", None)


def test_a_toy_family_is_sampled_fitted_saved_and_loaded(stable, tmp_path):
    points = np.random.default_rng(0).random((300, 2))
    model, domain = stable((0.3, 0.1), 2.0, power=1.4), grfmpi.points(points)

    def matrix(model):
        return model.variance * np.exp(-(cdist(points / model.length, points / model.length) ** model.power))

    def loglik(model, nugget, mean):
        total = matrix(model) + nugget * np.eye(300)
        return -(np.linalg.slogdet(2 * np.pi * total)[1] + (values - mean) @ np.linalg.solve(total, values - mean)) / 2

    covariance = grfmpi.compress(model, domain, tol=1e-5)
    assert np.allclose(covariance.apply(np.eye(300)), matrix(model), atol=1e-3)
    values = covariance.sample(seed=1)[0]

    fitted = grfmpi.fit(stable((1, 1)), domain, values, free=("length", "variance", "nugget", "power"))
    assert fitted.loglik == pytest.approx(loglik(fitted.model, fitted.nugget, fitted.coefficients[0]), abs=1e-4)
    assert 0 < fitted.loglik - loglik(model, 0, 0) < 9  # half a chi-square with 6 degrees of freedom
    assert fitted.report["power"] == fitted.model.power != 1

    covariance.save(tmp_path / "stable.h5")
    loaded = grfmpi.load(tmp_path / "stable.h5")
    assert loaded.model == model and np.allclose(loaded.sample(seed=1)[0], values)
    del FAMILIES["stable"]
    with pytest.raises(ValueError, match="no kernel 'stable'"):
        grfmpi.load(tmp_path / "stable.h5")


def test_the_table_and_the_classes_agree_on_names():
    assert [family_named(name).family for name in FAMILIES] == list(FAMILIES)
