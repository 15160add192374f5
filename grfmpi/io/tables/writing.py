"""Fields as a table of text, a slab of rows at a time."""

import csv
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.io.exports import Export, field_names
from grfmpi.io.sites import Sites
from grfmpi.io.tables.dates import date_texts
from grfmpi.io.tables.numerals import is_missing, is_numeric
from grfmpi.io.tables.spreadsheets import as_text, quoting_for

_CELLS_PER_SLAB = 2**18
_NEEDS_QUOTES = re.compile(r'[,;\t"\n\r]')

Cells = Callable[[slice], Sequence[str]]


def write_table(file: Path, export: Export) -> None:
    """One row per point, or with --keep per row of the targets. Each number has the fewest digits that read back."""
    sites, kept, names = export.sites, export.sites.kept, field_names(export.fields)
    delimiter = "\t" if export.name.suffix.lower() == ".tsv" else ","
    located = _place_columns(sites)
    copied = {name: _protected(cells) for name, cells in kept.columns.items()} if kept else {}
    located = {name: cells for name, cells in located.items() if name not in copied}
    taken = set(names)
    header = [*(as_text(f"{name}_input" if name in taken else name) for name in [*copied, *located]), *names]
    count, step = len(kept or sites.domain), max(1, _CELLS_PER_SLAB // len(header))
    plain = "".join(header).isascii() and all("".join(cells).isascii() for cells in copied.values())
    # Excel reads other letters than ASCII's correctly only after a byte-order mark.
    with open(file, "w", encoding="utf-8" if plain else "utf-8-sig", newline="") as stream:
        csv.writer(stream, delimiter=delimiter, lineterminator="\n", quoting=quoting_for(header)).writerow(header)
        for first in range(0, count, step):
            rows = points = slice(first, min(first + step, count))
            if kept:
                points = slice(*np.searchsorted(kept.rows, [rows.start, rows.stop]).tolist())
            columns = [cells(points) for cells in located.values()]
            for values in export.fields.values():
                columns += [list(map(repr, part)) for part in np.atleast_2d(values[..., points]).tolist()]
            if kept:
                spread = np.full((len(columns), rows.stop - first), "", object)
                spread[:, kept.rows[points] - first] = np.array(columns, object).reshape(len(columns), -1)
                columns = [*(cells[rows] for cells in copied.values()), *spread.tolist()]
            stream.write("\n".join(map(delimiter.join, zip(*columns, strict=True))) + "\n")


def _place_columns(sites: Sites) -> dict[str, Cells]:
    domain, chart = sites.domain, sites.chart
    columns = {name: _numbers(values) for name, values in sites.coordinates().items()}
    if domain.heights is not None:
        columns[chart.height + "_" * (chart.height in columns)] = _numbers(domain.heights)
    if domain.times is not None:
        columns[chart.time + "_" * (chart.time in columns)] = (_dates if domain.dated else _numbers)(domain.times)
    return columns


def _numbers(values: Floats) -> Cells:
    shown = values.astype(np.int64) if np.abs(values).max() < 2**53 and not np.any(values % 1) else values
    return lambda rows: list(map(repr, shown[rows].tolist()))


def _dates(days: Floats) -> Cells:
    distinct, index = np.unique(days, return_inverse=True)
    texts = np.array(date_texts(distinct), object)
    return lambda rows: list(texts[index[rows]])


def _protected(cells: list[str]) -> list[str]:
    """Cells that stay one cell each, and that no spreadsheet runs as a formula."""

    def protect(cell: str) -> str:
        formula = cell.startswith(("=", "+", "-", "@")) and (
            cell[0] == "=" or not (is_numeric(cell) or is_missing(cell))
        )
        cell = f"'{cell}" if formula else cell
        return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell

    return list(map(protect, cells))
