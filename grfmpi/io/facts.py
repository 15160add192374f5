"""What a file holds, in words. Not collective."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, holding_warnings
from grfmpi.domains.domain import Domain
from grfmpi.io.archive import covariance_header
from grfmpi.io.coordinates import Coordinates, coordinate_names
from grfmpi.io.hdf5 import reading_hdf5
from grfmpi.io.paths import PathLike, readable
from grfmpi.io.projections import crs_name, crs_of
from grfmpi.io.rows import selected_rows, without_codes
from grfmpi.io.sites import Sites, open_columns
from grfmpi.io.stored import is_our_hdf5
from grfmpi.io.tables.columns import Columns
from grfmpi.io.tables.dates import date_texts, looks_like_date
from grfmpi.io.tables.numerals import is_missing

_MOST_COLUMNS = 30
_FIGURES = ("tol", "error", "distortion", "whitened_error", "nnz_per_row", "spectrum")


def facts_of(path: PathLike, coordinates: Coordinates) -> dict[str, str]:
    """Facts by name, about a file in any format."""
    if is_our_hdf5(readable(path)):
        return _hdf5_facts(path)
    columns = open_columns(path, (), coordinates)
    return _column_facts(columns, coordinates) if columns.domain is None else _mesh_facts(columns, columns.domain)


def _mesh_facts(columns: Columns, domain: Domain) -> dict[str, str]:
    facts = {"content": columns.content, "points": f"{len(domain):,}"}
    if domain.triangles is not None:
        facts |= {"triangles": f"{len(domain.triangles):,}", "area": f"{domain.weights.sum():.8g}"}
    if domain.tetrahedra is not None:
        solids = (domain.chart and domain.chart.solids) or {"tetrahedra": domain.tetrahedra}
        facts |= {kind: f"{len(cells):,}" for kind, cells in solids.items()} | {"volume": f"{domain.weights.sum():.8g}"}
    facts |= {axis: _range(values) for axis, values in Sites.of(domain).coordinates().items()}
    return facts | {f"field {name}": _range(columns.numbers(name)) for name in columns.names[:_MOST_COLUMNS]}


def _hdf5_facts(path: PathLike) -> dict[str, str]:
    with reading_hdf5(path) as stored:
        facts: dict[str, Any] = {"content": "HDF5 of another program"} | dict(stored.attrs)
        if "points" in stored:
            facts["points"] = f"{len(stored['points']):,}"
        if facts["content"] == "covariance":
            about = covariance_header(stored, path)["attributes"]
            facts |= {key: about.get(key) for key in ("form", "family")}
            facts |= {key: about.get("report", {}).get(key) for key in _FIGURES}
        if "chart" in facts and "format_version" in facts:
            chart = json.loads(facts.pop("chart"))
            facts |= {
                "coordinates": ", ".join(chart["given"]) or None,
                "grid": chart.get("grid", {}).get("shape", facts.get("grid")),
            }
            facts |= {"quantity": chart["quantity"].get("name"), "units": chart["quantity"].get("units")}
        if "model" in facts and "format_version" in facts:
            facts["model"] = json.loads(facts["model"])
        facts |= {f"/{name}": f"shape {item.shape}" for name, item in stored.items() if hasattr(item, "shape")}
    return {name: _words(fact) for name, fact in facts.items() if fact is not None and not name.startswith("header")}


def _column_facts(columns: Columns, coordinates: Coordinates) -> dict[str, str]:
    facts, own = (
        {"content": columns.content + f" of shape {columns.grid}" * (columns.grid is not None)},
        columns.facts(),
    )
    facts |= {key: fact for key, fact in own.items() if not key.startswith("column ")}
    try:
        names = coordinate_names(columns, coordinates, ())[0]
    except InputError:
        names = []
    facts["coordinates"] = ", ".join(names) or "not found; name them with --lonlat or --coords"
    if columns.chart.has_crs:
        facts["projection"] = _projection(columns)
    chosen = selected_rows(columns, coordinates)[0]
    for name in [name for name in columns.names if name and own.get(f"column {name}") != ""][:_MOST_COLUMNS]:
        units = columns.labels(name).get("units") if columns.grid else None
        try:
            if not (fact := own.get(f"column {name}")):
                count, fact = _contents(columns, name, coordinates, slice(None) if chosen is None else chosen)
                facts["rows"] = f"{count:,}"
        except InputError as error:
            fact = f"not usable ({str(error).removeprefix(columns.path).strip(',: .')})"
        facts[f"column {name}"] = fact + f" ({units})" * bool(units and " since " not in units)
    return facts


def _contents(columns: Columns, name: str, coordinates: Coordinates, rows: Any) -> tuple[int, str]:
    try:
        with holding_warnings():
            values, dated = columns.times(name)
    except InputError:
        if not columns.is_text(name) or any(map(looks_like_date, columns.texts(name)[:3])):
            raise
        words = np.array(columns.texts(name), str)[rows]
        distinct = [word[:20] for word in np.unique(words).tolist() if not is_missing(word)]
        return len(
            words
        ), f"text, {len(distinct):,} different: {', '.join(distinct[:5])}{', ...' * (len(distinct) > 5)}"
    values = without_codes(values, coordinates.missing)[rows]
    if dated and np.isfinite(values).any():
        return len(values), "dates from {} to {}".format(*date_texts(np.array([np.nanmin(values), np.nanmax(values)])))
    return len(values), _range(values)


def _projection(columns: Columns) -> str:
    chart = columns.chart
    with suppress(InputError):
        if (crs := crs_of(chart, columns.path)) is not None:
            return crs_name(crs)
    return str(chart.mapping.get("grid_mapping_name") or chart.crs[:60])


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
