"""From a model's description back to the model."""

from collections.abc import Mapping
from typing import Any

from grfmpi.models.matern import Matern
from grfmpi.models.model import Model, Sum, components_of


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
    kernel = description.get("kernel", "matern")
    if kernel == "matern":
        return Matern(**{key: value for key, value in description.items() if key != "kernel"})
    if kernel == "whittle-matern":
        from grfmpi.models.whittle import WhittleMatern

        return WhittleMatern.from_description(dict(description))
    return None
