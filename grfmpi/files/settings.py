"""TOML files of settings. Nothing here needs MPI."""

import sys
from typing import Any

from grfmpi.files.paths import PathLike
from grfmpi.files.text import read_text
from grfmpi.parallel.checks import InputError

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib


def read_settings(path: PathLike) -> dict[str, Any]:
    """The file's keys and values. Keys are spelt as options are: in lower case, with hyphens."""
    text = read_text(path)
    # Word processors and web pages swap these in. As they may also be meant, they are replaced only in need.
    plain = text.translate(str.maketrans("\u201c\u201d\u201e\u2018\u2019\u00a0\u2212", '"""\'\' -', "\u200b"))
    try:
        try:
            settings = tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            settings = tomllib.loads(plain)
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f'{path} is not valid TOML: {error}. Write one setting a line, as in domain = "sphere:6" or '
            "length = 0.5, with quotes round text and a point in decimals."
        ) from None
    return _respelt(settings, path)


def _respelt(table: dict[str, Any], path: PathLike) -> dict[str, Any]:
    respelt: dict[str, Any] = {}
    for key, value in table.items():
        name = key.strip().lower().replace("_", "-").lstrip("-")
        if name in respelt:
            raise InputError(f"{path} sets {name} twice. Remove one.")
        if isinstance(value, list):
            value = [_respelt(item, path) if isinstance(item, dict) else item for item in value]
        respelt[name] = value
    return respelt
