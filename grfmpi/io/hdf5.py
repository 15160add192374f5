"""HDF5 files that all ranks write together, and the checks on those that we read."""

import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import DTypeLike, NDArray

from grfmpi import __version__
from grfmpi.base.checkpoints import Stopped
from grfmpi.base.checks import InputError
from grfmpi.io.atomic import put_on_disk, reserve
from grfmpi.io.locks import is_being_written
from grfmpi.io.paths import PathLike, cause_of, readable
from grfmpi.parallel.errors import on_first_rank, together
from grfmpi.parallel.exchange import share_of
from grfmpi.parallel.stack import Comm

FORMAT_VERSION = 2
Shapes = Mapping[str, tuple[tuple[int, ...], DTypeLike]]

_SLAB_BYTES = 2**24
_METADATA_BYTES = 2**16
_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def to_json(value: Any, indent: int | None = None) -> str:
    """`value` as JSON; it may hold NumPy's numbers and arrays."""
    return json.dumps(value, indent=indent, default=lambda item: item.tolist())


def open_hdf5(file: Path, mode: str) -> h5py.File:
    """On this rank alone, and also where the file system has no locks."""
    if mode == "r":
        with file.open("rb") as stream:
            if is_being_written(stream) and not _is_open_here(stream.fileno()):
                raise BlockingIOError
    try:
        return h5py.File(file, mode)
    except OSError as error:
        if isinstance(error, BlockingIOError) or "unable to lock" not in str(error).lower():
            raise
        return h5py.File(file, mode, locking=False)


def _is_open_here(descriptor: int) -> bool:
    """A program may read through us what it is writing itself."""
    for opened in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE):
        with suppress(OSError):
            if os.path.samestat(os.stat(opened.name), os.fstat(descriptor)):
                return True
    return False


@contextmanager
def _explaining_writes(name: PathLike) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        raise InputError(f"Cannot write {name}: {cause_of(error)}.") from None


class SharedFile:
    """An existing file whose datasets the ranks fill. Every method is collective.

    With parallel HDF5 each rank writes its own part. Without, the parts reach rank 0 one slab at a time.
    """

    def __init__(self, file: Path, comm: Comm, name: PathLike) -> None:
        """Messages call the file `name`."""
        self.comm, self._path, self._name = comm, file, name
        self.parallel = comm.size > 1 and h5py.get_config().mpi and all(comm.allgather(file.exists()))
        with together(comm), _explaining_writes(name):
            if self.parallel:
                self._file = h5py.File(file, "r+", driver="mpio", comm=comm)
            else:
                self._file = open_hdf5(file, "r+") if comm.rank == 0 else None

    def write(self, dataset: str, corner: tuple[int, ...], part: NDArray[Any]) -> None:
        """Put this rank's `part`, which may be empty, where its first entry has the index `corner`."""
        slabs = _slabs(corner, part)
        if not self.parallel:
            slabs = self._on_first_rank(slabs)
        with together(self.comm), _explaining_writes(self._name):
            try:
                for place, slab in slabs:
                    self._file[dataset][place] = np.ascontiguousarray(slab)
            finally:
                for _ in slabs:  # after a failure the other ranks are still sending
                    pass

    def _on_first_rank(self, slabs: Iterator[Any]) -> Iterator[Any]:
        if self.comm.rank:
            for slab in slabs:
                self.comm.ssend(slab, 0)
            self.comm.ssend(None, 0)
            return
        yield from slabs
        for rank in range(1, self.comm.size):
            while (slab := self.comm.recv(source=rank)) is not None:
                yield slab

    def flush(self) -> None:
        """Put all that was written so far on disk."""
        with together(self.comm), _explaining_writes(self._name):
            if self._file is not None:
                self._file.flush()
            if self.comm.rank == 0:  # MPI-IO's flush reaches the disk, but the serial one only the system's cache
                put_on_disk(self._path)

    def close(self) -> None:
        """Hand all that was written to the system."""
        with together(self.comm), _explaining_writes(self._name):
            if self._file is not None:
                self._file.close()


