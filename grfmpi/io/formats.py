"""The table of file formats, which readers, writers, checks and help all go by.

A format's code loads only when a file needs it. Nothing here needs MPI or NumPy, so that --help is quick.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from grfmpi.io.coordinates import Coordinates
    from grfmpi.io.exports import Export
    from grfmpi.io.paths import PathLike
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
        needs: the optional package that it needs, a key of EXTRAS.
        on_grid: whether it can hold only fields on a grid.
        sidecar: the name of a second file that it writes, from the first one's {name} or {stem}.
        bytes_per_value: the disk space that writing takes, with the temporary HDF5 file.
    """

    name: str
    extensions: str
    reader: str = ""
    writer: str = ""
    writes: str = ""
    signature: bytes = b""
    needs: str = ""
    on_grid: bool = False
    sidecar: str = ""
    bytes_per_value: int = 16

    def read(self, path: "PathLike", data: Sequence[str], coordinates: "Coordinates") -> "Columns":
        """The columns of a file. `data` and `coordinates` name those that will be asked for."""
        columns: Columns = _loaded(self.reader)(path, data, coordinates)
        return columns

    def write(self, file: Path, export: "Export") -> None:
        """Write `file`, whose name is a temporary one."""
        _loaded(self.writer)(file, export)


# The optional packages: the name to import, and the extra and the distribution that bring it.
EXTRAS = {"netCDF4": ("netcdf", "netCDF4")}

_MESHES = (
    ".avs .bdf .cgns .dato .dato.gz .e .ele .ex2 .exo .f3grid .fem .h5m .hmf .inp .mdpa .med .mesh .meshb .msh .nas "
    ".node .obj .off .ply .post .post.gz .stl .su2 .tec .ugrid .vol .vol.gz .vtk .wkt .xml"
)
_TEXT, _MESH = "tables.delimited:Table", "meshes:MeshFile"

# The ranks write this one themselves. Rank 0 makes the others from it.
HDF5 = Format("HDF5", ".h5 .hdf5", writes=".h5 .hdf5", signature=rb"\x89HDF\r\n\x1a\n", bytes_per_value=8)
TEXT = Format("a table", ".csv .tsv .txt .dat", _TEXT, "exports:write_table", ".csv .tsv", bytes_per_value=26)
FORMATS = [
    HDF5,
    TEXT,
    Format("NetCDF", ".nc .nc4 .cdf .netcdf", "netcdf:GriddedFile", "netcdf:write_netcdf", ".nc", rb"CDF[\1\2\5]",
           needs="netCDF4", on_grid=True),
    Format("a mesh", ".vtu", _MESH, "exports:write_vtu"),
    Format("a mesh", ".xdmf .xmf", _MESH, "exports:write_xdmf", ".xdmf", sidecar="{name}.h5"),
    Format("a mesh", _MESHES, _MESH),
]  # fmt: skip


def field_formats() -> tuple[str, ...]:
    """The extensions under which fields can be written."""
    return tuple(written_formats())


def input_formats() -> str:
    """The kinds of file that give points, in words."""
    *names, last = dict.fromkeys(one.name for one in FORMATS if one.reader)
    return f"{', '.join(names)} or {last}"


def written_formats() -> dict[str, Format]:
    """The formats that can be written, by extension."""
    writable = (one for one in FORMATS if one.writer or one.writes)
    return {extension: one for one in writable for extension in (one.writes or one.extensions).split()}


def _loaded(place: str) -> Any:
    module, _, name = place.partition(":")
    return getattr(import_module(f"grfmpi.io.{module}"), name)
