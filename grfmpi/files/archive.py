"""Covariance files: a domain and a record in HDF5, for any number of ranks."""

import json
import zlib
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from grfmpi.domains.domain import Domain
from grfmpi.files.atomic import replacing
from grfmpi.files.hdf5 import reading_hdf5, to_json, writing_hdf5
from grfmpi.files.paths import PathLike
from grfmpi.parallel.checks import InputError
from grfmpi.parallel.errors import on_first_rank, together
from grfmpi.parallel.exchange import share_of
from grfmpi.parallel.memory import require_memory
from grfmpi.parallel.record import Record
from grfmpi.parallel.stack import Comm


def domain_arrays(domain: Domain) -> dict[str, NDArray[Any]]:
    """The datasets in which every file of ours holds its domain."""
    arrays = {"points": domain.points, "weights": domain.weights, "triangles": domain.triangles}
    return {name: array for name, array in arrays.items() if array is not None}


def domain_attributes(domain: Domain) -> dict[str, Any]:
    """The attributes that go with `domain_arrays`."""
    return {"domain": domain.kind, "radius": domain.radius}


def write_covariance(path: PathLike, domain: Domain, record: Record, comm: Comm) -> None:
    """Store a covariance. Each rank writes its own runs of `record.spread`. Collective."""
    whole = domain_arrays(domain) | {f"whole/{name}": np.asarray(array) for name, array in record.whole.items()}
    checksums = {name: _checksum(array) for name, array in whole.items()}
    shapes, parts = {}, {}
    for name in sorted(record.spread):
        part, dataset = record.spread[name], f"spread/{name}"
        lengths, types = zip(*comm.allgather((len(part), part.dtype)), strict=True)
        # A rank with no rows may hold them in any type.
        dtype = np.result_type(*([kind for kind, length in zip(types, lengths, strict=True) if length] or types))
        part = part.astype(dtype, copy=False)
        shapes[dataset], parts[dataset] = ((sum(lengths), *part.shape[1:]), dtype), (sum(lengths[: comm.rank]), part)
        checksums[dataset] = comm.allreduce(_checksum(part)) % 2**64
    header = to_json({"domain": domain_attributes(domain), "attributes": record.attributes, "checksums": checksums})
    attributes = domain_attributes(domain) | {"content": "covariance", "model": record.attributes.get("model")}
    attributes |= {"header": header, "header_crc32": zlib.crc32(header.encode())}
    with replacing(path, comm) as file, writing_hdf5(file, path, comm, attributes, whole, shapes) as shared:
        for dataset, (first, part) in parts.items():
            shared.write(dataset, (first,), part)


def read_covariance(path: PathLike, comm: Comm) -> tuple[Domain, Record]:
    """What `write_covariance` stored, with an equal run of each spread array on each rank. Collective."""
    header, bytes_a_rank = on_first_rank(comm, lambda: _survey(path, comm.size))
    require_memory(comm, 3 * bytes_a_rank, f"Loading {path}", "Use more machines.")
    arrays = {}
    with together(comm), reading_hdf5(path) as stored:
        for name in header["checksums"]:
            run = share_of(comm, len(stored[name])) if name.startswith("spread/") else ()
            arrays[name] = np.asarray(stored[name][run])
    for name, expected in header["checksums"].items():
        sums = comm.allgather(_checksum(arrays[name]))
        if {sum(sums) % 2**64} != {expected} if name.startswith("spread/") else set(sums) != {expected}:
            raise InputError(f"{path} is damaged: /{name} does not match its checksum. Write or copy it again.")
    about = header["domain"]
    domain = Domain(arrays["points"], arrays["weights"], about["domain"], about["radius"], arrays.get("triangles"))
    whole, spread = (
        {name.removeprefix(group): array for name, array in arrays.items() if name.startswith(group)}
        for group in ("whole/", "spread/")
    )
    return domain, Record(header["attributes"], whole, spread)


def covariance_header(stored: h5py.File, path: PathLike) -> dict[str, Any]:
    """The domain's and the record's attributes, and the checksum of each dataset, of an open covariance file."""
    content = stored.attrs.get("content") if "format_version" in stored.attrs else None
    if content != "covariance":
        found = f"holds {content}, not a covariance" if content else "is not a covariance file of grfmpi"
        raise InputError(f"{path} {found}. Make one with `grfmpi compress` or cov.save.")
    if zlib.crc32(stored.attrs["header"].encode()) != stored.attrs["header_crc32"]:
        raise InputError(f"{path} is damaged: its header does not match its checksum. Write or copy it again.")
    return dict(json.loads(stored.attrs["header"]))


def _survey(path: PathLike, ranks: int) -> tuple[dict[str, Any], float]:
    with reading_hdf5(path) as stored:
        header = covariance_header(stored, path)
        sizes = {name: stored[name].size * stored[name].dtype.itemsize for name in header["checksums"]}
    return header, sum(size / (ranks if name.startswith("spread/") else 1) for name, size in sizes.items())


def _checksum(array: NDArray[Any]) -> int:
    """The sum of the entries' bit patterns modulo 2**64, which no cut between ranks changes."""
    unit = array.itemsize if array.itemsize in (1, 2, 4, 8) else 1
    return int(np.ascontiguousarray(array).reshape(-1).view(f"u{unit}").sum(dtype=np.uint64))
