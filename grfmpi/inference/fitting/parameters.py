"""The numbers that a fit varies, as one vector."""

from collections.abc import Collection, Sequence

import numpy as np

from grfmpi.base.arrays import Floats, offsets
from grfmpi.domains.domain import Domain
from grfmpi.models.derivatives import MaternDerivatives
from grfmpi.models.matern import Matern


class Parameters:
    """The layout of a vector: for each Matérn term its variance, ν and lengths, and last the nugget.

    Attributes:
        terms: the model's terms as they were given.
        given: their vector, with no nugget.
        kinds: "variance", "nu", "length" or "nugget", for each entry.
        free: which entries are fitted.
        parts: each term's slice.
    """

    def __init__(self, terms: Sequence[Matern], free: Sequence[Collection[str]], fit_nugget: bool) -> None:
        """`free` names the kinds that are fitted in each term."""
        kinds = [["variance", "nu"] + ["length"] * np.size(term.length) for term in terms]
        edges = offsets([len(names) for names in kinds]).tolist()
        self.terms, self.parts = terms, list(map(slice, edges[:-1], edges[1:]))
        self.given = np.hstack([*(np.hstack([term.variance, term.nu, term.length]) for term in terms), 0.0])
        self.kinds = np.hstack([*kinds, "nugget"])
        chosen = [kind in wanted for names, wanted in zip(kinds, free, strict=True) for kind in names]
        self.free = np.array([*chosen, fit_nugget])

    def models(self, vector: Floats) -> list[Matern]:
        """The terms with the values of `vector`."""
        return [
            Matern(vector[part][1], vector[part][2:].tolist(), vector[part][0], distance=term.distance)
            for term, part in zip(self.terms, self.parts, strict=True)
        ]

    def kernels(self, vector: Floats, domain: Domain, slopes: bool) -> list[MaternDerivatives]:
        """The terms on `domain`, with `slopes` ready for the derivatives by their free entries."""
        return [
            MaternDerivatives(model, domain, (self.free[part] & slopes).tolist())
            for model, part in zip(self.models(vector), self.parts, strict=True)
        ]

    def name(self, entry: int) -> str:
        """How messages call an entry."""
        for number, part in enumerate(self.parts, 1):
            if part.start <= entry < part.stop:
                place = entry - part.start - 2
                axis = f" along {'xyz'[place]}" if place >= 0 and part.stop - part.start > 3 else ""
                return f"{self.kinds[entry]}{axis}" + f" of component {number}" * (len(self.parts) > 1)
        return "nugget"
