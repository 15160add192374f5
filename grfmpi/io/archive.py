"""Covariance files: a domain and a record in HDF5, for any number of ranks."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from grfmpi.base.checks import InputError
from grfmpi.base.record import Record
from grfmpi.domains.domain import Domain
from grfmpi.io.atomic import replacing
from grfmpi.io.charts import chart_arrays, chart_attributes, stored_chart
from grfmpi.io.hdf5 import reading_hdf5
from grfmpi.io.paths import PathLike
from grfmpi.io.records import header_of, read_record, write_record
from grfmpi.parallel.errors import on_first_rank
from grfmpi.parallel.memory import require_memory
from grfmpi.parallel.sharing import teams_of
from grfmpi.parallel.stack import Comm


def domain_arrays(domain: Domain) -> dict[str, NDArray[Any]]:
    """The datasets in which every file of ours holds its domain."""
    arrays = {"points": domain.points, "weights": domain.weights, "triangles": domain.triangles}
    arrays |= {"tetrahedra": domain.tetrahedra, "times": domain.times, "heights": domain.heights}
    if domain.adjacency is not None:
        edges = sparse.triu(domain.adjacency, format="coo")
        arrays |= {"edges": np.column_stack([edges.row, edges.col]), "edge_weights": edges.data}
    charted = chart_arrays(domain.chart, domain.points) if domain.chart else {}
    return {name: array for name, array in arrays.items() if array is not None} | charted


def domain_attributes(domain: Domain) -> dict[str, Any]:
    """The attributes that go with `domain_arrays`."""
    about: dict[str, Any] = {"domain": domain.kind, "radius": domain.radius} | ({"dated": True} if domain.dated else {})
    return about | ({"chart": chart_attributes(domain.chart)} if domain.chart else {})


def write_covariance(path: PathLike, domain: Domain, record: Record, comm: Comm) -> None:
    """Store a covariance. Each rank writes its own runs of `record.distributed`. Collective."""
    about = domain_attributes(domain)
    labels = about | {"content": "covariance", "model": record.attributes.get("model")}
    with replacing(path, comm) as file:
        write_record(
            file, path, comm, record, {"domain": about | {"split": domain.split}}, labels, domain_arrays(domain)
        )


def read_covariance(path: PathLike, comm: Comm) -> tuple[Domain, Record]:
    """What `write_covariance` stored, with an equal run of each distributed array on each rank. Collective."""
    header, distributed_bytes, replicated_bytes = on_first_rank(comm, lambda: _survey(path))
    bytes_per_rank = distributed_bytes / comm.size + replicated_bytes / teams_of(comm).own.size
    require_memory(comm, 3 * bytes_per_rank, f"Loading {path}", "Use more machines.")
    record, arrays = read_record(path, comm, header)
    about = header["domain"]
    domain = Domain(arrays["points"], arrays["weights"], about["domain"], about["radius"], arrays.get("triangles"))
    split = about.get("split") or ()
    domain = replace(domain, tetrahedra=arrays.get("tetrahedra"), adjacency=_adjacency(arrays))
    domain = replace(domain, times=arrays.get("times"), heights=arrays.get("heights"), dated=about.get("dated", False))
    read_chart = partial(stored_chart, about.get("chart"), arrays, domain.points)
    # A grid's coordinates are spelt out for each point, so a machine must hold them only once.
    domain = replace(
        domain, chart=on_first_rank(comm, read_chart) if "grid" in about.get("chart", ()) else read_chart()
    )
    return replace(domain, split=tuple(split) if len(split) == comm.size else None), record


def _adjacency(arrays: Mapping[str, NDArray[Any]]) -> sparse.csr_matrix | None:
    if "edges" not in arrays:
        return None
    upper = sparse.csr_matrix((arrays["edge_weights"], tuple(arrays["edges"].T)), (len(arrays["points"]),) * 2)
    return sparse.csr_matrix(upper + upper.T)


def covariance_header(stored: h5py.File, path: PathLike) -> dict[str, Any]:
    """The domain's and the record's attributes, and the checksum of each dataset, of an open covariance file."""
    content = stored.attrs.get("content") if "format_version" in stored.attrs else None
    if content != "covariance":
        found = f"holds {content}, not a covariance" if content else "is not a covariance file of grfmpi"
        raise InputError(f"{path} {found}. Make one with `grfmpi compress` or cov.save.")
    return header_of(stored, path)


def _survey(path: PathLike) -> tuple[dict[str, Any], int, int]:
    with reading_hdf5(path) as stored:
        header = covariance_header(stored, path)
        sizes = {name: stored[name].size * stored[name].dtype.itemsize for name in header["checksums"]}
    distributed = sum(size for name, size in sizes.items() if name.startswith("spread/"))
    return header, distributed, sum(sizes.values()) - distributed
