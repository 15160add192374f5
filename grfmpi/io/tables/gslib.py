"""The header of a GSLIB (GeoEAS) file: a title, the number of variables, and a line for each one's name."""

import re
from itertools import islice

from grfmpi.base.checks import InputError
from grfmpi.io.tables.header import BLANK, Header, is_comment
from grfmpi.io.tables.numerals import is_missing, is_numeric

_MOST_TITLES = 6
# A gridded file may put its grid's size and spacing behind the count.
_COUNT = re.compile(r"\s*([1-9]\d{0,3})(?:\s+-?\.?\d[\d.]*(?:[eE][-+]?\d+)?)*(?:\s+(?:- |[#!(]).*|[\s,;]*)")


def gslib_header(lines: list[str], path: str) -> Header | None:
    """The header, if the lines begin like such a file."""
    filled = (index for index, line in enumerate(lines) if line.strip(BLANK))
    for place, index in enumerate(islice(filled, _MOST_TITLES)):
        count = _COUNT.fullmatch(lines[index])
        # A title may be a number too.
        if count and ((header := _header_below(lines, index, int(count[1]), path)) or place):
            return header
    return None


def _header_below(lines: list[str], start: int, count: int, path: str) -> Header | None:
    filled = (index for index in range(start + 1, len(lines)) if lines[index].strip(BLANK))
    names: list[str] = []
    for index in islice(filled, count + 3):
        line = lines[index].strip(BLANK)
        if is_comment(line) and len(names) >= count:
            continue
        if _is_row(line) and not (0 < len(names) < count and re.fullmatch(r"\d+", line)):
            break
        names.append(" ".join(line.split()))
    else:
        return None
    if not names:
        return None
    delimiter = next((mark for mark in ";, " if len(line.split(mark.strip() or None)) == count), None)
    if count > 1 and len(names) == count and delimiter is None and len(lines[start].split()) == 1:
        raise InputError(f"{path}, line {index + 1}: {len(line.split())} cells, but the GSLIB header names {count}.")
    if delimiter is None or (count == 1 and (len(line.split()) > 1 or not is_numeric(line))):
        return None
    if len(names) != count:
        if len(names) < 2 or len(lines[start].split()) > 1 or len(re.split(r"[\s,;]+", names[-1])) >= count:
            return None  # titles above an ordinary header
        raise InputError(
            f"{path}, line {start + 1}: the GSLIB header declares {count} variables, and names {len(names)}."
        )
    return Header(names, " " if count == 1 else delimiter, index, is_gslib=True)


def _is_row(line: str) -> bool:
    """Rows may hold a well's name among their numbers, and names a number among their words."""
    words = re.split(r"[\s;]+|,(?!\d+(?:\s|$))", line)
    numbers = sum(map(is_numeric, words))
    missing = sum(is_missing(word) and word != "Na" for word in words)  # sodium
    return missing == len(words) or (numbers > 0 and numbers + missing > len(words) / 2)
