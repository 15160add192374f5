"""The tapered Galerkin matrix across ranks, and the matrices R that are cut from it."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError
from grfmpi.covariance.measure import unit_columns
from grfmpi.linalg.matrix import SparseMatrix
from grfmpi.methods.splines.entries import surviving_share, tapered_entries, whole_row
from grfmpi.methods.splines.quadrature import Quadrature
from grfmpi.methods.splines.taper import Taper
from grfmpi.parallel.errors import together
from grfmpi.parallel.exchange import sum_over_ranks
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.memory import require_memory
from grfmpi.parallel.monitor import progress

_LEAST_SHARE = 3e-12  # below it, rounding errors reach the fourth digit of R
_BYTES_PER_ENTRY = 110
_LEADING_BLOCK = 256
_LARGEST_JITTER = 1e-2
_BINS = 500  # four for each halving of an entry


class Cut(NamedTuple):
    """How R comes from the tapered matrix. The default changes nothing.

    Attributes:
        threshold: only entries of R below threshold * √(p_j p_j') / p may go, where p_j counts the functions
            up to level j. This guards R's spectrum and the fine scales.
        budget: the relative Frobenius norm of what may go from the unscaled matrix. This guards the error.
        jitter: what is added to the diagonal, as for `TaperedMatrix.scales`.
    """

    threshold: float = 0.0
    budget: float = 0.0
    jitter: float = 0.0


def surviving_shares(quadrature: Quadrature) -> list[float]:
    """For each level that cancellation spares, how much of its entries is left. The coarsest always counts."""
    shares: list[float] = []
    for group in quadrature.basis.groups():
        share = surviving_share(quadrature, group)
        if shares and share < _LEAST_SHARE:
            break
        shares.append(share)
    return shares


class TaperedMatrix:
    """This rank's rows of the lower triangle, on the a-priori pattern. All methods are collective.

    Levels that are lost to cancellation keep only a diagonal, which goes on falling at the operator's rate.

    Attributes:
        resolved: how many of the basis's functions lie on the other levels.
        variances: the diagonal, replicated.
        nnz: the number of entries in both triangles, on all ranks.
        is_full: whether the pattern drops nothing on the resolved levels.
    """

    def __init__(self, quadrature: Quadrature, taper: Taper, layout: Layout) -> None:
        comm, basis = layout.comm, taper.basis
        with together(comm):
            shares = surviving_shares(quadrature)
        taper = replace(taper, basis=replace(basis, level=basis.coarsest + len(shares) - 1))
        self.layout, self.resolved, self._taper = layout, taper.basis.size, taper
        require_memory(
            comm,
            _BYTES_PER_ENTRY * taper.most_entries() / comm.size,
            f"The Galerkin matrix on {basis.size:,} nodes",
            "Take a lower level, wavelets with more vanishing moments, or more machines.",
        )
        own, lost = np.split(layout.owned, [np.searchsorted(layout.owned, self.resolved)])
        parts = [(lost.astype(np.int32), lost.astype(np.int32), np.zeros(len(lost)))]
        with together(comm), progress("entries", len(own)) as advance:
            for count, entries in tapered_entries(quadrature, taper, own):
                parts.append(entries)  # type: ignore[arg-type]
                advance(count)
        self._rows, self._columns, self._values = map(np.concatenate, zip(*parts, strict=True))
        self._diagonal = np.flatnonzero(self._rows == self._columns)
        self.nnz = 2 * comm.allreduce(len(self._values)) - basis.size
        self.is_full = self.nnz - (basis.size - self.resolved) == self.resolved**2
        self.variances = self._whole_diagonal(_LEAST_SHARE / max(shares[-1], _LEAST_SHARE))

    def _whole_diagonal(self, first_fall: float) -> Floats:
        own = np.zeros(self.layout.local_size)
        own[np.searchsorted(self.layout.owned, self._rows[self._diagonal])] = self._values[self._diagonal]
        variances = self.layout.gather(own)
        if not variances.max() > 0:
            raise InputError("The field's averages on this curve have no variance. Is the length far too short?")
        if variances.min() < -1e-9 * variances.max():
            raise InputError("The kernel is not a covariance on this curve: it gives a wavelet a negative variance.")
        size, fall = self.resolved, 2**self._taper.operator_order
        while size < len(variances):
            finest = variances[:size].max() if size == 2**self._taper.basis.coarsest else variances[size // 2 : size]
            step = min(fall, first_fall) if size == self.resolved else fall
            variances[size : 2 * size] = step * np.repeat(finest, size // np.size(finest))
            size *= 2
        return np.maximum(variances, 1e-40 * variances.max())

    def scales(self, jitter: float) -> Floats:
        """What gives a unit diagonal, after `jitter` times the largest variance, but at most 1 %, is added to each."""
        return (self.variances + np.minimum(jitter * self.variances.max(), _LARGEST_JITTER * self.variances)) ** -0.5

    def _scaled(self, jitter: float) -> Floats:
        scales = self.scales(jitter)
        values = self._values * scales[self._rows] * scales[self._columns]
        values[self._diagonal] = 1.0
        return np.asarray(values)

    def coarse_eigenvalue(self, jitter: float) -> float:
        """The lowest eigenvalue of the coarsest levels: a bound from above on that of R, and mostly a close one."""
        size = min(self.resolved, _LEADING_BLOCK)
        block, inside = np.zeros((size, size)), self._rows < size
        block[self._rows[inside], self._columns[inside]] = self._scaled(jitter)[inside]
        return float(self.layout.comm.bcast(np.linalg.eigvalsh(sum_over_ranks(self.layout.comm, block))[0]))

    def whitened(self, cut: Cut) -> SparseMatrix:
        """R after the a-posteriori compression."""
        values = self._scaled(cut.jitter)
        # Coarse wavelets meet many fine ones, so their entries are cut far more gently.
        ends = self._taper.basis.ends
        weights = np.sqrt(np.repeat(ends, np.diff(ends, prepend=0)) / self.resolved)
        weights = np.append(weights, np.zeros(self.layout.size - self.resolved))
        kept = np.abs(values) >= cut.threshold * weights[self._rows] * weights[self._columns]
        if cut.threshold:
            kept[~kept] = self._beyond_budget(self._values[~kept], cut.budget)
        entries = self._rows[kept], self._columns[kept], values[kept]
        return SparseMatrix.from_entries(self.layout, entries, mirror=True)

    def _beyond_budget(self, values: Floats, budget: float) -> NDArray[np.bool_]:
        """Which of `values` must stay, if the smallest may go until they add up to `budget` in the Frobenius norm."""
        unit = self.variances.max()
        squares, everything = np.square(values / unit), np.square(self._values / unit)
        bins = np.clip(_BINS + 2 * np.log2(squares + 1e-300), 0, _BINS).astype(np.int64)
        dropped = np.cumsum(sum_over_ranks(self.layout.comm, np.bincount(bins, 2 * squares, _BINS + 1).astype(float)))
        total = self.layout.comm.allreduce(2 * everything.sum() - everything[self._diagonal].sum())
        return np.asarray(dropped > budget**2 * total)[bins]

    def whitened_error(self, whitened: SparseMatrix, jitter: float, exact: Quadrature) -> float:
        """The relative error of one row of R per level, up to that level, against those rows with nothing dropped."""
        layout, scales, groups = self.layout, self.scales(jitter), self._taper.basis.groups()
        picks = np.array([group.start + group.size * (number * 5 % 8) // 8 for number, group in enumerate(groups)])
        columns = whitened.times(unit_columns(layout, picks))
        squares = np.zeros(2)
        for group, pick, column in zip(groups, picks, columns.T, strict=True):
            row = layout.gather(np.ascontiguousarray(column))[: group.start + group.size]
            with together(layout.comm):
                if layout.are_own(pick):
                    truth = whole_row(exact, group, int(pick) - group.start) * scales[pick] * scales[: len(row)]
                    squares += np.sum((row - truth) ** 2), np.sum(truth**2)
        miss, size = sum_over_ranks(layout.comm, squares)
        return math.sqrt(miss / max(size, 1e-300))
