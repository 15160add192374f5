"""Lifted wavelets: a triangular transform for any set of points."""

from dataclasses import dataclass

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.record import Record
from grfmpi.covariance.transform import Wavelets
from grfmpi.ordering.hierarchy import Hierarchy
from grfmpi.parallel.exchange import send_to, share_of
from grfmpi.parallel.layout import Layout


@dataclass(frozen=True)
class Ordering:
    """The arrays of a `Hierarchy` that outlast the set-up."""

    order: Indices
    row_of: Indices
    ends: Indices
    places: Indices

    @classmethod
    def of(cls, hierarchy: Hierarchy) -> "Ordering":
        return cls(hierarchy.order, hierarchy.row_of, hierarchy.ends, hierarchy.places)

    @classmethod
    def restore(cls, record: Record) -> "Ordering":
        return cls(*(record.replicated[name] for name in cls.__dataclass_fields__))


class LiftedWavelets(Wavelets):
    """One wavelet for each distinct point. A rank's repeated points follow its distinct ones, and copy their values."""

    def __init__(self, ordering: Ordering, distinct: Layout, rows: Layout) -> None:
        """The layouts deal out the rows of `ordering`, for the values and for the coefficients. Collective."""
        self.ordering, self.rows, self.ends = ordering, rows, ordering.ends
        self.noise_keys, self._count, comm = ordering.order[rows.owned], distinct.local_size, rows.comm
        repeats = np.empty(0, np.int64)
        if len(ordering.row_of) > rows.size:
            share = share_of(comm, len(ordering.row_of))
            points = np.arange(share.start, share.stop)
            repeats = points[ordering.order[ordering.row_of[share]] != points]
            (repeats,) = send_to(comm, distinct.owner_of(ordering.row_of[repeats]), repeats)
        self._copied = distinct.local_of(ordering.row_of[repeats])
        self.points = Layout(comm, np.concatenate([ordering.order[distinct.owned], repeats]))

    def _distinct(self, values: Floats) -> Floats:
        return values[: self._count]

    def _with_zeros(self, values: Floats) -> Floats:
        """The transpose of `_distinct`."""
        return np.pad(values, ((0, len(self._copied)), (0, 0))) if len(self._copied) else values

    def _with_repeats(self, values: Floats) -> Floats:
        return np.vstack([values, values[self._copied]]) if len(self._copied) else values

    def _merged(self, values: Floats) -> Floats:
        """The transpose of `_with_repeats`."""
        merged = values[: self._count]
        if len(self._copied):
            merged = merged.copy()
            np.add.at(merged, self._copied, values[self._count :])
        return merged
