"""CF times, such as "hours since 1900-01-01", as days since 1970-01-01."""

import re
import warnings

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.io.netcdf.catalogue import Variable, netcdf_library

DAYS = "days since 1970-01-01 00:00:00"
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


def cf_days(values: Floats, variable: Variable, path: str) -> Floats | None:
    """The days that a variable's `values` stand for, or None if its units name no date."""
    if not (units := re.fullmatch(r"(?i)(\w+)\s+since\s+(.+)", variable.says("units"))):
        return None
    calendar, library = variable.says("calendar").lower() or "standard", netcdf_library(path)
    distinct, index = np.unique(np.nan_to_num(values), return_inverse=True)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if per_unit := {"month": 1, "year": 12}.get(units[1].lower().rstrip("s")):
                start = library.num2date(0, f"days since {units[2]}", calendar)
                months = 12 * (start.year - 1970) + start.month - 1 + per_unit * distinct
                days = _month_start(np.floor(months)) + start.day - 1 + months % 1 * _month_length(np.floor(months))
            elif calendar in _REAL_CALENDARS:  # there, time runs evenly
                start, after = library.num2date([0, 10**6 if "sec" in units[1] else 1], units[0], calendar)
                unit = (after - start).total_seconds() / (10**6 if "sec" in units[1] else 1)
                days = (library.date2num(start, "seconds since 1970-01-01", calendar) + distinct * unit) / 86400
            else:
                days = _same_dates(library.num2date(distinct, units[0], calendar))
    except (ValueError, OverflowError, TypeError):
        return None
    return np.where(np.isnan(values), np.nan, days[index].reshape(values.shape))


def _same_dates(dates: np.ndarray) -> Floats:
    """A model's date becomes the real one of that name. A month that is longer than the real one is squeezed."""
    parts = [
        (
            12 * (one.year - 1970) + one.month - 1,
            one.day - 1 + (3600 * one.hour + 60 * one.minute + one.second) / 86400,
            one.daysinmonth,
        )
        for one in dates
    ]
    months, days, lengths = np.array(parts, np.float64).T
    return np.asarray(_month_start(months) + days * np.minimum(1, _month_length(months) / lengths))


def _month_start(months: Floats) -> Floats:
    return months.astype(np.int64).astype("datetime64[M]").astype("datetime64[D]").astype(np.float64)


def _month_length(months: Floats) -> Floats:
    return _month_start(months + 1) - _month_start(months)
