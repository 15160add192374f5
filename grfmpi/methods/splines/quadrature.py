"""Double integrals of a kernel against splines on a curve, over the arc length.

A few neighbouring functions, the *rows*, meet the scaling functions in a window on each level. Near the
rows, a level's integrals follow from the next finer level's by the refinement equation. Further off,
the kernel is smooth across the level's own cells, and Gauss's rule serves. So each level adds a fixed cost.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.compiled import compiled
from grfmpi.domains.cells import gauss_rule
from grfmpi.domains.curve import Path
from grfmpi.methods.splines.basis import Filter, SplineBasis, spline_pieces
from grfmpi.methods.splines.kink import Kink, as_domain
from grfmpi.models.model import Model

_VALUES_AT_ONCE = 2**16


class Rows(NamedTuple):
    """Combinations, one for each row of `weights`, of the scaling functions `window` of `level`."""

    level: int
    window: range
    weights: sparse.csr_matrix


class Integrals(NamedTuple):
    """The integrals of some rows, one per column of `values`, against the scaling functions `window` of `level`."""

    level: int
    window: range
    values: Floats

    def coarser(self, refinement: Filter, parents: Indices) -> Floats:
        """The integrals against some functions of the level below, whose children the window must hold."""
        starts = 2 * parents + refinement.first - self.window.start
        return _filtered(self.values, 2**self.level, refinement.taps, starts)


@compiled
def _filtered(values: Floats, period: int, taps: Floats, starts: Indices) -> Floats:
    result = np.zeros((len(starts), values.shape[1]))
    for row in range(len(starts)):
        for tap in range(len(taps)):
            line, total = values[(starts[row] + tap) % period], result[row]
            for column in range(len(line)):
                total[column] += taps[tap] * line[column]
    return result


@compiled
def _integrate(values: Floats, lengths: Floats, pieces: Floats, targets: Indices, result: Floats) -> None:
    """Add the rows of `values`, one a Gauss point, to those of the functions that live on each cell."""
    for cell in range(len(lengths)):
        for piece in range(len(pieces)):
            if targets[cell, piece] < len(result):
                total = result[targets[cell, piece]]
                for point in range(pieces.shape[1]):
                    line, weight = values[cell * pieces.shape[1] + point], lengths[cell, point] * pieces[piece, point]
                    for column in range(len(line)):
                        total[column] += weight * line[column]


def on_circle(window: range, level: int) -> range:
    """`window`, or all of the level's functions if it goes round the whole curve."""
    return window if len(window) < 2**level else range(2**level)


