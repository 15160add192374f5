"""The folder beside an output in which an unfinished run keeps its work.

It holds the latest state, which is only ever replaced whole, and for a series of fields the output so far.
"""

import errno
import fcntl
import json
import os
import secrets
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from grfmpi.base.checks import InputError
from grfmpi.base.record import Record
from grfmpi.io.atomic import put_on_disk
from grfmpi.io.hdf5 import FORMAT_VERSION, reading_hdf5, to_json
from grfmpi.io.paths import PathLike, as_path, explaining, sidecar_of
from grfmpi.io.records import header_of, read_record, write_record
from grfmpi.parallel.errors import on_first_rank, together
from grfmpi.parallel.stack import Comm

_LARGEST_READ_BYTES = 2**26
_LONGEST_NAME_BYTES = 230


class Checkpoints:
    """The checkpoints of the run that writes `output`. Methods are for rank 0 unless they take a `comm`.

    Attributes:
        folder: where they are.
        fields: the HDF5 file in it that a series of fields fills.
    """

    def __init__(self, output: PathLike) -> None:
        # An output can be renamed only within its file system, so the folder follows a link.
        self._output = Path(os.path.realpath(as_path(output))) if as_path(output).is_symlink() else as_path(output)
        name = self._output.name
        if len(os.fsencode(name)) > _LONGEST_NAME_BYTES:
            name = f"{name[:40]}.{zlib.crc32(os.fsencode(name)):08x}"
        self.folder = self._output.with_name(f"{name}.checkpoint")
        self._receipt = self._output.with_name(f".{name}.finished")
        self.fields, self._state, self._next, self._lock = (
            self.folder / leaf for leaf in ("fields.part", "state.h5", "state.part", "lock")
        )

    @contextmanager
    def claimed(self, comm: Comm) -> Iterator[None]:
        """Keep other runs out during the block. Afterwards the folder stays only if it holds a state. Collective."""
        with ExitStack() as stack:
            with together(comm):
                if comm.rank == 0:
                    stack.enter_context(self._locked())
            yield

    @contextmanager
    def _locked(self) -> Iterator[None]:
        with explaining("write", self.folder):
            self.folder.mkdir(exist_ok=True)
            lock = self._lock.open("a")
        with lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:  # any other error is from a file system with no locks
                if error.errno == errno.EWOULDBLOCK:
                    raise InputError(
                        f"Cannot write {self._output}: another run is writing it. Wait, or choose another name."
                    ) from None
            try:
                yield
            finally:
                with suppress(OSError):
                    self._next.unlink(missing_ok=True)
                    if not self._state.exists():
                        self.fields.unlink(missing_ok=True)
                        self._lock.unlink()
                        self.folder.rmdir()

    def header(self) -> dict[str, Any] | None:
        """What was saved as `about`, or None if there is no checkpoint."""
        if not self._state.exists():
            return None
        with self.explaining_damage(), reading_hdf5(self._state) as stored:
            return header_of(stored, self._state)

    def read(self, header: Mapping[str, Any], comm: Comm) -> Record:
        """The state that goes with `header`. Collective."""
        if not header["checksums"]:  # then the ranks need not share a file system
            return Record(header["attributes"])
        with self.explaining_damage():
            return read_record(self._state, comm, header)[0]

    @contextmanager
    def explaining_damage(self) -> Iterator[None]:
        """Add the way out to a complaint about a file of the checkpoint."""
        try:
            yield
        except InputError as error:
            cause = str(error).removesuffix(" Write or copy it again.")
            raise InputError(f"{cause} To start again, remove {self.folder}.") from None

    def save(self, about: Mapping[str, Any], record: Record, comm: Comm) -> None:
        """Replace the state. A failure at any moment leaves the one before. Collective."""

        def replace() -> None:
            with explaining("write", self._state):
                put_on_disk(self._next)
                os.replace(self._next, self._state)

        write_record(self._next, self._state, comm, record, about, {"content": "checkpoint"}, {})
        on_first_rank(comm, replace)

    def finish(self, receipt: Mapping[str, Any] | None) -> None:
        """Give up the state, as the output is complete. Keep `receipt`, if any, for as long as that is unchanged."""
        with suppress(OSError):  # without a receipt the work is only done again
            self._receipt.unlink(missing_ok=True)
            if receipt is not None:
                stamp = {"format_version": FORMAT_VERSION, "output": fingerprint(self._output)}
                self._receipt.write_text(to_json({**stamp, **receipt}), encoding="utf-8")
        with suppress(OSError):
            self._state.unlink()

    def receipt(self) -> dict[str, Any] | None:
        """What `finish` kept, if the output is still the one that was finished."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            receipt = json.loads(self._receipt.read_text(encoding="utf-8"))
            if (receipt["format_version"], receipt["output"]) == (FORMAT_VERSION, fingerprint(self._output)):
                return dict(receipt)
        return None


def fingerprint(path: PathLike) -> str | None:
    """Text that changes with a file's content, or None if there is no such file.

    A large file is known by its size and time, since reading it all would hold up every run.
    """
    file = as_path(path)
    try:
        status = file.stat()
        if file.is_fifo() or file.is_char_device():  # reading would use it up, and it may never bring the same again
            return secrets.token_hex(8)
        mark = status.st_mtime_ns if status.st_size > _LARGEST_READ_BYTES else zlib.crc32(file.read_bytes())
    except OSError:
        return None
    return f"{status.st_size}:{mark}" + (f"+{fingerprint(sidecar)}" if (sidecar := sidecar_of(file)) else "")