def _slabs(corner: tuple[int, ...], part: NDArray[Any]) -> Iterator[tuple[tuple[slice, ...], NDArray[Any]]]:
    if not part.size:
        return
    step = max(1, _SLAB_BYTES * len(part) // part.nbytes)
    for first in range(0, len(part), step):
        slab = part[first : first + step]
        starts = (corner[0] + first, *corner[1:], *[0] * (part.ndim - len(corner)))
        yield tuple(slice(start, start + length) for start, length in zip(starts, slab.shape, strict=True)), slab


def _lay_out(file: Path, name: PathLike, attributes: Mapping[str, Any], shapes: Shapes) -> None:
    """Create `file`, with disk space for the datasets `shapes`.

    `attributes` that are mappings become JSON, and None is left out. Filling the datasets changes none of HDF5's
    own structures, so the file stays readable whenever its writer dies.
    """
    stamp = {"format_version": FORMAT_VERSION, "software": f"grfmpi {__version__}", **attributes}
    labels = {key: to_json(value) if isinstance(value, Mapping) else value for key, value in stamp.items()}
    size = 4 * sum(len(str(value)) for value in labels.values())
    size += sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in shapes.values())
    # HDF5 can crash after a failed write, so it must not be the one to find the disk full.
    reserve(file, size + _METADATA_BYTES, name)
    with _explaining_writes(name), open_hdf5(file, "w") as stored:
        stored.attrs.update({key: value for key, value in labels.items() if value is not None})
        for dataset, (shape, dtype) in shapes.items():
            unfilled = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            unfilled.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            unfilled.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            folder, _, leaf = dataset.rpartition("/")
            kind, space = h5py.h5t.py_create(np.dtype(dtype), logical=True), h5py.h5s.create_simple(shape)
            h5py.h5d.create(stored.require_group(folder or "/").id, leaf.encode(), kind, space, unfilled)
    reserve(file, file.stat().st_size, name)


@contextmanager
def filling(file: Path, name: PathLike, comm: Comm) -> Iterator[SharedFile]:
    """A `file` that is laid out, for the block to fill its datasets. Messages call it `name`. Collective."""
    shared = SharedFile(file, comm, name)
    try:
        yield shared
    except (InputError, Stopped):  # only these are raised on all ranks; closing after any other error would hang
        shared.close()
        raise
    shared.close()


@contextmanager
def writing_hdf5(
    file: Path,
    name: PathLike,
    comm: Comm,
    attributes: Mapping[str, Any],
    whole: Mapping[str, NDArray[Any]],
    shapes: Shapes,
) -> Iterator[SharedFile]:
    """A new `file` with `attributes` and the arrays `whole`, whose datasets `shapes` the block fills. Collective."""
    every = {dataset: (array.shape, array.dtype) for dataset, array in whole.items()} | dict(shapes)
    on_first_rank(comm, lambda: _lay_out(file, name, attributes, every))
    with filling(file, name, comm) as shared:
        for dataset, array in whole.items():
            share = share_of(comm, len(array))
            shared.write(dataset, (share.start,), array[share])
        yield shared


def is_hdf5(path: PathLike) -> bool:
    """Whether the file begins like HDF5, even if the rest is damaged."""
    with readable(path).open("rb") as stream:
        return stream.read(len(_SIGNATURE)) == _SIGNATURE


@contextmanager
def reading_hdf5(path: PathLike) -> Iterator[h5py.File]:
    """An open file in a format that this release knows. Damage met in the block becomes a message."""
    if not is_hdf5(path):
        raise InputError(f"{path} is {'not an HDF5 file' if readable(path).stat().st_size else 'empty'}.")
    try:
        with open_hdf5(readable(path), "r") as stored:
            if (version := int(stored.attrs.get("format_version", 0))) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, from a newer grfmpi. Version {__version__} reads "
                    f"formats up to {FORMAT_VERSION}; upgrade it."
                )
            yield stored
    except InputError:
        raise
    except BlockingIOError:
        raise InputError(f"Cannot read {path}: another program has it open for writing.") from None
    except (OSError, RuntimeError, KeyError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged or cut short ({cause_of(error)}). Write or copy it again.") from None
