"""The covariance of a sum of independent fields that are held in different ways."""

import hashlib
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from grfmpi.base.arrays import Floats, offsets
from grfmpi.base.checks import InputError
from grfmpi.base.record import Record
from grfmpi.base.reports import Report
from grfmpi.covariance.covariance import Covariance
from grfmpi.covariance.stand_in import StandIn
from grfmpi.linalg.krylov import LogDeterminant
from grfmpi.models.model import Model
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.monitor import Stopwatch, make_report


class SumCovariance(Covariance):
    """The sum of `terms`, in the layout of the first."""

    representation = "sum"

    def __init__(self, terms: list[Covariance], model: Model | None) -> None:
        """Collective."""
        super().__init__(terms[0].domain, terms[0].layout, model, _joint_report(terms))
        self.terms = terms
        self._halos = [self.layout.halo(term.layout.owned) for term in terms]

    def multiply(self, block: Floats) -> Floats:
        total = np.zeros(block.shape)
        for term, halo in zip(self.terms, self._halos, strict=True):
            halo.add_to_owners(term.multiply(halo.fetch(block)), total)
        return total

    def draw(self, seed: int, first: int, count: int) -> Floats:
        total = np.zeros((self.layout.local_size, count))
        for number, (term, halo) in enumerate(zip(self.terms, self._halos, strict=True)):
            own_seed = int.from_bytes(hashlib.sha256(f"{seed} {number}".encode()).digest()[:7], "little")
            halo.add_to_owners(term.draw(own_seed, first, count), total)
        return total

    @cached_property
    def noise_layout(self) -> Layout:  # type: ignore[override]
        starts = offsets([term.noise_size for term in self.terms])
        owned = [start + term.noise_layout.owned for start, term in zip(starts, self.terms, strict=False)]
        return Layout(self.layout.comm, np.concatenate(owned))

    @property
    def noise_size(self) -> int:
        return sum(term.noise_size for term in self.terms)

    @property
    def distinct_points(self) -> int:
        return max(term.distinct_points for term in self.terms)

    @property
    def root_error(self) -> float:
        return max(term.root_error for term in self.terms)

    def multiply_root(self, noise: Floats) -> Floats:
        total = np.zeros((self.layout.local_size, noise.shape[1]))
        parts = np.split(noise, np.cumsum([term.noise_layout.local_size for term in self.terms]))
        for term, halo, part in zip(self.terms, self._halos, parts, strict=False):
            halo.add_to_owners(term.multiply_root(part), total)
        return total

    def multiply_root_transpose(self, block: Floats) -> Floats:
        pairs = zip(self.terms, self._halos, strict=True)
        return np.vstack([term.multiply_root_transpose(halo.fetch(block)) for term, halo in pairs])

    @cached_property
    def _stand_in(self) -> StandIn:
        """The term under which a sample of the sum looks least rough."""
        sample, best = self.draw(0, 0, 1), []
        for term, halo in zip(self.terms, self._halos, strict=True):
            if term.is_in_range(field := halo.fetch(sample)):
                best.append((self.layout.comm.allreduce(float(np.vdot(field, term.multiply_inverse(field)))), term))
        if not best:
            raise InputError("The terms of this sum join different points, so none can precondition its inverse.")
        return StandIn(self, min(best, key=lambda pair: pair[0])[1])

    def onto_range(self, block: Floats) -> Floats:
        return self._stand_in.returned(self._stand_in.like.onto_range(self._stand_in.fetched(block)))

    def multiply_inverse(self, block: Floats) -> Floats:
        return self._stand_in.multiply_inverse(block)

    def log_determinant(self, tolerance: float) -> LogDeterminant:
        return self._stand_in.log_determinant(tolerance)

    def store(self, record: Record) -> None:
        record.attributes["terms"] = []
        for number, term in enumerate(self.terms):
            part = Record({"form": term.representation, "report": term.figures.to_store(), "model": term.description})
            term.store(part)
            record.attributes["terms"].append(part.attributes)
            record.replicated |= {f"{number}/{name}": array for name, array in part.replicated.items()}
            record.distributed |= {f"{number}/{name}": array for name, array in part.distributed.items()}


def stored_terms(record: Record) -> Iterator[Record]:
    """The record of each term of a stored sum."""
    for number, attributes in enumerate(record.attributes["terms"]):
        prefix = f"{number}/"
        whole, spread = (
            {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
            for arrays in (record.replicated, record.distributed)
        )
        yield Record(attributes, whole, spread)


def _joint_report(terms: list[Covariance]) -> Report:
    """The terms' errors are independent, so the largest relative one stands for the sum's."""
    reports, watch = [dict(term.figures) for term in terms], Stopwatch()
    for report in reports:
        for stage, seconds in report["seconds"].items():
            watch.seconds[stage] = watch.seconds.get(stage, 0.0) + seconds
    distortions: list[Any] = [report.get("distortion") for report in reports]
    return make_report(
        terms[0].layout.comm,
        len(terms[0].domain),
        watch,
        tol=reports[0].get("tol"),
        error=max(report["error"] for report in reports),
        distortion=None if None in distortions else max(distortions),
        iterations=max(report["iterations"] or 0 for report in reports),
        nnz_per_row=sum(report["nnz_per_row"] for report in reports),
        nnz_by_rank=np.sum([report["nnz_by_rank"] for report in reports], axis=0).tolist(),
        terms=reports,
    )
