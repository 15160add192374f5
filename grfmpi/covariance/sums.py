"""The covariance of a sum of independent fields that are held in different ways."""

import hashlib
from collections.abc import Iterator

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.record import Record
from grfmpi.base.reports import Report
from grfmpi.covariance.covariance import Covariance
from grfmpi.models.model import Model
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
    return make_report(
        terms[0].layout.comm,
        len(terms[0].domain),
        watch,
        tol=reports[0].get("tol"),
        error=max(report["error"] for report in reports),
        iterations=max(report["iterations"] or 0 for report in reports),
        nnz_per_row=sum(report["nnz_per_row"] for report in reports),
        nnz_by_rank=np.sum([report["nnz_by_rank"] for report in reports], axis=0).tolist(),
        terms=reports,
    )
