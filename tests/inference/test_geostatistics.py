"""Transforms, quantiles, leave-one-out, blocks and categories, against dense formulas and quadrature."""

import dense
import numpy as np
import pytest
from scipy import integrate, stats

import grfmpi
from grfmpi.inference.kriging.holdout import held_out, scores
from grfmpi.inference.transforms import value_transform

RANDOM = np.random.default_rng(0)
POINTS, TARGETS = RANDOM.random((1200, 2)), RANDOM.random((20, 2))
MODEL = grfmpi.Matern(0.5, 0.3)


def simulated(points, nugget, model=MODEL):
    among = dense.covariance(model, points) + nugget * np.eye(len(points))
    return among, np.linalg.cholesky(among) @ np.random.default_rng(1).normal(size=len(points))


def ordinary(among, cross, prior, values):
    mean, variance, _ = dense.kriging(among, cross, prior, values, np.ones((len(among), 1)), np.ones((len(prior), 1)))
    return mean, np.sqrt(variance)


@pytest.mark.parallel
def test_the_log_transform_gives_log_normal_moments_quantiles_and_samples():
    among, logs = simulated(POINTS[:60], 0.05)
    mean, sd = ordinary(among, dense.covariance(MODEL, POINTS[:60], TARGETS), np.ones(20), logs)
    law = stats.lognorm(sd, scale=np.exp(mean))
    arguments = {"at": grfmpi.points(TARGETS), "nugget": 0.05}
    result = grfmpi.krige(MODEL, grfmpi.points(POINTS[:60]), np.exp(logs), transform="log", **arguments)
    assert np.allclose([result.mean, result.sd], [law.mean(), law.std()])
    assert np.allclose(result.quantile([0.05, 0.5]), [law.ppf(0.05), law.ppf(0.5)])
    plain = grfmpi.krige(MODEL, grfmpi.points(POINTS[:60]), logs, **arguments)
    assert np.allclose(result.sample(3, seed=1), np.exp(plain.sample(3, seed=1)))


def test_normal_scores_give_the_moments_of_the_back_transform():
    among, field = simulated(POINTS[:80], 0.05)
    values = np.maximum(field, -0.3) ** 3  # with ties
    gaussian = stats.norm.ppf((stats.rankdata(values) - 0.5) / 80)
    mean, sd = ordinary(among, dense.covariance(MODEL, POINTS[:80], TARGETS), np.ones(20), gaussian)
    levels = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000)
    table = np.interp(mean[:, None] + sd[:, None] * levels, stats.norm.ppf((np.arange(80) + 0.5) / 80), np.sort(values))
    arguments = MODEL, grfmpi.points(POINTS[:80]), values
    result = grfmpi.krige(*arguments, at=grfmpi.points(TARGETS), nugget=0.05, transform="normal-score")
    assert np.abs([result.mean - table.mean(axis=1), result.sd - table.std(axis=1)]).max() < 2e-3 * values.std()
    assert np.allclose(result.quantile(0.9), table[:, 90_000], atol=1e-3)
    assert np.allclose(grfmpi.krige(*arguments, transform="normal-score").mean, values)


@pytest.mark.parametrize("name", ["log", "normal-score"])
def test_scores_are_in_the_units_of_the_data(name):
    transform = value_transform(name, np.exp(stats.norm.ppf(np.linspace(1e-4, 1 - 1e-4, 5000))))
    law = stats.lognorm(0.6, scale=np.exp(0.2))
    crps = integrate.quad(lambda x: law.cdf(x) ** 2, 0, 2)[0] + integrate.quad(lambda x: law.sf(x) ** 2, 2, 99)[0]
    found = scores(np.array([2.0]), np.array([0.2]), np.array([0.6]), transform)
    assert [found["crps"], found["mae"]] == pytest.approx([crps, 2 - law.mean()], rel=3e-3)
    assert found["transformed"]["mae"] == pytest.approx(np.log(2) - 0.2, rel=3e-3)


@pytest.mark.parametrize("kind", ["log", "normal-score", "block"])
def test_intervals_cover_95_percent(kind):
    # The length is short, so the 2,500 errors are nearly independent, and their coverage has an sd of 0.5 %.
    model, centres = grfmpi.Matern(1.5, 0.02), grfmpi.grid((50, 50)).points
    offsets = np.array([(x, y) for x in (-1, 0, 1) for y in (-1, 0, 1)]) * 0.002 * (kind == "block")
    nodes = centres if kind != "block" else (centres[:, None] + offsets).reshape(-1, 2)
    field = grfmpi.compress(model, grfmpi.points(np.vstack([POINTS, nodes]))).sample(seed=2)[0]
    warp = {"log": np.exp, "normal-score": lambda z: np.sinh(z) ** 3, "block": np.asarray}[kind]
    options = {"block": 0.006} if kind == "block" else {"transform": kind}
    result = grfmpi.krige(model, grfmpi.points(POINTS), warp(field[:1200]), at=grfmpi.points(centres), **options)
    (low, high), truth = result.quantile([0.025, 0.975]), warp(field[1200:]).reshape(2500, -1).mean(axis=1)
    assert 0.93 < np.mean((low < truth) & (truth < high)) < 0.97


