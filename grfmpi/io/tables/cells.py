"""Columns whose cells may be text, and columns that a library has read into arrays."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, warn
from grfmpi.io.coordinates import Coordinates
from grfmpi.io.paths import PathLike
from grfmpi.io.tables.columns import Columns, number_texts
from grfmpi.io.tables.dates import BadDate, are_compact_dates, date_texts, days_of, looks_like_date, parse_dates
from grfmpi.io.tables.numerals import BadNumber, is_missing, is_numeric, parse_numbers

_CELLS_SEEN = 500


class CellColumns(Columns):
    """Columns of cells as people write them, which become numbers, dates or categories when asked for."""

    def __init__(self, path: PathLike, coordinates: Coordinates | None) -> None:
        self.path = str(path)
        codes = coordinates.missing if coordinates else ()
        self._missing_words = {code.strip().casefold() for code in codes if not is_numeric(code)}

    @abstractmethod
    def cells(self, name: str) -> list[str]:
        """The column as the file has it."""

    def marks(self) -> set[str]:
        """The decimal marks that the rest of the file shows."""
        return set()

    def numbers(self, name: str) -> Floats:
        return self.parsed(name, self.known_cells(name))

    def parsed(self, name: str, cells: Sequence[str]) -> Floats:
        """The numbers in `cells`, which stand for the column `name`."""
        try:
            return parse_numbers(cells, self.marks)
        except BadNumber as bad:
            cell = cells[bad.row].strip()[:40]
            reason = "a date. Only --time takes dates" if looks_like_date(cell) else bad.reason
            raise InputError(f"{self.path}, {self.place(bad.row)}: {name} is {cell!r}, {reason}.") from None

    def is_text(self, name: str) -> bool:
        seen = self._some_cells(name)
        return sum(map(is_numeric, seen)) < len(seen) / 2

    def texts(self, name: str) -> list[str]:
        return [cell.strip() for cell in self.known_cells(name)]

    def times(self, name: str) -> tuple[Floats, bool]:
        seen = self._some_cells(name)
        if are_compact_dates(seen) and are_compact_dates([cell for cell in self.texts(name) if not is_missing(cell)]):
            warn(f"{self.path}: {name} is read as dates, with {seen[0].strip()} for year, month and day.")
        elif sum(map(looks_like_date, seen)) <= len(seen) / 2:
            return self.numbers(name), False
        cells = self.texts(name)
        try:
            return parse_dates(cells), True
        except BadDate as bad:
            raise InputError(f"{self.path}, {self.place(bad.row)}: in {name}, {bad}") from None

    def known_cells(self, name: str) -> list[str]:
        """The cells, without the words that the user named as codes for a missing value."""
        cells, words = self.cells(name), self._missing_words
        return ["" if cell.strip().casefold() in words else cell for cell in cells] if words else cells

    def _some_cells(self, name: str) -> list[str]:
        cells = list(filter(str.strip, self.known_cells(name)))
        return [cell for cell in cells[:: len(cells) // _CELLS_SEEN + 1] if not is_missing(cell)]


class ArrayColumns(CellColumns):
    """Columns that are arrays of numbers, of NumPy's dates, or of any objects. Rows are called `row_name`s."""

    row_name = "row"

    def __init__(self, path: PathLike, coordinates: Coordinates | None, arrays: Mapping[str, NDArray[Any]]) -> None:
        super().__init__(path, coordinates)
        self.names, self._arrays = list(arrays), arrays

    def place(self, row: int) -> str:
        return f"{self.row_name} {row + 1}"

    def cells(self, name: str) -> list[str]:
        array = self._arrays[name]
        if array.dtype.kind == "M":
            return date_texts(days_of(array))
        if array.dtype.kind in "biuf":
            return number_texts(array.astype(int) if array.dtype.kind == "b" else array)
        return list(map(_cell_text, array.tolist()))

    def numbers(self, name: str) -> Floats:
        array = self._arrays[name]
        return array.astype(np.float64) if array.dtype.kind in "biuf" else super().numbers(name)

    def is_text(self, name: str) -> bool:
        return self._arrays[name].dtype.kind not in "biuf" and super().is_text(name)

    def times(self, name: str) -> tuple[Floats, bool]:
        array = self._arrays[name]
        return (days_of(array), True) if array.dtype.kind == "M" else super().times(name)


def _cell_text(item: Any) -> str:
    if isinstance(item, bytes):
        return item.decode("utf-8", "replace")
    return "" if item is None or item != item else str(int(item) if isinstance(item, bool) else item)
