import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from grfmpi.methods.splines.basis import SplineBasis, filter_banks, spline_pieces
from grfmpi.methods.splines.taper import Taper, good_moments
from grfmpi.methods.splines.wavelets import SplineWavelets
from grfmpi.parallel.exchange import traffic
from grfmpi.parallel.stack import MPI

PAIRS = [(order, moments) for order in (2, 3, 4) for moments in range(order, 15, 2)]


def test_filters_of_2_4_are_the_published_ones():
    primal, dual = filter_banks(2, 4)
    assert primal.low.taps == pytest.approx(np.sqrt(2) * np.array([1, 2, 1]) / 4)
    assert dual.low.taps == pytest.approx(np.sqrt(2) * np.array([3, -6, -16, 38, 90, 38, -16, -6, 3]) / 128)


@pytest.mark.parametrize(("order", "moments"), PAIRS)
def test_wavelets_have_exactly_their_moments(order, moments):
    for bank, count in zip(filter_banks(order, moments), (moments, order), strict=True):
        powers = np.linspace(-1, 1, len(bank.high.taps)) ** np.arange(count + 1)[:, None]
        sums = np.abs(powers @ bank.high.taps) / (np.abs(powers) @ np.abs(bank.high.taps))
        assert sums[:-1].max() < 1e-13 < 1e-4 < sums[-1]


@pytest.mark.parametrize("order", [2, 3, 4])
def test_pieces_are_those_of_the_b_spline(order):
    x = np.linspace(0, 1, 9)
    expected = BSpline.basis_element(np.arange(order + 1))(np.arange(order)[:, None] + x)
    assert spline_pieces(order, x) == pytest.approx(expected)


def dense_transform(basis, bank):
    """W, one periodic refinement equation after another."""
    matrix = np.eye(basis.size)
    for level in range(basis.level - 1, basis.coarsest - 1, -1):
        size = 2**level
        step = np.zeros((2 * size, 2 * size))
        for start, refinement in zip((0, size), bank, strict=True):
            for n, tap in enumerate(refinement.taps, refinement.first):
                step[start + np.arange(size), (2 * np.arange(size) + n) % (2 * size)] += tap
        matrix[: 2 * size] = step @ matrix[: 2 * size]
    return matrix


@pytest.mark.parallel
@given(
    st.sampled_from([(2, 2), (2, 6), (2, 10), (3, 7), (4, 10)]), st.integers(0, 7), st.integers(0, 4), st.integers(1, 3)
)
def test_transforms_match_the_dense_matrix(pair, level, coarsest, columns):
    basis, random = SplineBasis(*pair, level, min(level, coarsest)), np.random.default_rng(level)
    masses, scales = random.uniform(0.5, 2, (2, basis.size))
    wavelets = SplineWavelets(basis, MPI.COMM_WORLD, masses, scales)
    matrix = scales[:, None] * dense_transform(basis, basis.primal) * masses
    block, points, rows = random.standard_normal((basis.size, columns)), wavelets.points, wavelets.rows
    for transform, source, target, expected in [
        (wavelets.forward, points, rows, matrix),
        (wavelets.forward_transpose, rows, points, matrix.T),
        (wavelets.inverse, rows, points, np.linalg.inv(matrix)),
        (wavelets.inverse_transpose, points, rows, np.linalg.inv(matrix).T),
    ]:
        assert target.gather(transform(block[source.owned])) == pytest.approx(expected @ block, abs=1e-9)
    assert sorted(rows.gather(wavelets.noise_keys)) == list(range(basis.size))


@pytest.mark.parallel
def test_a_transform_sends_one_small_message_to_each_rank(comm):
    wavelets = SplineWavelets(SplineBasis(2, 6, 14, 1), comm, np.ones(2**14), np.ones(2**14))
    messages, sent = traffic.messages, traffic.sent_bytes
    wavelets.inverse(np.ones((wavelets.rows.local_size, 1)))
    assert traffic.messages - messages == comm.size - 1
    assert traffic.sent_bytes - sent < 8 * 25 * 14


def pattern_by_definition(taper):
    """The two compressions, from the supports and knots that the transform's rows really have."""
    basis = taper.basis
    size, finer = basis.size, SplineBasis(basis.order, basis.moments, basis.level + 2, basis.coarsest)
    coefficients = dense_transform(finer, basis.primal)[:size]
    supports = [(np.flatnonzero(row)[:, None] + np.arange(basis.order + 1) - basis.order // 2) for row in coefficients]
    supports = [np.unique(places % finer.size) for places in supports]
    groups = [group for group in basis.groups() for _ in range(group.size)]

    def distance(first, second):
        return np.abs((first[:, None] - second + finer.size // 2) % finer.size - finer.size // 2).min() / finer.size

    kept = set()
    for row in range(size):
        for column, coarse in enumerate(groups[: row + 1]):
            knots = supports[column][supports[column] % (finer.size * coarse.knot_step / coarse.size) == 0]
            near = distance(supports[row], supports[column]) <= taper.reach(groups[row], coarse)
            if near and distance(supports[row], knots) <= taper.knot_reach(groups[row], coarse):
                kept.add((row, column))
    return kept


@pytest.mark.parametrize(("pair", "order", "a"), [((2, 6), -2, 2), ((3, 3), 2, 1.1), ((2, 2), -6, 2)])
def test_pattern_is_the_definition(pair, order, a):
    taper = Taper(SplineBasis.of_paper(*pair, 7), order, a, a)
    parts = [taper.pattern(rows) for rows in np.array_split(np.arange(128), 3)]
    pairs = [pair for rows, columns in parts for pair in zip(rows.tolist(), columns.tolist(), strict=True)]
    assert sorted(pairs) == sorted(pattern_by_definition(taper))
    assert len(pairs) <= taper.most_entries()


def test_entries_grow_almost_linearly():
    few, many = (
        len(Taper(SplineBasis.of_paper(2, 6, level), -2).pattern(np.arange(2**level))[0]) for level in (12, 14)
    )
    assert many < 5 * few


def test_good_moments_are_the_papers():
    assert [good_moments(2, order) for order in (-2, -4, -6, 2)] == [6, 8, 10, 2]
    assert good_moments(3, -2) == 7
