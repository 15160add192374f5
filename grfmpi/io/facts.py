"""What a file holds, in words. Not collective."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError
from grfmpi.io.archive import covariance_header
from grfmpi.io.hdf5 import reading_hdf5
from grfmpi.io.paths import PathLike, readable
from grfmpi.io.sites import Coordinates, open_columns, usual_coordinates
from grfmpi.io.stored import is_our_hdf5
from grfmpi.io.tables.columns import Columns

_MOST_COLUMNS = 30
_FIGURES = ("tol", "error", "whitened_error", "nnz_per_row", "spectrum")


def facts_of(path: PathLike, coordinates: Coordinates) -> dict[str, str]:
    """Facts by name, about HDF5, a mesh, a NetCDF grid or a table."""
    if is_our_hdf5(readable(path)):
        return _hdf5_facts(path)
    columns = open_columns(path, (), coordinates)
    if (domain := columns.domain) is not None:
        facts = {"content": columns.content, "points": f"{len(domain):,}"}
        if domain.triangles is not None:
            facts |= {"triangles": f"{len(domain.triangles):,}", "area": f"{domain.weights.sum():.8g}"}
        facts |= {axis: _range(values) for axis, values in zip("xyz", domain.points.T, strict=False)}
        return facts | {f"field {name}": _range(columns.numbers(name)) for name in columns.names}
    return _column_facts(columns, coordinates)


def _hdf5_facts(path: PathLike) -> dict[str, str]:
    with reading_hdf5(path) as stored:
        facts: dict[str, Any] = {"content": "HDF5 of another program"} | dict(stored.attrs)
        if "points" in stored:
            facts["points"] = f"{len(stored['points']):,}"
        if facts["content"] == "covariance":
            about = covariance_header(stored, path)["attributes"]
            facts |= {key: about.get(key) for key in ("form", "family")}
            facts |= {key: about.get("report", {}).get(key) for key in _FIGURES}
        if "model" in facts and "format_version" in facts:
            facts["model"] = json.loads(facts["model"])
        facts |= {f"/{name}": f"shape {item.shape}" for name, item in stored.items() if hasattr(item, "shape")}
    return {name: _words(fact) for name, fact in facts.items() if fact is not None and not name.startswith("header")}


def _column_facts(columns: Columns, coordinates: Coordinates) -> dict[str, str]:
    facts = {"content": columns.content + f" of shape {columns.grid}" * (columns.grid is not None)}
    try:
        names = list(map(columns.require, coordinates.names)) or usual_coordinates(columns, (), None)[0]
    except InputError:
        names = []
    facts["coordinates"] = ", ".join(names) or "not found; name them with --lonlat or --coords"
    for name in filter(None, columns.names[:_MOST_COLUMNS]):
        try:
            values = columns.numbers(name)
        except InputError as error:
            facts[f"column {name}"] = f"not usable ({str(error).removeprefix(columns.path).strip(',: .')})"
        else:
            facts |= {"rows": f"{len(values):,}", f"column {name}": _range(values)}
    return facts


def _range(values: Floats) -> str:
    present = values[~np.isnan(values)]
    missing = f", {len(values) - len(present):,} missing" if len(present) < len(values) else ""
    return f"{present.min():.8g} to {present.max():.8g}{missing}" if len(present) else "all missing"


def _words(fact: Any) -> str:
    if isinstance(fact, Mapping):
        if "component" in fact:
            return " + ".join(f"({_words(term)})" for term in fact["component"])
        return ", ".join(f"{key} {_words(value)}" for key, value in fact.items())
    if isinstance(fact, list | np.ndarray):
        return f"[{', '.join(map(_words, np.ravel(fact)[:8]))}]"
    return f"{fact:.6g}" if isinstance(fact, float) else str(fact)
