"""The figures that a run measures, and the report that users get of them."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from typing import Any

Report = dict[str, Any]


class Figures(Mapping[str, Any]):
    """What has been measured so far.

    Attributes:
        report: the users' copy. Nothing is read back from it, so they may change it as they like.
    """

    def __init__(self, figures: Mapping[str, Any]) -> None:
        self._values: Report = {}
        self.report: Report = {}
        self.note(figures)

    def note(self, figures: Mapping[str, Any]) -> None:
        """Add or replace some figures."""
        self._values |= deepcopy(dict(figures))
        self.report |= deepcopy(dict(figures))

    def to_store(self) -> Report:
        """The figures, with any keys that the user has added to the report."""
        return self.report | self._values

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)
