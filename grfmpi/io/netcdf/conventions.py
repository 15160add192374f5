"""Which variables of a NetCDF file are whose coordinates, by the CF conventions and the habits of the big models."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError
from grfmpi.io.netcdf.catalogue import Catalogue, Variable
from grfmpi.io.tables.columns import COORDINATE_NAMES, loose

# A variable's role, by its standard_name, else its units, else its name, else its axis.
_BY_STANDARD_NAME = {
    "longitude": "lon", "latitude": "lat", "grid_longitude": "x", "grid_latitude": "y",
    "projection_x_coordinate": "x", "projection_y_coordinate": "y",
}  # fmt: skip
_BY_UNITS = {"lon": r"degrees?[_ ]?e(ast)?", "lat": r"degrees?[_ ]?n(orth)?"}
_BY_NAME = {
    "lon": r"lng|(\w+_|[tuvcx]|geo)?lon(g|gitude)?(_\w+|cell|edge|vertex|s)?",
    "lat": r"(\w+_|[tuvcx]|geo)?lat(itude)?(_\w+|cell|edge|vertex|s)?",
    "x": r"x|easting|rlon",
    "y": r"y|northing|rlat",
    "z": r"z",
}
_VERTICAL = re.compile(
    r"z|[zpnmi]?lev(el)?s?\d*|(\w+_)?(depth|height|altitude|pressure|level)\w*|isobaric\w*|[sz]_\w+|bottom_top\w*"
)
_REFERENCES = (
    "bounds",
    "climatology",
    "coordinates",
    "grid_mapping",
    "cell_measures",
    "node_coordinates",
    "face_coordinates",
)
_LABELS = ("units", "long_name", "standard_name", "positive", "axis")
_ROTATED = "rotated_latitude_longitude"


def role_of(name: str, variable: Variable) -> str | None:
    """ "lon", "lat", "x", "y" or "z", if the variable looks like such a coordinate."""
    if variable.is_text:
        return None
    leaf = name.rpartition("/")[2].lower()
    if role := _BY_STANDARD_NAME.get(variable.says("standard_name").lower()):
        return role
    for patterns, text in ((_BY_UNITS, variable.says("units").lower()), (_BY_NAME, leaf)):
        if role := next((role for role, pattern in patterns.items() if re.fullmatch(pattern, text)), None):
            angle = not variable.says("units") or re.match(r"(?i)deg|rad|°", variable.says("units"))
            return role if role in "xyz" or angle or leaf in COORDINATE_NAMES else None
    return {"X": "x", "Y": "y"}.get(variable.says("axis").upper())


def in_radians(name: str, variable: Variable) -> bool:
    """Whether an angle is in radians. MPAS does not always say so."""
    units = variable.says("units").lower()
    return units.startswith("rad") or (not units and bool(re.fullmatch(r"(lon|lat)(Cell|Edge|Vertex)", name)))


def is_time(name: str, variable: Variable | None) -> bool:
    """Whether a dimension or a variable is one of time."""
    marked = variable is not None and (" since " in variable.says("units") or variable.says("axis").upper() == "T")
    return marked or loose(name) in ("time", "t", "times", "date")


def is_vertical(name: str, variable: Variable | None) -> bool:
    """Whether a dimension or a variable is one of height, depth or pressure."""
    if variable is not None and (variable.says("axis").upper() == "Z" or variable.says("positive")):
        return True
    return bool(_VERTICAL.fullmatch(name.lower())) or (variable is not None and variable.says("units") in ("Pa", "hPa"))


def labels_of(variable: Variable) -> dict[str, Any]:
    """The attributes that describe a variable to a reader, as text."""
    return {key: variable.says(key) for key in _LABELS if variable.says(key)}


def data_variables(file: Catalogue) -> list[str]:
    """The arrays of numbers that are no coordinates and describe no other variable, the largest first."""
    helpers = {
        word for variable in file.variables.values() for key in _REFERENCES for word in variable.says(key).split()
    }
    names = [
        name
        for name, variable in file.variables.items()
        if not variable.is_text and file.spans(name) and name not in helpers and name not in file.sizes
        if role_of(name, variable) in (None, "z") and " since " not in variable.says("units")
        if not {"sample_dimension", "instance_dimension", "cf_role"} & set(variable.attributes)
        if not re.search(r"(?i)(^|_)(bnds|bounds|vertices)(_|$)", name)
        if not variable.location.startswith("observations/")
    ]
    return sorted(names, key=lambda name: -np.prod([float(file.sizes[one]) for one in file.spans(name)]))


def mapping_of(file: Catalogue, name: str | None) -> dict[str, Any]:
    """The attributes of the grid mapping of the variable `name`, or else of the file's only one, with its "name"."""
    named = [word.rstrip(":") for word in file.variables[name].says("grid_mapping").split()[:1]] if name else []
    marks = {"grid_mapping_name", "crs_wkt", "spatial_ref"}
    found = [one for one in named if one in file.variables] or [
        one for one, variable in file.variables.items() if marks & set(variable.attributes)
    ]
    if len(found) != 1:
        return {}
    attributes = file.variables[found[0]].attributes
    plain = {
        key: np.asarray(value).tolist() for key, value in attributes.items() if key[0] != "_" and key != "GeoTransform"
    }
    return plain | {"name": found[0].replace("/", "_")}


