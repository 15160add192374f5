import numpy as np
import pytest
import shapes

import grfmpi
from grfmpi.parallel.stack import MPI

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("tol", [1e-2, 1e-6])  # panels in single precision, and in double
def test_every_sweep_is_the_dense_product_for_any_width_and_on_any_ranks(tol):
    model, domain = grfmpi.Matern(0.5, 0.3), shapes.clusters(900)
    panels = grfmpi.compress(model, domain, tol=tol, comm=MPI.COMM_SELF).wavelets.transform.panels
    weights, roots = np.zeros((2, 900, 900))
    for block, (first, end) in enumerate(panels.blocks):
        panel, columns = panels.dense(block), panels.columns[panels.pointers[block] : panels.pointers[block + 1]]
        known = len(columns) - (end - first)
        weights[first:end, columns[:known]], roots[first:end, first:end] = panel[:, :known], panel[:, known:]
    matrix = np.linalg.solve(roots, np.eye(900) - weights)
    inverse = np.linalg.inv(matrix)

    ours = grfmpi.compress(model, domain, tol=tol).wavelets.transform
    pairs = [(ours.times, matrix), (ours.transpose_times, matrix.T), (ours.solve, inverse)]
    for width in (1, 3, 4, 7, 16, 37):
        block = np.random.default_rng(width).normal(size=(900, width))
        for sweep, exact in [*pairs, (ours.solve_transposed, inverse.T)]:
            found = ours.layout.gather(sweep(block[ours.layout.owned]))
            assert np.linalg.norm(found - exact @ block) < 1e-9 * np.linalg.norm(found)
