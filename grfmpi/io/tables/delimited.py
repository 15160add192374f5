"""Tables of text, as users really have them."""

import csv
from collections.abc import Sequence
from functools import cached_property
from itertools import chain, compress
from operator import itemgetter

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError, warn
from grfmpi.io.coordinates import Coordinates
from grfmpi.io.paths import PathLike
from grfmpi.io.tables.cells import CellColumns
from grfmpi.io.tables.columns import COORDINATE_NAMES, without_unit
from grfmpi.io.tables.gslib import gslib_header
from grfmpi.io.tables.header import BLANK, DELIMITERS, find_header, is_comment, split_rows
from grfmpi.io.tables.numerals import decimal_marks, is_missing, is_numeric
from grfmpi.io.text import read_text, without_collector

_ROWS_FOR_DECIMAL_MARK = 2000
_GSLIB_TRIMS_FROM = 1e21


class Table(CellColumns):
    """A table in any usual encoding and with any usual delimiter. Columns become numbers only when asked for."""

    _rows: Sequence[list[str]] = ()

    def __init__(self, path: PathLike, data: Sequence[str] = (), coordinates: Coordinates | None = None) -> None:
        """The names in `data` and `coordinates` help to tell the header from titles."""
        super().__init__(path, coordinates)
        self._read(read_text(path).split("\n"), [*data, *(coordinates.wanted() if coordinates else ())])

    def _read(self, lines: list[str], wanted: Sequence[str], delimiters: str = DELIMITERS) -> None:
        if not any(line.strip(BLANK) for line in lines):
            raise InputError(f"{self.path} is empty.")
        header = gslib_header(lines, self.path) if " " in delimiters else None
        header = header or find_header(lines, wanted, delimiters)
        self.names, self._delimiter, self._is_gslib = header.names, header.delimiter, header.is_gslib
        if header.is_gslib:
            self.content = "GSLIB table"
        self._plain = _plain_matrix(lines[header.end :], self._delimiter, len(self.names))
        if self._plain is None:
            self._read_cells(lines, header.end)
        else:
            self._unread, self._lines = (lines, header.end), header.end + 1 + np.arange(len(self._plain))

    def _read_cells(self, lines: list[str], start: int) -> None:
        with without_collector():
            self._rows, self._lines = self._split(lines, start)
        self._drop_text_rows()
        if not self._rows:
            raise InputError(f"{self.path} has no rows of numbers below a header. {self.listing()}")
        self._square_up(quoted_first_cell=lines[self._lines[0] - 1].startswith('"'))

    def place(self, row: int) -> str:
        return f"line {self._lines[row]}"

    def listing(self) -> str:
        if self._is_headless():
            return f"It has no header, so add one or call its columns by their numbers, 1 to {len(self.names)}."
        return super().listing()

    def _is_headless(self) -> bool:
        return self.names == [str(column + 1) for column in range(len(self.names))]

    def cells(self, name: str) -> list[str]:
        if self._plain is not None and not self._rows:
            self._read_cells(*self._unread)
        return list(map(itemgetter(self.names.index(name)), self._rows))

    def numbers(self, name: str) -> Floats:
        values = super().numbers(name) if self._plain is None else self._plain[:, self.names.index(name)].copy()
        return np.where(np.abs(values) >= _GSLIB_TRIMS_FROM, np.nan, values) if self._is_gslib else values

    def is_text(self, name: str) -> bool:
        return self._plain is None and super().is_text(name)

    def marks(self) -> set[str]:
        return self._decimal_marks

    @cached_property
    def _decimal_marks(self) -> set[str]:
        rows = self._rows[:: len(self._rows) // _ROWS_FOR_DECIMAL_MARK + 1]
        cells = list(chain.from_iterable(rows))
        marks = decimal_marks(cells)
        if not marks and self._delimiter == ";" and any("," in cell and is_numeric(cell) for cell in cells):
            warn(f"{self.path} has semicolons between its cells, so numbers such as 1,234 are read as 1.234.")
            return {","}
        return marks

    def _split(self, lines: list[str], start: int) -> tuple[list[list[str]], Indices]:
        """The rows from the index `start` on that hold anything, and the number of each one's first line."""
        body = lines[start:]
        text = "\n".join(body)
        if any(mark in text for mark in ("#", "%", "//")):
            # A line that fills all columns is a row whose first cell begins with such a sign.
            width = len(self.names) - 1 if self._delimiter != " " and self.names[0] != "" else -1
            body = ["" if is_comment(line) and not self._is_labelled_row(line, width) else line for line in body]
        if '"' in text:
            rows, numbers = self._split_quoted(body, start)
        else:
            rows = [line.split(self._delimiter.strip(" ") or None) for line in body]
            numbers = np.arange(start + 1, len(lines) + 1)
        filled = list(map(bool, map(str.strip, map("".join, rows))))
        return list(compress(rows, filled)), numbers[np.array(filled, bool)]

    def _is_labelled_row(self, line: str, delimiters: int) -> bool:
        """Whether a line that begins like a comment is a row with a label such as #12, not a row struck out."""
        label = line.split(self._delimiter)[0].lstrip("#%/ ")
        labelled = bool(label) and without_unit(self.names[0]) not in COORDINATE_NAMES
        return labelled and line.count(self._delimiter) == delimiters > 0

    def _split_quoted(self, body: list[str], start: int) -> tuple[list[list[str]], Indices]:
        reader = split_rows((f"{line}\n" for line in body), self._delimiter)
        rows, ends = [], [0]
        try:
            for row in reader:
                rows.append(row)
                ends.append(reader.line_num)  # type: ignore[attr-defined]
        except csv.Error:
            ends.append(len(body) + 1)
        # An open quote swallows the rows after it, which must not pass for one long cell.
        for long in np.flatnonzero(np.diff(ends) > 1):
            spanned = body[ends[long] : ends[long + 1]]
            try:
                list(split_rows((f"{line}\n" for line in spanned), self._delimiter, strict=True))
            except csv.Error:
                raise InputError(f"{self.path}, line {start + ends[long] + 1}: a quote is not closed.") from None
        return rows, start + 1 + np.array(ends[:-1], int)

    def _drop_text_rows(self) -> None:
        """Leave out units or a rule below the header, notes at the end, and the header where it is repeated."""
        rows, kept = self._rows, np.ones(len(self._rows), bool)
        kept[[row for row, cell in enumerate(map(itemgetter(0), rows)) if cell == self.names[0]]] = False
        for row in np.flatnonzero(~kept):
            kept[row] = self._is_headless() or [cell.strip() for cell in rows[row]] != self.names
        skipped = []
        if len(rows) > 1 and _is_text(rows[0]):
            skipped.append(0)
        for row in range(len(rows) - 1, 0, -1):
            cells = [cell for cell in rows[row] if cell.strip()]
            if not _is_text(cells) or (len(cells) >= len(self.names) and self._delimiter != " "):
                break
            skipped.append(row)
        if skipped and len(self.names) > 1:
            kept[skipped] = False
            numbers = ", ".join(map(str, sorted(self._lines[skipped])[:5]))
            warn(f"{self.path}: skipped text with no numbers (units or notes) on line {numbers}.")
        if not kept.all():
            self._rows, self._lines = list(compress(rows, kept.tolist())), self._lines[kept]

    def _square_up(self, quoted_first_cell: bool) -> None:
        """Give every row one cell per name, where it is clear which cell is which."""
        widths = np.fromiter(map(len, self._rows), int, len(self._rows))
        if quoted_first_cell and (widths == len(self.names) + 1).all() and any(row[-1] for row in self._rows):
            self.names = ["", *self.names]  # R writes no name above its row names
        named = len(self.names)
        while named > 1 and not self.names[named - 1]:
            named -= 1
        for row in np.flatnonzero(widths != len(self.names)).tolist():
            cells = self._rows[row]
            if "".join(cells[len(self.names) :]).strip():
                hints = {",": "Decimal commas need semicolons between the cells, and text with commas needs quotes."}
                hint = hints.get(self._delimiter, "Put quotes round text that holds the delimiter.")
                raise InputError(f"{self._mismatch(row)} {hint}")
            if len(cells) < named and self._delimiter == " ":
                raise InputError(f"{self._mismatch(row)} Between blanks, write NA for a missing value.")
            cells += [""] * (len(self.names) - len(cells))

    def _mismatch(self, row: int) -> str:
        return f"{self.path}, {self.place(row)}: {len(self._rows[row])} cells, but the header has {len(self.names)}."


def _plain_matrix(body: list[str], delimiter: str, width: int) -> Floats | None:
    """The rows, if they hold nothing but plain numbers with decimal points. NumPy reads those much faster."""
    text = "\n".join(body).rstrip()
    if not text or not text.isascii() or text.encode().translate(None, f"0123456789.+-eE \n{delimiter}".encode()):
        return None
    try:
        matrix = np.loadtxt(body, delimiter=delimiter.strip(" ") or None, comments=None, ndmin=2)
    except ValueError:
        return None
    return matrix if matrix.shape == (text.count("\n") + 1, width) else None


def _is_text(cells: list[str]) -> bool:
    return not any(map(is_numeric, cells)) and not all(map(is_missing, cells))