def located(file: Catalogue, name: str | None) -> dict[bool, list[str]]:
    """The coordinates of the variable `name`, or of the file: the geographic under True, the Euclidean under False."""
    lon, lat, x, y, z = (_coordinate(file, name, role) for role in ("lon", "lat", "x", "y", "z"))
    plane = [one for one in (x, y) if one]
    spanned = {dimension for one in plane for dimension in file.spans(one)}
    # A z that varies with both x and y is data, as in the grids of GMT.
    if z and file.spans(z) and (not set(file.spans(z)) <= spanned or len(spanned) == 1) and (x or not lon):
        plane.append(z)
    found = {False: plane} if plane else {}
    if lon and lat and (file.spans(lon) or file.spans(lat) or not spanned):
        return {True: [lon, lat]} | (found if len(plane) > 1 else {})
    return {} if (lon or lat) and len(plane) < 2 else found


def _coordinate(file: Catalogue, name: str | None, role: str) -> str | None:
    bounds = {variable.says("bounds") for variable in file.variables.values()}
    found = [
        one
        for one, variable in file.variables.items()
        if one != name and one not in bounds and not variable.location.startswith("observations/")
        if role_of(one, variable) == role and (name is None or set(file.spans(one)) <= set(file.spans(name)))
    ]
    fewest = min((len(file.spans(one)) for one in found if file.spans(one)), default=0)
    listed = _listed(file, name) if name else []
    for preferred in (
        lambda one: one in listed,
        lambda one: bool(file.spans(one)),
        lambda one: one in file.sizes,
        lambda one: name is not None or len(file.spans(one)) == fewest,  # cell bounds have a dimension more
        lambda one: loose(one) in COORDINATE_NAMES,
        lambda one: file.variables[one].says("standard_name") in _BY_STANDARD_NAME,
    ):
        found = list(filter(preferred, found)) or found
    if len(found) > 1 and role in ("lon", "lat"):
        raise InputError(
            f"{file.path} does not say whether {' or '.join(found[:4])} goes with {name or 'its grid'}. "
            "Name the longitude and the latitude with --lonlat."
        )
    return found[0] if len(found) == 1 else None


def _listed(file: Catalogue, name: str) -> list[str]:
    """The coordinates that a variable names, itself or through its UGRID mesh."""
    variable = file.variables[name]
    mesh = file.variables.get(variable.says("mesh"))
    words = variable.says("coordinates") + " " + (mesh.says(f"{variable.says('location')}_coordinates") if mesh else "")
    return [word.rpartition("/")[2] for word in words.replace(",", " ").split()]


def complete_coordinates(file: Catalogue, name: str | None) -> None:
    """Add the coordinates that the file gives only by a rule, for the variable `name`."""
    points = file.variables.get("points")
    if points and len(points.dimensions) == 2 and file.sizes[points.dimensions[1]] <= 3 and "x" not in file.variables:
        columns = file.read("points")[0].T  # the layout of our HDF5 files
        file.variables |= {
            axis: Variable(points.dimensions[:1], computed=one) for axis, one in zip("xyz", columns, strict=False)
        }
        del file.variables["points"]
    if name is not None:
        _unfold(file, name)
    if (mapping := mapping_of(file, name)).get("grid_mapping_name") == _ROTATED:
        _unrotate(file, name, mapping)


