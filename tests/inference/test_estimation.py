"""Estimates against dense formulas and against the truth."""

import dense
import numpy as np
import pytest
from dense import matrix_of
from ensembles import MODEL, draw, draw_averages, gaussian, hat_averages
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg
from scipy.spatial.distance import cdist

import grfmpi
from grfmpi.base.checks import FieldWarning
from grfmpi.parallel.stack import MPI


def as_dense(matrix, owned, comm):
    """A PETSc matrix as a dense one, in the order of the indices `owned`."""
    pointers, columns, values = matrix.getValuesCSR()
    index, result = np.concatenate(comm.allgather(owned)), np.zeros(matrix.getSize())
    result[np.repeat(owned, np.diff(pointers)), index[columns]] = values
    return comm.allreduce(result)


def transform_of(cov):
    wavelets = cov.wavelets
    return wavelets.rows.gather(wavelets.forward(np.eye(len(cov.domain))[cov.owned]))


def divergence(estimate, truth):
    """Kullback–Leibler divergence of the estimate from the truth, per point."""
    ratio = linalg.solve_triangular(np.linalg.cholesky(estimate), np.linalg.cholesky(truth), lower=True)
    return np.square(ratio).sum() / (2 * len(truth)) - 0.5 - np.log(ratio.diagonal()).mean()


def ledoit_wolf(samples):
    samples = samples - samples.mean(axis=0)
    count, size = samples.shape
    sample = samples.T @ samples / count
    target = np.trace(sample) / size * np.eye(size)
    noise = (np.square(np.square(samples).sum(axis=1)).mean() - np.square(sample).sum()) / count
    return sample + min(1, noise / np.square(sample - target).sum()) * (target - sample)


def non_stationary(x):
    """Paciorek's kernel: the length varies sevenfold from pole to pole, and the sd fourfold."""
    lengths, sd = 0.4 * np.exp(x[:, 2]), np.exp(0.7 * x[:, 0])
    mixed = (lengths[:, None] ** 2 + lengths**2) / 2
    shape = (np.outer(lengths, lengths) / mixed) ** 1.5 * dense.matern_of(cdist(x, x) / np.sqrt(mixed), 1.5)
    return np.outer(sd, sd) * shape


@pytest.mark.parametrize("nu", [0.5, 1.5, None])
def test_beats_ledoit_wolf_and_keeps_the_large_scales(nu):
    domain = grfmpi.sphere(4)
    truth = dense.covariance(grfmpi.Matern(nu, 0.5), domain.points) if nu else non_stationary(domain.points)
    samples = gaussian(truth, 100) + 5
    ours = matrix_of(grfmpi.estimate(domain, samples))
    figures = [divergence(matrix, truth) for matrix in (ours, ledoit_wolf(samples))]
    figures += [dense.relative_error(matrix, truth) for matrix in (ours, np.cov(samples.T))]
    assert figures[0] <= figures[1] / 4
    assert figures[2] <= 1.1 * figures[3]


@pytest.mark.parametrize("nu", [0.5, 1.0, 1.5])
def test_recovers_the_smoothness(nu):
    domain = grfmpi.sphere(4)
    samples = gaussian(dense.covariance(grfmpi.Matern(nu, 0.3), domain.points), 100)
    assert grfmpi.estimate(domain, samples).report["nu"] == pytest.approx(nu, abs=0.15)


