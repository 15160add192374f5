"""Which of a file's rows count: those that are selected and have all their values."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError, warn
from grfmpi.io.coordinates import Coordinates
from grfmpi.io.selection import matching
from grfmpi.io.tables.columns import Columns, loose
from grfmpi.io.tables.numerals import is_missing

_FILL_VALUES = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -32768.0, 9999.0, 99999.0)
_LEAST_CODE_FOR_A_PLACE = 999


def data_column(columns: Columns, name: str, codes: Sequence[str], category: bool = False) -> NDArray[Any]:
    """Numbers with NaN for the missing, or for a `category` of text, words with "" for the missing."""
    if category and columns.is_text(name):
        words = np.array(columns.texts(name), str)
        distinct = np.unique(words).tolist()
        spellings: dict[str, str] = {}
        for word in distinct:
            if (other := spellings.setdefault(loose(word).rstrip("."), word)) != word and not is_missing(word):
                warn(f"{columns.path}: in {name}, {other!r} and {word!r} count as two categories. Is one a slip?")
                break
        return np.where(np.isin(words, [word for word in distinct if is_missing(word) or word in codes]), "", words)
    return without_codes(columns.numbers(name), codes)


def without_codes(values: Floats, codes: Sequence[str], places: bool = False) -> Floats:
    """NaN in place of the `codes` for a missing value. Coordinates lose only a code that no place could have."""
    for text in codes:
        with suppress(ValueError), np.errstate(over="ignore"):
            code = float(text)
            marked = (values == code) | (values == float(np.float32(code)))
            others = values[~marked & np.isfinite(values)] if places else values[:0]
            inside = len(others) and others.min() < code < others.max()
            if not places or (abs(code) >= _LEAST_CODE_FOR_A_PLACE and not inside):
                values = np.where(marked, np.nan, values)
    return values


def selected_rows(columns: Columns, coordinates: Coordinates) -> tuple[NDArray[np.bool_] | None, set[str]]:
    """The rows that `select` picks, where the reader has not done so, and all of its names that the file has."""
    chosen, used = None, set(columns.selected)
    for key, wanted in coordinates.select.items():
        if key in used or ((name := columns.find([key])) is None and key in coordinates.may_lack):
            continue
        if name is None:
            raise InputError(f"--select: {columns.path} has no dimension or column {key!r}. {columns.listing()}")
        try:
            values, dated = columns.times(name)
        except InputError:
            if not columns.is_text(name):
                raise
            values, dated = np.array(columns.texts(name), str), False
        found = matching(wanted, values, f"{columns.path}: {name}", values if dated else None)
        chosen, used = found if chosen is None else chosen & found, used | {key}
    if chosen is not None and not chosen.any():
        raise InputError(f"--select leaves no row of {columns.path}.")
    return chosen, used


def complete_rows(
    columns: Columns, values: Mapping[str, NDArray[Any]], among: NDArray[np.bool_] | None, fate: str | None
) -> Indices:
    """Those rows `among` the file's that have all `values`. A warning tells the others' `fate`, if any."""
    count = len(next(iter(values.values())))
    among = np.ones(count, bool) if among is None else among
    missing = {
        name: among & (column == "" if column.dtype.kind == "U" else np.isnan(column))
        for name, column in values.items()
    }
    dropped = np.any(list(missing.values()), axis=0)
    for name, column in values.items():
        if column.dtype.kind == "f" and (huge := np.flatnonzero(among & (np.abs(column) > 1e29))).size:
            value = f"{column[huge[0]]:.9g}"
            raise InputError(
                f"{columns.path}, {columns.place(huge[0])}: {name} is {value}. "
                f"If that marks a missing value, pass --missing {value}."
            )
    lacking = " or ".join(name for name, rows in missing.items() if rows.any())
    if not (among & ~dropped).any():
        raise InputError(f"{columns.path}: every row lacks a value of {lacking}.")
    if fate and dropped.any():
        warn(
            f"{columns.path}: {fate} {dropped.sum():,} of {among.sum():,} {'nodes' if columns.grid else 'rows'} with "
            f"a missing value of {lacking} (first: {columns.place(int(dropped.argmax()))})."
        )
    return np.flatnonzero(among & ~dropped)


def require_latitudes(columns: Columns, given: Mapping[str, Floats], rows: Indices) -> None:
    """Refuse what cannot be degrees north."""
    (east, lon), (north, lat) = given.items()
    if (outside := np.flatnonzero(np.abs(lat) > 90)).size:
        advice = f"If the columns are swapped, pass --lonlat {north},{east}."
        if np.abs(lat).max() > 360 or np.abs(lon).max() > 360:
            advice = f"If the coordinates are projected, pass --coords {east},{north}."
        place = columns.place(rows[outside[0]])
        raise InputError(f"{columns.path}, {place}: {north} is {lat[outside[0]]:.10g}, outside -90 to 90. {advice}")


def warn_of_fill_values(columns: Columns, data: Mapping[str, NDArray[Any]], rows: Indices) -> None:
    """Point out a value such as -9999 that lies far from all others in its column."""
    for name, column in data.items():
        if (values := column[rows]).dtype.kind != "f":
            continue
        marked = np.isin(values, _FILL_VALUES)
        if marked.any() and not marked.all() and np.abs(values[marked]).min() > 3 * np.abs(values[~marked]).max():
            code = f"{values[marked][0]:g}"
            warn(
                f"{columns.path}, {columns.place(rows[marked.argmax()])}: {name} is {code}, far from the rest, and "
                f"counts as data ({marked.sum():,} such). If it marks a missing value, pass --missing {code}."
            )
