"""The numbers that a fit varies, as one vector whose entries have names."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError
from grfmpi.domains.domain import Domain
from grfmpi.models.axes import angles_of, longest_first, rotation, within_half_turn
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

    @classmethod
    def on(
        cls, domain: Domain, terms: Sequence[Stationary], free: Sequence[Collection[str]], fit_nugget: bool
    ) -> "Parameters":
        """Those of `terms`, once each has gained the free lengths and angles that `domain` calls for."""
        return cls([_completed(*pair, domain) for pair in zip(terms, free, strict=True)], free, fit_nugget)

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

    def in_usual_form(self, vector: Floats) -> Floats:
        """The same models with fitted angles within ±90°, and the longest length first if the lengths are fitted."""
        vector = vector.copy()
        for number in range(len(self.terms)):
            lengths, angles = self.of(number, "length"), self.of(number, "angles")
            if not len(angles := angles[self.free[angles]]):
                continue
            if self.free[lengths[:2]].all():
                vector[lengths], vector[angles] = longest_first(vector[lengths], vector[angles])
            elif len(angles) == 1:
                vector[angles] = within_half_turn(vector[angles])
            else:
                vector[angles] = angles_of(rotation(vector[angles].tolist(), 3))
        return vector

    def by_name(self, vector: Floats) -> dict[str, Any]:
        """The entries as reports hold them: for a sum a list with one item per term, and None for NaN or none."""
        found: dict[str, Any] = {}
        for name in dict.fromkeys(self.names[:-1].tolist()):
            parts = [
                [None if np.isnan(value) else value for value in vector[self.of(number, name)].tolist()]
                for number in range(len(self.terms))
            ]
            items = [(part or None) if len(part) != 1 or name == "angles" else part[0] for part in parts]
            found[name] = items if len(items) > 1 else items[0]
        return found | {"nugget": None if np.isnan(vector[-1]) else float(vector[-1])}

    def label(self, entry: int) -> str:
        """How messages call an entry."""
        term, name, axis = self._entries[entry]
        if term is None:
            return name
        if name == "angles":
            name = "angle" + f" about {'zyx'[axis]}" * (len(self.of(term, name)) > 1)
        elif len(self.of(term, name)) > 1:
            name += f" along {'xyz'[axis]}" if self.terms[term].angles is None else f" along axis {axis + 1}"
        return name.replace("_", " ") + f" of component {term + 1}" * (len(self.terms) > 1)


def _completed(term: Stationary, free: Collection[str], domain: Domain) -> Stationary:
    dimension, added = domain.points.shape[1], dict[str, list[float]]()
    for name, steps in (("time_length", domain.times), ("height_length", domain.heights)):
        if name in free and steps is not None and getattr(term, name) is None:
            added[name] = [1.0]
    if "angles" in free:
        if dimension == 1:
            raise InputError("Points on a line have no angles to fit.")
        if "length" not in free and len(set(term.parameters()["length"])) == 1:
            raise InputError("With one length for all axes the angles have no effect. Fit the lengths too.")
        if dimension == 3 and len(term.turns()) != 1:
            added["angles"] = [0.0] * 3
        elif term.angles is None:
            added["angles"] = [0.0]
    if "length" in free and np.size(term.length) == 1 and (term.angles is not None or "angles" in free):
        added["length"] = [1.0] * dimension
    return term.with_parameters(added)
