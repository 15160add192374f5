"""Checks of the paths that a user names. Nothing here needs MPI."""

import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote

from grfmpi.base.checks import InputError
from grfmpi.io.formats import written_formats
from grfmpi.io.locks import is_being_written

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """`path` as a Path, with ~ expanded."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fspath(path):
        raise InputError(f"{path!r} is not the name of a file.")
    return Path(os.path.expanduser(path))


def sidecar_of(path: PathLike) -> Path | None:
    """The second file that goes with an output, if its format has one."""
    file = as_path(path)
    found = written_formats().get(file.suffix.lower())
    if not (found and found.sidecar):
        return None
    name = found.sidecar.format(name=file.name, stem=file.stem)
    if found.sidecar.endswith(".h5"):  # XDMF names its data as FILE:DATASET, and readers strip spaces from that
        name = re.sub(r":|^\s", lambda character: quote(character[0]), name)
    return file.with_name(name)


def cause_of(error: Exception) -> str:
    """The system's words for an error, or else the first line of the library's."""
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno).lower()
    return (str(error).strip().splitlines() or [type(error).__name__])[0].rstrip(".")


@contextmanager
def explaining(action: str, path: PathLike) -> Iterator[None]:
    """Turn the system's refusal to `action` (read, write) a file into a message."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot {action} {path}: {cause_of(error)}.") from None


def readable(path: PathLike) -> Path:
    """`path`, if it names a file that can be read."""
    file = as_path(path)
    with explaining("read", path):
        if not file.is_fifo():  # opening a pipe would use it up
            with file.open("rb") as stream:
                is_being_written(stream)  # for what it learns of the file system, before a library meets that
    return file


def same_file(one: PathLike, other: PathLike) -> bool:
    """Whether two names lead to one file, which need not exist yet."""
    try:
        return os.path.samefile(as_path(one), as_path(other))
    except OSError:
        return os.path.realpath(as_path(one)) == os.path.realpath(as_path(other))


def writable(path: PathLike, inputs: Iterable[PathLike] = ()) -> Path:
    """The file that `path` leads to through any links, if it may be written and is none of `inputs`."""
    target = Path(os.path.realpath(as_path(path)))
    for source in inputs:
        if same_file(source, target):
            raise InputError(f"Cannot write {path}: it is also an input ({source}). Choose another name.")
    with explaining("write", path):
        if not target.parent.is_dir():
            raise InputError(f"Cannot write {path}: there is no folder {as_path(path).parent}. Create it first.")
        if as_path(path).exists() and not target.is_file():
            kind = "a folder" if target.is_dir() else "a device or a pipe"
            raise InputError(f"Cannot write {path}: it is {kind}. Name an ordinary file.")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"Cannot write {path}: it is read-only. Choose another name.")
        tempfile.TemporaryFile(dir=target.parent).close()
    return target
