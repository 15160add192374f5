"""The one table of stationary families. The command line's help reads it, so it imports no numerical code."""

from importlib import import_module
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from grfmpi.models.stationary import Stationary

FAMILIES: dict[str, "str | type[Stationary]"] = {
    "matern": "grfmpi.models.matern:Matern",
    "exponential": "grfmpi.models.matern:Exponential",
    "gaussian": "grfmpi.models.gaussian:Gaussian",
    "spherical": "grfmpi.models.spherical:Spherical",
}
"""Each family's name in options, config files and stored files, and its class or where that is."""

OPERATOR = "whittle-matern"
"""The one other name that a model may have there."""

Family = TypeVar("Family", bound="type[Stationary]")


def register(family: Family) -> Family:
    """Add a class from outside the package to the table, under its `family`. Use it as a decorator."""
    FAMILIES[family.family] = family
    return family


def kernel_names() -> list[str]:
    """All that `--kernel` takes."""
    return [*FAMILIES, OPERATOR]


def family_named(name: object) -> "type[Stationary]":
    """The class of a family in the table."""
    from grfmpi.base.checks import InputError

    if not isinstance(name, str) or name not in FAMILIES:
        raise InputError(
            f"There is no kernel {name!r}; there are {', '.join(kernel_names())}. "
            "If it is a family of your own, import the module that registers it first."
        )
    if not isinstance(home := FAMILIES[name], str):
        return home
    module, _, attribute = home.partition(":")
    found: type[Stationary] = getattr(import_module(module), attribute)
    return found
