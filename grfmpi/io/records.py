"""A Record in HDF5, with checksums, for any number of ranks."""

import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from grfmpi.base.checks import InputError
from grfmpi.base.record import Record
from grfmpi.io.hdf5 import reading_hdf5, to_json, writing_hdf5
from grfmpi.io.paths import PathLike
from grfmpi.parallel.errors import together
from grfmpi.parallel.exchange import share_of
from grfmpi.parallel.replicated import replicate
from grfmpi.parallel.stack import Comm

Arrays = Mapping[str, NDArray[Any]]


def write_record(
    file: Path,
    name: PathLike,
    comm: Comm,
    record: Record,
    about: Mapping[str, Any],
    labels: Mapping[str, Any],
    extra: Arrays,
) -> None:
    """Write `file`, which messages call `name`. Each rank writes its own runs of `record.distributed`. Collective.

    `about` goes into the header, `labels` become HDF5 attributes, and `extra` replicated datasets at the top.
    """
    replicated = dict(extra) | {f"whole/{key}": array for key, array in record.replicated.items()}
    checksums = {dataset: _checksum(array[share_of(comm, len(array))], comm) for dataset, array in replicated.items()}
    shapes, parts = {}, {}
    for key in sorted(record.distributed):
        part, dataset = record.distributed[key], f"spread/{key}"
        lengths, types = zip(*comm.allgather((len(part), part.dtype)), strict=True)
        # A rank with no rows may hold them in any type.
        dtype = np.result_type(*([kind for kind, length in zip(types, lengths, strict=True) if length] or types))
        part = part.astype(dtype, copy=False)
        shapes[dataset], parts[dataset] = ((sum(lengths), *part.shape[1:]), dtype), (sum(lengths[: comm.rank]), part)
        checksums[dataset] = _checksum(part, comm)
    header = to_json({**about, "attributes": record.attributes, "checksums": checksums})
    attributes = {**labels, "header": header, "header_crc32": zlib.crc32(header.encode())}
    with writing_hdf5(file, name, comm, attributes, replicated, shapes) as shared:
        for dataset, (first, part) in parts.items():
            shared.write(dataset, (first,), part)


def header_of(stored: h5py.File, path: PathLike) -> dict[str, Any]:
    """What an open file holds besides arrays: `about`, the record's "attributes" and the datasets' "checksums"."""
    if zlib.crc32(stored.attrs["header"].encode()) != stored.attrs["header_crc32"]:
        raise InputError(f"{path} is damaged: its header does not match its checksum. Write or copy it again.")
    return dict(json.loads(stored.attrs["header"]))


def read_record(path: PathLike, comm: Comm, header: Mapping[str, Any]) -> tuple[Record, Arrays]:
    """The record, with an equal run of each distributed array on each rank, and all datasets by name. Collective."""
    with together(comm), reading_hdf5(path) as stored:
        arrays = {name: stored[name][share_of(comm, len(stored[name]))] for name in header["checksums"]}
    for name, expected in header["checksums"].items():
        if _checksum(arrays[name], comm) != expected:
            raise InputError(f"{path} is damaged: /{name} does not match its checksum. Write or copy it again.")
        if not name.startswith("spread/"):
            arrays[name] = replicate(comm, arrays[name])
    replicated, distributed = (
        {name.removeprefix(group): array for name, array in arrays.items() if name.startswith(group)}
        for group in ("whole/", "spread/")
    )
    return Record(header["attributes"], replicated, distributed), arrays


def _checksum(run: NDArray[Any], comm: Comm) -> int:
    """The sum of the bit patterns in all ranks' runs modulo 2**64, which no cut between them changes. Collective."""
    unit = run.itemsize if run.itemsize in (1, 2, 4, 8) else 1
    own = int(np.ascontiguousarray(run).reshape(-1).view(f"u{unit}").sum(dtype=np.uint64))
    return int(comm.allreduce(own) % 2**64)
