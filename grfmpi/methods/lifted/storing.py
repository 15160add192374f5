"""Panels in a record, and back onto any number of ranks.

`T/blocks` has a line for each block: its first and end row, its number of columns, and whether its panel is in
double precision. The blocks' runs follow each other in that order in `T/columns`, `T/singles` and `T/doubles`.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from grfmpi.base.arrays import Indices, offsets
from grfmpi.base.record import Record
from grfmpi.linalg.panels import Panels
from grfmpi.linalg.runs import copy_runs
from grfmpi.ordering.hierarchy import own_blocks
from grfmpi.parallel.exchange import concatenate_over_ranks, share_of, swap
from grfmpi.parallel.stack import Comm, PETSc


def store_panels(record: Record, panels: Panels) -> None:
    """Add this rank's panels to `record`."""
    sizes = panels.heights * panels.widths
    record.distributed |= {
        "T/blocks": np.column_stack([panels.blocks, panels.widths, panels.is_double]),
        "T/columns": panels.columns,
        "T/singles": _runs(panels.singles, panels.starts, sizes * ~panels.is_double),
        "T/doubles": _runs(panels.doubles, panels.starts, sizes * panels.is_double),
    }


def restored_panels(record: Record, places: Indices, comm: Comm) -> Panels:
    """This rank's panels, when the blocks are dealt out anew. Collective."""
    table = concatenate_over_ranks(comm, record.distributed["T/blocks"])
    blocks, widths, is_double = table[:, :2], table[:, 2], table[:, 3] > 0
    sizes = widths * (blocks[:, 1] - blocks[:, 0])
    own = own_blocks(comm, blocks, places, sizes[share_of(comm, len(table))].astype(float))
    owners = np.empty(len(table), np.int64)
    owners[concatenate_over_ranks(comm, own)] = np.repeat(np.arange(comm.size), comm.allgather(len(own)))
    lengths = {"columns": widths, "singles": sizes * ~is_double, "doubles": sizes * is_double}
    columns, singles, doubles = (
        _dealt(comm, record.distributed[f"T/{name}"], length, owners) for name, length in lengths.items()
    )
    pointers, *in_pools = (offsets(length[own]) for length in lengths.values())
    starts = np.where(is_double[own], in_pools[1][:-1], in_pools[0][:-1])
    columns, singles = np.asarray(columns, PETSc.IntType), np.asarray(singles, np.float32)
    panels = Panels(blocks[own], pointers, columns, is_double[own], starts, singles, np.asarray(doubles, np.float64))
    return panels.take(np.argsort(blocks[own, 0]))


def _dealt(comm: Comm, run: NDArray[Any], lengths: Indices, owners: Indices) -> NDArray[Any]:
    """The parts for this rank, in their order, of an array of parts of which each rank holds an equal `run`."""
    if comm.size == 1:
        return run
    edges = np.clip(offsets(lengths) - share_of(comm, int(lengths.sum())).start, 0, len(run))
    by_owner, held = np.argsort(owners, kind="stable"), np.diff(edges)
    counts = np.bincount(owners, held, comm.size).astype(np.int64)
    return swap(comm, counts, _runs(run, edges[by_owner], held[by_owner]))[1][0]


def _runs(source: NDArray[Any], starts: Indices, sizes: Indices) -> NDArray[Any]:
    places = offsets(sizes)
    copy_runs(source, starts, sizes, result := np.empty(places[-1], source.dtype), places)
    return result