@pytest.mark.parallel
@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("wavelets", [None, (2, 6)])
def test_each_raw_entry_is_the_mean_over_the_samples_that_reach_it(wavelets, centred, comm):
    domain = grfmpi.curve(7)
    fine = draw(domain.points, 60, 1) + (0 if centred else 1e3)
    coarse, nodes = fine[10:, ::4], np.arange(0, 128, 4)
    if wavelets:  # a coarse hat is a sum of seven fine ones
        weighted, hat = fine[10:] * domain.weights, 4 - np.abs(np.arange(-3, 4))
        coarse, masses = (
            sum(tap * np.roll(part, shift, axis=-1) for shift, tap in enumerate(hat, -3))[..., ::4]
            for part in (weighted, domain.weights)
        )
        coarse = coarse / masses
    pairs = [(nodes[::-1], coarse[:, ::-1]), (np.arange(128), fine[:10])]
    cov = grfmpi.estimate(domain, pairs, repair=False, centred=centred, wavelets=wavelets)

    def moments(coefficients):
        return coefficients @ coefficients.T / coefficients.shape[1] if centred else np.cov(coefficients)

    coefficients = transform_of(cov) @ fine.T
    expected = moments(coefficients[:, :10])
    expected[:32, :32] = moments(coefficients[:32])
    ours = as_dense(cov.matrix, cov.wavelets.rows.owned, comm)
    assert ours[:32, :32].all()
    assert ours.all() == (wavelets is None)  # on so few points, only the splines' taper drops entries
    assert np.abs(ours - np.where(ours, expected, 0)).max() < 1e-7
    assert cov.precision is None
    with pytest.raises(ValueError, match="not positive definite"):
        cov.sample()


@pytest.mark.parallel
@pytest.mark.parametrize("repair", [True, False])
@pytest.mark.parametrize("wavelets", [None, (2, 6)])
def test_a_simulator_gives_one_estimate_on_any_ranks_and_after_loading(wavelets, repair, shared_path, comm):
    domain, source = (grfmpi.curve(8), draw_averages) if wavelets else (grfmpi.sphere(3), draw)
    options = {"counts": 21, "seed": 3, "repair": repair, "wavelets": wavelets}
    alone, shared = (grfmpi.estimate(domain, source, comm=ranks, **options) for ranks in (MPI.COMM_SELF, comm))
    shared.save(shared_path / "cov.h5")
    loaded, probes = grfmpi.load(shared_path / "cov.h5"), np.random.default_rng(0).standard_normal((len(domain), 3))
    for cov in (shared, loaded):
        assert dense.relative_error(cov.apply(probes), alone.apply(probes)) < 1e-9
        assert cov.report["error_by_level"] == pytest.approx(alone.report["error_by_level"])
        assert (cov.report["counts"], cov.report["nu"]) == (alone.report["counts"], alone.report["nu"])
        if repair:
            assert dense.relative_error(cov.sample(2, seed=1), alone.sample(2, seed=1)) < 1e-9
            matrix, rows = matrix_of(alone), cov.owned
            if wavelets:
                splines, rows = alone.wavelets.splines, cov.wavelets.rows.owned
                matrix = splines.forward(splines.forward(matrix).T)
            assert np.abs(as_dense(cov.precision, rows, comm) @ matrix - np.eye(len(domain))).max() < 1e-7


@pytest.mark.parallel
def test_ranks_draw_disjoint_samples_by_the_papers_rule(comm):
    calls = []

    def counting(points, count, seed):
        calls.append((len(points), count, seed))
        return draw_averages(points, count, seed)

    report = grfmpi.estimate(grfmpi.curve(6), counting, model=MODEL, counts=10, wavelets=(2, 6)).report
    assert len(calls) > 0
    sizes, counts, seeds = np.array(comm.allreduce(calls)).T
    assert [counts[sizes == size].sum() for size in (8, 16, 32, 64)] == report["counts"] == [40, 20, 10, 10]
    assert report["samples_by_level"] == [80, 40, 20, 10]
    assert len(set(seeds)) == len(seeds)
    again = grfmpi.estimate(
        grfmpi.curve(6), counting, model=MODEL, counts=10, wavelets=(2, 6), seed=report["ensemble_seed"]
    )
    assert again.report["error"] == report["error"]


def test_counts_on_a_surface_and_by_level():
    report = grfmpi.estimate(grfmpi.sphere(3), draw, model=MODEL, counts=50, seed=0).report
    assert report["samples_by_level"][0] == np.ceil(50 * (384 / report["resolutions"][0]) ** (5 / 6))
    assert grfmpi.estimate(grfmpi.sphere(3), draw, counts=[70, 9], seed=0).report["counts"] == [70, 9]
    assert grfmpi.estimate(grfmpi.sphere(3), draw, counts=[9], seed=0).report["resolutions"] == [384]


