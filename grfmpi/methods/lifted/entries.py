"""The entries of R = T K T': computed on an a-priori pattern, and cut by the a-posteriori threshold.

The paper's pattern is full among the first √p wavelets or so, and thins out beyond. There, block wavelets are mostly
so nearly uncorrelated that a row keeps its diagonal alone. Where they are not, it looks as far as a radius.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Entries, Floats, Indices, aligned_empty, ranges
from grfmpi.linalg.assembly import joined
from grfmpi.linalg.panels import Panels, Sweep
from grfmpi.linalg.spectrum import extreme_eigenvalues_of
from grfmpi.methods.lifted.row_kernel import RowKernel
from grfmpi.parallel.errors import together
from grfmpi.parallel.exchange import for_large_messages, sum_over_ranks
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.memory import require_uneven_memory
from grfmpi.parallel.monitor import progress
from grfmpi.parallel.stack import MPI, PETSc

_TILE = 256  # columns at a time. Whole tiles make the rounding the same on any ranks.
_BLOCKS_AT_ONCE = 32
_BYTES_PER_ENTRY = 70  # while R is assembled


class _Visitor(NamedTuple):
    """A block that visits all ranks, to meet the earlier blocks within its `radius`."""

    first: int
    columns: Indices
    panel: np.ndarray
    radius: float


def lower_entries(
    kernel: RowKernel, panels: Panels, radii: Floats, threshold: float
) -> tuple[Entries, tuple[float, float]]:
    """Entries up to the diagonal in this rank's columns, and the bounds of R's spectrum. Collective.

    Args:
        panels: this rank's.
        radii: for each block, how far it looks; 0 for its diagonal alone.
        threshold: between finest wavelets, entries below it are dropped.
    """
    comm, looking = kernel.hierarchy.comm, np.flatnonzero(radii)
    extent = comm.allreduce(int(panels.blocks[looking, 1].max(initial=0)), MPI.MAX)
    hosts = _Hosts(kernel, panels.take(np.flatnonzero(panels.blocks[:, 1] <= extent)), threshold)
    found, count, turns = list[Entries](), 0, comm.allreduce(-(-len(looking) // _BLOCKS_AT_ONCE), MPI.MAX)
    with progress("entries", turns) as advance:
        for turn in range(turns):
            own = [
                _Visitor(panels.blocks[block, 0], panels.columns_of(block), panels.dense(block), radii[block])
                for block in looking[turn::turns]
            ]
            visitors = [visitor for part in for_large_messages(comm).allgather(own) for visitor in part]
            with together(comm):
                found.append(joined([hosts.entries_with(visitor) for visitor in visitors]))
            count += len(found[-1][2])
            needed = _BYTES_PER_ENTRY * count * (turns / (turn + 1) if turn > 3 else 1)
            require_uneven_memory(
                comm, needed, "The matrix R for this kernel", "Try a larger tol, or use more machines."
            )
            advance(1)
    rows, columns, values = joined(found)
    del found
    owned, on_diagonal = panels.rows().astype(PETSc.IntType), rows == columns
    ones = np.setdiff1d(owned, rows[on_diagonal], assume_unique=True)
    entries = joined([(rows, columns, values), (ones, ones, np.ones(len(ones)))])
    return entries, _spectrum(Layout(comm, owned[owned < extent]), entries)


class _Hosts:
    """This rank's blocks, as far as later ones may look at them."""

    def __init__(self, kernel: RowKernel, panels: Panels, threshold: float) -> None:
        self._kernel, self._blocks, self._threshold = kernel, panels.blocks, threshold
        self._rows, columns = np.unique(panels.columns, return_inverse=True)
        self._panels, self._room = panels.numbered(columns.astype(PETSc.IntType)), np.empty((2, 0))
        points, starts = kernel.hierarchy.points[panels.rows()], np.cumsum(panels.heights) - panels.heights
        self._low, self._high = (
            bound.reduceat(points, starts) if len(starts) else points for bound in (np.minimum, np.maximum)
        )

    def entries_with(self, visitor: _Visitor) -> Entries:
        """Those in the visitor's rows that pass the threshold."""
        panels, hierarchy, height = self._panels, self._kernel.hierarchy, len(visitor.panel)
        which, width = self._within_sight(visitor), height + -height % 4
        is_needed = np.zeros(len(self._rows), bool)
        is_needed[panels.columns[ranges(panels.pointers[which], panels.widths[which])]] = True
        if self._room.shape[1] < len(self._rows) * width:
            self._room = aligned_empty((2, len(self._rows) * (width + -width % 16)))
        source, target = (room[: len(self._rows) * width].reshape(-1, width) for room in self._room)
        self._fill(source, np.flatnonzero(is_needed), visitor)
        panels.sweep(Sweep.FORWARD, which, source, target)

        columns, rows = ranges(self._blocks[which, 0], panels.heights[which]), visitor.first + np.arange(height)
        exact = target[np.searchsorted(self._rows, columns), :height]
        # Coarse wavelets carry most of the variance, so their entries are cut far more gently.
        sizes = np.sqrt(hierarchy.level_bounds(columns)[1] * float(hierarchy.level_bounds(rows[:1])[1][0]))
        i, j = np.nonzero(np.abs(exact) > np.minimum(self._threshold * sizes / hierarchy.size, 0.5)[:, None])
        i, j = i[kept := columns[i] <= rows[j]], j[kept]
        return rows[j].astype(PETSc.IntType), columns[i].astype(PETSc.IntType), exact[i, j]

    def _within_sight(self, visitor: _Visitor) -> Indices:
        count = np.searchsorted(self._blocks[:, 0], visitor.first, side="right")
        low, high, own = self._low[:count], self._high[:count], self._kernel.hierarchy.points[visitor.first :]
        own = own[: len(visitor.panel)]
        gaps = np.maximum(low - own.max(axis=0), own.min(axis=0) - high).clip(0)
        # A wavelet reaches beyond its block.
        return np.flatnonzero(np.linalg.norm(gaps, axis=1) <= visitor.radius + np.linalg.norm(high - low, axis=1) / 4)

    def _fill(self, source: Floats, needed: Indices, visitor: _Visitor) -> None:
        """Into the rows `needed`, the covariances of those points with the visitor's wavelets."""
        (height, size), alone = visitor.panel.shape, np.zeros(1, np.int64)
        transform, whitened = Panels.of_one(visitor.panel), aligned_empty((size, _TILE))
        source[needed, height:] = 0.0
        for start in range(0, len(needed), _TILE):
            some = needed[start : start + _TILE]
            tile = self._kernel.columns(visitor.columns, self._rows[np.pad(some, (0, _TILE - len(some)), "edge")])
            transform.sweep(Sweep.FORWARD, alone, tile, whitened)
            source[some, :height] = whitened[size - height :, : len(some)].T


def _spectrum(layout: Layout, entries: Entries) -> tuple[float, float]:
    """Beyond the rows of `layout` R is the identity, so they alone need SLEPc."""
    rows, columns, values = entries
    on_diagonal, diagonal = (rows == columns) & (rows < layout.size), np.zeros(layout.size)
    diagonal[rows[on_diagonal]] = values[on_diagonal]
    diagonal, strict = sum_over_ranks(layout.comm, diagonal), rows > columns
    if not layout.comm.allreduce(strict.any()):
        return float(diagonal.min(initial=1.0)), float(diagonal.max(initial=1.0))
    below = sparse.csr_matrix((values[strict], (rows[strict], columns[strict])), (layout.size, layout.size))

    def multiply(block: Floats) -> Floats:
        values = layout.gather(block)
        off_diagonal = sum_over_ranks(layout.comm, below @ values + below.T @ values)
        return np.asarray(diagonal[layout.owned, None] * block + off_diagonal[layout.owned])

    low, high = extreme_eigenvalues_of(multiply, layout)
    return min(low, 1.0), max(high, 1.0)
