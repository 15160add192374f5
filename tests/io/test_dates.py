import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from grfmpi.base.checks import FieldWarning, InputError
from grfmpi.io.sites import Coordinates, read_sites
from grfmpi.io.tables.dates import date_texts, parse_dates

SPELLINGS = [
    "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%SZ", "%Y/%m/%d %H:%M:%S", "%d.%m.%Y %H:%M", "%d/%m/%Y %H:%M",
    "%m/%d/%Y %I:%M %p", "%d-%m-%Y %H:%M", "%m/%d/%y %H:%M", "%d %b %Y %H:%M", "%B %d, %Y, %I:%M%p",
    "%a, %d %b %Y %H:%M:%S GMT", "%d-%b-%y %H:%M", "%Y%m%dT%H%M%S", "%Y%m%d%H%M", "%Y-%m-%d_%H:%M:%S",
]  # fmt: skip


@pytest.mark.parametrize("spelling", SPELLINGS)
@given(st.lists(st.datetimes(datetime.datetime(1969, 1, 1), datetime.datetime(2068, 1, 1)), max_size=3))
def test_dates_come_back(spelling, moments):
    moments = [one.replace(second=0, microsecond=0) for one in [*moments, datetime.datetime(2020, 4, 23, 14, 30)]]
    expected = [(one - datetime.datetime(1970, 1, 1)).total_seconds() / 86400 for one in moments]
    assert np.allclose(parse_dates([one.strftime(spelling) for one in moments]), expected, rtol=0, atol=1e-9)


def test_zones_months_and_gaps():
    days = parse_dates(["2020-04-03T01:00+02:00", "2020-04", "April 2020", "3rd of April 2020", "NA"])
    assert date_texts(days) == ["2020-04-02T23:00:00", *["2020-04-01T00:00:00"] * 2, "2020-04-03T00:00:00", ""]


def times_in(tmp_path, *cells):
    (tmp_path / "a.csv").write_text("x,when,v\n" + "".join(f"1,{cell},2\n" for cell in cells))
    domain = read_sites(tmp_path / "a.csv", Coordinates(time="when"), ["v"]).domain
    return date_texts(domain.times) if domain.dated else domain.times.tolist()


def test_the_column_settles_the_order_of_day_and_month(tmp_path):
    assert times_in(tmp_path, "03/04/2020", "13/04/2020") == ["2020-04-03", "2020-04-13"]
    assert times_in(tmp_path, "03/04/2020", "04/13/2020") == ["2020-03-04", "2020-04-13"]
    assert times_in(tmp_path, "2020", "2020.5") == [2020, 2020.5]
    with pytest.warns(FieldWarning, match="read as dates"):
        assert times_in(tmp_path, "20200131", "20200201") == ["2020-01-31", "2020-02-01"]


@pytest.mark.parametrize(
    "cells, message",
    [
        (["04/04/2020", "03/04/2020"], "line 3: in when, '03/04/2020' may mean 2020-03-04 or 2020-04-03"),
        (["13/04/2020", "04/13/2020"], "line 3: .* has the month first, but '13/04/2020' the day first"),
        (["2020-02-28", "2020-02-29", "2020-02-30"], "line 4: .* not a date"),
        (["2020-02-28", "2020-02-29", "43891"], "line 4: .* not a date"),
    ],
)
def test_a_date_in_doubt_is_refused_with_its_line(tmp_path, cells, message):
    with pytest.raises(InputError, match=message):
        times_in(tmp_path, *cells)
