"""Points with attributes, as a GIS stores them: GeoJSON, and through the optional pyogrio shapefiles and GeoPackage."""

import json
import re
import struct
import warnings
from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, warn
from grfmpi.domains.chart import Chart
from grfmpi.io.choosing import optional_library, require_signature
from grfmpi.io.coordinates import Coordinates
from grfmpi.io.paths import PathLike, cause_of, readable
from grfmpi.io.projections import is_geographic
from grfmpi.io.selection import chosen_part
from grfmpi.io.tables.cells import ArrayColumns
from grfmpi.io.tables.columns import Columns, find_name
from grfmpi.io.text import read_text, without_collector

_NOWHERE = (np.nan, np.nan, np.nan)
_WKB_KINDS = {2: "LineString", 3: "Polygon", 4: "MultiPoint", 5: "MultiLineString", 6: "MultiPolygon"}


class _Features(ArrayColumns):
    """The geometry is in the columns lon and lat, or x and y, and z if it has one."""

    content, row_name = "points", "feature"

    def __init__(
        self,
        path: PathLike,
        coordinates: Coordinates,
        places: Floats,
        arrays: Mapping[str, Any],
        crs: str,
        geographic: bool,
    ) -> None:
        if not len(places):
            raise InputError(f"{path} holds no features.")
        axes = ["lon", "lat"] if geographic else ["x", "y"]
        geometry = dict(zip([*axes, "z"][: 2 + bool(np.nan_to_num(places[:, 2]).any())], places.T, strict=False))
        if "z" in arrays:
            geometry.pop("z", None)
        hidden = {f"{name}_attribute": arrays[name] for name in axes if name in arrays}
        super().__init__(path, coordinates, ChainMap(geometry, hidden, arrays))  # type: ignore[arg-type]
        self.names = list(dict.fromkeys([*geometry, *arrays, *hidden]))
        self.usual, self.chart = {geographic: axes}, Chart(crs=crs)


@without_collector()
def read_geojson(path: PathLike, data: Sequence[str], coordinates: Coordinates) -> Columns:
    """The points of a FeatureCollection, or of one feature per line."""
    features, named = _geojson_features(path)
    try:
        places = np.array([_geojson_point(one, row, path) for row, one in enumerate(features)], float).reshape(-1, 3)
        rows = [one.get("properties") or {} for one in features]
        keys = dict.fromkeys(key for row in rows for key in row)
        arrays = {key: _json_column([row.get(key) for row in rows]) for key in keys}
        if "id" not in arrays and any("id" in one for one in features):
            arrays["id"] = _json_column([one.get("id") for one in features])
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError, IndexError, OverflowError):
        raise InputError(f"{path} is JSON, but its features are not those of GeoJSON.") from None
    if named and not re.search(r"CRS:?84$|EPSG:.*\b4326$", named):
        return _Features(path, coordinates, places, arrays, named, is_geographic(named, path))
    if projected := bool((np.abs(places[:, :2]) > (360, 90)).any()):
        if not (np.abs(places[:, :2]) > 360).any():  # a swapped pair, which the check of latitudes will name
            return _Features(path, coordinates, places, arrays, "", True)
        warn(f"{path} names no projection, but its coordinates are not degrees. They are read as x and y.")
    return _Features(path, coordinates, places, arrays, "", not projected)


def _geojson_features(path: PathLike) -> tuple[list[Any], str]:
    text = read_text(path).replace("\x1e", "")
    try:
        try:
            content = json.loads(text)
        except json.JSONDecodeError as error:
            if not error.msg.startswith("Extra data"):
                raise
            content = {"features": [json.loads(line) for line in text.split("\n") if line.strip()]}
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {cause_of(error)}.") from None
    if isinstance(content, dict) and content.get("type") == "Feature":
        content = {"features": [content]}
    if not isinstance(content, dict) or not isinstance(content.get("features"), list):
        raise InputError(f"{path} is JSON, but not a GeoJSON FeatureCollection. Save its table as CSV.")
    try:
        return content["features"], str(content["crs"]["properties"]["name"]) if content.get("crs") else ""
    except (KeyError, TypeError):
        raise InputError(
            f"{path} gives its projection by a link, which is not followed. Name it in the file."
        ) from None


def _geojson_point(feature: Mapping[str, Any], row: int, path: PathLike) -> Sequence[float]:
    geometry = feature["geometry"]
    if not geometry or geometry.get("coordinates") == []:
        return _NOWHERE
    if geometry["type"] == "MultiPoint" and len(geometry["coordinates"]) == 1:
        geometry = {"type": "Point", "coordinates": geometry["coordinates"][0]}
    if geometry["type"] != "Point":
        raise _not_a_point(path, row, geometry["type"])
    x, y, z = [*geometry["coordinates"], np.nan][:3]
    if len(geometry["coordinates"]) < 2:
        raise ValueError
    return x, y, z


