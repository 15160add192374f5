"""How the ranks share an estimate's samples, and what they send."""

import numpy as np
import pytest
from dense import matrix_of, relative_error
from ensembles import MODEL, draw, draw_averages
from hypothesis import given
from hypothesis import strategies as st

import grfmpi
from grfmpi.domains.domain import Domain
from grfmpi.inference.mlmc import tallies
from grfmpi.inference.mlmc.pairs import GramPairs, add_pair_products
from grfmpi.inference.mlmc.sources import Source
from grfmpi.inference.mlmc.stream import batch_edges
from grfmpi.parallel.exchange import traffic
from grfmpi.parallel.stack import MPI


@pytest.mark.parallel
def test_traffic_does_not_grow_with_the_coarse_samples(comm):
    def noise(points, count, seed):
        return np.random.default_rng(seed).standard_normal((count, len(points)))

    sent = []
    for coarse in (200, 20_000):
        before = traffic.sent_bytes
        report = grfmpi.estimate(grfmpi.sphere(3), noise, model=MODEL, counts=[coarse, 50], seed=1).report
        sent.append(comm.allreduce(traffic.sent_bytes - before))
        assert report["counts"] == [coarse, 50]
    assert sent[1] <= 1.5 * sent[0] and (sent[0] > 0) == (comm.size > 1)


@pytest.mark.parallel
@pytest.mark.parametrize("wavelets, repair", [(None, True), (None, False), ((2, 6), False)])
def test_resolutions_whose_sums_do_not_fit_give_the_same_estimate(wavelets, repair, comm, monkeypatch):
    domain, source = (grfmpi.curve(6), draw_averages) if wavelets else (grfmpi.sphere(3), draw)
    options = {"model": MODEL, "counts": [9, 8], "seed": 3, "repair": repair, "wavelets": wavelets}
    alone = grfmpi.estimate(domain, source, comm=MPI.COMM_SELF, **options)
    reduced, reduce = [], tallies.sum_to_owners
    monkeypatch.setattr(tallies, "sum_to_owners", lambda *given: reduced.append(1) or reduce(*given))
    monkeypatch.setattr(tallies, "_MOST_BYTES", tallies._BYTES_PER_PAIR * (600 if wavelets else 8000))
    assert relative_error(matrix_of(grfmpi.estimate(domain, source, **options)), matrix_of(alone)) < 1e-10
    assert len(reduced) == 2 * (comm.size > 1)  # the coarse resolution's products and moments


@given(st.integers(1, 30), st.integers(0, 1000))
def test_each_row_gets_the_gram_matrix_of_its_columns_from_distinct_pairs(size, seed):
    random = np.random.default_rng(seed)
    rows = [np.append(np.flatnonzero(random.random(row) < 0.4), row) for row in range(0, size, 2)]
    values = random.standard_normal((size, 5))
    pairs = GramPairs(np.cumsum([0, *map(len, rows)]), np.concatenate(rows).astype(np.int32))
    assert len(pairs.tails) == len({(a, b) for row in rows for a in row for b in row if b <= a})
    expected = [(values[row] @ values[row].T)[np.tril_indices(len(row))] for row in rows]
    starts, sums = np.cumsum([0, *map(len, expected)]), np.zeros(len(pairs.tails))
    add_pair_products(pairs.heads, pairs.pointers, pairs.tails, values, sums)
    pairs.add_to_rows(sums, starts, products := np.zeros(starts[-1]))
    assert products == pytest.approx(np.concatenate(expected))


@given(st.integers(8, 10**5), st.sampled_from([10, 10**5, 10**6]))
def test_two_ranks_get_equal_shares_of_a_simulators_samples(total, points):
    widths = np.diff(batch_edges(Source("", range(points), None, None), total))
    assert widths.sum() == total and widths.min() > 0 and widths.max() * points <= 2**22
    assert abs(widths[::2].sum() - widths[1::2].sum()) <= 1


def test_more_points_than_the_tables_can_index_are_refused(monkeypatch):
    domain = grfmpi.sphere(0)
    monkeypatch.setattr(Domain, "__len__", lambda _: 2**31)
    with pytest.raises(ValueError, match="at most 2,147,483,647 points"):
        grfmpi.estimate(domain, draw, counts=10)
