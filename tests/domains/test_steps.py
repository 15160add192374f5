"""Grids, times and heights."""

from datetime import date, datetime, timedelta, timezone

import numpy as np
import pytest

import grfmpi


def test_time_runs_slowest_and_then_height():
    domain = grfmpi.sphere(0).over([5, 7], heights=[0, 10, 20])
    assert np.array_equal(domain.points.reshape(6, 6, 3), [grfmpi.sphere(0).points] * 6)
    assert domain.times[::6].tolist() == [5, 5, 5, 7, 7, 7] and domain.heights[::6].tolist() == [0, 10, 20] * 2
    assert domain.weights.sum() == pytest.approx(4 * np.pi)


@pytest.mark.parametrize(
    "noon",
    [
        "1970-01-02T12:00",
        "1970-01-02 14:00+02:00",
        np.datetime64("1970-01-02T12", "ns"),
        datetime(1970, 1, 2, 12),
        datetime(1970, 1, 2, 7, tzinfo=timezone(timedelta(hours=-5))),
    ],
)
def test_dates_count_in_days(noon):
    for domain in (
        grfmpi.points([0, 1], time=[noon, noon]),
        grfmpi.points([0, 1], time=noon),
        grfmpi.grid(2).over([noon]),
    ):
        assert domain.dated and domain.times.tolist() == [1.5, 1.5]
    assert grfmpi.points([0], time=[date(1969, 12, 31)]).times.tolist() == [-1]


def test_a_curve_over_time_is_compressed_as_points():
    domain = grfmpi.curve(4).over([0, 2])
    assert grfmpi.compress(grfmpi.Matern(time_length=2), domain).apply(np.eye(32)[0])[16] == pytest.approx(
        np.exp(-1), abs=1e-3
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: grfmpi.grid((3, 0)), "at least 1"),
        (lambda: grfmpi.grid((3, 2.5)), "whole number"),
        (lambda: grfmpi.grid((3, 3), extent=(0, 1)), "4 numbers xmin,xmax,ymin,ymax"),
        (lambda: grfmpi.grid((3, 3), extent=(0, 0, 1, 1)), "x from 0 to 0"),
        (lambda: grfmpi.grid((10**6, 10**6)), "coarser grid"),
        (lambda: grfmpi.points([0, 1], time=[1, 2, 3]), r"shape \(2,\)"),
        (lambda: grfmpi.points([0, 1], time=["03/04/2020", "04/04/2020"]), "dates such as"),
        (lambda: grfmpi.points([0, 1], time=np.array(["2020-01-01", "NaT"], "M8[D]")), r"time\[1\] is nan"),
        (lambda: grfmpi.lonlat([0], [0], height=[np.inf]), r"height\[0\] is inf"),
        (lambda: grfmpi.grid(2).over([]), "times must"),
        (lambda: grfmpi.grid(2).over([1]).over([2]), "times already"),
        (lambda: grfmpi.grid((2, 2, 2)).over(heights=[1]), "three coordinates"),
        (lambda: grfmpi.sphere(1, cells=True).over([1]), "Averages over cells"),
        (lambda: grfmpi.sphere(5).over(np.arange(10**6)), "fewer points or times"),
    ],
)
def test_bad_domains_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("times", "message"), [(None, "have none"), (["2020-01-01"], "numbers, but the others are dates")]
)
def test_targets_need_times_like_the_observations(times, message):
    with pytest.raises(ValueError, match=message):
        grfmpi.krige(grfmpi.Matern(time_length=1), grfmpi.grid(2).over([0]), [1, 2], at=grfmpi.grid(3).over(times))
