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
        replicated: arrays that are the same on all ranks.
        distributed: arrays of which each rank holds a run of rows. A reader gets equal runs, so arrays
            of one length stay aligned, but the writer's cuts are lost.
    """

    attributes: dict[str, Any] = field(default_factory=dict)
    replicated: dict[str, NDArray[Any]] = field(default_factory=dict)
    distributed: dict[str, NDArray[Any]] = field(default_factory=dict)

    def put_entries(self, name: str, entries: Entries) -> None:
        """Hold this rank's entries of a sparse matrix."""
        self.distributed |= {f"{name}/{part}": array for part, array in zip(_ENTRY_PARTS, entries, strict=True)}

    def entries(self, name: str) -> Entries:
        """This rank's run of the entries of a sparse matrix."""
        rows, columns, values = (self.distributed[f"{name}/{part}"] for part in _ENTRY_PARTS)
        return rows, columns, values