@pytest.mark.parametrize("repair", [True, False])
@pytest.mark.parametrize("wavelets", [None, (2, 6)])
def test_a_target_is_met_and_the_reported_error_is_the_true_one(wavelets, repair):
    domain, source = (grfmpi.curve(7), draw_averages) if wavelets else (grfmpi.sphere(3), draw)
    truth = hat_averages(128) if wavelets else dense.covariance(MODEL, domain.points)
    covs = [grfmpi.estimate(domain, source, counts=0.1, seed=s, repair=repair, wavelets=wavelets) for s in range(4)]
    reported = np.array([cov.report["error"] for cov in covs])
    actual = np.sqrt(np.mean([dense.relative_error(matrix_of(cov), truth) ** 2 for cov in covs]))
    assert ((reported > 0.05) & (reported <= 0.1)).all()
    assert 1 / 1.6 < actual / reported.mean() < 1.6


def test_many_samples_give_the_truth():
    domain = grfmpi.sphere(3)
    truth, count = non_stationary(domain.points), 20_000
    ours = matrix_of(grfmpi.estimate(domain, gaussian(truth, count)))
    # A sample variance has the relative standard error √(2 / count), which is 1 %.
    assert np.abs(ours.diagonal() / truth.diagonal() - 1).max() < 5 * np.sqrt(2 / count)
    assert divergence(ours, truth) < 0.005


