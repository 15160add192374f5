"""Choosing a file's format from the table, and loading what that needs."""

import math
import warnings
import zlib
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

from grfmpi.base.checks import InputError
from grfmpi.io.formats import EXTRAS, FORMATS, HEAD_BYTES, TEXT, Format, field_formats, kind_of_file, written_formats
from grfmpi.io.paths import PathLike, as_path, explaining, readable
from grfmpi.parallel.memory import require_local_memory

_FEW_CELLS = 10**7
_MOST_CELLS_PER_BYTE = 2000  # deflate packs at most 1,032 bytes into one


def format_to_read(path: PathLike) -> Format:
    """The format that a file's extension names, unless its first bytes tell another. Other text is a table."""
    file = readable(path)
    named = next((one for one in FORMATS if file.name.lower().endswith(tuple(one.extensions.split()))), TEXT)
    if not file.is_file():  # a look into a pipe would use it up
        return TEXT if named.is_text else named
    head = _head_of(path)
    if named.begins(head) or not (named.signature or named.is_text):
        return named
    text = b"" if file.suffix.lower() in TEXT.writes.split() else _as_ascii(head)  # a title may look like anything
    if found := next((one for one in FORMATS if one.begins(text if one.is_text else head)), None):
        return found
    if not named.is_text and (kind := kind_of_file(head)) and "zip" not in kind:
        raise InputError(f"{path} is {kind}.")
    return TEXT if named.is_text else named


def has_signature(path: PathLike) -> bool:
    """Whether the file begins as its format must."""
    return format_to_read(path).begins(_head_of(path))


def require_signature(path: PathLike) -> None:
    """Refuse a file that does not begin as its format must."""
    if not has_signature(path):
        kind = format_to_read(path).name
        raise InputError(f"{path} is {'damaged, or is not ' + kind if _head_of(path) else 'empty'}.")


def require_plausible_size(path: PathLike, shape: Sequence[int], bytes_per_cell: float = 24) -> None:
    """Refuse an array that a file declares, if the file is far too small to hold it or the memory to take it."""
    cells, size = math.prod(map(int, shape)), readable(path).stat().st_size
    declared = f"{path} declares {' × '.join(f'{length:,}' for length in shape)} cells"
    if cells > max(_FEW_CELLS, _MOST_CELLS_PER_BYTE * size):
        raise InputError(f"{declared}, far more than its {size:,} bytes can hold. It is damaged, or nearly empty.")
    require_local_memory(bytes_per_cell * cells, f"{declared}. That", advice="Cut out a part, or take a coarser grid.")


def format_to_write(path: PathLike) -> Format:
    """The format that the extension of an output picks."""
    if (found := written_formats().get(as_path(path).suffix.lower())) is None:
        raise InputError(f"Cannot write {path}: its extension picks the format, one of {', '.join(field_formats())}.")
    return found


def optional_library(name: str, path: PathLike) -> Any:
    """The module `name`, of an optional package that `path` needs."""
    try:
        with warnings.catch_warnings():  # wheels complain about every NumPy but their own
            warnings.simplefilter("ignore")
            return import_module(name)
    except ImportError as error:
        extra, distribution = EXTRAS[name.partition(".")[0]]
        cause = "" if isinstance(error, ModuleNotFoundError) else f", which does not load ({error})"
        raise InputError(f"{path} needs the optional extra '{extra}'{cause}: pip install {distribution}") from None


def _head_of(path: PathLike) -> bytes:
    with explaining("read", path), readable(path).open("rb") as stream:
        return stream.read(HEAD_BYTES)


def _as_ascii(head: bytes) -> bytes:
    """The start of a text, unzipped and without what wide encodings add."""
    if head.startswith(b"\x1f\x8b"):
        with suppress(zlib.error):
            head = zlib.decompressobj(31).decompress(head, HEAD_BYTES)
    return head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
