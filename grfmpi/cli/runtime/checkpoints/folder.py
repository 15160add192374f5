"""The folder beside an output in which an unfinished run keeps its work.

It holds the latest state, which is only ever replaced atomically, and for a series of fields the output so far.
"""

import errno
import fcntl
import json
import os
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from grfmpi.base.checks import InputError
from grfmpi.base.record import Record
from grfmpi.cli.runtime.checkpoints.identity import fingerprint
from grfmpi.io.atomic import put_on_disk
from grfmpi.io.hdf5 import FORMAT_VERSION, reading_hdf5, to_json
from grfmpi.io.paths import PathLike, as_path, explaining
from grfmpi.io.records import header_of, read_record, write_record
from grfmpi.parallel.errors import on_first_rank, together
from grfmpi.parallel.stack import Comm

_LONGEST_NAME_BYTES = 230


class CheckpointFolder:
    """The checkpoints of the run that writes `output`. Methods are for rank 0 unless they take a `comm`.

    Attributes:
        path: the folder.
        fields: the HDF5 file in it that a series of fields fills.
    """

    def __init__(self, output: PathLike) -> None:
        # An output can be renamed only within its file system, so the folder follows a link.
        self._output = Path(os.path.realpath(as_path(output))) if as_path(output).is_symlink() else as_path(output)
        name = self._output.name
        if len(os.fsencode(name)) > _LONGEST_NAME_BYTES:
            name = f"{name[:40]}.{zlib.crc32(os.fsencode(name)):08x}"
        self.path = self._output.with_name(f"{name}.checkpoint")
        self._receipt = self._output.with_name(f".{name}.finished")
        self.fields, self._state, self._next, self._lock = (
            self.path / leaf for leaf in ("fields.part", "state.h5", "state.part", "lock")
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
        with explaining("write", self.path):
            self.path.mkdir(exist_ok=True)
            lock = self._lock.open("a")
        with ExitStack() as afterwards, lock:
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
                        afterwards.callback(self._remove)  # NFS keeps a hidden file until the lock is closed

    def _remove(self) -> None:
        with suppress(OSError):
            self.path.rmdir()

    def header(self) -> dict[str, Any] | None:
        """What was saved as `about`, or None if there is no checkpoint."""
        if not self._state.exists():
            return None
        with self._explaining_damage(), reading_hdf5(self._state) as stored:
            return header_of(stored, self._state)

    def read(self, header: Mapping[str, Any], comm: Comm) -> Record:
        """The state that goes with `header`. Collective."""
        if "fields" in header["attributes"]:
            on_first_rank(comm, self._require_fields)
        if not header["checksums"]:  # then the ranks need not share a file system
            return Record(header["attributes"])
        with self._explaining_damage():
            return read_record(self._state, comm, header)[0]

    def _require_fields(self) -> None:
        with self._explaining_damage(), reading_hdf5(self.fields):
            pass

    @contextmanager
    def _explaining_damage(self) -> Iterator[None]:
        """Add the way out to a complaint about a file of the checkpoint."""
        try:
            yield
        except InputError as error:
            cause = str(error).removesuffix(" Write or copy it again.")
            raise InputError(f"{cause} To start again, remove {self.path}.") from None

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
            if receipt["format_version"] <= FORMAT_VERSION and receipt["output"] == fingerprint(self._output):
                return dict(receipt)
        return None
