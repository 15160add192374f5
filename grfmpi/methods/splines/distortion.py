"""The distortion on a curve, among the wavelets of all levels around a few places."""

from dataclasses import dataclass

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.linalg.matrix import SparseMatrix
from grfmpi.methods.splines.basis import Group, SplineBasis
from grfmpi.methods.splines.entries import tapered_entries
from grfmpi.methods.splines.quadrature import Quadrature
from grfmpi.methods.splines.taper import Taper
from grfmpi.parallel.errors import together
from grfmpi.parallel.exchange import sum_over_ranks
from grfmpi.parallel.layout import Layout

_PLACES = (0.13, 0.61)  # in the curve's parameter
_RUN = 32  # neighbouring wavelets of each level
_NOISE = 1e-8  # of the largest eigenvalue; below it, rounding decides the exact matrix


@dataclass(frozen=True)
class _Around(Taper):
    """The full pattern among the wavelets around one place."""

    place: float = 0.0

    def translates(self, group: Group) -> Indices:
        return int(self.place * group.size) // _RUN * _RUN + np.arange(min(_RUN, group.size))

    def reach(self, fine: Group, coarse: Group) -> float:
        return _RUN / coarse.size

    def between(self, fine: Group, translates: Indices, coarse: Group) -> tuple[Indices, Indices]:
        columns = self.translates(coarse)
        return np.repeat(np.arange(len(translates)), len(columns)), np.tile(columns, len(translates))


class CurveProbes:
    """Exact entries among some wavelets of `basis`, to compare with R's. All is collective."""

    def __init__(self, exact: Quadrature, basis: SplineBasis, layout: Layout) -> None:
        self._sets: list[tuple[Indices, Floats]] = []
        for place in _PLACES:
            around = _Around(basis, 0.0, place=place)
            chosen = np.concatenate([group.start + around.translates(group) for group in basis.groups()])
            matrix = np.zeros((len(chosen), len(chosen)))
            with together(layout.comm):
                for _, (rows, columns, values) in tapered_entries(exact, around, chosen[layout.are_own(chosen)]):
                    matrix[np.searchsorted(chosen, rows), np.searchsorted(chosen, columns)] = values
            matrix = np.tril(sum_over_ranks(layout.comm, matrix))
            self._sets.append((chosen, matrix + np.tril(matrix, -1).T))

    def distortion(self, whitened: SparseMatrix, scales: Floats, variances: Floats) -> float:
        """The most by which R has the variance of a combination of those wavelets off.

        R is scaled by `scales`. What they add to its `variances` is jitter, and counts as part of the model.
        """
        worst, layout = 0.0, whitened.layout
        for chosen, exact in self._sets:
            own, ours = layout.are_own(chosen), np.zeros(exact.shape)
            positions = layout.position_of[chosen]
            ours[own] = whitened.petsc.getValues(positions[own], positions)
            jitter = np.diag(1 - variances[chosen] * scales[chosen] ** 2)
            values, vectors = np.linalg.eigh(exact * np.outer(scales[chosen], scales[chosen]) + jitter)
            clear = values > _NOISE * values[-1]
            whitening = vectors[:, clear] / np.sqrt(values[clear])
            ratios = np.linalg.eigvalsh(whitening.T @ sum_over_ranks(layout.comm, ours) @ whitening)
            worst = max(worst, np.abs(ratios - 1).max(initial=0.0))
        return float(layout.comm.bcast(worst))
