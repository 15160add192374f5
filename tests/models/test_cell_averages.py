import numpy as np
import pytest
from scipy import sparse
from scipy.spatial import cKDTree

import grfmpi
from grfmpi.base.checks import FieldWarning, InputError
from grfmpi.domains.cells import cell_rule, gauss_rule
from grfmpi.models.cell_averages import averaged_kernel


def by_subdivision(model, level, extra):
    """The first cell's covariances, from the centres of cells `extra` levels finer."""
    fine, side = grfmpi.sphere(level + extra, radius=2.0), 2**level
    face, row, column = np.unravel_index(np.arange(len(fine)), (6, side << extra, side << extra))
    cell = np.ravel_multi_index((face, row >> extra, column >> extra), (6, side, side))
    average = sparse.csr_matrix((fine.weights / np.bincount(cell, fine.weights)[cell], (cell, np.arange(len(fine)))))
    return average @ (average[0].data @ model.on(fine).block(average[0].indices, np.arange(len(fine))))


@pytest.mark.parametrize(
    "model",
    [
        grfmpi.Matern(0.5, 2.0, distance="geodesic"),
        grfmpi.Matern(0.5, 0.4),
        grfmpi.Matern(2.5, (1.0, 2.0, 3.0)),
        grfmpi.Matern(1.5, 2.0) + grfmpi.Matern(0.7, 0.6),
    ],
    ids=repr,
)
def test_kernel_is_the_covariance_of_averages(model):
    expected = (4 * by_subdivision(model, 2, 4) - by_subdivision(model, 2, 3)) / 3
    kernel, cells = averaged_kernel(model, grfmpi.sphere(2, radius=2.0, cells=True)), np.arange(96)
    matrix = kernel.block(cells, cells)
    assert np.linalg.norm(matrix[0] - expected) < 3e-4 * np.linalg.norm(expected)
    assert matrix == pytest.approx(matrix.T, abs=1e-14)
    assert kernel.variances(cells) == pytest.approx(matrix.diagonal(), rel=1e-13)
    assert np.linalg.eigvalsh(matrix)[0] > 0


def test_nodes_lie_in_their_cells():
    domain = grfmpi.sphere(3, cells=True)
    nodes, shares = cell_rule(domain, np.arange(len(domain)), gauss_rule(2))
    assert np.array_equal(cKDTree(domain.points).query(nodes.points)[1], np.repeat(np.arange(len(domain)), 4))
    assert nodes.weights @ nodes.points[:, 0] ** 2 == pytest.approx(4 * np.pi / 3)
    assert shares.sum(axis=1) == pytest.approx(1)


def test_a_length_far_below_the_cells_is_reported():
    with pytest.warns(FieldWarning, match="varies so much within a cell"):
        averaged_kernel(grfmpi.Matern(0.5, 0.01), grfmpi.sphere(0, cells=True))


def test_cells_is_a_switch():
    with pytest.raises(InputError, match="True or False"):
        grfmpi.sphere(2, cells="no")


@pytest.mark.parallel
def test_compression_meets_its_tolerance_on_cells():
    model, domain = grfmpi.Matern(distance="geodesic"), grfmpi.sphere(3, cells=True)
    cells = np.arange(len(domain))
    exact = averaged_kernel(model, domain).block(cells, cells)
    assert np.linalg.norm(grfmpi.compress(model, domain).apply(np.eye(len(domain))) - exact) < 1e-3 * np.linalg.norm(
        exact
    )