class Quadrature:
    """Gauss points of `order` on the cells of each level from `coarsest` to `finest`. Not collective."""

    def __init__(self, model: Model, path: Path, basis: SplineBasis, coarsest: int, order: int) -> None:
        self.basis, self.coarsest, self.finest, self._order = basis, coarsest, max(coarsest, basis.level), order
        nodes, weights = gauss_rule(order)
        self._pieces = spline_pieces(basis.order, nodes)
        # Cell c of level l has the number 2**l + c - 2**coarsest.
        sizes = 2 ** np.arange(coarsest, self.finest + 1)
        size = np.repeat(sizes, sizes)[:, None]
        cells = np.arange(sizes[0], 2 * sizes[-1])[:, None] - size
        points, speeds = path.at((cells + nodes) / size + basis.origin)
        self._lengths = speeds * weights / np.sqrt(size)  # with the factor 2^(l/2) of the scaling functions
        self._kernel = model.on(as_domain(points))
        self._kink = cache(lambda level: Kink(model, path, basis.origin, level, order))

    def rows(self, level: int, translates: range, *, wavelets: bool) -> Rows:
        """Some wavelets or scaling functions, written on a level that has Gauss points."""
        bank, window = self.basis.primal, translates
        weights = sparse.identity(len(translates), format="csr")
        for refinement in [bank.high] * wavelets + [bank.low] * (self.coarsest - level - wavelets):
            children = refinement.children(window)
            weights, window, level = weights @ refinement.matrix(window, children), children, level + 1
        if len(window) >= 2**level:
            entries, window, first = weights.tocoo(), range(2**level), window.start
            places = (entries.row, (entries.col + first) % len(window))
            weights = sparse.csr_matrix((entries.data, places), (len(translates), len(window)))
        return Rows(level, window, weights)

    def masses(self) -> Floats:
        """The integral of each of the basis's finest scaling functions."""
        window = range(2**self.finest)
        cells, masses = np.arange(len(window)), np.zeros((len(window), 1))
        self._add(np.ones((len(cells) * self._order, 1)), self.finest, cells, window, masses)
        for level in range(self.finest, self.basis.level, -1):
            masses = Integrals(level, range(2**level), masses).coarser(self.basis.primal.low, cells[: 2 ** (level - 1)])
        return masses[:, 0]

    def magnitude(self, rows: Rows) -> float:
        """The size of the terms that cancel in the first row's integral against itself."""
        middle = np.array([(rows.window.start + rows.window.stop) // 2 % 2**rows.level])
        mass = self._lengths[self._numbers(rows.level, middle)].sum() * abs(rows.weights[0]).sum()
        return float(mass**2 * self._kernel.variances(self._points(rows.level, middle)).max())

    def integrals(self, rows: Rows, windows: list[range]) -> list[Integrals]:
        """The integrals in one window per level, from that of `rows` down.

        Each window must hold the children of the next one's functions, or else leave out only some
        that keep a cell's distance from the rows.
        """
        low, levels = self.basis.primal.low, range(rows.level, rows.level - len(windows), -1)
        refined = [np.zeros(len(windows[0]), bool)]
        for level, finer, window in zip(levels[1:], windows, windows[1:], strict=False):
            starts = (2 * np.arange(window.start, window.stop) + low.first - finer.start) % 2 ** (level + 1)
            refined.append((starts + len(low.taps) <= len(finer)) | (len(finer) == 2 ** (level + 1)))
        cells = [
            self._cells(level, window.start + np.flatnonzero(~known))
            for level, window, known in zip(levels, windows, refined, strict=True)
        ]
        points = np.concatenate([self._points(level, part) for level, part in zip(levels, cells, strict=True)])
        at_points = np.split(self._at_points(rows, cells[0], points), self._order * np.cumsum(list(map(len, cells))))
        results: list[Integrals] = []
        for level, window, known, part, field in zip(levels, windows, refined, cells, at_points, strict=False):
            values = np.zeros((len(window), field.shape[1]))
            self._add(field, level, part, window, values)
            if results:
                values[known] = results[-1].coarser(low, window.start + np.flatnonzero(known))
            results.append(Integrals(level, window, values))
        return results

    def _at_points(self, rows: Rows, fine_cells: Indices, points: Indices) -> Floats:
        """The kernel's integral against each row, at `points`, which start with those of `fine_cells`."""
        level, order = rows.level, self._order
        cells = self._cells(level, np.arange(rows.window.start, rows.window.stop))
        result = np.empty((len(points), rows.weights.shape[0]))
        before = (cells - 1) % 2**level
        wanted = np.union1d(cells, before)
        stand_ins = self._kink(level).stand_ins(wanted)
        own, previous = stand_ins[np.searchsorted(wanted, cells)], stand_ins[np.searchsorted(wanted, before)]
        neighbours = [(cells, own[:, 0]), ((cells + 1) % 2**level, own[:, 1]), (before, previous[:, 1].swapaxes(1, 2))]
        row_points, step = self._points(level, cells), math.ceil(_VALUES_AT_ONCE * 4 / (len(cells) * order**2))
        for first in range(0, len(points) // order, step):
            run = slice(first * order, (first + step) * order)
            values = self._kernel.block(row_points, points[run])
            if len(columns := fine_cells[first : first + step]):
                by_cells = values.reshape(len(cells), order, -1, order)
                for others, replacement in neighbours:
                    places = np.minimum(np.searchsorted(columns, others), len(columns) - 1)
                    met = np.flatnonzero(columns[places] == others)
                    by_cells[met, :, places[met]] = replacement[met]
            against_splines = np.zeros((len(rows.window), values.shape[1]))
            self._add(values, level, cells, rows.window, against_splines)
            result[run] = (rows.weights @ against_splines).T
        return result

    def _add(self, values: Floats, level: int, cells: Indices, window: range, result: Floats) -> None:
        """Add to `result` the integrals over `cells` against the functions `window`."""
        order = self.basis.order
        targets = (cells[:, None] + (order // 2 - window.start - np.arange(order))) % 2**level
        _integrate(values, self._lengths[self._numbers(level, cells)], self._pieces, targets, result)

    def _cells(self, level: int, functions: Indices) -> Indices:
        """The cells on which any of these scaling functions lives, rising."""
        return np.unique((functions[:, None] + (np.arange(self.basis.order) - self.basis.order // 2)) % 2**level)

    def _numbers(self, level: int, cells: Indices) -> Indices:
        return np.asarray(cells + (2**level - 2**self.coarsest))

    def _points(self, level: int, cells: Indices) -> Indices:
        return (self._numbers(level, cells)[:, None] * self._order + np.arange(self._order)).ravel()