def test_the_repaired_multilevel_estimate_beats_one_level_at_equal_cost():
    domain = grfmpi.curve(8)
    truth, errors = dense.covariance(MODEL, domain.points), []
    for seed in range(5):
        cov = grfmpi.estimate(domain, draw, counts=50, centred=True, seed=seed)
        samples = draw(domain.points, cov.report["cost"] // 256 + 1, seed)
        errors.append([linalg.norm(m - truth, 2) for m in (matrix_of(cov), samples.T @ samples / len(samples))])
    assert np.less(*np.mean(errors, axis=0))


@pytest.mark.parallel
def test_the_estimate_samples_and_kriges_like_its_dense_matrix():
    domain = grfmpi.sphere(3)
    fields = draw(domain.points, 41, 0)
    cov = grfmpi.estimate(domain, fields[1:])
    matrix, seen = matrix_of(cov), np.arange(0, 384, 3)
    whitened = linalg.solve_triangular(np.linalg.cholesky(matrix), cov.sample(50, seed=1).T, lower=True)
    assert np.square(whitened).mean() == pytest.approx(1, abs=4 * np.sqrt(2 / whitened.size))
    roots = np.sqrt(domain.weights)
    assert cov.modes(3).eigenvalues == pytest.approx(linalg.eigvalsh(matrix * np.outer(roots, roots))[:-4:-1], rel=1e-4)
    ours = grfmpi.krige(cov, grfmpi.points(domain.points[seen]), fields[0, seen], at=domain, mean=0.0, nugget=0.01)
    among = matrix[np.ix_(seen, seen)] + 0.01 * np.eye(len(seen))
    assert ours.mean == pytest.approx(matrix[seen].T @ linalg.solve(among, fields[0, seen]), abs=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("repair", [True, False])
def test_points_that_never_vary_are_reported_and_harm_no_other(repair):
    domain = grfmpi.sphere(3)
    samples, truth = draw(domain.points, 200, 0), dense.covariance(MODEL, domain.points)
    land = np.flatnonzero(domain.points[:, 2] > 0.7)
    samples[:, land], truth[land], truth[:, land] = 273.15, 0, 0
    with pytest.warns(FieldWarning, match=f"never varies at {len(land)} points"):
        cov = grfmpi.estimate(domain, samples, repair=repair)
    assert cov.report["constant_points"] == land.tolist()
    assert cov.report["nu"] == pytest.approx(0.5, abs=0.15)
    assert dense.relative_error(matrix_of(cov), truth) < 1.1 * dense.relative_error(np.cov(samples.T), truth)
    if repair:
        assert np.abs(cov.sample(5, seed=0)[:, land]).max() < 1e-5


@pytest.mark.parallel
def test_repeated_points_share_a_value_and_one_row_of_the_precision(comm):
    picks = np.r_[np.arange(96), 3, 3, 50]
    points = grfmpi.sphere(2).points
    samples = draw(points, 30, 0)[:, picks]
    cov = grfmpi.estimate(grfmpi.points(points[picks]), samples)
    matrix, precision = matrix_of(cov), as_dense(cov.precision, cov.owned, comm)
    assert matrix[97] == pytest.approx(matrix[3])
    assert np.count_nonzero(precision.diagonal()) == 96
    assert dense.relative_error(matrix @ precision @ matrix, matrix) < 1e-9
    samples[:, 98] += np.arange(30)
    with pytest.warns(FieldWarning, match="coincide but their values differ"):
        grfmpi.estimate(grfmpi.points(points[picks]), samples)


@pytest.mark.parallel
@settings(max_examples=8)
@given(st.integers(1, 90), st.integers(1, 3), st.integers(4, 12), st.sampled_from([1e-60, 1.0, 1e60]))
def test_any_small_ensemble_gives_a_definite_estimate_in_its_own_unit(size, dimension, count, unit):
    rng = np.random.default_rng(size)
    domain = grfmpi.points(rng.uniform(size=(size, dimension)))
    samples = draw(domain.points, count, size)
    ours, scaled = (grfmpi.estimate(domain, values) for values in (samples, unit * (samples + 100)))
    assert linalg.eigvalsh(matrix_of(ours))[0] > 0
    assert 1 / 3 < np.trace(matrix_of(ours)) / samples.var(axis=0, ddof=1).sum() < 3
    assert dense.relative_error(matrix_of(scaled) / unit**2, matrix_of(ours)) < 1e-5
    assert scaled.report["error"] == pytest.approx(ours.report["error"], rel=1e-3)


@pytest.mark.filterwarnings("ignore::grfmpi.base.checks.FieldWarning")
def test_neither_rainfall_nor_a_wrong_model_blows_up_the_estimate():
    domain = grfmpi.sphere(4)
    samples = gaussian(dense.covariance(grfmpi.Matern(1.5, 0.5), domain.points), 1000)
    too_smooth = grfmpi.Kernel(lambda x, y: np.exp(-cdist(x, y, "sqeuclidean")))
    for values, model in [(np.maximum(samples - 1.5, 0), None), (samples, too_smooth)]:
        probes = np.eye(len(domain))[:, ::16]
        truth, sample = (np.cov(part.T) @ probes for part in (values[100:], values[:100]))
        ours = grfmpi.estimate(domain, values[:100], model=model).apply(probes)
        assert dense.relative_error(ours, truth) < 1.1 * dense.relative_error(sample, truth)


@pytest.mark.parametrize("model", [None, grfmpi.Matern(0.5, 1.0, time_length=600.0)])
def test_a_field_in_space_and_time(model):
    def in_time(places, count, seed):
        return draw(places / [1, 1, 1, 600], count, seed)

    domain = grfmpi.sphere(2).over([0.0, 300.0, 600.0])
    cov = grfmpi.estimate(domain, in_time, model=model, counts=1000, seed=1)
    truth = dense.covariance(MODEL, domain.coordinates() / [1, 1, 1, 600])
    assert dense.relative_error(matrix_of(cov), truth) < 1.6 * cov.report["error"] < 0.2


def test_averages_on_a_curve_show_the_smoothness_of_the_field():
    samples = draw_averages(np.empty(512), 100, 0)
    assert grfmpi.estimate(grfmpi.curve(9), samples, wavelets={}).report["nu"] == pytest.approx(0.5, abs=0.15)


def test_samples_are_read_once_and_in_bounded_batches():
    class Endless:
        shape, asked = (5000, 24), []

        def __getitem__(self, rows):
            self.asked.append(rows.stop - rows.start)
            return np.random.default_rng(rows.start).standard_normal((self.asked[-1], 24))

    grfmpi.estimate(grfmpi.sphere(1), Endless())
    assert sum(Endless.asked) == 5000
    assert max(Endless.asked) <= 1024
