"""From a model's description back to the model."""

from collections.abc import Mapping
from typing import Any

from grfmpi.base.checks import InputError
from grfmpi.models.families import OPERATOR, family_named
from grfmpi.models.model import Model, Sum, components_of
from grfmpi.models.stationary import Stationary


def model_from(description: Mapping[str, Any] | None) -> Model | None:
    """The model that `description()` describes, or None where that does not fix it, as for a user's function."""
    if description is None:
        return None
    if "component" in description:
        terms: list[Model] = []
        for part in description["component"]:
            if (model := model_from(part)) is None:
                return None
            terms += components_of(model)
        return Sum(*terms) if len(terms) > 1 else terms[0]
    if description.get("kernel") == "function":
        return None
    if description.get("kernel") == OPERATOR:
        from grfmpi.models.whittle import WhittleMatern

        return WhittleMatern.from_description(dict(description))
    return stationary_from(description)


def stationary_from(description: Mapping[str, Any]) -> Stationary:
    """The kernel of a family in the table; with no key "kernel", a Matérn. Keys are spelt as options are."""
    family = family_named(description.get("kernel", "matern"))
    arguments = {key.replace("-", "_"): value for key, value in description.items() if key != "kernel"}
    for name in arguments:
        if name not in family.arguments():
            raise InputError(
                f"The {family.family} kernel has no {name.replace('_', '-')}. "
                f"It takes {', '.join(family.arguments()).replace('_', '-')}."
            )
    return family(**arguments)
