"""What a user says about where a file's points are."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Coordinates:
    """Which columns are a table's coordinates.

    With no `names` they are the usual ones, of the kind that `geographic` may fix. With `or_usual`, so
    they are in a table that lacks `names`.
    """

    names: Sequence[str] = ()
    geographic: bool | None = None
    radius: float = 1.0
    or_usual: bool = False