@pytest.mark.parallel
def test_leave_one_out_matches_kriging_without_each_place():
    points, kinds = np.vstack([POINTS[:30], POINTS[:3]]), np.array(["clay", "sand", "silt"] * 11)
    among, values = simulated(points, 0.1)
    terms = np.column_stack([np.ones(33), points, kinds == "sand", kinds == "silt"])
    found = grfmpi.krige(
        MODEL, grfmpi.points(points), values, nugget=0.1, trend="linear", covariates=kinds
    ).leave_one_out()
    for row in range(33):
        kept = np.arange(33) % 30 != row % 30
        cross = among[kept][:, [row]]
        mean, variance, _ = dense.kriging(
            among[kept][:, kept], cross, np.ones(1), values[kept], terms[kept], terms[[row]]
        )
        assert [found.mean[row], found.sd[row]] == pytest.approx([mean[0], np.sqrt(variance[0] + 0.1)])
    assert found.scores["rmse"] == pytest.approx(np.sqrt(np.mean((values - found.mean) ** 2)))


@pytest.mark.parametrize(("nu", "nugget"), [pytest.param(0.5, 0, marks=pytest.mark.parallel), (1.5, 0.3)])
def test_leave_one_out_of_many_observations_matches_the_dense_formula(compressed, nu, nugget):
    model = grfmpi.Matern(nu, 0.3)
    among, values = simulated(POINTS, nugget, model)
    inverse = np.linalg.inv(np.block([[among, np.ones((1200, 1))], [np.ones((1, 1200)), 0]]))[:1200, :1200]
    residuals, sd = inverse @ values / inverse.diagonal(), inverse.diagonal() ** -0.5
    found = grfmpi.krige(model, grfmpi.points(POINTS), values, nugget=nugget).leave_one_out()
    assert np.abs(found.sd / sd - 1).max() < 0.01 and np.abs((found.residuals - residuals) / sd).max() < 0.02


def test_a_category_with_one_observation_is_left_out_of_the_scores():
    result = grfmpi.krige(MODEL, grfmpi.points(POINTS[:9]), simulated(POINTS[:9], 0)[1], covariates=list("aaaabbbbc"))
    with pytest.warns(grfmpi.FieldWarning, match="1 observation.* alone fix"):
        found = result.leave_one_out()
    assert np.isnan(found.mean).tolist() == [False] * 8 + [True] and np.isfinite(found.scores["crps"])


def test_rows_at_one_place_are_held_out_together():
    chosen = held_out(np.tile(POINTS[:100], (2, 1)), 0.2, 1)
    assert chosen.sum() == 40 and (chosen[:100] == chosen[100:]).all()


@pytest.mark.parametrize(
    ("count", "sides"), [pytest.param(50, (0.2, 0.1), marks=pytest.mark.parallel), (400, (0.05, 0.08))]
)
def test_blocks_match_fine_quadrature(compressed, count, sides):
    points, centres = POINTS[:count], np.vstack([TARGETS[:4], POINTS[:1]])
    among, values = simulated(points, 0)
    offsets = (np.stack(np.meshgrid(*[np.arange(30) + 0.5] * 2), -1).reshape(-1, 2) / 30 - 0.5) * sides
    cross = np.column_stack([dense.covariance(MODEL, points, centre + offsets).mean(axis=1) for centre in centres])
    mean, sd = ordinary(among, cross, np.full(5, dense.covariance(MODEL, offsets).mean()), values)
    result = grfmpi.krige(MODEL, grfmpi.points(points), values, at=grfmpi.points(centres), block=sides)
    assert np.abs((result.mean - mean) / sd).max() < 0.1
    assert np.abs(result.sd / sd - 1).max() < min(0.03, 2 * result.report["sd_error"])


def test_a_block_on_the_globe_is_weighted_by_area():
    stations, model = grfmpi.lonlat(POINTS[:40, 0] * 60 + 150, POINTS[:40, 1] * 40 + 45), grfmpi.Matern(1.5, 0.5)
    values = stations.points[:, 2]
    lon, lat = (part.ravel() for part in np.meshgrid(np.arange(170.25, 190, 0.5), np.arange(55.25, 85, 0.5)))
    fine = grfmpi.krige(model, stations, values, at=grfmpi.lonlat(lon, lat), nugget=1e-4).mean
    result = grfmpi.krige(model, stations, values, at=grfmpi.lonlat(180, 70), nugget=1e-4, block=(20, 30))
    assert result.mean[0] == pytest.approx(np.average(fine, weights=np.cos(np.radians(lat))), abs=1e-4)


def test_a_text_covariate_is_a_category():
    soil, height = RANDOM.choice(["peat", "clay", "1"], 60), RANDOM.normal(size=60)
    table, coded = np.array([soil, height], object).T, np.column_stack([soil == "clay", soil == "peat", height])
    values = simulated(POINTS[:60], 0.1)[1] + coded @ [1, 2, 3]
    ones = np.flatnonzero(soil == "1")[:5]  # which alone look like numbers
    results = [
        grfmpi.krige(
            MODEL,
            grfmpi.points(POINTS[:60]),
            values,
            at=grfmpi.points(TARGETS[:5]),
            nugget=0.1,
            covariates=given,
            covariates_at=given[ones],
        )
        for given in (table, coded)
    ]
    assert np.allclose(results[0].mean, results[1].mean) and np.allclose(
        results[0].coefficients, results[1].coefficients
    )


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"values": [1, 0, 2], "transform": "log"}, r"values\[1\] is 0, and has no logarithm"),
        ({"transform": "root"}, "'log' or 'normal-score'"),
        ({"transform": "log", "block": 1}, "does not carry over to averages"),
        ({"block": (1, 2)}, "one for each of the 1 axes"),
        ({"block": -1}, "cannot be negative"),
        (
            {"covariates": list("aab"), "at": grfmpi.points([0.5]), "covariates_at": ["c"]},
            "category 'c' at the targets",
        ),
        ({"covariates": ["a", None, "b"]}, "no category in row 1"),
    ],
)
def test_bad_requests_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        grfmpi.krige(**{"model": MODEL, "domain": grfmpi.points([0, 1, 2]), "values": [1, 2, 3]} | arguments)
