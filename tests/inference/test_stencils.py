import numpy as np
import pytest

import grfmpi
from grfmpi.inference.mlmc.stencils import stencil_rows
from grfmpi.methods.lifted.row_kernel import RowKernel
from grfmpi.ordering.hierarchy import Hierarchy

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(("moments", "exact_degree"), [(0, -1), (2, 1), (3, 2)])
def test_fine_wavelets_annihilate_polynomials(comm, moments, exact_degree):
    domain = grfmpi.points(np.random.default_rng(1).random((900, 2)))
    hierarchy = Hierarchy(domain.points, comm)
    blocks, layout = hierarchy.deal_blocks()
    rows = stencil_rows(RowKernel(grfmpi.Matern(0.5, 1).on(domain), hierarchy), blocks, 20, moments)
    x, y, _ = hierarchy.points.T
    for degree in range(4):
        typical = np.median(np.abs(layout.gather(rows @ (x + 2 * y) ** degree)[300:]))
        assert (typical < 1e-10) == (degree <= exact_degree)


def test_a_raw_estimate_has_wavelets_with_vanishing_moments():
    domain = grfmpi.points(np.random.default_rng(1).random((400, 2)))
    model = grfmpi.Matern(0.5, 1)
    samples = grfmpi.compress(model, domain).sample(20, seed=1)
    wavelets = grfmpi.estimate(domain, samples, model=model, repair=False).wavelets
    plane = 1 + domain.points[wavelets.points.owned] @ [[1.0], [2.0]]
    assert np.median(np.abs(wavelets.rows.gather(wavelets.forward(plane))[200:])) < 1e-10
