"""What the writer of a format gets: fields that it reads one at a time, on one rank."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from grfmpi.base.arrays import Floats
from grfmpi.io.sites import Sites

UNNAMED = "a random field"
_IN_WORDS = {"mean": "kriged", "sd": "standard deviation of", "sample": "samples of", "mode": "modes of"}


@dataclass(frozen=True)
class Export:
    """One output.

    Attributes:
        name: the file's final name.
        fields: arrays or open datasets by name, of shape (n,) or, for a series, (count, n).
        lists: small arrays that are no fields, such as eigenvalues.
        attributes: numbers and text that describe the run.
        sidecar: the temporary and the final name of the format's second file, if it has one.
    """

    name: Path
    sites: Sites
    fields: Mapping[str, Any]
    lists: Mapping[str, Any]
    attributes: Mapping[str, Any]
    sidecar: tuple[Path, Path] | None = None


def field_names(fields: Mapping[str, Any]) -> list[str]:
    """One name for each field; those of /samples are sample_0, sample_1 and so on."""
    names: list[str] = []
    for name, values in fields.items():
        names += [name] if values.ndim == 1 else [f"{name[:-1]}_{number}" for number in range(len(values))]
    return names


def each_field(fields: Mapping[str, Any]) -> Iterator[Floats]:
    """The fields in the order of `field_names`."""
    for values in fields.values():
        yield from [values[...]] if values.ndim == 1 else values


def field_labels(name: str, sites: Sites) -> dict[str, str]:
    """The long_name of a field or a series, and its units if it has those of the data."""
    quantity, kind = sites.chart.quantity, re.sub(r"(?<=sample)(s|_\d+)$|(?<=mode)(s|_\d+)$", "", name)
    what = quantity.get("long_name") or quantity.get("name") or UNNAMED
    words = f"{kind[1:]} quantile of" if re.fullmatch(r"q[\d.e-]+", kind) else _IN_WORDS.get(kind, f"{kind} of")
    return {"long_name": f"{words} {what}"} | (
        {"units": quantity["units"]} if "units" in quantity and kind != "mode" else {}
    )
