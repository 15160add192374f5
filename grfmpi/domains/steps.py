"""Times and heights, as users give them in Python."""

from datetime import date, datetime, timedelta, timezone
from typing import Any

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, finite_array

_DAY = np.timedelta64(1, "D")


def checked_times(name: str, times: Any, count: int | None = None) -> tuple[Floats, bool]:
    """The times as numbers, and whether they were dates, which become days since 1970-01-01 in UTC.

    With a `count`, one time serves that many points.
    """
    try:
        given = np.asarray(times)
    except ValueError:
        raise InputError(f"{name} must be a list of numbers or of dates.") from None
    first = given.flat[0] if given.size else None
    if given.dtype.kind == "m" or isinstance(first, timedelta):
        return checked_steps(name, given.astype("timedelta64[us]") / _DAY, count), False
    if given.dtype.kind != "M" and not isinstance(first, date | str):
        return checked_steps(name, times, count), False
    try:
        if given.dtype.kind != "M":
            given = np.array([_as_datetime(one) for one in given.ravel().tolist()]).reshape(given.shape)
        days = (given.astype("datetime64[us]") - np.datetime64(0, "us")) / _DAY
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers, or dates such as '2020-04-03T14:30': {error}.") from None
    return checked_steps(name, days, count), True


def checked_steps(name: str, values: Any, count: int | None = None) -> Floats:
    """Finite numbers, in a flat array of our own. With a `count`, one number serves that many points."""
    array = finite_array(name, values)
    if array.ndim > 1 or not array.size or (count is not None and array.shape not in ((), (count,))):
        raise InputError(f"{name} must be one value, or have shape ({count or 'n'},), not {array.shape}.")
    if np.abs(array).max() > 1e100:
        raise InputError(f"{name} holds a number beyond 1e100. Is it a mark for a missing value?")
    return np.array(np.broadcast_to(array, count or array.size))


def _as_datetime(value: Any) -> date:
    moment = datetime.fromisoformat(value.strip().replace("Z", "+00:00")) if isinstance(value, str) else value
    if not isinstance(moment, date):
        raise TypeError(f"{value!r} is no date")
    if isinstance(moment, datetime) and moment.tzinfo is not None:
        return moment.astimezone(timezone.utc).replace(tzinfo=None)
    return moment
