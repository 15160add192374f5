"""A sparse Cholesky factor of R, by CHOLMOD after nested dissection.

CHOLMOD is serial, so the first rank factors R once. It then deals out the factor's rows like those of R:
no rank keeps the whole factor, and a sample costs one distributed product.
"""

from typing import Any

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Indices, inverse_permutation, offsets
from grfmpi.base.checks import InputError
from grfmpi.base.compiled import compiled
from grfmpi.linalg.matrix import SparseMatrix
from grfmpi.parallel.errors import together
from grfmpi.parallel.exchange import send_to, swap
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.memory import require_index_range, require_local_memory

_BYTES_PER_ENTRY = 56  # at the peak: CHOLMOD's factor, its copy by columns, and ours by rows
_WAY_OUT = 'The default method, "contour", needs no factor.'


def require_cholmod() -> Any:
    """scikit-sparse's module, which is an optional extra."""
    try:
        from sksparse import cholmod
    except ImportError as error:
        raise InputError(
            f"The Cholesky method needs scikit-sparse ({error}). Install SuiteSparse (on Debian, libsuitesparse-dev), "
            f'then pip install "grfmpi[cholesky]". {_WAY_OUT}'
        ) from None
    if not hasattr(cholmod, "analyze"):
        raise InputError(f'The Cholesky method needs scikit-sparse 0.4: pip install "scikit-sparse<0.5". {_WAY_OUT}')
    return cholmod


def cholesky_factor(matrix: SparseMatrix) -> SparseMatrix:
    """L with L L' = R, in R's layout; it is triangular in the order of nested dissection. Collective."""
    layout, comm = matrix.layout, matrix.layout.comm
    entries = comm.allreduce(matrix.local_nnz)
    with together(comm):
        require_cholmod()
        require_local_memory(_BYTES_PER_ENTRY * entries, "Ordering R for its Cholesky factor", advice=_WAY_OUT)
    rows, columns, values = matrix.entries(lower=True)
    rows, columns, values = send_to(comm, np.zeros(len(rows), np.int32), rows, columns, values)
    factor = sparse.csr_matrix((layout.size, layout.size))
    with together(comm):
        if comm.rank == 0:
            factor = _factor_by_positions(sparse.csc_matrix((values, (rows, columns)), factor.shape), layout)
    return _dealt_out(factor, layout)


def dissection(lower: sparse.csc_matrix) -> Any:
    """CHOLMOD's analysis of a symmetric matrix, given by its lower triangle; `P()` is the order."""
    lower.indices, lower.indptr = lower.indices.astype(np.int64), lower.indptr.astype(np.int64)
    return require_cholmod().analyze(lower, mode="supernodal", ordering_method="nesdis", use_long=True)


def _factor_by_positions(lower: sparse.csc_matrix, layout: Layout) -> sparse.csr_matrix:
    """The whole factor. R comes numbered by indices, so the order does not depend on the ranks."""
    cholmod = require_cholmod()
    try:
        analysis = dissection(lower)
        order = np.array(analysis.P())
        entries = factor_entries(lower, order)
        what = f"The Cholesky factor, with {entries:,} entries,"
        require_local_memory(_BYTES_PER_ENTRY * entries, what, advice=_WAY_OUT)
        require_index_range(entries, "entries of the Cholesky factor")
        analysis.cholesky_inplace(lower)
        factor = analysis.L()
    except cholmod.CholmodNotPositiveDefiniteError:
        raise InputError("This covariance is not positive definite: its Cholesky factorisation broke down.") from None
    except (cholmod.CholmodError, MemoryError) as error:
        raise InputError(f"CHOLMOD could not factor R: {error}. {_WAY_OUT}") from None
    del analysis
    positions = layout.position_of[order]
    factor = sparse.csc_matrix((factor.data, positions[factor.indices], factor.indptr), factor.shape)
    factor.eliminate_zeros()  # CHOLMOD pads its supernodes
    return factor[:, inverse_permutation(positions)].tocsr()


def factor_entries(lower: sparse.csc_matrix, order: Indices) -> int:
    """The number of entries in the factor, before any is computed; scikit-sparse does not pass on CHOLMOD's count."""
    place, entries = inverse_permutation(order), lower.tocoo()
    rows, columns = place[entries.row], place[entries.col]
    reordered = sparse.csr_matrix((entries.data, (np.maximum(rows, columns), np.minimum(rows, columns))), lower.shape)
    return int(_count_fill(reordered.indptr.astype(np.int64), reordered.indices.astype(np.int64)))


@compiled
def _count_fill(pointers: Indices, columns: Indices) -> int:
    """A row of the factor holds the elimination tree's paths from its entries in the matrix up to itself."""
    size = len(pointers) - 1
    parent, last_row, count = np.full(size, -1), np.arange(size), size
    for row in range(size):
        for node in columns[pointers[row] : pointers[row + 1]]:
            while last_row[node] != row:
                last_row[node] = row
                count += 1
                if parent[node] < 0:
                    parent[node] = row
                node = parent[node]
    return count


def _dealt_out(factor: sparse.csr_matrix, layout: Layout) -> SparseMatrix:
    """Each rank's rows of a matrix that is whole on the first rank and empty on the others."""
    comm = layout.comm
    lengths = np.diff(factor.indptr).astype(np.int64)[: layout.size if comm.rank == 0 else 0]
    (lengths,) = swap(comm, np.diff(layout.starts) * (comm.rank == 0), lengths)[1]
    columns = factor.indices.astype(layout.index_at.dtype, copy=False)
    columns, values = swap(comm, np.diff(factor.indptr[layout.starts]), columns, factor.data)[1]
    return SparseMatrix(layout, sparse.csr_matrix((values, columns, offsets(lengths)), (len(lengths), layout.size)))
