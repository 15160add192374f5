"""The diagonal of a positive semidefinite matrix that is known by its products alone."""

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.covariance.draws import block_width
from grfmpi.covariance.measure import spread_picks, unit_columns
from grfmpi.inference.kriging.local import Settled
from grfmpi.linalg.shell import BlockMap
from grfmpi.ordering.tree import build_tree
from grfmpi.parallel.exchange import sum_over_ranks
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.monitor import progress
from grfmpi.parallel.streams import Stream, uniform

_FIRST_COLOURS, _MOST_COLOURS = 64, 2048
_STORED_ENTRIES = 2**27  # of exact columns


def exact_diagonal(multiply: BlockMap, layout: Layout, indices: Indices, width: int) -> Floats:
    """The diagonal at those of this rank's rows that are among `indices`, by one product for each. Collective."""
    diagonal = np.zeros(layout.local_size)
    with progress("sd", len(indices)) as advance:
        for start in range(0, len(indices), width):
            units = unit_columns(layout, indices[start : start + width])
            diagonal += np.einsum("ij,ij->i", units, multiply(units))
            advance(units.shape[1])
    return diagonal


def probed_diagonal(multiply: BlockMap, layout: Layout, positions: Floats, accepted: float, most: float) -> Settled:
    """The diagonal to a relative error of `accepted` in its root, or as well as `most` products allow. Collective.

    A partial Cholesky factor, from exact columns all over the `positions`, takes out the correlations of long range.
    What remains is local, so one product with random signs on far-apart points gives the diagonal at all of them.
    Each round doubles the columns and the colours of points, and its change is the measure of the error.
    """
    order = build_tree(positions, layout.comm).given
    place = np.empty(layout.size, np.int64)
    place[order] = np.arange(layout.size)
    factor, colours, used = np.empty((layout.local_size, 0)), _FIRST_COLOURS, 0
    diagonal, errors = np.ones(layout.local_size), np.ones(layout.local_size)
    while True:
        if (factor.shape[1] + colours // 2) * layout.size <= _STORED_ENTRIES:
            factor = _extended(multiply, layout, factor, order[spread_picks(layout.size, colours // 2)])
        # Runs of the tree's order that are nodes have like shapes, so equal places in them lie far apart.
        runs = 1 << ((layout.size - 1) // colours).bit_length()
        starts = np.arange(runs) * layout.size // runs
        colour_of = place[layout.owned] - starts[np.searchsorted(starts, place[layout.owned], "right") - 1]
        # With these weights a large variance does not drown a small one of its colour.
        weights = np.where(uniform(0, layout.owned, colours, 1, Stream.PROBE)[:, 0] < 0.5, -1, 1) / np.sqrt(diagonal)
        rest = _coloured(multiply, layout, factor, colour_of, weights, -(-layout.size // runs))
        new = np.square(factor).sum(axis=1) + np.abs(rest)
        new = np.maximum(new, 1e-14 * max(layout.comm.allgather(new.max(initial=1e-200))))
        if used:
            errors = 0.6 * np.abs(np.sqrt(diagonal / new) - 1)
        diagonal, used, colours = new, used + 3 * colours // 2, 2 * colours
        worst = max(layout.comm.allgather(errors.max(initial=0.0)))
        if worst <= accepted or colours > _MOST_COLOURS or used + 3 * colours // 2 > most:
            return Settled(diagonal, errors)


def _remainder(multiply: BlockMap, layout: Layout, factor: Floats, block: Floats) -> Floats:
    return np.asarray(multiply(block) - factor @ sum_over_ranks(layout.comm, factor.T @ block))


def _extended(multiply: BlockMap, layout: Layout, factor: Floats, pivots: Indices) -> Floats:
    """The partial factor with more `pivots`. Directions that the products' own error could rule are left out."""
    for start in range(0, len(pivots), width := block_width(layout)):
        units = unit_columns(layout, pivots[start : start + width])
        columns = _remainder(multiply, layout, factor, units)
        among = sum_over_ranks(layout.comm, units.T @ columns)
        scales = sum_over_ranks(layout.comm, np.square(units.T @ factor).sum(axis=1)) + np.abs(among.diagonal())
        scales = 1 / np.sqrt(scales + 1e-300)
        values, vectors = layout.comm.bcast(np.linalg.eigh(scales[:, None] * (among + among.T) / 2 * scales))
        kept = values > 1e-3
        factor = np.hstack([factor, columns @ (scales[:, None] * vectors[:, kept] / np.sqrt(values[kept]))])
    return factor


def _coloured(
    multiply: BlockMap, layout: Layout, factor: Floats, colour_of: Indices, weights: Floats, colours: int
) -> Floats:
    diagonal, width = np.zeros(layout.local_size), block_width(layout)
    with progress("sd", colours) as advance:
        for start in range(0, colours, width):
            block = (colour_of[:, None] == np.arange(start, min(start + width, colours))) * weights[:, None]
            diagonal += np.einsum("ij,ij->i", block, _remainder(multiply, layout, factor, block))
            advance(block.shape[1])
    return np.asarray(diagonal / weights**2)
