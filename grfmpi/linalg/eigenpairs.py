"""The leading eigenpairs and the trace of a symmetric operator that is known only by its products."""

import math

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError
from grfmpi.linalg.shell import BlockMap, shell_matrix
from grfmpi.parallel.exchange import sum_over_ranks
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.memory import require_memory
from grfmpi.parallel.stack import SLEPc
from grfmpi.parallel.streams import Stream, white_noise

_TOLERANCE = 1e-10
_SHIFT = 1e-5  # of the trace: it ends the quest for digits that rounding has taken from tiny eigenvalues
_TIE = 1e-7
_MOST_EXTRA = 32
_DENSE_SIZE = 256
_RANGE_VECTORS, _PROBES = 96, 96
_ADVICE = "Ask for fewer modes, or use more machines."


def _probes(layout: Layout, first: int, count: int) -> Floats:
    return white_noise(0, layout.owned, first, count, Stream.PROBE)


def _inner(layout: Layout, left: Floats, right: Floats) -> Floats:
    return np.asarray(sum_over_ranks(layout.comm, left.T @ right))


def is_dense(layout: Layout, count: int) -> bool:
    """Whether the whole matrix is small, or hardly larger than the vectors that are asked for."""
    return layout.size <= max(_DENSE_SIZE, 3 * (count + _MOST_EXTRA))


def require_room_for_eigenpairs(layout: Layout, count: int) -> None:
    """Refuse `count` eigenpairs if they cannot fit. Collective."""
    rows = 4 * layout.local_size * max(count + _MOST_EXTRA, _RANGE_VECTORS) + 16 * count**2
    numbers = 5 * layout.size**2 if is_dense(layout, count) else rows
    require_memory(layout.comm, 8.0 * numbers, f"Finding {count:,} modes on {layout.size:,} points", _ADVICE)


def all_eigenpairs(operator: BlockMap, layout: Layout) -> tuple[Floats, Floats]:
    """All eigenvalues, falling, and a block of the eigenvectors, from the dense matrix. Collective."""
    matrix = layout.gather(operator(np.equal.outer(layout.owned, np.arange(layout.size)).astype(float)))
    values, vectors = np.empty(layout.size), np.empty_like(matrix)
    if layout.comm.rank == 0:
        values[:], vectors[:] = np.linalg.eigh((matrix + matrix.T) / 2)
    layout.comm.Bcast(values)
    layout.comm.Bcast(vectors)
    return values[::-1], vectors[layout.owned, ::-1]


def leading_eigenpairs(operator: BlockMap, layout: Layout, count: int, trace: float) -> tuple[Floats, Floats]:
    """At least `count` eigenvalues from the top, falling, and a block of their eigenvectors. Collective.

    A Krylov space holds only one vector for a repeated eigenvalue. So the search goes on from new
    starts, at right angles to all that it has found, until the best that is left is too small.
    """
    values, vectors = np.empty(0), np.empty((layout.local_size, 0))

    def deflated(block: Floats) -> Floats:
        if len(values):
            block = block - vectors @ _inner(layout, vectors, block)
        product = operator(block) / trace + _SHIFT * block
        return product - vectors @ _inner(layout, vectors, product) if len(values) else product

    wanted, start = count, 0
    while True:
        new_values, new_vectors = _krylov_schur(deflated, layout, wanted, _probes(layout, start, 1))
        if len(values) and new_values[0] < values[count - 1] * (1 - _TIE):
            break
        gained = not len(values) or new_values[0] > values[count - 1] * (1 + _TIE)
        values, vectors = np.append(values, new_values), np.hstack([vectors, new_vectors])
        best = np.argsort(-values, kind="stable")[: count + _MOST_EXTRA]
        values, vectors = values[best], vectors[:, best]
        if not gained and len(values) == count + _MOST_EXTRA:
            break
        wanted, start = min(count, 2**start), start + 1
    return (values - _SHIFT) * trace, vectors


def _krylov_schur(operator: BlockMap, layout: Layout, count: int, start: Floats) -> tuple[Floats, Floats]:
    solver = SLEPc.EPS().create(layout.comm)
    matrix, vector = shell_matrix(layout, operator), layout.vector(start)
    try:
        solver.setOperators(matrix)
        solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        solver.setDimensions(count, max(2 * count, count + _MOST_EXTRA))
        solver.setTolerances(_TOLERANCE, 2000)
        solver.setInitialSpace(vector)
        solver.setFromOptions()
        solver.solve()
        if (found := solver.getConverged()) < count:
            raise InputError(
                f"SLEPc found only {found} of {count} modes: the eigenvalues lie too close together. "
                "Is the correlation length far below the spacing of the points?"
            )
        values, vectors = np.empty(count), np.empty((layout.local_size, count))
        for number in range(count):
            values[number] = solver.getEigenpair(number, vector).real
            vectors[:, number] = vector.array_r
        return values, vectors
    finally:
        for handle in (solver, matrix, vector):
            handle.destroy()


def settle_ties(layout: Layout, values: Floats, vectors: Floats) -> None:
    """Give each repeated eigenvalue the basis that fixed probes pick, which rounding cannot turn. Collective."""
    gaps = np.flatnonzero(-np.diff(values) > _TIE * np.abs(values[1:])) + 1
    for first, stop in zip([0, *gaps], [*gaps, len(values)], strict=True):
        if stop - first > 1:
            tied = vectors[:, first:stop]
            tied[:] = tied @ np.linalg.qr(_inner(layout, tied, _probes(layout, 1000, stop - first)))[0]


def estimated_trace(operator: BlockMap, layout: Layout) -> tuple[float, float]:
    """The trace and its standard error: exact on the dominant range, from random signs on the rest. Collective."""
    basis = operator(_probes(layout, 2000, _RANGE_VECTORS))
    for _ in range(2):  # the second pass mends what squaring the condition number has lost
        squares, directions = layout.comm.bcast(np.linalg.eigh(_inner(layout, basis, basis)))
        kept = squares > 1e-13 * squares[-1]
        basis = basis @ (directions[:, kept] / np.sqrt(squares[kept]))
    probes = np.sign(_probes(layout, 3000, _PROBES))
    probes -= basis @ _inner(layout, basis, probes)
    dominant, rest = (
        sum_over_ranks(layout.comm, np.einsum("ij,ij->j", block, operator(block))) for block in (basis, probes)
    )
    return float(dominant.sum() + rest.mean()), float(rest.std(ddof=1) / math.sqrt(_PROBES))
