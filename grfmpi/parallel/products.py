"""Compiled products of sparse rows with blocks of vectors.

PETSc keeps dense blocks by columns and so reads the matrix once for every few of them. With the
block kept by rows, one pass over the matrix serves all its columns.
"""

import numpy as np
from scipy import sparse

from grfmpi.parallel.arrays import Floats, Indices
from grfmpi.parallel.compiled import compiled


@compiled
def _add_product(pointers: Indices, columns: Indices, values: Floats, block: Floats, result: Floats) -> None:
    for row in range(len(pointers) - 1):
        for column in range(block.shape[1]):
            total = 0.0
            for entry in range(pointers[row], pointers[row + 1]):
                total += values[entry] * block[np.uint64(columns[entry]), column]
            result[row, column] += total


def add_product(matrix: sparse.csr_matrix, block: Floats, result: Floats) -> None:
    """result += matrix @ block, for C-ordered blocks."""
    _add_product(matrix.indptr, matrix.indices, matrix.data, block, result)
