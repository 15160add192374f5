"""The columns of a table of targets that go into the output beside the fields."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from grfmpi.base.arrays import Indices
from grfmpi.base.checks import InputError
from grfmpi.io.tables.columns import Columns, number_texts


@dataclass(frozen=True)
class Kept:
    """Columns of text in the file's order, with the coordinates among them, and the `rows` that have a point."""

    columns: dict[str, list[str]]
    rows: Indices

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def part(self, points: Indices) -> "Kept":
        """All rows, of which only those of `points` still have one."""
        return Kept(self.columns, self.rows[points])

    def repeated(self, count: int) -> "Kept":
        """All rows, `count` times over."""
        rows = (self.rows + len(self) * np.arange(count)[:, None]).ravel()
        return Kept({name: cells * count for name, cells in self.columns.items()}, rows)


def kept_columns(
    columns: Columns, asked: Sequence[str], coordinates: Collection[str], rows: Indices, among: NDArray[np.bool_] | None
) -> Kept | None:
    """The columns `asked` for and the `coordinates`, in the rows `among` the file's."""
    everything = list(asked) == ["all"] and columns.find(["all"]) is None
    if everything and len(set(named := list(filter(None, columns.names)))) < len(named):
        twice = next(name for name in named if named.count(name) > 1)
        raise InputError(f"{columns.path} has several columns called {twice}, so --keep all would lose one. Rename it.")
    if everything and columns.grid:
        names = {*columns.fields(), *coordinates}
    else:
        names = {*(filter(None, columns.names) if everything else map(columns.require, asked)), *coordinates}
    texts = {name: _texts(columns, name) for name in columns.names if name in names}
    if among is not None:
        chosen = np.flatnonzero(among)
        texts = {name: [cells[row] for row in chosen.tolist()] for name, cells in texts.items()}
        rows = np.searchsorted(chosen, rows)
    return Kept(texts, rows) if texts else None


def _texts(columns: Columns, name: str) -> list[str]:
    """Cells stay as they are, so that 007 does; but decimal commas would not suit the other columns."""
    cells = columns.texts(name)
    if any("," in cell for cell in cells):
        with suppress(InputError):
            return number_texts(columns.numbers(name))
    return cells
