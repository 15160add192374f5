"""Outputs that appear whole or not at all."""

import ctypes
import errno
import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from grfmpi.base.checks import InputError
from grfmpi.io.paths import PathLike, explaining, writable
from grfmpi.parallel.errors import on_first_rank
from grfmpi.parallel.stack import Comm

# The files of the innermost `all_or_none` block: their present and final names, and whether they outlive a failure.
_Names = list[tuple[Path, Path, bool]]
_pending: ContextVar[_Names | None] = ContextVar("pending", default=None)


@contextmanager
def all_or_none(comm: Comm) -> Iterator[None]:
    """Give the files written in the block their final names only when all of it has succeeded. Collective."""
    if _pending.get() is not None:
        yield
        return
    names: _Names = []
    token = _pending.set(names)
    try:
        yield
        on_first_rank(comm, lambda: _rename(names))
    finally:
        _pending.reset(token)
        for temporary in (temporary for temporary, _, kept in names if not kept):
            with suppress(OSError):
                temporary.unlink()


def _rename(names: _Names) -> None:
    for temporary, target, _ in names:
        with explaining("write", target):
            if target.exists():
                shutil.copymode(target, temporary)
            os.replace(temporary, target)


@contextmanager
def replacing(path: PathLike, comm: Comm, kept: Path | None = None) -> Iterator[Path]:
    """A temporary name, the same on all ranks, that becomes `path` if the block succeeds. Collective.

    If `kept` is given, that is the name, and its file stays after a failure.
    """
    with all_or_none(comm):
        temporary, target = on_first_rank(comm, lambda: _names_for(path))
        names = _pending.get()
        assert names is not None
        names.append((kept or temporary, target, kept is not None))
        yield kept or temporary


@contextmanager
def scratch_beside(path: PathLike, comm: Comm) -> Iterator[Path]:
    """A temporary name in the folder of `path`, for a file that the end of the block removes. Collective."""
    temporary, _ = on_first_rank(comm, lambda: _names_for(path))
    try:
        yield temporary
    finally:
        with suppress(OSError):
            temporary.unlink()


def _names_for(path: PathLike) -> tuple[Path, Path]:
    target = writable(path)
    return target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.part"), target


def write_on_first_rank(path: PathLike, comm: Comm, write: Callable[[Path], object]) -> None:
    """Let rank 0 `write` to a temporary name, which then becomes `path`. Collective."""

    def attempt() -> None:
        with explaining("write", path):
            write(temporary)

    with replacing(path, comm) as temporary:
        on_first_rank(comm, attempt)


def write_text(path: PathLike, text: str, comm: Comm) -> None:
    """Write rank 0's `text` as UTF-8. Collective."""
    write_on_first_rank(path, comm, lambda temporary: temporary.write_text(text, encoding="utf-8"))


def put_on_disk(file: Path) -> None:
    """Wait until what was written to `file` would outlast a crash of the machine."""
    with file.open("rb+") as stream:
        os.fsync(stream.fileno())


def reserve(file: Path, size: int, name: PathLike) -> None:
    """Claim `size` bytes of disk for `file`, so that a full disk shows before the work. Users know it as `name`.

    A file system that cannot reserve is only asked whether it has the room.
    """
    with explaining("write", name), file.open("ab") as stream:
        free = shutil.disk_usage(file.parent).free + 512 * os.fstat(stream.fileno()).st_blocks
        if size > free:
            raise InputError(
                f"Cannot write {name}: it needs {size / 1e6:,.1f} MB, and the disk has {free / 1e6:,.1f} MB free."
            )
        if _can_reserve(stream.fileno()):
            os.posix_fallocate(stream.fileno(), 0, size)


def _can_reserve(descriptor: int) -> bool:
    """Whether the file system has fallocate. Without, as on NFS 3, `os.posix_fallocate` would write to every block."""
    library = ctypes.CDLL(None, use_errno=True)
    fallocate = getattr(library, "fallocate64", None) or getattr(library, "fallocate", None)
    if fallocate is None:
        return False
    failed = fallocate(descriptor, 0, ctypes.c_int64(0), ctypes.c_int64(1))
    return not failed or ctypes.get_errno() not in (errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS)
