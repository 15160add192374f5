"""Finding a table's header and its delimiter, below any titles and comments."""

import csv
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

from grfmpi.io.tables.columns import COORDINATE_NAMES, loose, without_unit
from grfmpi.io.tables.numerals import is_missing, is_numeric

BLANK = ' \t\f\u00a0,;|"'  # a line of these alone holds nothing

DELIMITERS = "\t;|, "  # a space stands for any run of blanks; among equals the first wins
_ROWS_OF_DATA_SEEN = 40
_MOST_LINES_SEEN = 3000
_ROWS_BENEATH = 4
_SPREADSHEET_ERROR = re.compile(r"\s*#(N/?A\b|[A-Z/0]+[!?]|#{2,}[,;\t][-\d])")


@dataclass
class Header:
    """The columns' names (numbers from 1 if the table has none), and the index of the line below them."""

    names: list[str]
    delimiter: str
    end: int
    is_gslib: bool = False


def split_rows(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    """A reader of the cells of each row. A quoted cell may run over several lines."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").replace("\u00a0", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def find_header(lines: list[str], wanted: Collection[str], delimiters: str = DELIMITERS) -> Header:
    """The line and delimiter that put the most coordinates and `wanted` names above numbers."""
    known = COORDINATE_NAMES | set(map(without_unit, wanted))
    opening = _opening(lines)
    best, best_score = None, (0, False, 0, 0)
    for delimiter in delimiters:
        rows = [_cells(lines[index].lstrip("#%").removeprefix("//"), delimiter) for index in opening]
        numeric = [[is_numeric(cell) for cell in row] for row in rows]
        data = [place for place, index in enumerate(opening) if not is_comment(lines[index])]
        for place, index in enumerate(opening):
            beneath = [numeric[other] for other in data if other > place][:_ROWS_BENEATH]
            names = _comment_names(lines[index], delimiter, len(beneath[0])) if beneath else None
            score = _score(
                names or rows[place], list(map(is_numeric, names)) if names else numeric[place], beneath, known
            )
            if score > best_score and (score[0] or score[2] or score[3]):
                best = Header(names, delimiter, index + 1) if names else _header_at(lines, index, delimiter)
                best_score = score
    # With no known name above numbers, a title is as likely as a header unless it has the rows' width.
    if best is not None and (best_score[0] or best_score[1] or best_score[2]):
        return best
    return _numbered_columns(lines, opening, delimiters) or best or _first_line(lines, opening[0], delimiters)


def is_comment(line: str) -> bool:
    """Whether the line is a comment. A spreadsheet's #N/A, #DIV/0! or #### is a cell."""
    return line.lstrip().startswith(("#", "%", "//")) and not _SPREADSHEET_ERROR.match(line)


def _opening(lines: list[str]) -> list[int]:
    """The indices of the lines that are not blank, up to a little way into the data."""
    indices, rows_of_data = [], 0
    for index, line in enumerate(lines):
        if line.strip(BLANK):
            indices.append(index)
            rows_of_data += not is_comment(line) and len(re.findall(r"\d", line[:200])) > len(line[:200]) / 5
        if rows_of_data == _ROWS_OF_DATA_SEEN or len(indices) == _MOST_LINES_SEEN:
            break
    return indices


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(split_rows([line], delimiter), [])]
    except csv.Error:
        return []


def _comment_names(line: str, delimiter: str, width: int) -> list[str] | None:
    """The names in a comment that separates them in another way than the rows do, as with NumPy's savetxt."""
    if width < 2 or not is_comment(line):
        return None
    line = line.lstrip("#%/ ")
    own = _cells(line, delimiter)
    if len(own) == width and not any(name.endswith((",", ";")) for name in own[:-1]):
        return None
    others = (_cells(line, other) for other in DELIMITERS if other != delimiter and (other != " " or len(own) == 1))
    return next((names for names in others if len(names) == width), None)


def _first_line(lines: list[str], index: int, delimiters: str) -> Header:
    delimiter = "," if "," in delimiters else delimiters[0]
    return Header(_cells(lines[index], delimiter), delimiter, index + 1)


def _score(
    cells: list[str], numeric: list[bool], beneath: list[list[bool]], known: Collection[str]
) -> tuple[int, bool, int, int]:
    """Known names above numbers; a width like that of the rows beneath; known names; any names above numbers."""
    names = [column for column, cell in enumerate(cells) if not numeric[column] and not is_missing(cell)]
    familiar = [column for column in names if _is_known(cells[column].strip("'"), known)]
    over_numbers = {column for row in beneath for column in names if column < len(row) and row[column]}
    distinct = {loose(cells[column]) for column in over_numbers.intersection(familiar)}
    fits = len(cells) > 1 and any(len(row) == len(cells) and any(row) for row in beneath)
    return len(distinct), fits, len(familiar), len(over_numbers)


def _is_known(name: str, known: Collection[str]) -> bool:
    return without_unit(name) in known or loose(name.partition(", ")[0]) in known


def _header_at(lines: list[str], index: int, delimiter: str) -> Header:
    line = lines[index]
    if is_comment(line) and line.lstrip("#%/ ")[:1] != delimiter:  # a first column may be called #
        line = line.lstrip("#%/ ")
    reader = split_rows([f"{line}\n", *(f"{other}\n" for other in lines[index + 1 : index + 9])], delimiter)
    names = [" ".join(name.split()) for name in next(reader)]
    names = [name[1:-1] if len(name) > 2 and name[0] == name[-1] == "'" else name for name in names]
    if delimiter == " ":  # a unit in brackets belongs to the name before it
        for column in reversed(range(1, len(names))):
            if re.fullmatch(r"\(.*\)|\[.*\]", names[column]):
                names[column - 1] += " " + names.pop(column)
    return Header(names, delimiter, index + reader.line_num)  # type: ignore[attr-defined]


def _numbered_columns(lines: list[str], opening: list[int], delimiters: str) -> Header | None:
    def numbers_in(index: int, delimiter: str) -> int:
        return sum(map(is_numeric, _cells(lines[index], delimiter)))

    last = opening[-1]
    delimiter = max(delimiters, key=lambda candidate: numbers_in(last, candidate))
    if not numbers_in(last, delimiter):
        return None
    first = next(index for index in opening if numbers_in(index, delimiter))
    return Header([str(column + 1) for column in range(len(_cells(lines[last], delimiter)))], delimiter, first)
