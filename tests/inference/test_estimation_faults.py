"""Ensembles and simulators that are refused, or warned of."""

import numpy as np
import pytest
from ensembles import draw

import grfmpi
from grfmpi.base.checks import FieldWarning
from grfmpi.parallel import memory


@pytest.mark.filterwarnings("ignore:The regression was unstable")
def test_resolutions_of_different_fields_are_noticed():
    with pytest.warns(FieldWarning, match="must be averages on the coarser curve"):
        grfmpi.estimate(grfmpi.curve(7), draw, counts=100, seed=0, wavelets=(2, 6))
    domain = grfmpi.sphere(2)
    samples = draw(domain.points, 200, 0)
    with pytest.warns(FieldWarning, match="same mean and unit"):
        grfmpi.estimate(domain, [(np.arange(20), 10 * samples[100:, :20]), (np.arange(96), samples[:100])])


GOOD, ALL = np.random.default_rng(0).standard_normal((3000, 24)), np.arange(24)
HOLED = np.where((np.arange(3000) == 2500)[:, None] & (ALL == 7), np.nan, GOOD)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        (GOOD[:3], {}, "Too few samples: samples holds 3"),
        (GOOD[:0], {}, "Too few samples"),
        (GOOD[0], {}, r"shape \(count, 24\)"),
        (GOOD.T, {}, "Transpose it"),
        ([], {}, "shape"),
        (None, {}, "real numbers"),
        (GOOD * 1j, {}, "complex"),
        (GOOD * 1e200, {}, "overflow"),
        (np.ones((9, 24)), {}, "all the same"),
        (HOLED, {}, "NaN in sample 2500, at point 7"),
        (np.ma.masked_invalid(HOLED), {}, "NaN in sample 2500"),
        ([([9, 7], HOLED[:, [9, 7]]), (ALL, GOOD)], {}, r"samples\[0\]\[1\] has NaN .* column 1 \(point 7\)"),
        ([([0, 5], GOOD[:, :2]), (ALL[:4], GOOD[:, :4]), (ALL, GOOD)], {}, "do not nest: point 5"),
        ([(ALL[:4], GOOD[:, :4])], {}, "cover 4 of the domain's 24"),
        ([([0, 24], GOOD[:, :2]), (ALL, GOOD)], {}, "names point 24"),
        ([([1, 1], GOOD[:, :2]), (ALL, GOOD)], {}, "more than once"),
        ([([0.5], GOOD[:, :1]), (ALL, GOOD)], {}, "whole numbers"),
        (GOOD, {"counts": 5}, "is for a function"),
        (GOOD, {"wavelets": (2, 6)}, "need a curve"),
        (GOOD, {"model": "matern"}, "must be a model"),
        (GOOD, {"repair": "no"}, "True or False"),
        (draw, {}, "needs `counts`"),
        (draw, {"counts": 2}, "Too few samples"),
        (draw, {"counts": 2.5}, "whole number"),
        (draw, {"counts": 1e-9}, "Aim higher"),
        (draw, {"counts": [40, 20, 10]}, "room for 1"),
        (draw, {"counts": 9, "seed": -1}, "seed must be"),
        (lambda points, count, seed: GOOD[:count, :5], {"counts": 9}, r"must return the shape \(5, 24\)"),
        (lambda points, count: None, {"counts": 9}, "raised TypeError"),
    ],
)
def test_bad_input_is_refused(samples, options, message):
    with pytest.raises(ValueError, match=message):
        grfmpi.estimate(grfmpi.sphere(1), samples, **options)


@pytest.mark.parallel
def test_a_simulator_that_raises_on_one_rank_stops_all(comm):
    def failing(points, count, seed):
        if comm.rank == comm.size - 1 and len(points) < 384:
            raise ZeroDivisionError("the solver diverged")
        return draw(points, count, seed)

    with pytest.raises(ValueError, match="raised ZeroDivisionError: the solver diverged"):
        grfmpi.estimate(grfmpi.sphere(3), failing, counts=20)


def test_splines_refuse_a_resolution_that_is_no_coarser_curve():
    pairs = [(np.arange(1, 16, 2), GOOD[:, :8]), (ALL[:16], GOOD[:, :16])]
    with pytest.raises(ValueError, match="every 2nd, 4th"):
        grfmpi.estimate(grfmpi.curve(4), pairs, wavelets=(2, 6))


@pytest.mark.parallel
def test_a_simulator_may_use_the_package_but_not_the_other_ranks(comm):
    model, domain = grfmpi.Matern(), grfmpi.sphere(1)

    def draw(points, count, seed):
        return grfmpi.compress(model, grfmpi.points(points)).sample(count, seed=seed)

    cov = grfmpi.estimate(domain, draw, counts=[400], seed=1)
    assert np.mean(cov.apply(np.eye(24)).diagonal()) == pytest.approx(1, abs=4 * np.sqrt(2 / 400))
    if comm.size > 1:
        with pytest.raises(ValueError, match="COMM_SELF"):
            grfmpi.estimate(domain, lambda points, count, seed: cov.sample(count, seed=seed), counts=[40])


@pytest.mark.parallel
def test_each_rank_must_have_room_for_entire_samples(comm, monkeypatch):
    domain = grfmpi.sphere(1)
    monkeypatch.setattr(memory, "machine_bytes", lambda: 100 * 24 * comm.size)
    with pytest.raises(ValueError, match="Reading samples of 24 points .* fewer ranks per machine"):
        grfmpi.estimate(domain, GOOD)
