"""An ensemble's mean, from `estimate` to `sample` and `krige`."""

import warnings

import dense
import numpy as np
import pytest

import grfmpi

POINTS = np.random.default_rng(0).random((150, 2))
MEAN = 1000 + 10 * POINTS[:, 0]
ROOT = np.linalg.cholesky(dense.covariance(grfmpi.Matern(0.5, 0.3), POINTS))
NOISE = np.random.default_rng(1).normal(size=(3000, 150)) @ ROOT.T


@pytest.mark.parallel
@pytest.mark.parametrize("repair", [True, False])
def test_the_mean_is_kept(repair):
    cov = grfmpi.estimate(grfmpi.points(POINTS), MEAN + NOISE[:200], repair=repair)
    assert np.abs(cov.mean - (MEAN + NOISE[:200]).mean(axis=0)).max() < 1e-8


@pytest.mark.parametrize("wavelets", [None, {}])
def test_the_mean_on_a_curve(wavelets):
    curve = grfmpi.curve(5)
    samples = 5 * curve.points[:, 0] + grfmpi.compress(grfmpi.Matern(), curve).sample(100, seed=1)
    assert np.abs(grfmpi.estimate(curve, samples, wavelets=wavelets).mean - samples.mean(axis=0)).max() < 1e-6


def test_coarse_samples_improve_the_mean():
    levels = [(np.arange(40), (MEAN + NOISE[30:])[:, :40]), (np.arange(150), MEAN + NOISE[:30])]
    miss = grfmpi.estimate(grfmpi.points(POINTS), levels).mean - MEAN
    assert np.abs(miss[:40]).max() < 4.5 / np.sqrt(3000)
    assert np.linalg.norm(miss) < np.linalg.norm(NOISE[:30].mean(axis=0))


@pytest.mark.parallel
def test_sample_and_krige_use_the_mean_or_warn():
    cov = grfmpi.estimate(grfmpi.points(POINTS), MEAN + NOISE[:200])
    with pytest.warns(grfmpi.FieldWarning, match="mean=cov.mean"):
        plain = cov.sample(2, seed=1)
    assert np.allclose(cov.sample(2, seed=1, mean=cov.mean), plain + cov.mean)
    assert np.allclose(cov.sample(2, seed=1, mean=cov.mean, local=True), (plain + cov.mean)[:, cov.owned])

    values, matrix = (MEAN + NOISE[-1])[:20], cov.apply(np.eye(150))
    arguments = cov, grfmpi.points(POINTS[:20]), values
    expected = cov.mean + matrix[:, :20] @ np.linalg.solve(matrix[:20, :20] + 0.1 * np.eye(20), values - cov.mean[:20])
    assert np.abs(grfmpi.krige(*arguments, at=cov.domain, nugget=0.1, mean=cov.mean).mean - expected).max() < 1e-6
    with pytest.warns(grfmpi.FieldWarning, match="--mean ensemble"):
        grfmpi.krige(*arguments, at=cov.domain, nugget=0.1)
    with pytest.raises(ValueError, match=r"\(150,\), not \(20,\)"):
        grfmpi.krige(*arguments, mean=values)


def test_a_mean_that_does_not_matter_draws_no_warning():
    domain = grfmpi.points(POINTS)
    assert grfmpi.estimate(domain, NOISE[:50], centred=True).mean is None
    with warnings.catch_warnings():
        warnings.simplefilter("error", grfmpi.FieldWarning)
        grfmpi.estimate(domain, NOISE[:50]).sample()
        grfmpi.krige(grfmpi.estimate(domain, 7 + NOISE[:50]), domain.take(np.arange(30)), NOISE[-1, :30], nugget=0.01)