def _unfold(file: Catalogue, name: str) -> None:
    """Repeat what is given per station, or per line of a gathered grid, for each value of the variable `name`."""
    for key, link in list(file.variables.items()):
        inner = link.says("sample_dimension") or (link.dimensions[0] if len(link.dimensions) == 1 else "")
        if (
            not {"sample_dimension", "instance_dimension", "compress"} & set(link.attributes)
            or inner not in file.variables[name].dimensions
        ):
            continue
        try:
            steps = np.nan_to_num(file.read(key)[0]).astype(np.int64)
            if link.says("compress"):
                outer = link.says("compress").split()
                indices = dict(zip(outer, np.unravel_index(steps, [file.sizes[one] for one in outer]), strict=True))
            elif link.says("instance_dimension"):
                indices = {link.says("instance_dimension"): steps}
            elif steps.sum() == file.sizes[inner]:
                indices = {link.dimensions[0]: np.repeat(np.arange(len(steps)), steps)}
            else:
                raise ValueError
            for other, variable in list(file.variables.items()):
                if other != key and len(variable.dimensions) == 1 and variable.dimensions[0] in indices:
                    values = file.read(other)[0][indices[variable.dimensions[0]]]
                    file.variables[other] = replace(variable, dimensions=(inner,), computed=values)
        except (ValueError, IndexError, KeyError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"{file.path} is damaged: {key} does not fit the dimension {inner}.") from None


def _unrotate(file: Catalogue, name: str | None, mapping: dict[str, Any]) -> None:
    """True longitudes and latitudes for a grid about a displaced pole."""
    for other, variable in list(file.variables.items()):
        role = role_of(other, variable)
        on_axis = other in file.sizes and variable.says("standard_name") not in ("longitude", "latitude")
        if other.lower() in COORDINATE_NAMES - {"x", "y", "z"} and (role in ("x", "y") or (on_axis and role)):
            standard = "grid_longitude" if role in ("x", "lon") else "grid_latitude"  # they only look like true ones
            attributes = variable.attributes | {"standard_name": standard, "units": "degrees"}
            del file.variables[other]
            file.variables["rlon" if role in ("x", "lon") else "rlat"] = replace(variable, attributes=attributes)
    found = located(file, name)
    if True in found or len(axes := found.get(False, [])) < 2:
        return
    try:
        pole = [float(np.ravel(mapping[f"grid_north_pole_{key}"])[0]) for key in ("longitude", "latitude")]
        turn = float(np.ravel(mapping.get("north_pole_grid_longitude", 0))[0])
    except (KeyError, ValueError):
        raise InputError(
            f"{file.path} has a rotated grid, but {mapping['name']} does not say where its pole is."
        ) from None
    (east, across), (north, up) = (file.read(axis) for axis in axes[:2])
    east, north = (
        np.degrees(one) if in_radians(axis, file.variables[axis]) else one
        for one, axis in zip((east, north), axes, strict=False)
    )
    if across != up:
        east, north, across = east[None], north[:, None], [*up, *across]
    for role, values in zip(("lon", "lat"), _true_angles(east - turn, north, pole), strict=True):
        attributes = {"units": "degrees_east" if role == "lon" else "degrees_north"}
        file.variables[role] = Variable(tuple(across), attributes, computed=values)


def _true_angles(east: Floats, north: Floats, pole: Sequence[float]) -> tuple[Floats, Floats]:
    east, north, tilt = np.radians(east), np.radians(north), np.radians(pole[1])
    x, y, z = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    x, z = np.sin(tilt) * x - np.cos(tilt) * z, np.cos(tilt) * x + np.sin(tilt) * z
    lon = np.degrees(np.arctan2(y, x)) + pole[0] + 180
    return np.mod(lon + 180, 360) - 180, np.degrees(np.arctan2(z, np.hypot(x, y)))
