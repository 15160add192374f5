"""From --times and --heights to numbers."""

import math
import re
from contextlib import suppress

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError
from grfmpi.cli.options import values
from grfmpi.cli.options.declarations import RepeatOptions
from grfmpi.io.tables.dates import are_compact_dates, parse_dates

_PER_DAY = {"s": 86400, "min": 1440, "h": 24, "d": 1, "": 1, "w": 1 / 7}
_MOST_STEPS = 10**7


def steps_asked(settings: RepeatOptions) -> tuple[Floats | None, Floats | None, bool]:
    """The times, the heights, and whether the times are dates."""
    times, dated = _steps("--times", settings.times) if settings.times else (None, False)
    heights, dated_heights = _steps("--heights", settings.heights) if settings.heights else (None, False)
    if dated_heights:
        raise InputError("--heights must be numbers, not dates.")
    return times, heights, dated


def _steps(option: str, items: list[str]) -> tuple[Floats, bool]:
    if len(items) == 1 and (found := _range(option, items[0])) is not None:
        return found
    try:
        steps, dated = _numbers_or_dates(option, items)
    except InputError as error:
        raise InputError(f"{option} must be a list A,B or a range START:STOP:STEP. {error}") from None
    if len(np.unique(steps)) < len(steps):
        raise InputError(f"{option} names one step twice.")
    return steps, dated


def _range(option: str, text: str) -> tuple[Floats, bool] | None:
    """START:STOP:STEP, which includes STOP. Dates may have colons of their own."""
    ends, _, stride = text.rpartition(":")
    for colon in re.finditer(":", ends):
        try:
            (start, stop), dated = _numbers_or_dates(option, [ends[: colon.start()], ends[colon.end() :]])
        except InputError:
            continue
        step = _step(option, stride, dated)
        intervals = (stop - start) / step if step else -1.0
        if intervals < 0:
            raise InputError(f"{option} {text}: steps of {stride} do not lead from the start to the stop.")
        if intervals > _MOST_STEPS:
            raise InputError(f"{option} {text} has {intervals:.3g} steps. Take a longer step.")
        steps = start + step * np.arange(math.floor(intervals + 1e-6) + 1)
        # Rounding makes 0.1 * 3 the 0.3, and six hours on the moment, that a table would hold.
        return np.round(steps * 864e5) / 864e5 if dated else np.array([float(f"{one:.15g}") for one in steps]), dated
    return None


def _step(option: str, text: str, dated: bool) -> float:
    size, unit = re.fullmatch(r"(.*?)\s*([a-z]*)", text.strip().lower(), re.DOTALL).groups()  # type: ignore[union-attr]
    with suppress(values.Unfit):
        if unit in _PER_DAY and (dated or not unit):
            return values.number(size) / _PER_DAY[unit]
    units = " of days, or one with s, min, h, d or w behind it" * dated
    raise InputError(f"{option}: the step must be a number{units}, not {text!r}.")


def _numbers_or_dates(option: str, items: list[str]) -> tuple[Floats, bool]:
    may_be_compact = option == "--times"  # 20200403 is a date here, as in a column
    with suppress(ValueError):
        numbers = np.array([float(item.replace("\u2212", "-")) for item in items])
        if np.isfinite(numbers).all() and not (may_be_compact and are_compact_dates(items)):
            return numbers, False
    if np.isnan(days := parse_dates(items)).any():
        raise InputError("A step is missing.")
    return days, True
