"""Dates as people write them. A date becomes the number of days since 1970-01-01, in UTC."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError
from grfmpi.io.tables.numerals import is_missing

_EPOCH = date(1970, 1, 1).toordinal()
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_ISO = re.compile(r"(?:\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?\n)*")
_CLOCK = re.compile(
    r"(?:t|,?\s+(?:at\s+)?|_)(\d\d?)(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?=\s*[ap]\.?m)|(?<=t\d\d)(\d\d)?(\d\d)?)"
    r"\s*(?:([ap])\.?m\.?)?\s*(?:z|utc|gmt)?\s*(?:([-+])(\d\d?):?(\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_COMPACT = re.compile(r"((?:1[89]|2[01])\d\d)(0[1-9]|1[0-2])([0-2]\d|3[01])(?:([01]\d|2[0-3])([0-5]\d)?([0-5]\d)?)?")
_NUMBERS = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_MONTH_ALONE = re.compile(r"(\d{4})[-/](\d\d?)|(\d\d?)[-/](\d{4})")
_ORDERS = {"day first": (2, 1, 0), "month first": (2, 0, 1), "year first": (0, 1, 2)}
_ANY = "any"


class BadDate(InputError):
    """The cell in `row` is no date, or may be either of two."""

    def __init__(self, message: str, row: int = 0) -> None:
        super().__init__(message)
        self.row = row


def looks_like_date(cell: str) -> bool:
    """Whether the cell is a date in some order of day, month and year. A plain number is none."""
    return not cell.strip().isdecimal() and bool(_readings(cell))


def are_compact_dates(cells: Sequence[str]) -> bool:
    """Whether all cells are written like 20200403, perhaps with the hour behind."""
    return bool(cells) and all(_COMPACT.fullmatch(cell.strip()) for cell in cells)


def parse_dates(cells: Sequence[str]) -> Floats:
    """The cells' days, with NaN for the missing. One order of day and month must fit all, and only one."""
    if _ISO.fullmatch("\n".join(cells) + "\n"):
        with suppress(ValueError):
            return days_of(np.array(cells, "datetime64[us]"))
    readings = {cell: _readings(cell) for cell in dict.fromkeys(cells) if not is_missing(cell)}
    orders, witness = list(_ORDERS), ""
    for cell, found in readings.items():
        if not found:
            raise BadDate(
                f"{cell[:40]!r} is not a date. Write dates as in 2020-04-03 or 2020-04-03 14:30.", cells.index(cell)
            )
        if _ANY not in found and (left := [order for order in orders if order in found]) != orders:
            if not left:
                raise BadDate(
                    f"{cell!r} has the {next(iter(found))}, but {witness!r} the {orders[0]}. "
                    "Write dates as in 2020-04-03.",
                    cells.index(cell),
                )
            orders, witness = left, cell
    for cell, found in readings.items():
        if _ANY not in found and len(days := sorted({found[order] for order in orders})) > 1:
            raise BadDate(
                f"{cell!r} may mean {' or '.join(date_texts(np.array(days)))}, and no other date tells which. "
                "Write dates as in 2020-04-03.",
                cells.index(cell),
            )
    chosen = {cell: found[_ANY if _ANY in found else orders[0]] for cell, found in readings.items()}
    return np.array([chosen.get(cell, np.nan) for cell in cells])


def days_of(dates: NDArray[Any]) -> Floats:
    """NumPy's dates as days, with NaN for NaT."""
    return np.asarray((dates.astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D"), np.float64)


def date_texts(days: Floats) -> list[str]:
    """ISO 8601, with the time of day only if some date has one. NaN becomes empty."""
    known = np.isfinite(days)
    stamps = np.round(np.where(known, days, 0) * 86_400_000).astype(np.int64)
    unit: Any = "ms" if (stamps % 1000).any() else "s" if (stamps % 86_400_000).any() else "D"
    return list(np.where(known, np.datetime_as_string(stamps.astype("datetime64[ms]"), unit), "").tolist())


def _readings(cell: str) -> dict[str, float]:
    """The days that a cell may mean, by the order of its numbers."""
    text, seconds = _WEEKDAY.sub("", " ".join(cell.lower().strip("' ").split())), 0.0
    if clock := _CLOCK.search(text):
        if (found := _seconds(clock)) is None:
            return {}
        text, seconds = text[: clock.start()], found
    if compact := _COMPACT.fullmatch(text):
        seconds += sum(int(part or 0) * unit for part, unit in zip(compact.groups()[3:], (3600, 60, 1), strict=True))
    days = {}
    for order, (year, month, day) in ({_ANY: compact.groups()[:3]} if compact else _calendar_dates(text)).items():
        century = 0 if len(year) > 2 else 1900 if int(year) > 68 else 2000
        with suppress(ValueError):
            if len(year) in (2, 4) and len(day) < 3:
                whole = date(int(year) + century, int(month), int(day)).toordinal() - _EPOCH
                days[order] = (whole * 86400 + seconds) / 86400
    return days


def _seconds(clock: re.Match[str]) -> float | None:
    hour, minute, second, short_minute, short_second, half, sign, zone_hour, zone_minute = clock.groups()
    hours, minutes = int(hour), int(minute or short_minute or 0)
    seconds = float((second or short_second or "0").replace(",", "."))
    if hours > (12 if half else 24) or minutes > 59 or seconds >= 61:
        return None
    hours = hours % 12 + 12 * (half == "p") if half else hours
    offset = (3600 * int(zone_hour or 0) + 60 * int(zone_minute or 0)) * (-1 if sign == "-" else 1)
    return 3600 * hours + 60 * minutes + seconds - offset


def _calendar_dates(text: str) -> dict[str, Sequence[str]]:
    """Year, month and day, for each order that the spelling allows."""
    if match := _NUMBERS.fullmatch(text):
        first, mark, second, third = match.groups()
        if len(first) == 4:
            return {_ANY: (first, second, third)}
        # Points are the sign of countries that put the day first. Only hyphens go with a short year in front.
        orders = list(_ORDERS)[: {".": 1, "/": 2, "-": 3}[mark]]
        return {order: [(first, second, third)[place] for place in _ORDERS[order]] for order in orders}
    if match := _MONTH_ALONE.fullmatch(text):
        return {_ANY: (match[1] or match[4], match[2] or match[3], "1")}
    if match := re.fullmatch(r"(\d{4})年(\d\d?)月(\d\d?)日", text):
        return {_ANY: match.groups()}
    parts = re.findall(r"\d+|[^\W\d]+", re.sub(r"(?<=\d)(?:st|nd|rd|th)\b|\bof\b", "", text))
    words, numbers = [part for part in parts if not part.isdecimal()], [part for part in parts if part.isdecimal()]
    months = [str(place + 1) for place, name in enumerate(_MONTHS) if words and name.startswith(words[0])]
    if len(words) != 1 or len(words[0]) < 3 or not months or not 1 <= len(numbers) <= 2:
        return {}
    if len(numbers) == 1:
        return {_ANY: (numbers[0], months[0], "1")} if len(numbers[0]) == 4 else {}
    year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
    return {_ANY: (year, months[0], day)}
