"""Where compiled code is kept: in a folder whose name stands for all that the code was made from.

Numba rewrites its index before the code, and numbers the code's files in order of arrival. So a failed write, or two
writers, can pair the index with code of an older source or of other types. Here a folder only ever holds one piece of
code. Whoever writes to it writes the same, and no lock is needed.
"""

import hashlib
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numpy as np


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


@cache
def source_digest(file: str) -> str:
    """Of a source file as it was at the first call, or "" if it cannot be read."""
    try:
        return _digest(Path(file).read_bytes())
    except OSError:
        return ""


def cache_folders(function: Callable[..., Any], variant: object) -> Iterator[Path]:
    """Folders for one `variant` of a function, best first. They need not exist, or be writable."""
    file = Path(function.__code__.co_filename)
    if not (source := source_digest(str(file))):
        return
    made_from = variant, sys.version, sorted(_ingredients(function, set()))
    leaf = Path(source, f"{function.__name__}-{_digest(repr(made_from).encode())}")
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "grfmpi", leaf).absolute()
    beside = (file.parent / "__pycache__" / f"{file.stem}.compiled").absolute()
    _remove_all_but(beside / source)
    yield beside / leaf
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "grfmpi", leaf).absolute()


@cache
def _remove_all_but(current: Path) -> None:
    with suppress(OSError):
        for stale in set(current.parent.iterdir()) - {current}:
            shutil.rmtree(stale, ignore_errors=True)


def _ingredients(function: Any, seen: set[Any]) -> Iterator[str]:
    """The sources and the constants that Numba builds into a function."""
    seen.add(function)
    yield source_digest(function.__code__.co_filename)
    named = {name: function.__globals__.get(name) for name in _names_in(function.__code__)}
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    for name, value in (named | {name: cell.cell_contents for name, cell in cells}).items():
        if isinstance(value, int | float):
            yield f"{name}={value!r}"
        elif isinstance(value, np.ndarray):
            yield f"{name}={_digest(value.tobytes())}"
        # Compiled functions and intrinsics wrap a plain one.
        elif isinstance(callee := getattr(value, "__wrapped__", value), FunctionType) and callee not in seen:
            yield from _ingredients(callee, seen)


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
