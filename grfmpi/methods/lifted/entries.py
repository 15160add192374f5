"""The entries of R = T K T': computed among the coarse wavelets, and cut by the a-posteriori threshold.

The paper's a-priori pattern is full among the first √p wavelets or so, and thins out beyond. There, block wavelets
are so nearly uncorrelated that a row keeps its diagonal alone.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Entries, Floats, offsets
from grfmpi.linalg.assembly import joined
from grfmpi.linalg.spectrum import extreme_eigenvalues_of
from grfmpi.linalg.staged import BlockTriangular
from grfmpi.methods.lifted.row_kernel import RowKernel
from grfmpi.parallel.errors import together
from grfmpi.parallel.exchange import sum_over_ranks, swap
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.stack import PETSc

_TILE = 128  # columns at a time


def lower_entries(
    kernel: RowKernel, transform: BlockTriangular, coarse: int, threshold: float
) -> tuple[Entries, tuple[float, float]]:
    """This rank's entries up to the diagonal, and the bounds of R's spectrum. Collective.

    `coarse` is the number of wavelets with entries. Between finest ones, those below `threshold` are dropped.
    """
    hierarchy, leading = kernel.hierarchy, transform.leading(coarse)
    layout = leading.layout
    half = _transposed(layout, _transformed(leading, lambda columns: kernel.columns(layout.owned, columns)))
    exact = _transformed(leading, lambda columns: half[:, columns])
    # Coarse wavelets carry most of the variance, so their entries are cut far more gently.
    cutoffs = np.sqrt(threshold * hierarchy.level_bounds(np.arange(coarse))[1] / hierarchy.size)
    is_large = np.abs(exact) / cutoffs > cutoffs[layout.owned, None]
    rows, columns = np.nonzero(is_large & (np.arange(coarse) < layout.owned[:, None]))
    below = sparse.csr_matrix((exact[rows, columns], (layout.owned[rows], columns)), (coarse, coarse))
    owned, diagonal = transform.layout.owned.astype(PETSc.IntType), np.ones(transform.layout.local_size)
    diagonal[: len(exact)] = exact[np.arange(len(exact)), layout.owned]
    strict = owned[rows], columns.astype(PETSc.IntType), exact[rows, columns]
    return joined([strict, (owned, owned, diagonal)]), _spectrum(layout, diagonal[: len(exact)], below)


def _transformed(transform: BlockTriangular, columns_of: Callable[[np.ndarray], Floats]) -> Floats:
    """This rank's rows of T times a square matrix. Whole tiles make the rounding the same on any ranks."""
    layout = transform.layout
    result = np.empty((layout.local_size, layout.size))
    for start in range(0, layout.size, _TILE):
        with together(layout.comm):
            tile = columns_of(np.minimum(start + np.arange(_TILE), layout.size - 1))
        result[:, start : start + _TILE] = transform.times(tile)[:, : layout.size - start]
    return result


def _transposed(layout: Layout, rows: Floats) -> Floats:
    """This rank's rows of the transpose of a square matrix."""
    if layout.comm.size == 1:
        return rows.T
    sizes = np.diff(layout.starts)
    _, (numbers,) = swap(layout.comm, sizes * layout.local_size, rows.T[layout.index_at].ravel())
    parts = np.split(numbers, offsets(sizes * layout.local_size)[1:-1])
    by_position = np.hstack([part.reshape(layout.local_size, size) for part, size in zip(parts, sizes, strict=True)])
    return np.asarray(by_position[:, layout.position_of])


def _spectrum(layout: Layout, diagonal: Floats, below: sparse.csr_matrix) -> tuple[float, float]:
    """Beyond the coarse rows R is the identity, so they alone need SLEPc."""
    if not layout.comm.allreduce(below.nnz):
        return float(layout.gather(diagonal).min(initial=1.0)), float(layout.gather(diagonal).max(initial=1.0))

    def multiply(block: Floats) -> Floats:
        values = layout.gather(block)
        off_diagonal = sum_over_ranks(layout.comm, below @ values + below.T @ values)
        return np.asarray(diagonal[:, None] * block + off_diagonal[layout.owned])

    low, high = extreme_eigenvalues_of(multiply, layout)
    return min(low, 1.0), max(high, 1.0)
