"""What an object stores, with no word of files."""

from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from grfmpi.base.arrays import Entries

_ENTRY_PARTS = ("rows", "columns", "values")


@dataclass
class Record:
    """Plain data that does not depend on the number of ranks.

    Attributes:
        attributes: values that JSON can hold, the same on all ranks.
        whole: arrays that are the same on all ranks.
        spread: arrays of which each rank holds a run of rows. A reader gets equal runs, so arrays
            of one length stay aligned, but the writer's cuts are lost.
    """

    attributes: dict[str, Any] = field(default_factory=dict)
    whole: dict[str, NDArray[Any]] = field(default_factory=dict)
    spread: dict[str, NDArray[Any]] = field(default_factory=dict)

    def put_entries(self, name: str, entries: Entries) -> None:
        """Hold this rank's entries of a sparse matrix."""
        self.spread |= {f"{name}/{part}": array for part, array in zip(_ENTRY_PARTS, entries, strict=True)}

    def entries(self, name: str) -> Entries:
        """This rank's run of the entries of a sparse matrix."""
        rows, columns, values = (self.spread[f"{name}/{part}"] for part in _ENTRY_PARTS)
        return rows, columns, values
