"""The coordinates in which products are summed, for either family of wavelets."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Floats, Indices, offsets
from grfmpi.covariance.transform import Wavelets
from grfmpi.inference.mlmc.pattern import LiftedPattern
from grfmpi.inference.mlmc.sources import Source
from grfmpi.inference.mlmc.stencils import stencil_and_reach, stencil_rows
from grfmpi.linalg.rows import fetch_rows
from grfmpi.linalg.shell import BlockMap
from grfmpi.linalg.triangular import Triangular
from grfmpi.methods.lifted.pointwise import PointWavelets
from grfmpi.methods.lifted.row_kernel import RowKernel
from grfmpi.methods.lifted.wavelets import Ordering
from grfmpi.models.model import PointKernel
from grfmpi.ordering.hierarchy import Hierarchy
from grfmpi.parallel.exchange import share_of
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.replicated import replicate, replicate_at
from grfmpi.parallel.stack import MPI

DENSE_ROWS = 64
_NEIGHBOURS = (10, 48)
_CHAINED_ROWS = 2048


@dataclass(frozen=True)
class View:
    """How one source's samples become coordinates: their `columns` fill `inputs`, and `transform` gives `outputs`.

    `origin` is taken off each sample first, lest a large mean cancel in the sums. It is one field for all sources.
    """

    origin: Floats
    columns: Indices
    inputs: Layout
    transform: BlockMap
    outputs: Layout


class Basis(ABC):
    """Coordinates from coarse to fine, of which each resolution gives the first few exactly.

    Attributes:
        ends: the number of coordinates up to and including each level.
        blocks: first and end rows of this rank's blocks, rising. No block depends on the ranks, or spans two levels.
        layout: the rows of those blocks.
    """

    ends: Indices
    blocks: Indices
    layout: Layout

    @abstractmethod
    def size_of(self, source: Source) -> int:
        """How many coordinates a source's samples give. Collective."""

    @abstractmethod
    def view(self, source: Source, origin: Floats, alone: bool) -> View:
        """`origin` is given on all points. If `alone`, each rank gets a view of all rows for itself. Collective."""

    @abstractmethod
    def taper(self) -> sparse.csr_matrix:
        """This rank's rows of the lower triangle of R's a-priori pattern, each rising. Collective."""

    @abstractmethod
    def candidates(self, first: int, end: int, count: int) -> Indices:
        """For each row of a block, rows before the block among which are its `count` nearest."""

    @abstractmethod
    def positions(self, rows: Indices) -> Floats:
        """Where the coordinates `rows` sit."""

    @abstractmethod
    def prior(self, rows: Indices) -> Floats:
        """The model's covariance among `rows`, up to a factor; or an empty matrix, for uncorrelated rows."""

    @abstractmethod
    def scaled(self, scales: Floats) -> Wavelets:
        """The wavelets whose coefficients are the coordinates times this rank's `scales`. Collective."""

    @abstractmethod
    def regressed(self, factor: sparse.csr_matrix) -> tuple[Wavelets, Triangular]:
        """The wavelets whose coefficients are `factor` times the coordinates, and their triangular part. Collective."""

    def neighbourhoods(self, sizes: Indices, reached: Indices) -> sparse.csr_matrix:
        """For each of this rank's rows, its 2√M nearest earlier ones and itself, where M samples reach it."""
        parts = []
        for first, end in self.blocks.tolist():
            samples = reached[np.searchsorted(sizes, first, side="right")]
            count = DENSE_ROWS if end <= DENSE_ROWS else int(np.clip(2 * math.sqrt(samples), *_NEIGHBOURS))
            rows = np.arange(first, end)
            before = self.candidates(first, end, count) if first else np.empty((len(rows), 0), np.int64)
            own, among = self.positions(rows)[:, None], np.hstack([before, np.tile(rows, (len(rows), 1))])
            gaps = np.concatenate([self.positions(before) - own, own[:, 0] - own], axis=1)
            squares = np.where(among <= rows[:, None], np.einsum("ijk,ijk->ij", gaps, gaps), np.inf)
            nearest = np.argsort(squares, axis=1, kind="stable")[:, : count + 1]
            parts.append((rows, np.sort(np.take_along_axis(among, nearest, axis=1), axis=1)))
        return lower_pattern(self.layout, parts)


