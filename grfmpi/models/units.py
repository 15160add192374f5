"""Noticing lengths and angles that cannot be meant as they were given."""

import numpy as np

from grfmpi.base.checks import warn
from grfmpi.domains.domain import Domain
from grfmpi.models.model import Model, components_of

_LONGEST_PLAUSIBLE = 4  # in radii


def warn_of_units(model: Model, domain: Domain) -> None:
    """Warn if a correlation length dwarfs the sphere, as kilometres do on the unit sphere, or if angles are idle."""
    for term in (component.description() for component in components_of(model)):
        if "angles" in term and np.size(term.get("length", ())) == 1:
            warn("The angles have no effect, as all axes have one length. Give one length per axis.")
        length = 1 / term["kappa"] if isinstance(term.get("kappa"), float) else np.min(term.get("length", 0))
        if domain.radius is not None and length > _LONGEST_PLAUSIBLE * domain.radius:
            advice = ": for kilometres on the Earth, pass --radius 6371 (in Python, radius=6371)"
            warn(
                f"The length {length:g} is far beyond the sphere's radius, {domain.radius:g}, so the field is almost "
                f"constant in space. Lengths are in the unit of the radius{advice * (domain.radius < 6000)}."
            )
