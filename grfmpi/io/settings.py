"""TOML files of settings. Nothing here needs MPI."""

import re
import sys
from collections.abc import Mapping
from typing import Any

from grfmpi.base.checks import InputError
from grfmpi.io.paths import PathLike
from grfmpi.io.text import read_text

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
            f'{path} is not valid TOML: {error}. Write one setting per line, as in domain = "sphere:6" or '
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


def settings_text(settings: Mapping[str, Any], comment: str) -> str:
    """A TOML file that `read_settings` reads back. The key `component` holds a list of tables."""
    lines = [f"# {line}" for line in comment.splitlines()]
    lines += [f"{key} = {_literal(value)}" for key, value in settings.items() if key != "component"]
    for table in settings.get("component", ()):
        lines += ["", "[[component]]", *(f"{key} = {_literal(value)}" for key, value in table.items())]
    return "\n".join(lines) + "\n"


def _literal(value: Any) -> str:
    if isinstance(value, str):
        return (
            '"' + re.sub(r'["\\\x00-\x1f\x7f-\x9f\u2028\u2029]', lambda found: f"\\u{ord(found[0]):04x}", value) + '"'
        )
    return f"[{', '.join(map(_literal, value))}]" if isinstance(value, list | tuple) else repr(float(value))
