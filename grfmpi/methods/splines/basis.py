"""The periodic biorthogonal spline wavelets of Cohen, Daubechies and Feauveau. Nothing here needs MPI.

With B the B-spline of order d on [0, d], level j has the 2**j scaling functions and wavelets

    φ_jk(t) = 2^(j/2) B(2^j t - k + d // 2),    φ_jk = Σ low_n φ_(j+1)(2k+n),    ψ_jk = Σ high_n φ_(j+1)(2k+n).

The basis runs from coarse to fine: the φ of the coarsest level, then ψ_jk at the index 2**j + k.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError, whole_number

MOST_MOMENTS = 20


class Filter(NamedTuple):
    """The coefficients `taps` of a refinement equation, for n from `first` to `last`."""

    first: int
    taps: Floats

    @property
    def last(self) -> int:
        return self.first + len(self.taps) - 1

    def children(self, parents: range) -> range:
        """The finer functions that make up `parents`."""
        return range(2 * parents.start + self.first, 2 * parents.stop - 1 + self.last)

    def parents(self, children: range) -> range:
        """The coarser functions that hold any of `children`."""
        if not children:
            return range(0)
        return range(-((self.last - children.start) // 2), (children.stop - 1 - self.first) // 2 + 1)

    def matrix(self, parents: range, children: range) -> sparse.csr_matrix:
        """The refinement equations of `parents` on the real line, cut off outside `children`."""
        first = 2 * np.arange(parents.start, parents.stop) + self.first - children.start
        columns = first[:, None] + np.arange(len(self.taps))
        rows, taps = np.nonzero((columns >= 0) & (columns < len(children)))
        return sparse.csr_matrix((self.taps[taps], (rows, columns[rows, taps])), (len(parents), len(children)))


class FilterBank(NamedTuple):
    """The filters of the scaling functions and of the wavelets."""

    low: Filter
    high: Filter


@cache
def filter_banks(order: int, moments: int) -> tuple[FilterBank, FilterBank]:
    """The primal and the dual filters of the pair (d, d̃)."""
    half = (order + moments) // 2
    # Daubechies' polynomial in sin²(ω/2) = (-1/z + 2 - z) / 4, by Horner's rule in exact integers.
    series = np.array([math.comb(2 * half - 2, half - 1)], object)
    for power in range(half - 2, -1, -1):
        series = np.convolve(series, np.array([-1, 2, -1], object))
        series[len(series) // 2] += math.comb(half - 1 + power, power) * 4 ** (half - 1 - power)
    low = _centred(_binomials(order), order)
    dual_low = _centred(np.convolve(series, _binomials(moments)), order)
    return FilterBank(low, _mirrored(dual_low)), FilterBank(dual_low, _mirrored(low))


def _binomials(power: int) -> Indices:
    return np.array([math.comb(power, n) for n in range(power + 1)], object)


def _centred(integers: Indices, order: int) -> Filter:
    return Filter((order % 2 + 1 - len(integers)) // 2, math.sqrt(2) * (integers / integers.sum()).astype(float))


def _mirrored(low: Filter) -> Filter:
    """high_n = (-1)^n low_(1-n)."""
    n = np.arange(1 - low.last, 2 - low.first)
    return Filter(int(n[0]), np.where(n % 2, -1, 1) * low.taps[::-1])


def spline_pieces(order: int, x: Floats) -> Floats:
    """B(piece + x) for x in [0, 1], shape (order, len(x))."""
    pieces = np.ones((1, len(x)))
    for degree in range(1, order):
        place = np.arange(degree + 1)[:, None] + x
        padded = np.pad(pieces, ((1, 1), (0, 0)))
        pieces = (place * padded[1:] + (degree + 1 - place) * padded[:-1]) / degree
    return pieces


def checked_orders(pair: object) -> tuple[int, int]:
    """A user's pair (d, d̃), if there are such wavelets."""
    if not isinstance(pair, tuple | list | np.ndarray) or np.shape(np.asarray(pair, object)) != (2,):
        raise InputError(f"wavelets must be a pair of whole numbers such as (2, 6), not {pair!r}.")
    order = whole_number("The wavelets' order d", pair[0], least=2, most=4)
    moments = whole_number("The wavelets' number of vanishing moments", pair[1], least=order, most=MOST_MOMENTS)
    if (order + moments) % 2:
        raise InputError(
            f"There are no spline wavelets ({order}, {moments}): the sum must be even. Try ({order}, {moments + 1})."
        )
    return order, moments


@dataclass(frozen=True)
class SplineBasis:
    """The 2**level functions of the pair (d, d̃) = (order, moments), from the level `coarsest` on."""

    order: int
    moments: int
    level: int
    coarsest: int

    @classmethod
    def of_paper(cls, order: int, moments: int, level: int) -> "SplineBasis":
        """The basis whose coarsest wavelets just fit on the curve: 8 for (2, 4) and (2, 6), 16 for (2, 8)."""
        return cls(order, moments, level, min(level, max(3, math.ceil(math.log2(order + moments - 1)))))

    @property
    def size(self) -> int:
        return int(2**self.level)

    @property
    def ends(self) -> Indices:
        """The number of functions up to and including each level."""
        return 2 ** np.arange(self.coarsest, self.level + 1)

    @property
    def primal(self) -> FilterBank:
        return filter_banks(self.order, self.moments)[0]

    @property
    def dual(self) -> FilterBank:
        return filter_banks(self.order, self.moments)[1]

    @property
    def origin(self) -> float:
        """The curve's parameter at t = 0. For odd d, this shift centres each finest φ on its node."""
        return -(self.order % 2) / (2 * self.size)

    def groups(self) -> list["Group"]:
        """The coarsest scaling functions, and then the wavelets of each level."""
        half, high = self.order // 2, self.primal.high
        scaling = Group(self.coarsest, 0, -half, self.order - half, 1.0)
        support = (high.first - half) / 2, (high.last + self.order - half) / 2
        return [scaling, *(Group(level, 2**level, *support, 0.5) for level in range(self.coarsest, self.level))]

    def node_of(self, indices: Indices) -> Indices:
        """A node in the middle of each function; every node has one function."""
        levels = np.maximum(np.frexp(indices)[1] - 1, self.coarsest).astype(np.int64)
        halves = np.where(indices < 2**self.coarsest, 2 * indices, 2 * (indices - 2**levels) + 1)
        return np.asarray(halves * 2 ** (self.level - levels) // 2)


class Group(NamedTuple):
    """The 2**level translates of one function, at the indices from `start` on.

    Translate k lives on [k + left, k + right] / 2**level, and its knots are knot_step / 2**level apart.
    """

    level: int
    start: int
    left: float
    right: float
    knot_step: float

    @property
    def size(self) -> int:
        return int(2**self.level)

    @property
    def is_wavelet(self) -> bool:
        return self.start > 0
