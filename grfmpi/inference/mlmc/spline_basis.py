"""Spline coefficients on a curve, where a coarse sample holds the averages on a coarser curve."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Floats, Indices, inverse_permutation, ranges
from grfmpi.base.checks import InputError
from grfmpi.covariance.transform import Wavelets
from grfmpi.domains.curve import level_of
from grfmpi.domains.domain import Domain
from grfmpi.inference.mlmc.bases import DENSE_ROWS, Basis, View
from grfmpi.inference.mlmc.sources import Source
from grfmpi.linalg.rows import fetch_rows
from grfmpi.linalg.triangular import Triangular
from grfmpi.methods.splines.basis import SplineBasis
from grfmpi.methods.splines.decorrelated import DecorrelatedSplines
from grfmpi.methods.splines.taper import Taper, good_moments, read_wavelets
from grfmpi.methods.splines.wavelets import SplineWavelets
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.stack import MPI, Comm

_COARSEST = 3


def spline_ends(domain: Domain, wavelets: object, sources: list[Source]) -> Indices:
    """The sizes that resolutions may have. Refuses `sources` that are not on coarser curves."""
    if domain.kind != "curve":
        raise InputError("Spline wavelets need a curve for their domain. Leave `wavelets` out here.")
    ends = _basis(read_wavelets(wavelets)[0], level_of(domain), 0.0).ends
    for source in sources:
        size = len(source.indices)
        if size not in ends or not np.array_equal(source.indices, nodes_of(domain, size)):
            raise InputError(
                f"With spline wavelets a resolution is every 2nd, 4th, 8th... node from node 0, at least {ends[0]} "
                f"of them, and {source.name} is not. Leave `wavelets` out to use any nested points."
            )
    return ends


def nodes_of(domain: Domain, size: int) -> Indices:
    """The nodes that a curve shares with the coarser one of `size` nodes."""
    return np.arange(0, len(domain), len(domain) // size)


def _basis(pair: tuple[int, int] | None, level: int, operator_order: float) -> SplineBasis:
    if pair is not None:
        return SplineBasis.of_paper(*pair, level)
    return SplineBasis(2, good_moments(2, operator_order), level, min(level, _COARSEST))


class CurveBasis(Basis):
    """The bare coefficients. The smoothness sets the taper, and the vanishing moments unless the user did."""

    def __init__(self, domain: Domain, wavelets: object, smoothness: float, comm: Comm) -> None:
        """Collective."""
        (pair, options), operator_order = read_wavelets(wavelets), -(2 * smoothness + 1)
        self._splines = basis = _basis(pair, level_of(domain), operator_order)
        self._taper, self.ends = Taper(basis, operator_order, **options), basis.ends
        self._masses, self._nodes = domain.weights * basis.size**0.5, basis.node_of(np.arange(basis.size))
        self._row_at = inverse_permutation(self._nodes)
        edges = np.union1d(basis.ends, np.arange(0, basis.size, DENSE_ROWS))
        own = self._nodes[edges[:-1]] * comm.size // basis.size == comm.rank
        self.blocks = np.column_stack([edges[:-1], edges[1:]])[own]
        self.layout = Layout(comm, ranges(self.blocks[:, 0], np.diff(self.blocks)[:, 0]))

    def size_of(self, source: Source) -> int:
        return len(source.indices)

    def view(self, source: Source, origin: Floats, alone: bool) -> View:
        size, masses = len(source.indices), self._masses
        if self._splines.order % 2 and size < len(masses):
            raise InputError("Splines of odd order do not nest from one curve to the next. Take wavelets=(2, 6).")
        while len(masses) > size:
            masses, origin = self._coarser(masses), self._coarser(masses * origin) / self._coarser(masses)
        basis = replace(self._splines, level=size.bit_length() - 1)
        coarse = SplineWavelets(basis, MPI.COMM_SELF if alone else self.layout.comm, masses, np.ones(size))
        return View(origin, coarse.points.index_at, coarse.points, coarse.forward, coarse.rows)

    def _coarser(self, integrals: Floats) -> Floats:
        """Integrals against the scaling functions of one level, from those of the next finer."""
        low = self._splines.primal.low
        return np.asarray(sum(tap * np.roll(integrals, -n)[::2] for n, tap in enumerate(low.taps, low.first)))

    def taper(self) -> sparse.csr_matrix:
        layout = self.layout
        rows, columns = self._taper.pattern(layout.owned)
        places = layout.local_of(rows), columns
        return sparse.csr_matrix((np.ones(len(rows), bool), places), (layout.local_size, layout.size))

    def candidates(self, first: int, end: int, count: int) -> Indices:
        coarser = 1 << first.bit_length() - 1
        span = min(coarser, count + 2)
        steps = (np.arange(first, end)[:, None] + 1 - span // 2 + np.arange(span)) % coarser
        return self._row_at[steps * (self._splines.size // coarser)]

    def positions(self, rows: Indices) -> Floats:
        angles = self._nodes[rows] * (2 * np.pi / self._splines.size)
        return np.stack([np.cos(angles), np.sin(angles)], axis=-1)

    def prior(self, rows: Indices) -> Floats:
        return np.empty((0, 0))

    def scaled(self, scales: Floats) -> SplineWavelets:
        return SplineWavelets(self._splines, self.layout.comm, self._masses, self.layout.gather(scales))

    def regressed(self, factor: sparse.csr_matrix) -> tuple[Wavelets, Triangular]:
        bare = self.scaled(np.ones(self.layout.local_size))
        wavelets = DecorrelatedSplines(bare, fetch_rows(self.layout, factor, bare.rows.owned))
        return wavelets, wavelets.transform
