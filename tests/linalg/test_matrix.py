import numpy as np
import pytest
from scipy import sparse

from grfmpi.linalg.matrix import SparseMatrix
from grfmpi.linalg.rows import fetch_rows
from grfmpi.parallel.layout import Layout

pytestmark = pytest.mark.parallel


def dealt_at_random(comm, size):
    rng = np.random.default_rng(size)
    owners, order = rng.integers(comm.size, size=size), rng.permutation(size)
    return Layout(comm, order[owners == comm.rank])


@pytest.mark.parametrize("size", [1, 2, 90])
@pytest.mark.parametrize("mirror", [False, True])
def test_products_agree_with_the_dense_matrix(comm, size, mirror):
    given = (sparse.random(size, size, 0.1, random_state=1) + sparse.identity(size)).tocoo()
    dense = given.toarray() + mirror * (given.toarray() - np.diag(given.diagonal())).T
    layout, share = dealt_at_random(comm, size), slice(comm.rank, None, comm.size)
    matrix = SparseMatrix.from_entries(layout, (given.row[share], given.col[share], given.data[share]), mirror=mirror)

    for width in (1, 5, 16, 35):
        block = np.random.default_rng(width).normal(size=(size, width))
        assert np.allclose(layout.gather(matrix.times(block[layout.owned])), dense @ block)
        assert np.allclose(layout.gather(matrix.transpose_times(block[layout.owned])), dense.T @ block)
    product = matrix.petsc * layout.vector(block[layout.owned, 0])
    assert np.allclose(layout.gather(product.array), dense @ block[:, 0])
    assert matrix.petsc.getInfo()["nz_used"] == np.count_nonzero(dense)
    rows, columns, values = matrix.entries(lower=True)
    assert np.allclose(values, dense[rows, columns])
    assert comm.allreduce(len(rows)) == np.count_nonzero(np.tril(dense))


def test_borrowed_rows_arrive_in_the_order_asked(comm):
    whole, layout = sparse.random(40, 40, 0.2, "csr", random_state=2), dealt_at_random(comm, 40)
    wanted = np.random.default_rng(comm.rank).integers(40, size=7 * comm.rank + 3)
    assert np.array_equal(fetch_rows(layout, whole[layout.owned], wanted).toarray(), whole[wanted].toarray())
