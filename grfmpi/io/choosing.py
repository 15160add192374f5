"""Choosing a file's format from the table, and loading what that needs."""

import re
import warnings
from importlib import import_module
from typing import Any

from grfmpi.base.checks import InputError
from grfmpi.io.formats import EXTRAS, FORMATS, TEXT, Format, field_formats, written_formats
from grfmpi.io.paths import PathLike, as_path, explaining, readable

_HEAD_BYTES = 1024


def format_to_read(path: PathLike) -> Format:
    """The format that a file's extension names, or else its first bytes. Other text is a table, whatever its name."""
    file = readable(path)
    named = next((one for one in FORMATS if file.name.lower().endswith(tuple(one.extensions.split()))), TEXT)
    if named is not TEXT or not file.is_file():  # a look into a pipe would use it up
        return named
    with explaining("read", path), file.open("rb") as stream:
        head = stream.read(_HEAD_BYTES)
    return next((one for one in FORMATS if one.signature and re.match(one.signature, head, re.DOTALL)), TEXT)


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
    except ImportError:
        extra, distribution = EXTRAS[name.partition(".")[0]]
        raise InputError(f"{path} needs the optional extra '{extra}': pip install {distribution}") from None