def _json_column(items: list[Any]) -> NDArray[Any]:
    kinds = set(map(type, items))
    if float in kinds and kinds <= {float, int, type(None)}:
        return np.array(items, np.float64)
    return np.fromiter(items, object, len(items))


def read_layer(path: PathLike, data: Sequence[str], coordinates: Coordinates) -> Columns:
    """A shapefile, or the layer of a GeoPackage that is selected or else holds points and the wanted columns."""
    library = optional_library("pyogrio", path)
    require_signature(path)  # GDAL goes by the content, and some of its formats name files on a server
    file = str(readable(path).absolute())
    if "!" in file:
        raise InputError(f"{path}: GDAL takes a ! in a path for an archive. Rename the file or its folder.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            layers = {name: kind for name, kind in library.list_layers(file).tolist() if kind}
            key, layer = chosen_part("layer", list(layers), coordinates.select, path)
            if layer is None:
                fields = {name: list(library.read_info(file, layer=name)["fields"]) for name in layers}
                layer = _best_layer(layers, fields, data, path)
            about, _, shapes, values = library.raw.read(file, layer=layer, datetime_as_string=True)
    except (RuntimeError, UnicodeError, IndexError) as error:
        cause = re.sub(r"(?:; It might|\. Set SHAPE_RESTORE).*", "", cause_of(error))
        raise InputError(f"Cannot read {path} ({cause}). Is it complete, with any .shx and .dbf beside it?") from None
    crs, arrays = about["crs"] or "", dict(zip(about["fields"], values, strict=True))
    crs = "" if "Undefined" in crs[:40] else crs
    table = _Features(path, coordinates, _wkb_points(shapes, path), arrays, crs, bool(crs) and is_geographic(crs, path))
    table.selected = [key] if key else []
    return table


def _best_layer(layers: Mapping[str, str], fields: Mapping[str, list[str]], data: Sequence[str], path: PathLike) -> str:
    if not layers:
        raise InputError(f"{path} holds no layer of features. Save a raster as GeoTIFF.")
    scores = {
        name: ("Point" in kind, sum(find_name(fields[name], [one], str(path)) is not None for one in data))
        for name, kind in layers.items()
    }
    best, *rivals = (name for name in layers if scores[name] == max(scores.values()))
    if rivals:
        warn(f"{path}: reading the layer {best}, though {rivals[0]} fits too. --select layer=NAME picks one.")
    return best


def geoparquet_points(path: PathLike, coordinates: Coordinates, arrays: Mapping[str, Any], metadata: bytes) -> Columns:
    """The points of a Parquet file whose `metadata` are GeoParquet's."""
    try:
        about = json.loads(metadata)
        column = about["primary_column"]
        encoding, crs = about["columns"][column]["encoding"], about["columns"][column].get("crs", "OGC:CRS84")
    except (ValueError, KeyError, TypeError):
        encoding = None
    if encoding != "WKB" or column not in arrays:
        return ArrayColumns(path, coordinates, arrays)
    crs = json.dumps(crs) if isinstance(crs, dict) else crs or ""
    places = _wkb_points(arrays[column], path)
    table = _Features(path, coordinates, places, arrays, crs, bool(crs) and is_geographic(crs, path))
    table.names.remove(column)
    return table


def _wkb_points(shapes: Sequence[bytes | None], path: PathLike) -> Floats:
    """(n, 3) coordinates from the well-known binary form, with NaN where there are none."""

    def point(shape: bytes | None, row: int) -> Sequence[float]:
        if not shape:
            return _NOWHERE
        order = "<" if shape[0] else ">"
        (code,) = struct.unpack_from(f"{order}I", shape, 1)
        kind, has_z = (code & 0xFFFF) % 1000, bool(code >> 31) or (code & 0xFFFF) // 1000 in (1, 3)
        if kind == 4 and struct.unpack_from(f"{order}I", shape, 5)[0] <= 1:
            return point(shape[9:], row)
        if kind != 1:
            raise _not_a_point(path, row, _WKB_KINDS.get(kind, "collection"))
        return (*struct.unpack_from(f"{order}{2 + has_z}d", shape, 5), np.nan)[:3]

    try:
        return np.array([point(shape, row) for row, shape in enumerate(shapes)], np.float64).reshape(-1, 3)
    except (struct.error, TypeError):
        raise InputError(f"{path} is damaged: its geometries cannot be read.") from None


def _not_a_point(path: PathLike, row: int, kind: str) -> InputError:
    return InputError(f"{path}, feature {row + 1}: this is a {kind}, and only points are read. Export its centroids.")
