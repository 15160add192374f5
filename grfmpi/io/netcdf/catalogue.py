"""A NetCDF file's variables, read a part at a time. No file stays open, so a catalogue can be sent to other ranks."""

import math
import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from grfmpi.base.checks import InputError
from grfmpi.io.choosing import optional_library, require_plausible_size
from grfmpi.io.packing import unpacked
from grfmpi.io.paths import PathLike, cause_of, readable

Picks = Mapping[str, int | slice]

_CLASSIC_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}  # by the code of a type


@dataclass(frozen=True)
class Variable:
    """Numbers or text, at `location` in the file, or else `computed` from others."""

    dimensions: tuple[str, ...]
    attributes: dict[str, Any] = field(default_factory=dict)
    is_text: bool = False
    location: str = ""
    computed: NDArray[Any] | None = None

    def says(self, key: str) -> str:
        """An attribute as text, or nothing."""
        return str(self.attributes.get(key, "")).strip()


class Catalogue:
    """The `variables` of a file and its groups, the `sizes` of its dimensions, and its own `attributes`."""

    def __init__(self, path: PathLike) -> None:
        self.path = str(path)
        self.variables: dict[str, Variable] = {}
        self.sizes: dict[str, int] = {}
        _require_all_bytes(path)
        with self.opened() as dataset:
            self.attributes = _attributes_of(dataset)
            groups = [dataset]
            for group in groups:
                groups += group.groups.values()
                self._add(group)

    def spans(self, name: str) -> list[str]:
        """The dimensions along which a variable has more than one value."""
        return [dimension for dimension in self.variables[name].dimensions if self.sizes[dimension] != 1]

    def read(self, name: str, picks: Picks | None = None) -> tuple[NDArray[Any], list[str]]:
        """A variable's values, with NaN for the missing, and the dimensions that `picks` leave them."""
        variable, picks = self.variables[name], picks or {}
        part = tuple(picks.get(dimension, slice(None)) for dimension in variable.dimensions)
        left = [one for one, pick in zip(variable.dimensions, part, strict=True) if isinstance(pick, slice)]
        if variable.computed is not None:
            return np.asarray(variable.computed[part]), left
        lengths = [
            len(range(self.sizes[one])[pick])
            for one, pick in zip(variable.dimensions, part, strict=True)
            if isinstance(pick, slice)
        ]
        require_plausible_size(self.path, lengths)
        with self.opened() as dataset:
            stored = dataset[variable.location]
            stored.set_auto_maskandscale(False)
            stored.set_auto_chartostring(False)
            values = np.asarray(stored[(*part, ...)])
        if variable.is_text:
            if values.dtype.kind == "S" and values.ndim > len(left):
                values = np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
            return np.char.strip(
                np.char.decode(values, "utf-8", "replace") if values.dtype.kind == "S" else values.astype(str)
            ), left
        fill = netcdf_library(self.path).default_fillvals.get(values.dtype.str[1:]) if values.itemsize > 1 else None
        return unpacked(values, variable.attributes, fill), left

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """The library's dataset. Damage met in the block becomes a message."""
        # An absolute path is never taken for the address of a server.
        file, library = readable(self.path).resolve(), netcdf_library(self.path)
        try:
            with library.Dataset(file) as dataset:
                yield dataset
        except (OSError, RuntimeError, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or cause_of(error)
            raise InputError(f"{self.path} is damaged, or is not NetCDF ({cause}).") from None

    def _add(self, group: Any) -> None:
        for name, stored in group.variables.items():
            kind, location = np.dtype(stored.dtype).kind, f"{group.path}/{name}".lstrip("/")
            if kind not in "biufSU" or (kind != "U" and not isinstance(stored.datatype, np.dtype)):
                continue
            sized = list(zip(stored.dimensions, stored.shape, strict=True))[: -1 if kind == "S" else None]
            # Groups may each have a dimension of one name.
            sized = [(one if self.sizes.get(one, size) == size else f"{group.name}_{one}", size) for one, size in sized]
            self.sizes |= dict(sized)
            variable = Variable(tuple(dict(sized)), _attributes_of(stored), kind in "SU", location)
            if len(variable.dimensions) == len(sized):
                self.variables[location if name in self.variables else name] = variable


def netcdf_library(path: PathLike) -> Any:
    """The netCDF4 module, which `path` needs."""
    return optional_library("netCDF4", path)


def _attributes_of(item: Any) -> dict[str, Any]:
    return {key: item.getncattr(key) for key in item.ncattrs()}


def _require_all_bytes(path: PathLike) -> None:
    """The library reads zeros beyond the end of a classic file that was cut short."""
    file = readable(path)
    with file.open("rb") as stream:
        magic, size = stream.read(4), file.stat().st_size
        if not size:
            raise InputError(f"{path} is empty.")
        if magic[:3] != b"CDF":
            return
        try:
            needed = _classic_size(stream, magic[3], size)
        except (struct.error, KeyError, IndexError, OverflowError, OSError, ValueError):
            raise InputError(f"{path} is damaged: its header cannot be read. Copy it again.") from None
    if needed > size:
        raise InputError(
            f"{path} is damaged or cut short: it declares {needed:,} bytes, and has {size:,}. Copy it again."
        )


def _classic_size(stream: BinaryIO, version: int, size: int) -> int:
    """Where the last value ends, by the header of the classic format."""

    def number(wide: bool = version == 5) -> int:
        return int(struct.unpack(">Q" if wide else ">I", stream.read(8 if wide else 4))[0])

    def skip(count: int) -> None:
        stream.seek(count + -count % 4, 1)

    def items() -> Iterator[None]:
        number(wide=False)
        if (count := number()) > size:
            raise ValueError
        for _ in range(count):
            skip(number())  # the name
            yield

    def skip_attributes() -> None:
        for _ in items():
            skip(_CLASSIC_BYTES[number(wide=False)] * number())

    records = number()
    lengths = [number() for _ in items()]
    skip_attributes()
    ends, slabs = [0], []
    for _ in items():
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        extent = _CLASSIC_BYTES[number(wide=False)] * math.prod(length or 1 for length in shape)
        number()
        end = number(wide=version > 1) + extent
        if shape and not shape[0]:
            slabs.append((end, extent))
        else:
            ends.append(end)
    stride = sum(extent + -extent % 4 * (len(slabs) > 1) for _, extent in slabs)
    return max(ends + [end + (records - 1) * stride for end, _ in slabs if records])
