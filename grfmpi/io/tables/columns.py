"""Named columns of numbers, whatever file they come from, and how users' names find them."""

import difflib
import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError
from grfmpi.domains.domain import Domain

LONGITUDE = ("lon", "longitude", "long", "lng")
LATITUDE = ("lat", "latitude")
AXES = (("x", "easting"), ("y", "northing"), ("z",))
COORDINATE_NAMES = frozenset(LONGITUDE + LATITUDE + sum(AXES, ()))

_UNIT = re.compile(r"\s*(\(.*\)|\[.*\])$")


def loose(name: str) -> str:
    """A name without what varies between files: case, spacing, and the apostrophe that keeps it text."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").lstrip("'").split())


def without_unit(name: str) -> str:
    """`loose`, and without a unit in brackets at the end."""
    return _UNIT.sub("", loose(name)) or loose(name)


class Columns(ABC):
    """The columns `names` of the file `path`, all of one length.

    Attributes:
        content: one word for the kind of file.
        grid: the columns' shape, slowest axis first, if they lie on a grid.
        domain: the points, if the file gives them apart from its columns, as a mesh does.
    """

    path: str
    names: list[str]
    content = "table"
    grid: tuple[int, ...] | None = None
    domain: Domain | None = None

    @abstractmethod
    def numbers(self, name: str) -> Floats:
        """The column with one of `names`, with NaN for a missing value."""

    @abstractmethod
    def place(self, row: int) -> str:
        """Where a row stands in the file, as in "line 12"."""

    def listing(self) -> str:
        """The names, for a message."""
        shown = [name if len(name) < 40 else f"{name[:37]}..." for name in self.names if name]
        return f"Its columns are {', '.join(shown[:20])}{', ...' * (len(shown) > 20)}."

    def find(self, spellings: Sequence[str], taken: Collection[str] = ()) -> str | None:
        """The one column outside `taken` that has one of `spellings`, or None."""
        return find_name([name for name in self.names if name not in taken], spellings, self.path)

    def require(self, name: str) -> str:
        """The column that the user calls `name`."""
        if (found := self.find([name])) is None:
            close = difflib.get_close_matches(name, self.names, 1)
            guess = f" Did you mean {close[0]}?" if close else ""
            raise InputError(f"{self.path} has no column {name!r}.{guess} {self.listing()}")
        return found


def find_name(names: Sequence[str], spellings: Sequence[str], path: str) -> str | None:
    """The one of `names` that best matches any of `spellings`, or None."""
    # Only a name that the user typed can pick one of two columns by its case.
    for simplify in [str.strip] * (len(spellings) == 1) + [loose, without_unit]:
        wanted = {loose(spelling) if simplify is without_unit else simplify(spelling) for spelling in spellings}
        found = [name for name in names if simplify(name) in wanted]
        if len(found) > 1:
            way_out = "Rename one" if len(set(found)) == 1 else "Name one exactly, or rename the other"
            raise InputError(f"{path} has columns {' and '.join(found)}; which is {spellings[0]}? {way_out}.")
        if found:
            return found[0]
    return None
