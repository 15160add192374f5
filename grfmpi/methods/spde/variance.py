"""The exact variance at every node, by selected inversion with nested dissection.

The nodes are numbered so that every run is a compact patch. Going up, each patch eliminates the nodes whose
couplings it holds in full, and hands a dense Schur complement on its rim to its parent. Going down, the inverse
on the rim gives the inverse inside. Patches nest within a rank and then across ranks, so no rank holds it all.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from grfmpi.base.arrays import Floats, Indices
from grfmpi.linalg.rational import RationalPower
from grfmpi.methods.spde.elements import Discretisation
from grfmpi.parallel.exchange import for_large_messages, send_to
from grfmpi.parallel.memory import require_uneven_memory
from grfmpi.parallel.monitor import progress
from grfmpi.parallel.replicated import replicate
from grfmpi.parallel.stack import MPI

Dense = NDArray[Any]
"""A stack of real or complex matrices, one for each pole."""

_LEAF = 48
_BYTES_PER_FRONT = 2000  # of its indices, its diagonal and Python's objects
_BYTES_AT_ONCE = 500_000_000
_WORK_PER_SEPARATOR_CUBE = 50


def diagonal_of_power(pencil: Discretisation, rule: RationalPower, tolerance: float) -> Floats:
    """For this rank's nodes, the diagonal of f(L) inv(M), with f the rule and L = inv(M) A / lowest. Collective."""
    layout = pencil.operator.layout
    poles, residues = _simple_poles(rule, tolerance)
    dissection, total = _Dissection(pencil), np.zeros(layout.local_size)
    per_pole = dissection.bytes_per_pole() * (2 if poles.imag.any() else 1)
    together = int(np.clip(_BYTES_AT_ONCE // layout.comm.allreduce(per_pole, MPI.MAX), 1, len(poles)))
    require_uneven_memory(layout.comm, together * per_pole, "Rescaling the variance")
    real = poles.imag == 0
    with progress("variances", len(poles)) as advance:
        for kind, weights in ((poles[real].real, residues[real]), (poles[~real], residues[~real])):
            for first in range(0, len(kind), together):
                run = slice(first, first + together)
                total += (dissection.inverse_diagonal(-pencil.lowest * kind[run]) @ weights[run]).real
                advance(len(kind[run]))
    return pencil.lowest * total


def eliminated_log_determinant(pencil: Discretisation) -> float:
    """That of A, from the pivot blocks of the way up. Collective."""
    layout = pencil.operator.layout
    dissection = _Dissection(pencil)
    require_uneven_memory(layout.comm, dissection.bytes_per_pole(), "The log-determinant")
    fronts, total = [dissection.ascend(np.zeros(1))[0]], 0.0
    while fronts:
        front = fronts.pop()
        total -= np.linalg.slogdet(front.inverse[0])[1]
        fronts += [part for part in front.parts if isinstance(part, _Front)]
    return float(layout.comm.allreduce(total))


def inversion_work(rule: RationalPower, separator: int) -> float:
    """About how many operations `diagonal_of_power` takes in a volume. A complex pole counts three times."""
    poles = _simple_poles(rule, 1e-4)[0]
    return _WORK_PER_SEPARATOR_CUBE * float(separator) ** 3 * (len(poles) + 2 * np.count_nonzero(poles.imag))


def _simple_poles(rule: RationalPower, tolerance: float) -> tuple[Dense, Dense]:
    """Poles z and residues r with rule(λ) ≈ Re Σ r / (λ − z).

    The pole λ^(−m) at zero is split into 1 / (λ^m ± tolerance), with the sign that avoids the negative axis.
    """
    exact = not rule.shifts[0]
    order = rule.whole + exact
    angles = np.pi * (order - 1 - 2 * np.arange((order + 1) // 2)) / max(order, 1)  # one of each conjugate pair
    radius = tolerance ** (1 / order) if order > 1 else 0.0
    roots = radius * np.exp(1j * angles)
    residues = np.where(angles > 0, 2, 1) / (order * roots ** (order - 1))
    if exact:
        return roots, residues
    split = (-rule.shifts) ** order + ((-radius) ** order if order else 0.0)
    return np.concatenate([roots, -rule.shifts]), np.concatenate(
        [residues * rule.fraction(roots), rule.weights / split]
    )


@dataclass
class _Front:
    """A patch after elimination. Its nodes are `inner` and then `rim`; `places` finds its parts' rims there."""

    inner: Indices
    rim: Indices
    inverse: Dense
    coupling: Dense
    parts: list["_Front | int"]  # a number is the rank that holds that part
    places: list[Indices]


class _Dissection:
    """Each coupling belongs to the patch that holds the earlier of its two nodes."""

    def __init__(self, pencil: Discretisation) -> None:
        self._layout, self._mass = pencil.operator.layout, pencil.mass
        layout = self._layout
        self._post = for_large_messages(layout.comm)  # a rim of 12,000 nodes passes 2 GiB
        rows, columns, values = pencil.operator.entries()
        earliest = layout.owned.copy()
        np.minimum.at(earliest, rows - layout.start, columns)
        self._earliest = replicate(layout.comm, earliest)
        later = columns >= rows
        places = (rows[later] - layout.start, columns[later])
        self._upper = sparse.csr_matrix((values[later], places), (layout.local_size, layout.size))

    def bytes_per_pole(self) -> int:
        """This rank's peak memory for one real shift. The way up with no shift finds each front's size. Collective."""

        def held(front: _Front) -> tuple[int, int]:
            """The bytes that a patch keeps throughout, and the most that the way down adds at one time."""
            size, below = (
                len(front.inner) + len(front.rim),
                [held(part) for part in front.parts if isinstance(part, _Front)],
            )
            kept = _BYTES_PER_FRONT + 8 * len(front.inner) * size + sum(kept for kept, _ in below)
            return kept, 16 * size**2 + max([24 * size**2, *(added for _, added in below)])

        return sum(held(self.ascend(np.zeros(0))[0]))

    def inverse_diagonal(self, shifts: Dense) -> Dense:
        """The diagonal of inv(A + shift M), shape (local_size, len(shifts)). Collective."""
        layout, comm = self._layout, self._layout.comm
        front, schur = self.ascend(shifts)
        if comm.rank:
            schur = self._post.recv(source=comm.rank & (comm.rank - 1))
        found: list[tuple[Indices, Dense]] = []
        self._descend(front, schur, found)
        nodes, values = map(np.concatenate, zip(*found, strict=True))
        nodes, values = send_to(comm, layout.owner_of(nodes), nodes, values)
        return values[np.argsort(nodes)]

    def ascend(self, shifts: Dense) -> tuple[_Front, Dense]:
        """Eliminate as far as this rank can, and hand the rest on. Collective."""
        layout, comm = self._layout, self._layout.comm
        front, schur = self._eliminate(layout.start, layout.start + layout.local_size, shifts)
        step = 1
        while step < comm.size and not comm.rank & step:
            if comm.rank + step < comm.size:
                rim, other = self._post.recv(source=comm.rank + step)
                end = layout.starts[min(comm.rank + 2 * step, comm.size)]
                front, schur = self._join(
                    layout.start, end, [front, comm.rank + step], [front.rim, rim], [schur, other]
                )
            step *= 2
        if comm.rank:
            self._post.send((front.rim, schur), dest=comm.rank - step)
        return front, schur

    def _eliminate(self, start: int, end: int, shifts: Dense) -> tuple[_Front, Dense]:
        if end - start > _LEAF:
            middle = (start + end) // 2
            (left, first), (right, second) = (
                self._eliminate(start, middle, shifts),
                self._eliminate(middle, end, shifts),
            )
            return self._join(start, end, [left, right], [left.rim, right.rim], [first, second])
        own = np.arange(start, end) - self._layout.start
        pointers = self._upper.indptr[start - self._layout.start : end - self._layout.start + 1]
        entries, rows = slice(pointers[0], pointers[-1]), np.repeat(np.arange(len(own)), np.diff(pointers))
        nodes, columns = np.unique(self._upper.indices[entries], return_inverse=True)
        matrix = np.zeros((len(shifts), len(nodes), len(nodes)), shifts.dtype)
        matrix[:, rows, columns] = matrix[:, columns, rows] = self._upper.data[entries]
        matrix[:, np.arange(len(own)), np.arange(len(own))] += np.outer(shifts, self._mass[own])
        return self._join(start, end, [], [nodes], [matrix])

    def _join(
        self, start: int, end: int, parts: list[_Front | int], rims: list[Indices], matrices: list[Dense]
    ) -> tuple[_Front, Dense]:
        """Add up `matrices` on their `rims`, and eliminate the nodes that the run from start to end completes."""
        nodes = np.unique(np.concatenate(rims))
        complete = (self._earliest[nodes] >= start) & (nodes < end)
        count, place = np.count_nonzero(complete), np.argsort(np.argsort(~complete, kind="stable"))
        places = [place[np.searchsorted(nodes, rim)] for rim in rims]
        frontal = np.zeros((len(matrices[0]), len(nodes), len(nodes)), matrices[0].dtype)
        for at, matrix in zip(places, matrices, strict=True):
            frontal[:, at[:, None], at] += matrix
        inverse = np.linalg.inv(frontal[:, :count, :count])
        coupling = inverse @ frontal[:, :count, count:]
        schur = frontal[:, count:, count:] - frontal[:, count:, :count] @ coupling
        return _Front(nodes[complete], nodes[~complete], inverse, coupling, parts, places[: len(parts)]), schur

    def _descend(self, front: _Front, on_rim: Dense, found: list[tuple[Indices, Dense]]) -> None:
        """Add to `found` the diagonal inside a patch, given the inverse on its rim."""
        across = -front.coupling @ on_rim
        inside = front.inverse - across @ front.coupling.swapaxes(1, 2)
        found.append((front.inner, inside.diagonal(axis1=1, axis2=2).T.copy()))
        if not front.parts:
            return
        frontal = np.block([[inside, across], [across.swapaxes(1, 2), on_rim]])
        for part, at in reversed(list(zip(front.parts, front.places, strict=True))):  # let other ranks start first
            if isinstance(part, int):
                self._post.send(frontal[:, at[:, None], at], dest=part)
            else:
                self._descend(part, np.ascontiguousarray(frontal[:, at[:, None], at]), found)
