"""Fields on their way from the ranks to a file, in the format that its extension names.

The ranks always write HDF5. Rank 0 makes any other format from that, a slab at a time.
"""

import shutil
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checkpoints import checkpoint, partial_output, recalled
from grfmpi.base.checks import InputError
from grfmpi.base.record import Record
from grfmpi.io.archive import domain_arrays, domain_attributes
from grfmpi.io.atomic import all_or_none, replacing, scratch_beside, write_on_first_rank
from grfmpi.io.choosing import format_to_write, optional_library
from grfmpi.io.exports import Export
from grfmpi.io.formats import HDF5
from grfmpi.io.hdf5 import SharedFile, filling, open_hdf5, writing_hdf5
from grfmpi.io.paths import PathLike, as_path, sidecar_of, writable
from grfmpi.io.sites import Sites
from grfmpi.parallel.errors import on_first_rank
from grfmpi.parallel.exchange import share_of
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.monitor import Stopwatch
from grfmpi.parallel.stack import Comm


@dataclass
class Series:
    """`count` fields, such as samples, that arrive as blocks of shape (a few, local rows).

    The first `kept` of them, as `fields_kept` tells, are in a checkpoint, and `blocks` brings the rest.
    """

    count: int
    blocks: Iterable[Floats]
    kept: int = 0


@dataclass
class Results:
    """What a command writes. Each rank holds the rows `layout.owned` of the fields.

    Attributes:
        content: one word for the kind of file.
        fields: by name, this rank's rows of a field, or a series of fields.
        lists: small arrays that are no fields, such as eigenvalues.
        attributes: numbers, text, and mappings that are stored as JSON.
    """

    content: str
    sites: Sites
    layout: Layout
    fields: Mapping[str, Floats | Series]
    lists: Mapping[str, Floats] = field(default_factory=dict)
    attributes: Mapping[str, Any] = field(default_factory=dict)


def require_room_for_output(path: PathLike, sites: Sites, fields: int, comm: Comm) -> None:
    """Refuse, before they are computed, a number of `fields` that the format or the disk cannot take. Collective."""
    on_first_rank(comm, lambda: _require_room(path, sites, fields))


def _require_room(path: PathLike, sites: Sites, fields: int) -> None:
    chosen = format_to_write(path)
    if chosen.needs:
        optional_library(chosen.needs, path)
    chosen.require_fit(path, sites, fields)
    needed, free = chosen.bytes_per_value * fields * len(sites.domain), shutil.disk_usage(writable(path).parent).free
    if kept := partial_output():
        with suppress(OSError):  # an unfinished run has its room already
            free += kept.stat().st_size
    if needed > free:
        raise InputError(
            f"Cannot write {path}: it needs about {needed / 1e6:,.1f} MB, and the disk has {free / 1e6:,.1f} MB free."
        )


def fields_kept() -> int:
    """How many fields of its series are in the checkpoint from which this run goes on. Collective."""
    state = recalled()
    return 0 if state is None else int(state.attributes["fields"])


def write_results(path: PathLike, results: Results) -> float:
    """Write the fields in the user's order, and return the seconds that the writing itself took. Collective.

    Memory does not grow with the length of a series. In a run that keeps checkpoints there must be just one
    series, and it grows beside them.
    """
    comm, watch = results.layout.comm, Stopwatch()
    kept = partial_output()
    with all_or_none(comm):
        if format_to_write(path) is HDF5:
            with replacing(path, comm, kept) as file:
                _write_hdf5(file, path, results, watch)
        else:
            with nullcontext(kept) if kept else scratch_beside(path, comm) as file:
                _write_hdf5(file, path, results, watch)
                with watch.stage("write"):
                    _convert(file, path, results)
    return watch.seconds["write"]


def _write_hdf5(file: Path, name: PathLike, results: Results, watch: Stopwatch) -> None:
    layout = results.layout
    with watch.stage("write"):
        # Each rank takes one run of the user's order, so that it writes long pieces and not single numbers.
        run = share_of(layout.comm, layout.size)
        fetch = layout.halo(np.arange(run.start, run.stop)).fetch
    with ExitStack() as stack:
        with watch.stage("write"):
            shared = stack.enter_context(_open(file, name, results))
        for dataset, values in results.fields.items():
            if not isinstance(values, Series):
                with watch.stage("write"):
                    shared.write(dataset, (run.start,), fetch(values[:, None])[:, 0])
                continue
            done = values.kept
            for block in values.blocks:
                with watch.stage("write"):
                    shared.write(dataset, (done, run.start), fetch(block.T).T)
                    done += len(block)
                    if done < values.count:
                        checkpoint(f"{done:,} of {values.count:,} {dataset}", partial(_state, shared, done))


def _open(file: Path, name: PathLike, results: Results) -> AbstractContextManager[SharedFile]:
    layout, sites = results.layout, results.sites
    if any(isinstance(values, Series) and values.kept for values in results.fields.values()):
        return filling(file, name, layout.comm)
    shapes = {
        dataset: ((values.count, layout.size) if isinstance(values, Series) else (layout.size,), np.float64)
        for dataset, values in results.fields.items()
    }
    domain = sites.domain if sites.chart is Sites.chart and not sites.given else sites.charted().domain
    arrays = domain_arrays(domain) | dict(results.lists)
    attributes = domain_attributes(domain) | {"content": results.content, "grid": sites.grid}
    return writing_hdf5(file, name, layout.comm, attributes | dict(results.attributes), arrays, shapes)


def _state(shared: SharedFile, done: int) -> Record:
    shared.flush()  # the count must never be ahead of the disk
    return Record({"fields": done})


def _convert(source: Path, path: PathLike, results: Results) -> None:
    comm, second = results.layout.comm, sidecar_of(path)
    if second and second.suffix == ".prj" and not (results.sites.in_degrees or results.sites.chart.has_crs):
        second = None

    def write(file: Path) -> None:
        with open_hdf5(source, "r") as stored:
            fields, lists = ({name: stored[name] for name in names} for names in (results.fields, results.lists))
            export = Export(as_path(path), results.sites, fields, lists, dict(stored.attrs), sidecar)
            format_to_write(path).write(file, export)

    with ExitStack() as stack:
        sidecar = (stack.enter_context(replacing(second, comm)), second) if second else None
        write_on_first_rank(path, comm, write)
