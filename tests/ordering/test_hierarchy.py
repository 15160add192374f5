import numpy as np
import pytest
import shapes
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from grfmpi.ordering.hierarchy import Hierarchy
from grfmpi.parallel.stack import MPI


@given(st.integers(1, 400), st.integers(1, 5), st.sampled_from([2, 9, 10**6]), st.integers(0, 99))
def test_any_points_get_an_order_and_exact_neighbours(count, dimension, grid, seed):
    points = np.random.default_rng(seed).integers(grid, size=(count, dimension)).astype(float)
    hierarchy = Hierarchy(points, MPI.COMM_SELF)
    rows = points[hierarchy.order]
    assert len(rows) == len(np.unique(points, axis=0)) == hierarchy.ends[-1]
    assert np.array_equal(rows[hierarchy.row_of], points)
    assert np.array_equal(hierarchy.blocks[1:, 0], hierarchy.blocks[:-1, 1])
    assert set(hierarchy.ends) <= set(hierarchy.blocks[:, 1])
    assert (np.diff(hierarchy.ends) <= hierarchy.ends[:-1] / 2).all()

    before = len(rows) // 2 + 1
    exact = np.argsort(cdist(points, rows[:before], "sqeuclidean"), axis=1, kind="stable")[:, :7]
    assert np.array_equal(np.sort(hierarchy.nearest(points, before, 7)), np.sort(exact))


@pytest.mark.parallel
def test_levels_are_evenly_spread_and_do_not_depend_on_the_ranks(comm):
    points = shapes.clusters(40_000).points
    shared, alone = Hierarchy(points, comm), Hierarchy(points, MPI.COMM_SELF)
    assert np.array_equal(shared.order, alone.order)
    assert np.array_equal(shared.ends, alone.ends)
    for end in shared.ends[1:-1:6]:
        tree = cKDTree(shared.points[:end])
        separation, gap = tree.query(tree.data, 2)[0][:, 1].min(), tree.query(shared.points[end:])[0].max()
        assert gap < 2 * separation


def test_coarser_resolutions_come_first():
    rng = np.random.default_rng(0)
    resolutions = rng.permutation(np.repeat([0, 1, 2], [20, 300, 900]))
    hierarchy = Hierarchy(rng.random((1220, 2)), MPI.COMM_SELF, resolutions)
    assert np.array_equal(resolutions[hierarchy.order], np.sort(resolutions))
    assert {20, 320} <= set(hierarchy.ends)
