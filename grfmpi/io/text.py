"""Text files as editors and spreadsheets save them. Nothing here needs MPI."""

import codecs
import gc
import gzip
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from grfmpi.base.checks import InputError
from grfmpi.io.formats import HEAD_BYTES, input_formats, kind_of_file
from grfmpi.io.paths import PathLike, explaining, readable

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY = 0.01  # the share of zero bytes below which a file is damaged text
_STRAY_BYTES = re.compile("[\udc80-\udcff]")
_ZERO_BYTES = {"0111": "utf-32-le", "1110": "utf-32-be", "0101": "utf-16-le", "1010": "utf-16-be"}


def read_text(path: PathLike) -> str:
    """The file's text, in any usual encoding and perhaps gzipped, with \\n at the end of each line."""
    with explaining("read", path):
        data = readable(path).read_bytes()
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error):
            raise InputError(f"{path} is a damaged gzip file. Copy it again.") from None
    if kind := kind_of_file(data[:HEAD_BYTES]):
        raise InputError(f"{path} is {kind}.")
    text = _decode(data, path).replace("\ufeff", "").rstrip("\x1a\0")
    if 0 < text.count("\0") < _STRAY * len(text) and "\0" not in text[:16]:
        raise InputError(
            f"{path}, line {text.count(chr(10), 0, text.index(chr(0))) + 1}: text holds no zero byte, but this does."
        )
    if "\0" in text:
        raise InputError(f"{path} is a binary file of a kind that grfmpi does not know. It reads {input_formats()}.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def _decode(data: bytes, path: PathLike) -> str:
    wide = next((encoding for mark, encoding in _MARKS.items() if data.startswith(mark)), None)
    zeros = "".join("01"[data[place:400:4].count(0) > len(data[place:400:4]) / 2] for place in range(4))
    if wide := wide or _ZERO_BYTES.get(zeros):
        try:
            return data.decode(wide)
        except UnicodeDecodeError:
            raise InputError(f"{path} is cut short, or is not text. Save it again as UTF-8.") from None
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        mixed = data.decode("utf-8", "surrogateescape")
        if len(mixed) < len(data) - len(stray := _STRAY_BYTES.findall(mixed)):  # UTF-8, with a little pasted in
            return mixed.translate(
                {ord(one): bytes([ord(one) - 0xDC00]).decode("cp1252", "replace") for one in set(stray)}
            )
        # The code pages agree on digits and signs, so a wrong guess can only garble a name.
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


@contextmanager
def without_collector() -> Iterator[None]:
    """The garbage collector's passes over a growing list of rows would take longer than reading them."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()
