"""What --select picks: a step of a dimension, the rows with one value, or a sheet, a layer or a band."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError
from grfmpi.io.paths import PathLike
from grfmpi.io.tables.columns import loose, number_texts
from grfmpi.io.tables.dates import date_texts, looks_like_date, parse_dates


def chosen_part(
    kind: str, names: Sequence[str], select: Mapping[str, str], path: PathLike
) -> tuple[str | None, str | None]:
    """The key of `select` that speaks of this `kind` of part, and the one of `names` that it picks."""
    if (key := next((key for key in select if loose(key) == kind), None)) is None:
        return None, None
    return key, names[int(matching(select[key], np.array(names, str), f"{path}: {kind}").argmax())]


def matching(wanted: str, values: NDArray[np.generic], what: str, days: Floats | None = None) -> NDArray[np.bool_]:
    """Where `values`, or the `days` that they stand for, are the one that is `wanted`. Messages call them `what`.

    "#3" is the fourth distinct value. A date stands for its whole day or month, if no time falls on its start.
    """
    known = values[values == values]
    distinct = known[np.sort(np.unique(known, return_index=True)[1])]
    if index := re.fullmatch(r"#(-?\d{1,15})", wanted.strip()):
        if not -len(distinct) <= int(index[1]) < len(distinct):
            raise InputError(
                f"{what} has {len(distinct):,} steps, #0 to #{len(distinct) - 1}, so there is no {wanted}."
            )
        return np.asarray(values == distinct[int(index[1])])
    if values.dtype.kind == "U":
        found = values == wanted
        found = found if found.any() else np.isin(values, [one for one in distinct if loose(str(one)) == loose(wanted)])
    elif days is not None and looks_like_date(wanted):
        found = _on_date(wanted, days)
    else:
        found = _near(wanted, values.astype(np.float64))
        if not found.any() and days is not None and re.fullmatch(r"\d{4}", wanted):
            found = _on_date(wanted, days)
    if found.any():
        return np.asarray(found)
    if values.dtype.kind == "U":
        shown = list(map(str, distinct))
    else:
        shown = number_texts(distinct) if days is None else date_texts(np.unique(days[np.isfinite(days)]))
    listing = ", ".join(shown if len(shown) < 9 else [*shown[:4], "...", shown[-1]])
    raise InputError(f"{what} is never {wanted}. It is {listing}. To pick by index from 0, write #0, #1 and so on.")


def _near(wanted: str, values: Floats) -> NDArray[np.bool_]:
    """The nearest value, if single precision explains the difference."""
    try:
        number = float(wanted)
    except ValueError:
        return np.zeros(len(values), bool)
    with np.errstate(over="ignore"):
        return np.asarray(values == (number if (values == number).any() else float(np.float32(number))))


def _on_date(wanted: str, days: Floats) -> NDArray[np.bool_]:
    unit = "Y" if wanted.isdecimal() else "M" if len(re.findall(r"\d+|[^\W\d]+", wanted)) == 2 else "D"
    day = parse_dates([f"{wanted}-01-01" if unit == "Y" else wanted])[0]
    if ":" in wanted or (unit == "D" and (np.abs(days - day) < 1e-5).any()):
        return np.asarray(np.abs(days - day) < 1e-5)
    periods = np.floor(np.nan_to_num(np.append(days, day)) + 1e-5).astype("datetime64[D]").astype(f"datetime64[{unit}]")
    return np.asarray((periods[:-1] == periods[-1]) & np.isfinite(days))
