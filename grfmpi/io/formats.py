"""The table of file formats, which readers, writers, checks and help all go by.

A format's code loads only when a file needs it. Nothing here needs MPI or NumPy, so that --help is quick.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from grfmpi.io.coordinates import Coordinates
    from grfmpi.io.exports import Export
    from grfmpi.io.paths import PathLike
    from grfmpi.io.sites import Sites
    from grfmpi.io.tables.columns import Columns


@dataclass(frozen=True)
class Format:
    """One file format.

    Attributes:
        name: how messages and help call it.
        extensions: those that it is read by, separated by blanks.
        reader: "module:function" below grfmpi.io, which maps (path, data, coordinates) to `Columns`.
        writer: "module:function", which takes (file, export).
        writes: the extensions that it is written by, if they are not all of `extensions`.
        signature: a pattern for a file's first bytes, by which it is known under any name.
        is_text: whether it is text, in any encoding and perhaps gzipped. Then tables may have its extensions too.
        needs: the optional package that writing it needs, a key of EXTRAS.
        check: "module:function", which takes (path, sites, number of fields) and refuses what it cannot hold.
        sidecar: the name of a second file that it writes, from the first one's {name} or {stem}.
        bytes_per_value: the disk space that writing takes, with the temporary HDF5 file.
    """

    name: str
    extensions: str
    reader: str = ""
    writer: str = ""
    writes: str = ""
    signature: bytes = b""
    is_text: bool = False
    needs: str = ""
    check: str = ""
    sidecar: str = ""
    bytes_per_value: int = 16

    def begins(self, head: bytes) -> bool:
        """Whether these first bytes of a file are its signature."""
        return bool(self.signature and re.match(self.signature, head, re.DOTALL))

    def require_fit(self, path: "PathLike", sites: "Sites", fields: int) -> None:
        """Refuse a number of `fields` on `sites` that it cannot hold."""
        if self.check:
            _loaded(self.check)(path, sites, fields)

    def read(self, path: "PathLike", data: Sequence[str], coordinates: "Coordinates") -> "Columns":
        """The columns of a file. `data` and `coordinates` name those that will be asked for."""
        columns: Columns = _loaded(self.reader)(path, data, coordinates)
        return columns

    def write(self, file: Path, export: "Export") -> None:
        """Write `file`, whose name is a temporary one."""
        _loaded(self.writer)(file, export)


# The optional packages: the name to import, and the extra and the distribution that bring it.
EXTRAS = {
    "netCDF4": ("netcdf", "netCDF4"),
    "rasterio": ("gis", "rasterio"),
    "pyogrio": ("gis", "pyogrio"),
    "pyproj": ("gis", "pyproj"),
    "python_calamine": ("excel", "python-calamine"),
    "pyarrow": ("parquet", "pyarrow"),
}
HEAD_BYTES = 1024  # all signatures lie within these

_MESHES = (
    ".avs .bdf .cgns .dato .dato.gz .e .ele .ex2 .exo .f3grid .fem .h5m .hmf .inp .mdpa .med .mesh .meshb .msh .nas "
    ".node .obj .off .ply .post .post.gz .stl .su2 .tec .ugrid .vol .vol.gz .vtk .vtp .wkt .xml"
)
_MESH, _HDF = "meshes.reading:MeshFile", rb"\x89HDF\r\n\x1a\n"

# The ranks write this one themselves. Rank 0 makes the others from it.
HDF5 = Format("HDF5", ".h5 .hdf5", "stored:read_stored", writes=".h5 .hdf5", signature=_HDF, bytes_per_value=8)
TEXT = Format("a table", ".csv .tsv .txt .dat", "tables.delimited:Table", "tables.writing:write_table", ".csv .tsv",
              is_text=True, bytes_per_value=26)  # fmt: skip
NETCDF = Format("NetCDF", ".nc .nc4 .cdf .netcdf", "netcdf.reading:GriddedFile", "netcdf.writing:write_netcdf", ".nc",
                rb"CDF[\x01\x02\x05]|" + _HDF, needs="netCDF4", check="netcdf.writing:require_netcdf")  # fmt: skip
FORMATS = [
    HDF5,
    TEXT,
    NETCDF,
    Format("a raster", ".tif .tiff", "rasters.geotiff:GeoTiff", "rasters.geotiff:write_geotiff",
           signature=rb"II[*+]\x00|MM\x00[*+]", needs="rasterio", check="rasters.geotiff:require_geotiff"),
    Format("a raster", ".asc", "rasters.esri:AsciiGrid", "rasters.esri:write_ascii_grid",
           signature=rb"(?i)\s*(?:n(?:cols|rows)[\s,;]+\S+[\s,;]+){2}", is_text=True,
           check="rasters.esri:require_ascii_grid", sidecar="{stem}.prj", bytes_per_value=26),
    Format("a table", ".xlsx .xlsm .xlsb .xls .ods", "tables.workbooks:read_workbook",
           signature=rb"\xd0\xcf\x11\xe0|PK\x03\x04.*(?:Content_Types|_rels/|docProps/|xl/|opendocument.spreadsheet)"),
    Format("a table", ".parquet .pq", "tables.arrays:read_parquet", signature=rb"PAR1\x15"),
    Format("a table", ".npy", "tables.arrays:read_npy", signature=rb"\x93NUMPY"),
    Format("GIS points", ".geojson .json", "vectors:read_geojson",
           signature=rb'\s*\x1e?(?:\{\s*"|\[\s*[\[{])|.*"FeatureCollection"', is_text=True),
    Format("GIS points", ".shp", "vectors:read_layer", signature=rb"\x00\x00\x27\x0a"),
    Format("GIS points", ".gpkg", "vectors:read_layer", signature=rb"SQLite format 3\x00.{52}GP"),
    Format("a mesh", ".vtu", _MESH, "meshes.writing:write_vtu"),
    Format("a mesh", ".xdmf .xmf", _MESH, "meshes.writing:write_xdmf", ".xdmf", sidecar="{name}.h5"),
    Format("a mesh", _MESHES, _MESH),
]  # fmt: skip

# What else users may bring, so that a refusal can say what it is and what to do.
_AS_RASTER, _AS_TABLE = "Convert it to GeoTIFF, as with gdal_translate", "Export its table as CSV"
_UNREAD = {
    rb"PK[\x03\x05][\x04\6]": "a zip archive. Unpack it first",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": "compressed. Unpack it first",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\x00 ]": "an archive. Unpack it first",
    rb".{0,80}GRIB...[\x01\x02]": "a GRIB file. Convert it to NetCDF, as with: cdo -f nc copy",
    rb"BUFR...[\x02-\x04]": f"a BUFR file. {_AS_TABLE}",
    rb"\x0e\x03\x13\x01": "an HDF4 file. Convert it to NetCDF or GeoTIFF, as with gdal_translate",
    rb"\x89PNG": "a PNG picture, which holds no data",
    rb"\xff\xd8\xff": "a JPEG picture, which holds no data",
    rb"GIF8[79]a": "a GIF picture, which holds no data",
    rb"%PDF-\d": f"a PDF document. {_AS_TABLE}",
    rb"\x00\x00\x00\x0cjP  ": f"a JPEG 2000 image. {_AS_RASTER}",
    rb"EHFA_HEADER": f"an ERDAS Imagine raster. {_AS_RASTER}",
    rb"DSAA\s+\d|DS[BR]B..?\x00": f"a Surfer grid. {_AS_RASTER}",
    rb"ENVI\s+(?:description|samples) +=": f"an ENVI header. {_AS_RASTER}",
    rb"\s*<VRTDataset": f"a GDAL virtual raster. {_AS_RASTER}",
    rb"SIMPLE  = +T": f"a FITS file. {_AS_TABLE}",
    rb"LASF.{0,24}\x00": f"a LAS point cloud. {_AS_TABLE}",
    rb"MATLAB \d\.\d MAT-file": f"a MATLAB file. {_AS_TABLE}",
    rb"RD[XA][23]\n|X\n\x00\x00\x00[\x02\x03]": f"an R data file. {_AS_TABLE}",
    rb"\x80[\x02-\x05][\x95c}(\]]": f"a Python pickle. {_AS_TABLE}",
    rb"ARROW1\x00|FEA1\x00": "an Arrow (Feather) file. Save it as Parquet",
    rb"SQLite format 3\x00": f"an SQLite database. {_AS_TABLE}",
    rb"\$FL[23]@|<stata_dta>": f"an SPSS or Stata file. {_AS_TABLE}",
    rb"[\x03\x83].[\x01-\x0c][\x01-\x1f].{8}\x00\x00": "a dBase table. If it is part of a shapefile, name the .shp",
    rb"fgb\x03": "a FlatGeobuf file. Convert it to GeoPackage, as with ogr2ogr",
    rb"\s*(?:<\?xml[^>]*>\s*)?<(?:kml|gpx)\b": "a KML or GPX file. Convert it to GeoJSON, as with ogr2ogr",
    rb"\s*(?:<\?xml[^>]*>\s*)?<VTKFile": "a VTK file. Save it as .vtu or .vtp",
    rb"(?i)\s*<(?:!doctype html|html)": "a web page. If it was a download, fetch the file itself",
    rb"\s*<\?xml": f"an XML file. {_AS_TABLE}",
    rb"version https://git-lfs": "a pointer to a file in Git LFS. Fetch the file itself, with git lfs pull",
}


def kind_of_file(head: bytes) -> str | None:
    """What a file that begins with `head` is, and what to do about it, if it is known not to be a text for us."""
    if known := next((one for one in FORMATS if not one.is_text and one.begins(head)), None):
        kind = known.extensions.split()[0]
        return f"{known.name} ({kind}), not text. Such a file is read neither gzipped nor through a pipe"
    return next((kind for signature, kind in _UNREAD.items() if re.match(signature, head, re.DOTALL)), None)


def field_formats() -> tuple[str, ...]:
    """The extensions under which fields can be written."""
    return tuple(written_formats())


def input_formats() -> str:
    """The kinds of file that give points, in words."""
    *names, last = dict.fromkeys(one.name for one in FORMATS[1:] if one.reader)
    return f"{', '.join(names)} or {last}"


def written_formats() -> dict[str, Format]:
    """The formats that can be written, by extension."""
    writable = (one for one in FORMATS if one.writer or one.writes)
    return {extension: one for one in writable for extension in (one.writes or one.extensions).split()}


def _loaded(place: str) -> Any:
    module, _, name = place.partition(":")
    return getattr(import_module(f"grfmpi.io.{module}"), name)
