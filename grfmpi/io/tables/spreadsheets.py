"""Writing users' text so that a spreadsheet opens it as text. Nothing here needs MPI."""

import csv
from collections.abc import Iterable
from typing import Any

from grfmpi.io.tables.numerals import is_numeric


def as_text(name: str) -> str:
    """The name, with an apostrophe before it if a spreadsheet would take it for a formula or a number."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) or is_numeric(name) else name


def quoting_for(names: Iterable[str]) -> Any:
    """The quoting that keeps each name in one cell: some spreadsheets split at any of three marks."""
    return csv.QUOTE_NONNUMERIC if any(mark in name for name in names for mark in ";\t,") else csv.QUOTE_MINIMAL
