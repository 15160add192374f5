"""Entries of the Galerkin matrix C = (∫∫ k ψ ψ') of a kernel in spline wavelets. Nothing here is collective."""

import math
from collections.abc import Iterator

import numpy as np

from grfmpi.base.arrays import Entries, Floats, Indices
from grfmpi.methods.splines.basis import Group
from grfmpi.methods.splines.quadrature import Quadrature, on_circle
from grfmpi.methods.splines.taper import Taper

_BLOCK = 64  # rows that share their kernel values; cut alike on any number of ranks
_TRIAL_PLACES = 5


def tapered_entries(quadrature: Quadrature, taper: Taper, rows: Indices) -> Iterator[tuple[int, Entries]]:
    """Block after block: how many of `rows` it holds, and their entries in the pattern's lower triangle."""
    for group in taper.basis.groups():
        translates = rows[(group.start <= rows) & (rows < group.start + group.size)] - group.start
        for own in np.split(translates, np.flatnonzero(np.diff(translates // _BLOCK)) + 1):
            if len(own):
                yield len(own), _block(quadrature, taper, group, own)


def _block(quadrature: Quadrature, taper: Taper, fine: Group, own: Indices) -> Entries:
    basis, first = taper.basis, int(own[0]) // _BLOCK * _BLOCK
    block = range(first, min(first + _BLOCK, fine.size))
    rows = quadrature.rows(fine.level, block, wavelets=fine.is_wavelet)
    groups = [group for group in basis.groups() if group.start <= fine.start]
    wavelets = {group.level + 1: group for group in groups if group.is_wavelet}
    levels = range(rows.level, basis.coarsest - 1, -1)
    windows = [
        _window(taper, fine, block, wavelets[level]) if level > quadrature.coarsest else range(2**level)
        for level in levels
    ]
    integrals = dict(zip(levels, quadrature.integrals(rows, windows), strict=True))
    parts = []
    for coarse in groups:
        places, columns = taper.between(fine, own, coarse)
        if coarse.is_wavelet:
            distinct, at = np.unique(columns, return_inverse=True)
            values = integrals[coarse.level + 1].coarser(basis.primal.high, distinct)
        else:
            values, at = integrals[coarse.level].values, columns
        parts.append((fine.start + own[places], coarse.start + columns, values[at, own[places] - first]))
    all_rows, all_columns, all_values = map(np.concatenate, zip(*parts, strict=True))
    return all_rows.astype(np.int32), all_columns.astype(np.int32), all_values


def _window(taper: Taper, fine: Group, block: range, coarse: Group) -> range:
    """The scaling functions that make up all wavelets of `coarse` that `block` may meet."""
    ratio = coarse.size / fine.size
    reach = max(2.0, min(taper.reach(fine, coarse), 1.0) * coarse.size)
    first = math.floor((block.start + fine.left) * ratio - reach - coarse.right)
    last = math.ceil((block.stop - 1 + fine.right) * ratio + reach - coarse.left)
    return on_circle(taper.basis.primal.high.children(range(first, last + 1)), coarse.level + 1)


def whole_row(quadrature: Quadrature, group: Group, translate: int) -> Floats:
    """One row of C, with nothing dropped, up to the end of its own level."""
    basis = quadrature.basis
    row = quadrature.rows(group.level, range(translate, translate + 1), wavelets=group.is_wavelet)
    integrals = quadrature.integrals(row, [range(2**level) for level in range(row.level, basis.coarsest - 1, -1)])
    details = [finer.coarser(basis.primal.high, np.arange(len(finer.window) // 2)) for finer in integrals[-2::-1]]
    return np.concatenate([integrals[-1].values, *details])[: group.start + group.size, 0]


def exact_column(quadrature: Quadrature, node: int, nodes: range) -> Floats:
    """The integrals of one of the finest scaling functions against those of `nodes`."""
    basis = quadrature.basis
    if not nodes:
        return np.empty(0)
    row, windows = quadrature.rows(basis.level, range(node, node + 1), wavelets=False), [nodes]
    for level in range(basis.level + 1, row.level + 1):
        windows.insert(0, on_circle(basis.primal.low.children(windows[0]), level))
    return quadrature.integrals(row, windows)[-1].values[:, 0]


def surviving_share(quadrature: Quadrature, group: Group) -> float:
    """How small a diagonal entry of `group` is against the terms that cancel in it, at a few places."""
    shares = []
    for translate in {group.size * place // _TRIAL_PLACES for place in range(_TRIAL_PLACES)}:
        row = quadrature.rows(group.level, range(translate, translate + 1), wavelets=group.is_wavelet)
        if (magnitude := quadrature.magnitude(row)) > 0:
            shares.append((row.weights @ quadrature.integrals(row, [row.window])[0].values).item() / magnitude)
    return min(shares, default=1.0)
