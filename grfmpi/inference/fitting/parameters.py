"""The numbers that a fit varies, as one vector whose entries have names."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.domains.domain import Domain
from grfmpi.models.derivatives import DifferentiableKernel
from grfmpi.models.stationary import Stationary


class _Entry(NamedTuple):
    term: int | None
    name: str
    axis: int


class Parameters:
    """The layout of a vector: each term's parameters, and last the nugget.

    Attributes:
        terms: the model's terms as they were given.
        given: their vector, with no nugget.
        names: that of each entry's parameter, such as "variance", "length" or "nugget".
        free: which entries are fitted.
    """

    def __init__(self, terms: Sequence[Stationary], free: Sequence[Collection[str]], fit_nugget: bool) -> None:
        """`free` names the parameters that are fitted in each term."""
        values = {
            _Entry(number, name, axis): value
            for number, term in enumerate(terms)
            for name, part in term.parameters().items()
            for axis, value in enumerate(part)
        }
        values[_Entry(None, "nugget", 0)] = 0.0
        self.terms, self._entries, self.given = terms, list(values), np.array(list(values.values()))
        self.names = np.array([entry.name for entry in values])
        self.free = np.array([fit_nugget if term is None else name in free[term] for term, name, _ in values])

    def of(self, term: int, *names: str) -> Indices:
        """The entries of one term's parameters `names`; by default of all."""
        return np.flatnonzero([entry.term == term and (entry.name in names or not names) for entry in self._entries])

    def models(self, vector: Floats) -> list[Stationary]:
        """The terms with the values of `vector`."""
        return [
            term.with_parameters({name: vector[self.of(number, name)].tolist() for name in term.parameters()})
            for number, term in enumerate(self.terms)
        ]

    def kernels(self, vector: Floats, domain: Domain, derivatives: bool) -> list[DifferentiableKernel]:
        """The terms on `domain`; with `derivatives`, ready for those by their free entries."""
        wanted = [entry for entry, free in zip(self._entries, self.free, strict=True) if free and derivatives]
        return [
            DifferentiableKernel(model, domain, [(name, axis) for term, name, axis in wanted if term == number])
            for number, model in enumerate(self.models(vector))
        ]

    def label(self, entry: int) -> str:
        """How messages call an entry."""
        term, name, axis = self._entries[entry]
        if term is None:
            return name
        along = f" along {'xyz'[axis]}" if len(self.of(term, name)) > 1 else ""
        return name + along + f" of component {term + 1}" * (len(self.terms) > 1)
