"""The running sums as a checkpoint's state, and back onto any number of ranks. Both ways are collective."""

import numpy as np
from numpy.typing import NDArray

from grfmpi.base.arrays import Floats, Indices, offsets, ranges
from grfmpi.base.checks import InputError
from grfmpi.base.record import Record
from grfmpi.inference.mlmc.sums import Sums
from grfmpi.parallel.errors import together
from grfmpi.parallel.exchange import send_to, share_of, sum_over_ranks, swap
from grfmpi.parallel.replicated import replicate


def saved_sums(sums: Sums, varies: NDArray[np.bool_]) -> Record:
    """`sums`, and the points that this rank has seen to vary."""
    rows = {"rows": sums.layout.owned, "lengths": np.diff(sums.starts), "marks": _marks(sums)}
    distributed = rows | {"totals": sums.totals, "squares": sums.squares, "products": sums.products}
    return Record(
        {"done": sums.done}, {"varies": sum_over_ranks(sums.layout.comm, varies.astype(np.int32)) > 0}, distributed
    )


def restore_sums(state: Record, sums: Sums, varies: NDArray[np.bool_]) -> None:
    """Fill new `sums`, and `varies`, from what `saved_sums` gave."""
    layout, comm, distributed = sums.layout, sums.layout.comm, state.distributed
    rows, marks, totals, squares = send_to(
        comm,
        layout.owner_of(distributed["rows"]),
        *(distributed[name] for name in ("rows", "marks", "totals", "squares")),
    )
    local = layout.local_of(rows)
    with together(comm):
        if not np.array_equal(marks, _marks(sums)[local]):
            raise InputError("The checkpoint's sums are for another pattern than this machine finds. Start again.")
    sums.totals[local], sums.squares[local], sums.done = totals, squares, list(state.attributes["done"])
    all_rows, lengths = (replicate(comm, distributed[name]) for name in ("rows", "lengths"))
    _restore_products(sums, all_rows, lengths, distributed["products"])
    varies |= state.replicated["varies"]


def _marks(sums: Sums) -> Indices:
    """For each row, a number that tells its columns from any others but by chance."""
    running = offsets((sums.pattern.indices.astype(np.int64) + 1) ** 2)  # it may wrap round
    return np.diff(running[sums.pointers])


def _restore_products(sums: Sums, rows: Indices, lengths: Indices, run: Floats) -> None:
    """The products of all `rows` stand one after another, and this rank has a `run` of them, cut anywhere."""
    layout, comm, edges = sums.layout, sums.layout.comm, offsets(lengths)
    share = share_of(comm, int(edges[-1]))
    cuts = np.clip(edges, share.start, share.stop)
    pieces = np.flatnonzero(np.diff(cuts))
    pieces = pieces[np.argsort(layout.owner_of(rows[pieces]), kind="stable")]
    owners, sizes = layout.owner_of(rows[pieces]), np.diff(cuts)[pieces]
    outgoing = run[ranges(cuts[pieces] - share.start, sizes)]
    (values,) = swap(comm, np.bincount(owners, sizes, comm.size).astype(np.int64), outgoing)[1]
    rows, skipped, sizes = send_to(comm, owners, rows[pieces], cuts[pieces] - edges[pieces], sizes)
    sums.products[ranges(sums.starts[layout.local_of(rows)] + skipped, sizes)] = values