def lower_pattern(layout: Layout, parts: Iterable[tuple[Indices, Indices]]) -> sparse.csr_matrix:
    """From each block's rows and their rising columns, the pattern of those on or below the diagonal."""
    lengths, columns = [np.empty(0, np.int64)], [np.empty(0, np.int32)]
    for rows, among in parts:
        kept = among <= rows[:, None]
        lengths.append(kept.sum(axis=1))
        columns.append(np.broadcast_to(among, kept.shape)[kept].astype(np.int32))
    pointers = offsets(np.concatenate(lengths))
    return sparse.csr_matrix(
        (np.ones(pointers[-1], bool), np.concatenate(columns), pointers), (layout.local_size, layout.size)
    )


class PointBasis(Basis):
    """The values at the points in level order, for regression; else their lifted wavelets for `kernel`."""

    def __init__(self, hierarchy: Hierarchy, kernel: PointKernel, regress: bool) -> None:
        """Collective."""
        self._hierarchy, self._kernel, self.ends = hierarchy, RowKernel(kernel, hierarchy), hierarchy.ends
        self.blocks, self.layout = hierarchy.deal_blocks()
        self._regress = regress
        if not regress:
            size, self._reach = stencil_and_reach(hierarchy, kernel.smoothness)
            self._stencils = stencil_rows(self._kernel, self.blocks, size)

    def size_of(self, source: Source) -> int:
        share = source.indices[share_of(self.layout.comm, len(source.indices))]
        return int(self.layout.comm.allreduce(int(self._hierarchy.row_of[share].max(initial=0)), MPI.MAX)) + 1

    def view(self, source: Source, origin: Floats, alone: bool) -> View:
        size, owned, comm = self.size_of(source), self.layout.owned, self.layout.comm
        layout = Layout(MPI.COMM_SELF, np.arange(size)) if alone else Layout(comm, owned[owned < size])
        columns = replicate(layout.comm, np.searchsorted(source.indices, self._hierarchy.order[layout.owned]))
        origin = replicate_at(comm, origin, source.indices)
        if self._regress:
            return View(origin, columns, layout, lambda block: block, layout)
        stencils = fetch_rows(self.layout, self._stencils, layout.owned) if alone else self._stencils
        return View(
            origin, columns, layout, Triangular(layout, stencils[: layout.local_size, :size]).matrix.times, layout
        )

    def taper(self) -> sparse.csr_matrix:
        antipodes = self._kernel.kernel.kink_at_antipode
        blocks = LiftedPattern(self._hierarchy, self.blocks, self.layout, self._stencils, self._reach, antipodes)
        return lower_pattern(self.layout, ((np.arange(first, end), np.sort(among)) for first, end, among in blocks))

    def candidates(self, first: int, end: int, count: int) -> Indices:
        # Neighbours in other blocks of a fine level would chain all of it together, and each rank would need it all.
        hierarchy = self._hierarchy
        before = first if first < _CHAINED_ROWS else int(hierarchy.level_bounds(np.array([first]))[0][0])
        return hierarchy.nearest(hierarchy.points[first:end], before, count)

    def positions(self, rows: Indices) -> Floats:
        return self._hierarchy.points[rows]

    def prior(self, rows: Indices) -> Floats:
        matrix = self._kernel.block(rows, rows)
        matrix[np.diag_indices(len(rows))] += self._kernel.diagonal[rows]
        return matrix

    def scaled(self, scales: Floats) -> Wavelets:
        stencils = self._stencils.copy()
        stencils.data *= np.repeat(scales, np.diff(stencils.indptr))
        return PointWavelets(Ordering.of(self._hierarchy), self.layout, stencils)

    def regressed(self, factor: sparse.csr_matrix) -> tuple[Wavelets, Triangular]:
        wavelets = PointWavelets(Ordering.of(self._hierarchy), self.layout, factor)
        return wavelets, wavelets.transform
