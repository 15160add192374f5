"""Sheets of Excel and OpenDocument workbooks, through the optional package python-calamine."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checkpoints import Stopped
from grfmpi.base.checks import InputError, holding_warnings, warn
from grfmpi.io.choosing import optional_library, require_plausible_size
from grfmpi.io.coordinates import Coordinates, coordinate_names
from grfmpi.io.paths import PathLike, cause_of, explaining, readable
from grfmpi.io.selection import chosen_part
from grfmpi.io.tables.cells import CellColumns
from grfmpi.io.tables.columns import Columns
from grfmpi.io.tables.delimited import Table
from grfmpi.io.tables.numerals import decimal_marks

_ROWS_SEEN = 300
_BYTES_PER_CELL = 200
_NO_STRUCTURE = str.maketrans('\t\n\r"', "   '")


class _Sheet(Table):
    """A sheet's header and notes are found as in text, but its numbers never pass through text."""

    content = "workbook"

    def __init__(self, path: str, rows: list[list[Any]], wanted: Sequence[str], coordinates: Coordinates) -> None:
        CellColumns.__init__(self, path, coordinates)
        self._sheet_rows = rows
        self._read(["\t".join(map(_shown, row)) for row in rows], wanted, "\t")
        self.about: dict[str, str] = {}

    def place(self, row: int) -> str:
        return f"row {self._lines[row]}"

    def facts(self) -> dict[str, str]:
        return self.about

    def cells(self, name: str) -> list[str]:
        return [cell if isinstance(cell, str) else _shown(cell) for cell in self._column(name)]

    def numbers(self, name: str) -> Floats:
        cells = self._column(name)
        typed = np.array([cell if isinstance(cell, int | float) else np.nan for cell in cells], np.float64)
        if not np.isnan(typed).any():
            return typed
        words = ["" if number == number else cell for cell, number in zip(self.known_cells(name), typed, strict=True)]
        return np.where(np.isnan(typed), self.parsed(name, words), typed)

    def marks(self) -> set[str]:
        rows = self._sheet_rows[:: len(self._sheet_rows) // _ROWS_SEEN + 1]
        return decimal_marks([cell for row in rows for cell in row if isinstance(cell, str)])

    def _column(self, name: str) -> list[Any]:
        column = self.names.index(name)
        return [self._sheet_rows[line - 1][column] for line in self._lines.tolist()]


def read_workbook(path: PathLike, data: Sequence[str], coordinates: Coordinates) -> Columns:
    """The sheet that is selected, or else the one that best fits the wanted columns."""
    with explaining("read", path), readable(path).open("rb") as stream:
        if not stream.read(4).startswith((b"PK", b"\xd0\xcf")):  # many programs export text under such a name
            return Table(path, data, coordinates)
    library, file, wanted = optional_library("python_calamine", path), readable(path), [*data, *coordinates.wanted()]
    with _explaining_damage(path), file.open("rb") as stream:
        _require_room_for_sheets(file, path)
        book = library.CalamineWorkbook.from_filelike(stream)
        sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == library.SheetTypeEnum.WorkSheet]
        names = [sheet.name for sheet in sheets]
        key, chosen = chosen_part("sheet", names, coordinates.select, path)
        shown = [sheet.name for sheet in sheets if sheet.visible == library.SheetVisibleEnum.Visible] or names
        rows = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in ([chosen] if chosen else shown)
        }
    if not rows:
        raise InputError(f"{path} is empty.")
    scores = {name: _fit(rows[name][:_ROWS_SEEN], data, coordinates) for name in rows}
    best = max(scores, key=scores.__getitem__)
    if wanted and (rivals := [name for name in scores if name != best and scores[name] == scores[best] > (0,) * 3]):
        warn(f"{path}: reading the sheet {best}, though {rivals[0]} fits too. --select sheet=NAME picks one.")
    sheet = _Sheet(f"{path}, sheet {best}" if len(names) > 1 else str(path), rows[best], wanted, coordinates)
    sheet.selected = [key] if key else []
    sheet.about = {"sheet": best + f", of {', '.join(names)}" * (len(names) > 1)}
    return sheet


def _fit(rows: list[list[Any]], data: Sequence[str], coordinates: Coordinates) -> tuple[int, int, int]:
    """The wanted columns in a sheet, its coordinates, and whether it is a plain table."""
    found = placed = plain = 0
    with holding_warnings(), suppress(InputError):
        sheet = _Sheet("", rows, [*data, *coordinates.wanted()], coordinates)
        found = sum(sheet.lookup(name) is not None for name in data)
        plain = "" not in "\t".join(sheet.names).strip().split("\t")
        placed = bool(coordinate_names(sheet, coordinates, ()))
    return found, placed, plain


def _shown(cell: Any) -> str:
    if isinstance(cell, str):
        return cell.translate(_NO_STRUCTURE)
    return str(int(cell)) if isinstance(cell, bool) else str(cell).removesuffix(".0")


@contextmanager
def _explaining_damage(path: PathLike) -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, MemoryError, Stopped, SystemExit):
        raise
    except BaseException as error:  # a panic in the library is no Exception
        cause = cause_of(error) if isinstance(error, Exception) else "its reader failed"
        raise InputError(f"{path} is damaged, has a password, or is not a workbook ({cause}).") from None


def _require_room_for_sheets(file: Path, path: PathLike) -> None:
    """The library makes room for every cell up to the last one in use, and ends the process if it finds none."""
    if not zipfile.is_zipfile(file):
        return
    with zipfile.ZipFile(file) as archive:
        for member in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", member):
                rows = columns = 0
                with archive.open(member) as stream:
                    while chunk := stream.read(2**22):
                        rows = max(
                            [rows, *map(int, re.findall(rb'row [^>]*?\br="(\d+)"[^>]*[^/]?>\s*<(?:\w+:)?c\b', chunk))]
                        )
                        letters = set(re.findall(rb' r="([A-Z]{1,3})\d+"[^>]*(?<!/)>', chunk))
                        columns = max([columns, *map(_column_number, letters)])
                require_plausible_size(path, (rows, columns), _BYTES_PER_CELL)


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))
