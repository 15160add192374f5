"""VTK's polygonal data, which meshio does not read: POLYDATA in the legacy format, and .vtp."""

import base64
import lzma
import re
import zlib
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from grfmpi.base.arrays import Indices, offsets, ranges

Content = tuple[NDArray[Any], list[Indices], dict[str, NDArray[Any]]]
"""The points, blocks of polygons with equally many corners, and the point fields."""

_LEGACY_TYPES = {
    "unsigned_char": "u1", "char": "i1", "signed_char": "i1", "unsigned_short": "u2", "short": "i2",
    "unsigned_int": "u4", "int": "i4", "unsigned_long": "u8", "long": "i8", "float": "f4", "double": "f8",
    "vtkidtype": "i4", "vtktypeint32": "i4", "vtktypeint64": "i8", "vtktypeuint64": "u8",
}  # fmt: skip
_COMPONENTS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1}
_CELL_KINDS = ("VERTICES", "LINES", "POLYGONS", "TRIANGLE_STRIPS")
_LINE = re.compile(rb"\s*([^\r\n]*)(?:\r\n|\r|\n)?")


def is_polydata(file: Path) -> bool:
    """Whether a VTK file is of this kind."""
    with file.open("rb") as stream:
        return bool(re.search(rb'(?i)DATASET\s+POLYDATA|type="PolyData"', stream.read(2048)))


def read_polydata(file: Path) -> Content:
    """Damage raises whatever it leads to."""
    data = file.read_bytes()
    return _read_xml(data) if b"<VTKFile" in data[:2048] else _Legacy(data).read()


def _polygons(corners: Indices, counts: Indices, strips: bool) -> list[Indices]:
    starts = offsets(counts)
    if starts[-1] != len(corners) or (counts < 0).any():
        raise ValueError("its cells do not match their counts")
    if strips:
        first = ranges(starts[:-1], np.maximum(counts - 2, 0))
        odd = (first - np.repeat(starts[:-1], np.maximum(counts - 2, 0))) % 2
        return [corners[np.column_stack([first + odd, first + 1 - odd, first + 2])]]
    return [corners[starts[:-1][counts == sides, None] + np.arange(sides)] for sides in np.unique(counts[counts > 2])]


class _Legacy:
    def __init__(self, data: bytes) -> None:
        start = re.search(rb"(?i)(ASCII|BINARY)\s+DATASET\s+POLYDATA", data)
        if start is None:
            raise ValueError("its header is incomplete")
        self._data, self._at, self._binary = data, start.end(), start[1].upper() == b"BINARY"

    def read(self) -> Content:
        points, polygons = np.empty((0, 3)), []
        fields: dict[str, NDArray[Any]] = {}
        size, on_points = 0, False
        while words := self._words():
            key, found = words[0].upper(), {}
            if key == "POINTS":
                points = self._array(3 * int(words[1]), words[2]).reshape(-1, 3)
            elif key in _CELL_KINDS:
                corners, counts = self._cells(int(words[1]), int(words[2]))
                polygons += _polygons(corners, counts, key == "TRIANGLE_STRIPS") if key in _CELL_KINDS[2:] else []
            elif key in ("POINT_DATA", "CELL_DATA"):
                size, on_points = int(words[1]), key == "POINT_DATA"
            elif key == "METADATA":
                self._skip_metadata()
            else:
                found = self._attribute(key, words, size)
            fields |= {name.replace("%20", " "): values for name, values in found.items() if on_points}
        return points, polygons, fields

    def _attribute(self, key: str, words: list[str], size: int) -> dict[str, NDArray[Any]]:
        if key == "FIELD":
            found = {}
            for _ in range(int(words[2])):
                if self._next_is("METADATA"):
                    self._skip_metadata()
                name, components, tuples, kind = self._words()
                found[name] = self._array(int(components) * int(tuples), kind)
            return found
        if key == "SCALARS":
            self._next_is("LOOKUP_TABLE")
            return {words[1]: self._array(size * int((words + ["1"])[3]), words[2])}
        if key in ("COLOR_SCALARS", "LOOKUP_TABLE"):
            self._array(
                int(words[2]) * (size if key == "COLOR_SCALARS" else 4), "unsigned_char" if self._binary else "float"
            )
        else:
            self._array(size * (int(words[2]) if key == "TEXTURE_COORDINATES" else _COMPONENTS[key]), words[-1])
        return {}

    def _cells(self, count: int, size: int) -> tuple[Indices, Indices]:
        if words := self._next_is("OFFSETS"):
            ends = self._array(count, words[1]).astype(np.int64)
            return self._array(size, self._words()[1]).astype(np.int64), np.diff(ends)
        flat = self._array(size, "int").astype(np.int64)
        if count and size == count * (flat[0] + 1) and (flat[:: flat[0] + 1] == flat[0]).all():
            heads = np.arange(0, size, flat[0] + 1)
        else:  # each count tells where the next one is
            listed, places = flat.tolist(), [0]
            for _ in range(count):
                places.append(places[-1] + 1 + max(listed[places[-1]], 0))
            heads = np.array(places[:-1], np.int64)
        return np.delete(flat, heads), flat[heads]

    def _words(self) -> list[str]:
        line = _LINE.match(self._data, self._at)
        assert line is not None
        self._at = line.end()
        return line[1].decode("utf-8", "replace").split()

    def _next_is(self, key: str) -> list[str]:
        """The next line's words if it begins with `key`. Otherwise that line stays unread."""
        before = self._at
        if (words := self._words()) and words[0].upper() == key:
            return words
        self._at = before
        return []

    def _skip_metadata(self) -> None:
        end = re.compile(rb"\n\s*?\n").search(self._data, self._at - 1)
        self._at = end.end() if end else len(self._data)

    def _array(self, count: int, kind: str) -> NDArray[Any]:
        dtype = np.dtype(">" + _LEGACY_TYPES[kind.lower()])
        if not 0 <= count <= len(self._data):
            raise ValueError(f"it declares {count:,} numbers, more than it can hold")
        if self._binary:
            values = np.frombuffer(self._data, dtype, count, self._at)
            self._at += values.nbytes
            return values
        words = self._data[self._at :].split(None, count)
        if len(words) < count:
            raise ValueError("it is cut short")
        self._at = len(self._data) - len(words[count]) if len(words) > count else len(self._data)
        return np.array(list(map(float, words[:count])))


