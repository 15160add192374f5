"""The error of a compressed covariance, measured on exact columns."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.linalg.products import LANES
from grfmpi.linalg.shell import BlockMap
from grfmpi.parallel.errors import together
from grfmpi.parallel.exchange import sum_over_ranks
from grfmpi.parallel.layout import Layout


class Measurement(NamedTuple):
    """A relative Frobenius error, and a bound that allows for the choice of columns."""

    error: float
    bound: float


def spread_picks(size: int, count: int) -> Indices:
    """One seeded pick from each of `count` equal runs of 0 to size - 1; all of them if they are no more."""
    if size <= count:
        return np.arange(size)
    edges = np.arange(count + 1) * size // count
    return np.random.default_rng(size).integers(edges[:-1], edges[1:])


def column_error(
    multiply: BlockMap, layout: Layout, exact_columns: Callable[[Indices], Floats], picks: Indices | None = None
) -> Measurement:
    """How far the matrix behind `multiply` is from an exact one. Collective.

    Args:
        multiply: the approximate matrix's product with a block.
        layout: that of the blocks.
        exact_columns: maps a few indices to this rank's rows of those columns. It must not be collective.
        picks: the columns to compare; by default 32 from all over.
    """
    picks = spread_picks(layout.size, 32) if picks is None else picks
    squares = []
    for first in range(0, len(picks), LANES):
        chosen = picks[first : first + LANES]
        miss = multiply(unit_columns(layout, chosen))
        with together(layout.comm):
            exact = exact_columns(chosen)
        miss -= exact
        squares.append([np.einsum("ij,ij->j", miss, miss), np.einsum("ij,ij->j", exact, exact)])
        del miss, exact  # they would add to the next product's peak
    misses, sizes = sum_over_ranks(layout.comm, np.hstack(squares))
    ratio = misses.sum() / max(sizes.sum(), 1e-300)
    # The standard error of a ratio of sums; it is zero when every column was compared.
    spread = np.linalg.norm(misses - ratio * sizes) / max(sizes.sum(), 1e-300) * (len(picks) < layout.size)
    return Measurement(float(np.sqrt(ratio)), float(np.sqrt(ratio + 3 * spread)))


def unit_columns(layout: Layout, indices: Indices) -> Floats:
    """The block of the identity's columns `indices`."""
    block, here = np.zeros((layout.local_size, len(indices))), np.flatnonzero(layout.are_own(indices))
    block[layout.local_of(indices[here]), here] = 1.0
    return block
