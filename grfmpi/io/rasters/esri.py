"""ESRI ASCII grids, with their projection in a .prj file beside them."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, warn
from grfmpi.io.coordinates import Coordinates
from grfmpi.io.exports import Export
from grfmpi.io.paths import PathLike, as_path
from grfmpi.io.projections import WGS84, is_geographic, parsed_crs
from grfmpi.io.rasters.raster import Placement, Raster, placement_of
from grfmpi.io.sites import Sites
from grfmpi.io.tables.numerals import BadNumber, parse_numbers
from grfmpi.io.text import read_text

_KEYS = r"ncols|nrows|[xy]ll(?:corner|cent(?:er|re))|cellsize|d[xy]|nodata(?:_value)?"
_ENTRY = re.compile(rf"(?i)[\s;]*({_KEYS})[ \t\u00a0;,]+([^\s;]+)")
_NO_DATA = -9999.0


class AsciiGrid(Raster):
    """A header of keys and numbers, then the cells row by row from the north."""

    def __init__(self, path: PathLike, data: Sequence[str], coordinates: Coordinates) -> None:
        self.path, text, start, header = str(path), read_text(path), 0, {}
        while entry := _ENTRY.match(text, start):
            header[entry[1].lower().replace("centre", "center").removesuffix("_value")], start = entry[2], entry.end()
        shape, transform = self._geometry(header)
        cells = text[start:].replace(";", " ").split()
        if len(cells) != shape[0] * shape[1]:
            raise InputError(
                f"{path} declares {shape[0]:,} rows of {shape[1]:,} cells, "
                f"but holds {len(cells):,} values. Is it complete?"
            )
        try:  # the format has no marks between thousands
            values = parse_numbers([cell.replace(",", ".") for cell in cells] if "," in text else cells, lambda: {"."})
        except BadNumber as bad:
            row, column = divmod(bad.row, shape[1])
            raise InputError(
                f"{path}, row {row + 1}, column {column + 1}: {cells[bad.row][:40]!r} is not a number."
            ) from None
        code = self._number(header, "nodata") if "nodata" in header else _NO_DATA
        self._values = np.where(
            np.isclose(values, code, rtol=1e-6 * (abs(code) > 1e30), atol=0), np.nan, values
        ).reshape(shape)
        crs = _projection_beside(path)
        self.lay_out(shape, transform, [None], crs, bool(crs) and is_geographic(crs, path))
        self.select(coordinates)

    def band(self, number: int) -> Floats:
        return self._values

    def _geometry(
        self, header: dict[str, str]
    ) -> tuple[tuple[int, int], tuple[float, float, float, float, float, float]]:
        rows, columns = (self._number(header, key) for key in ("nrows", "ncols"))
        dx, dy = (self._number(header, key if key in header else "cellsize") for key in ("dx", "dy"))
        west, south = (
            self._number(header, f"{axis}llcenter") - step / 2
            if f"{axis}llcenter" in header
            else self._number(header, f"{axis}llcorner")
            for axis, step in (("x", dx), ("y", dy))
        )
        if (
            not np.isfinite([rows, columns, dx, dy, west, south]).all()
            or min(rows, columns, dx, dy) <= 0
            or rows % 1
            or columns % 1
        ):
            raise InputError(f"{self.path}: ncols and nrows must be positive whole numbers, and cellsize positive.")
        return (int(rows), int(columns)), (dx, 0.0, west, 0.0, -dy, south + rows * dy)

    def _number(self, header: dict[str, str], key: str) -> float:
        try:
            return float(header[key].replace(",", ".").replace("\u2212", "-"))
        except (KeyError, ValueError):
            raise InputError(f"{self.path}: the header of an ESRI ASCII grid needs a number for {key}.") from None


def _projection_beside(path: PathLike) -> str:
    for file in (as_path(path).with_suffix(suffix) for suffix in (".prj", ".PRJ")):
        if file.is_file():
            if re.match(r"\s*[A-Z_]+\[", text := read_text(file)):
                return text.strip()
            warn(f"{file} is not WKT, so {path} is read with no projection. --crs names one.")
    return ""


def require_ascii_grid(path: PathLike, sites: Sites, fields: int) -> Placement:
    """How the field lies in the file, if it can hold it."""
    placement = placement_of(path, sites)
    if (images := fields * placement.layers) > 1:
        raise InputError(f"{path}: an ESRI ASCII grid holds one field, and there are {images:,}. Write .tif or .nc.")
    if placement.transform[1] or placement.transform[3]:
        raise InputError(f"{path}: an ESRI ASCII grid cannot be turned against the axes. Write .tif or .nc.")
    if as_path(path).with_suffix(".shp").exists():
        raise InputError(f"Cannot write {path}: its .prj would replace that of the shapefile. Choose another name.")
    return placement


def write_ascii_grid(file: Path, export: Export) -> None:
    """Each number has the fewest digits that read back exactly."""
    placement = require_ascii_grid(export.name, export.sites, 1)
    (_, _, image), (dx, _, west, _, down, north) = next(placement.images(export)), placement.transform
    code, rows = _NO_DATA, len(image)
    while (image <= code).any():
        code = 10 * code - 9
    square = abs(dx + down) * rows < 1e-3 * dx
    sizes = f"cellsize {dx!r}" if square else f"dx {dx!r}\ndy {-down!r}"
    with file.open("w", encoding="ascii") as stream:
        stream.write(f"ncols {image.shape[1]}\nnrows {rows}\nxllcorner {west!r}\nyllcorner {north + rows * down!r}\n")
        stream.write(f"{sizes}\nNODATA_value {code:.1f}\n")
        for row in image:
            stream.write(" ".join(map(repr, np.where(np.isnan(row), code, row).tolist())) + "\n")
    if not square:
        warn(f"{export.name} has cells that are not square, which GDAL and QGIS read but ArcGIS does not.")
    if export.sidecar is not None:
        wkt = WGS84 if placement.crs == WGS84 else parsed_crs(placement.crs, export.name).to_wkt("WKT1_ESRI")
        export.sidecar[0].write_text(wkt or placement.crs, encoding="utf-8")
    elif export.name.with_suffix(".prj").exists():
        warn(f"{export.name} has no projection, but a GIS will take that of {export.name.with_suffix('.prj')}.")