def _read_xml(data: bytes) -> Content:
    text, _, rest = data.partition(b"<AppendedData")
    if b"<!DOCTYPE" in text or b"<!ENTITY" in text:
        raise ValueError("it declares entities")
    root = ElementTree.fromstring(text + b"</VTKFile>" * bool(rest))
    appended, is_raw = rest.partition(b"_")[2], b'"raw"' in rest[: rest.find(b">")]
    order: Any = ">" if root.get("byte_order") == "BigEndian" else "<"

    def array(element: Any) -> NDArray[Any]:
        dtype = np.dtype(element.get("type").lower()).newbyteorder(order)
        inline = "".join([element.text or "", *(child.tail or "" for child in element)])
        if element.get("format") == "ascii":
            return np.array(list(map(float, inline.split())))
        inside = element.get("format") == "binary"
        source = "".join(inline.split()).encode() if inside else appended[int(element.get("offset")) :]
        return np.frombuffer(_payload(source, root, order, is_raw and not inside), dtype)

    points, polygons, fields, first = [], [], [], 0
    for piece in root.iter("Piece"):
        for tag in ("Polys", "Strips"):
            parts = {one.get("Name"): array(one).astype(np.int64) for one in piece.findall(f"{tag}/DataArray")}
            if parts:
                polygons += _polygons(
                    parts["connectivity"] + first, np.diff(parts["offsets"], prepend=0), tag == "Strips"
                )
        points.append(array(piece.find("Points/DataArray")).reshape(-1, 3))
        fields.append(
            {
                one.attrib["Name"]: array(one)
                for one in piece.findall("PointData/DataArray")
                if one.get("type") != "String"
            }
        )
        first += len(points[-1])
    return np.vstack(points), polygons, {name: np.concatenate([one[name] for one in fields]) for name in fields[0]}


def _payload(source: bytes, root: Any, order: Any, is_raw: bool) -> bytes:
    """An array's bytes, from behind the header that gives their number, or the sizes of their compressed blocks."""
    word = np.dtype(root.get("header_type", "UInt32").lower()).newbyteorder(order)

    def take(start: int, size: int) -> tuple[bytes, int]:
        end = start + (size if is_raw else 4 * -(-size // 3))
        part = source[start:end] if is_raw else base64.b64decode(source[start:end])
        if len(part) < size:
            raise ValueError("it is cut short")
        return part[:size], end

    head, after = take(0, word.itemsize)
    count = int(np.frombuffer(head, word)[0])
    if not (compressor := root.get("compressor")):
        apart = is_raw or source[after - 1 : after] == b"="  # some writers encode the header by itself
        return take(after, count)[0] if apart else take(0, word.itemsize + count)[0][word.itemsize :]
    if "ZLib" not in compressor and "LZMA" not in compressor:
        raise ValueError(f"it is packed by {compressor}; save it with zlib or with no compression")
    head, after = take(0, (3 + count) * word.itemsize)
    ends = offsets(np.frombuffer(head, word)[3:].astype(np.int64)).tolist()
    packed, unpack = take(after, ends[-1])[0], zlib.decompress if "ZLib" in compressor else lzma.decompress
    return b"".join(unpack(packed[start:end]) for start, end in zip(ends, ends[1:], strict=False))
