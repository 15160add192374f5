"""Numbers as people write them: decimal commas, grouped digits and marks for missing values.

A column is handled as one text with a cell a line, so that all loops over its cells run in C.
"""

import re
from collections.abc import Callable, Sequence

import numpy as np

from grfmpi.base.arrays import Floats

_MISSING = r"(?:|na|n/a|n\.a\.|#n/a|#na|<na>|[-+]?nan|null|none|missing|\\n|-|--|\.|\?)"
_PLAIN = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_GROUPS = r"[-+]?[1-9]\d{0,2}(?:MARK\d{3})+"
_LOOKALIKES = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '", "\u200b\u200e\u200f°")
_LOOKALIKES |= {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # the full-width forms
_POINTS_IN_GROUPS = "1.000.000"  # stands among a file's marks if some cell shows that points group digits


def _cells(pattern: str) -> re.Pattern[str]:
    return re.compile(f"^{pattern}$", re.IGNORECASE | re.MULTILINE)


_MISSING_CELLS = _cells(_MISSING)
_NUMERIC_CELLS = _cells(r"[-+]?[.,]?\d[\d.,' ]*(?:[ed][-+]?\d+)?")
_BAD_CELLS = _cells(f"(?!(?:{_PLAIN}|nan)$).+")
_SPACED_CELLS = _cells(_GROUPS.replace("MARK", "[ ']") + r"(?:[.,]\d*)?")
# By decimal mark: cells that need it, cells that have it or else the same sign between thousands, and grouped cells.
_PROOF, _DOUBTFUL, _GROUPED = {}, {}, {}
for _mark, _other in (".,", ",."):
    _doubtful, _groups = rf"[-+]?[1-9]\d{{0,2}}[{_mark}]\d{{3}}", _GROUPS.replace("MARK", f"[{_other}]")
    _plain = rf"(?!{_doubtful}$)[-+]?(?:\d+[{_mark}]\d*|[{_mark}]\d+)(?:e[-+]?\d+)?"
    _PROOF[_mark] = _cells(rf"(?:{_plain}|{_groups}(?:[{_mark}]\d*|[{_other}]\d{{3}}))")
    _DOUBTFUL[_mark], _GROUPED[_mark] = _cells(_doubtful), _cells(rf"{_groups}(?:[{_mark}]\d*)?")


class BadNumber(ValueError):
    """The cell in `row` cannot be read; `reason` follows the cell in a sentence."""

    def __init__(self, text: str, match: re.Match[str] | None, reason: str) -> None:
        self.row, self.reason = text.count("\n", 0, match.start()) if match else 0, reason


def is_missing(cell: str) -> bool:
    """Whether the cell is empty or marks a missing value."""
    return bool(_MISSING_CELLS.fullmatch(cell.strip()))


def is_numeric(cell: str) -> bool:
    """Whether the cell looks like a number in some convention."""
    return bool(_NUMERIC_CELLS.fullmatch(_tidy([cell])))


def decimal_marks(cells: Sequence[str]) -> set[str]:
    """The decimal marks that some cell cannot do without."""
    text = _tidy(cells)
    grouped = any(not _DOUBTFUL["."].fullmatch(cell) for cell in _GROUPED[","].findall(text))
    return _proven(text) | ({_POINTS_IN_GROUPS} if grouped else set())


def parse_numbers(cells: Sequence[str], marks_of_file: Callable[[], set[str]]) -> Floats:
    """The cells' values, with NaN for the missing. The file's decimal marks settle cells such as 1,234."""
    text = _with_decimal_points(_tidy(cells), marks_of_file)
    values = _plain_numbers(text)
    if values is None:
        text = re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", _MISSING_CELLS.sub("nan", text))
        values = _plain_numbers(text)
    if values is None:
        raise BadNumber(text, _BAD_CELLS.search(text), "not a number. Correct it, or leave the cell empty")
    return values


def _plain_numbers(text: str) -> Floats | None:
    try:  # float() would also take 1_000
        return None if "_" in text else np.array(list(map(float, text.split("\n"))))
    except ValueError:
        return None


def _tidy(cells: Sequence[str]) -> str:
    text = "\n".join(map(str.strip, cells))
    if text.count("\n") >= len(cells):
        text = "\n".join(cell.strip().replace("\n", "\\n") for cell in cells)
    if not text.isascii():
        text = text.translate(_LOOKALIKES)
    if "'" in text or "=" in text:  # how spreadsheets keep a number as text
        text = re.sub(r"^(?:'(.*?)'?|=\"(.*)\")$", r"\1\2", text, flags=re.MULTILINE)
    if " " in text or "'" in text:
        text = _SPACED_CELLS.sub(lambda cell: cell[0].replace(" ", "").replace("'", ""), text)
    return text


def _proven(text: str) -> set[str]:
    # With no comma in the text, one proper decimal point ends the search: 1.234.567 is then no number.
    if "," not in text and _PROOF["."].search(text):
        return {"."}
    return {mark for mark in ".," if _PROOF[mark].search(text)}


def _with_decimal_points(text: str, marks_of_file: Callable[[], set[str]]) -> str:
    if "," not in text and "." not in text:
        return text
    marks = _proven(text)
    comma, point = _DOUBTFUL[","].search(text) if "," in text else None, _DOUBTFUL["."].search(text)
    if not marks and (comma or point):
        marks = marks_of_file()
        settled = not point or _POINTS_IN_GROUPS in marks  # files with decimal commas get points pasted in
        marks = marks - {_POINTS_IN_GROUPS}
        if not comma and marks != {","}:
            return text
        marks = marks if settled else set()
    if len(marks) != 1 and (comma or point):
        cell = comma or point
        whole, decimal = (re.sub("[.,]", mark, cell[0] if cell else "") for mark in ("", "."))
        raise BadNumber(text, cell, f"which may mean {decimal} or {whole}. Save the file with decimal points only")
    if len(marks) == 1:
        (mark,) = marks
        if (other := ".,".replace(mark, "")) in text:
            text = _GROUPED[mark].sub(lambda cell: cell[0].replace(other, ""), text)
    return text.replace(",", ".")
