"""Named columns of numbers, whatever file they come from, and how users' names find them."""

import difflib
import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from numpy.typing import NDArray

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError
from grfmpi.domains.chart import Chart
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
        chart: what the file says of its grid, its coordinates and its projection.
        usual: the coordinates that the file marks as such: the geographic under True, the Euclidean under False.
        steps: the columns of time and height that count without being named.
        selected: the names in `Coordinates.select` that the reader has applied.
    """

    path: str
    names: list[str]
    content = "table"
    grid: tuple[int, ...] | None = None
    domain: Domain | None = None
    chart = Chart()
    usual: Mapping[bool, list[str]] = {}
    steps: tuple[str | None, str | None] = (None, None)
    selected: Collection[str] = ()

    @abstractmethod
    def numbers(self, name: str) -> Floats:
        """The column with one of `names`, with NaN for a missing value."""

    @abstractmethod
    def place(self, row: int) -> str:
        """Where a row stands in the file, as in "line 12"."""

    def is_text(self, name: str) -> bool:
        """Whether the column holds words, not numbers."""
        return False

    def texts(self, name: str) -> list[str]:
        """The column as a table would show it."""
        return number_texts(self.numbers(name))

    def times(self, name: str) -> tuple[Floats, bool]:
        """The column as times, and whether they are dates. Dates are days since 1970-01-01."""
        return self.numbers(name), False

    def labels(self, name: str) -> dict[str, Any]:
        """What the file says of a column, under the keys of the CF conventions, such as "units"."""
        unit = re.search(r"\S\s+[(\[](.{1,20})[)\]]$|\S\s*,\s+(\S{1,12})$", name)
        return {"long_name": name[: unit.start() + 1], "units": unit[1] or unit[2]} if unit else {}

    def layers(self) -> Iterator[Floats]:
        """One field of each variable on a grid. Their common gaps are its mask."""
        return iter(())

    def areas(self) -> Floats | None:
        """The area of each of a grid's cells, if the file states it."""
        return None

    def fields(self) -> list[str]:
        """The columns that may be worth a picture."""
        return [name for name in self.names if name and without_unit(name) not in COORDINATE_NAMES]

    def facts(self) -> dict[str, str]:
        """What `info` shows besides the columns' ranges. A fact called "column NAME" replaces that range."""
        return {}

    def listing(self) -> str:
        """The names, for a message."""
        shown = [name if len(name) < 40 else f"{name[:37]}..." for name in self.names if name]
        shown = [f'"{name}"' if "," in name else name for name in shown]
        return f"Its columns are {', '.join(shown[:20])}{', ...' * (len(shown) > 20)}."

    def find(self, spellings: Sequence[str], taken: Collection[str] = ()) -> str | None:
        """The one column outside `taken` that has one of `spellings`, or None."""
        return find_name([name for name in self.names if name not in taken], spellings, self.path)

    def lookup(self, name: str) -> str | None:
        """The column that the user calls `name`: by that, in quotes, by its first word, or by its number from 1."""
        bare = name[1:-1] if len(name) > 2 and name[0] == name[-1] and name[0] in "\"'" else name
        if found := self.find([name]) or self.find([bare]):
            return found
        if bare.isdecimal() and len(bare) < 9 and self.grid is None:
            found = self.names[int(bare) - 1] if 1 <= int(bare) <= len(self.names) else None
            if found is not None and self.names.count(found) > 1:
                raise InputError(f"{self.path} has several columns called {found!r}. Give column {bare} its own name.")
            return found
        alike = [other for other in self.names if loose(re.split(r"[\s,;:(\[]", other)[0]) == loose(bare)]
        if len(alike) > 1:
            raise InputError(
                f"{self.path} has columns {' and '.join(map(repr, alike))}; which is {bare}? Name it in full."
            )
        return alike[0] if alike else None

    def require(self, name: str) -> str:
        """Like `lookup`, for a column that must be there."""
        if (found := self.lookup(name)) is None:
            close = difflib.get_close_matches(name, self.names, 1)
            guess = f" Did you mean {close[0]}?" if close else ""
            raise InputError(f"{self.path} has no column {name!r}.{guess} {self.listing()}")
        return found


def number_texts(values: NDArray[Any]) -> list[str]:
    """Numbers with the fewest digits that read back exactly, and nothing for NaN."""
    return ["" if value != value else repr(value).removesuffix(".0") for value in values.tolist()]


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
