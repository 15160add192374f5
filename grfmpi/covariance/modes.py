"""The Karhunen–Loève expansion: eigenpairs of the covariance's integral operator."""

from functools import cached_property

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, whole_number
from grfmpi.base.reports import Figures, Report
from grfmpi.covariance.draws import Draws, block_width
from grfmpi.linalg import eigenpairs
from grfmpi.linalg.shell import BlockMap
from grfmpi.parallel.errors import together
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.memory import require_memory
from grfmpi.parallel.monitor import Stopwatch, progress, resources_used
from grfmpi.parallel.streams import Stream, white_noise

_TIE = 1e-8
_ROUNDING = 1e-13


class Modes:
    """The leading Karhunen–Loève pairs of a covariance. `cov.modes` makes them.

    Attributes:
        eigenvalues: (count,), falling.
        share: the part of the field's variance, integrated over the domain, that these modes hold.
        report: the covariance's, with `share`, its standard error `share_error`, and the times.
        local_modes: (count, local size), the modes at the points `layout.owned`.

    Example:
        >>> modes = grfmpi.compress(grfmpi.Matern(nu=1.5, length=1.0), grfmpi.sphere(2)).modes(9)
        >>> modes.modes.shape, round(modes.share, 1)
        ((9, 96), 0.9)
    """

    def __init__(self, layout: Layout, eigenvalues: Floats, local_modes: Floats, report: Report) -> None:
        self.layout, self.eigenvalues, self.local_modes = layout, eigenvalues, local_modes
        self.figures = Figures(report)
        self.report = self.figures.report
        self.share: float = report["share"]

    def __repr__(self) -> str:
        return f"<{len(self.eigenvalues):,} modes on {self.layout.size:,} points, {self.share:.2%} of the variance>"

    @cached_property
    def modes(self) -> Floats:
        """(count, n), each with Σ weights · φ² = 1 and its largest entry positive. Collective at first."""
        count, layout = len(self.eigenvalues), self.layout
        require_memory(layout.comm, 16.0 * count * layout.size, f"Holding {count:,} modes on every rank")
        return layout.gather(self.local_modes.T).T

    def sample(self, count: int = 1, *, seed: int | None = None, first: int = 0, local: bool = False) -> Floats:
        """Fields Σ √λ ξ φ from the truncated expansion, shape (count, n). Collective.

        Args:
            count: how many.
            seed: one seed gives one field on any number of ranks. None draws one; see report["seed"].
            first: the number of the first sample, so that a long series can be drawn in pieces.
            local: return only the columns `cov.owned`, and gather nothing.

        Example:
            >>> fields = grfmpi.compress(grfmpi.Matern(), grfmpi.sphere(2)).modes(4).sample(10, seed=1)
            >>> fields.shape, int(np.linalg.matrix_rank(fields))
            ((10, 96), 4)
        """
        return self.draws().collect(count, seed, first, local)

    def draws(self) -> Draws:
        """The series of such fields, to be taken block by block."""
        return Draws(self.layout, self._draw, self.figures)

    def _draw(self, seed: int, first: int, count: int) -> Floats:
        noise = white_noise(seed, np.arange(len(self.eigenvalues)), first, count, Stream.MODES)
        return np.asarray(self.local_modes.T @ (np.sqrt(np.maximum(self.eigenvalues, 0))[:, None] * noise))


def leading_modes(
    multiply: BlockMap, layout: Layout, weights: Floats, count: int, total_variance: float | None, known: Figures
) -> Modes:
    """The pairs with K diag(weights) φ = λ φ. Collective.

    Args:
        multiply: K's product with a block in `layout`.
        layout: that of the points.
        weights: the domain's weights, at all points.
        count: how many pairs.
        total_variance: Σ weights · diag(K), if it is known.
        known: the covariance's figures; they are not changed.
    """
    with together(layout.comm):
        count, weighty = whole_number("count", count, least=1), np.count_nonzero(weights)
        if count > weighty:
            points = f"{weighty:,} points" + ("" if weighty == layout.size else " of positive weight")
            raise InputError(f"count is {count:,}, but a field on {points} has at most {weighty:,} modes.")
    eigenpairs.require_room_for_eigenpairs(layout, count)
    watch, roots = Stopwatch(known["seconds"]), np.sqrt(weights[layout.owned, None])
    with watch.stage("modes"), progress("modes", None) as advance:

        def covariance(block: Floats) -> Floats:
            result, width = np.empty(block.shape), block_width(layout)
            for first in range(0, block.shape[1], width):
                result[:, first : first + width] = multiply(np.ascontiguousarray(block[:, first : first + width]))
            advance(block.shape[1])
            return result

        def symmetric(block: Floats) -> Floats:
            return roots * covariance(roots * block)

        values, vectors, trace, trace_error = _solve(symmetric, layout, roots, count, total_variance)
        modes = np.divide(vectors, roots, out=np.zeros(vectors.shape), where=roots > 0)
        if weighty < layout.size:  # there, the integral equation itself gives the modes
            np.divide(covariance(roots * vectors), values, out=modes, where=(roots == 0) & (values > 0))
        _turn_upright(layout, modes)
    share = min(1.0, float(values.sum() / trace))
    figures = {"modes": count, "share": share, "share_error": share * trace_error / trace}
    return Modes(
        layout, values, np.ascontiguousarray(modes.T), dict(known) | figures | resources_used(layout.comm, watch)
    )


def _solve(
    operator: BlockMap, layout: Layout, roots: Floats, count: int, trace: float | None
) -> tuple[Floats, Floats, float, float]:
    """`count` eigenvalues and eigenvectors, the trace and its standard error."""
    error = 0.0
    if trace is None:
        trace, error = eigenpairs.estimated_trace(operator, layout)
    if not trace > 0:
        raise InputError("This covariance has no variance, and so no modes.")
    # Points with no weight add eigenvalues 0. Pushed below all others, they cannot be taken for modes.
    penalty = trace * (roots == 0)

    def penalised(block: Floats) -> Floats:
        return np.asarray(operator(block) - penalty * block)

    if eigenpairs.is_dense(layout, count):
        values, vectors = eigenpairs.all_eigenpairs(penalised, layout)
        trace, error = float(values[: layout.comm.allreduce(np.count_nonzero(roots))].sum()), 0.0
    else:
        values, vectors = eigenpairs.leading_eigenpairs(penalised, layout, count, trace)
    eigenpairs.settle_ties(layout, values, vectors)
    values = np.where((-_ROUNDING * trace < values) & (values < 0), 0.0, values)
    return values[:count], vectors[:, :count], trace, error


def _turn_upright(layout: Layout, modes: Floats) -> None:
    """Make each column's largest entry positive. Of entries that only rounding tells apart, the first counts."""
    comm, sizes = layout.comm, np.abs(modes)
    largest = np.max(comm.allgather(sizes.max(axis=0, initial=0.0)), axis=0)
    candidates = np.where(sizes >= (1 - _TIE) * largest, layout.owned[:, None], layout.size)
    first = np.min(comm.allgather(candidates.min(axis=0, initial=layout.size)), axis=0)
    chosen = layout.owned[:, None] == first
    modes *= np.sign(np.sum(comm.allgather((modes * chosen).sum(axis=0)), axis=0))
    np.copyto(modes, np.nextafter(largest, np.inf), where=chosen)
