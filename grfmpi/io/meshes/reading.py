"""Mesh files, through meshio."""

import io
import re
import tempfile
import warnings
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError, finite_array, warn
from grfmpi.domains.chart import Chart
from grfmpi.domains.domain import Domain
from grfmpi.domains.mesh import mesh, split_polygons
from grfmpi.domains.scattered import points
from grfmpi.domains.solids import split_solids
from grfmpi.io.choosing import require_plausible_size
from grfmpi.io.coordinates import Coordinates
from grfmpi.io.meshes.polydata import is_polydata, read_polydata
from grfmpi.io.meshes.series import is_time_series, read_time_series
from grfmpi.io.meshes.writing import CELL_TYPES
from grfmpi.io.paths import PathLike, cause_of, readable
from grfmpi.io.tables.columns import Columns
from grfmpi.io.text import read_text

# Cells of second order are cut at their middle nodes, so that those have an area too.
_PIECES = {
    "triangle6": [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]],
    "quad8": [[0, 4, 7], [4, 1, 5], [5, 2, 6], [6, 3, 7], [4, 5, 6], [4, 6, 7]],
    "quad9": [[0, 4, 8, 7], [4, 1, 5, 8], [8, 5, 2, 6], [7, 8, 6, 3]],
}
_FLAT = 1e-12  # of the width
_BYTES_PER_NODE = 1000
_HEADER_ENDS = {".ply": rb"^\s*end_header", ".off": rb"^\s*\d"}


def read_mesh(path: PathLike) -> Domain:
    """The vertices of a mesh file, in the file's order, with its cells as triangles or tetrahedra. Not collective.

    A file with no cells gives scattered points. If all vertices have one z, they get two coordinates.

    Args:
        path: a file in any format that meshio reads, or VTK's polygonal data, as its extension says.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("square.obj").write_text("v 0 0 0\\nv 2 0 0\\nv 2 1 0\\nv 0 1 0\\nf 1 2 3 4\\n")
        >>> domain = grfmpi.read_mesh("square.obj")
        >>> domain.points.shape, len(domain.triangles), round(float(domain.weights.sum()), 6)
        ((4, 2), 2, 2.0)
    """
    return MeshFile(path).domain


class MeshFile(Columns):
    """A mesh, whose columns are the point fields that hold one number per vertex."""

    content = "mesh"
    domain: Domain

    def __init__(self, path: PathLike, data: Sequence[str] = (), coordinates: Coordinates | None = None) -> None:
        self.path, file = str(path), readable(path)
        content = self.stored = _read_obj(file) if file.suffix.lower() == ".obj" else _read_leniently(file)
        try:
            self.domain = _domain_of(content)
            if hasattr(content, "times"):
                self.domain = self.domain.over(content.times, dated=content.dated)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        fields = {name: np.asarray(values) for name, values in content.point_data.items()}
        self._fields = {
            name: values
            for name, values in fields.items()
            if values.size == len(self.domain) and values.dtype.kind in "biuf"
        }
        if self.domain.times is not None:
            self._fields["time"] = self.domain.times
        self.names = list(self._fields)

    def fields(self) -> list[str]:
        return [name for name in self.names if name != "time" or self.domain.times is None]

    def times(self, name: str) -> tuple[Floats, bool]:
        return self.numbers(name), self.domain.dated and name == "time"

    def numbers(self, name: str) -> Floats:
        return self._fields[name].astype(np.float64).ravel()

    def place(self, row: int) -> str:
        return f"vertex {row}"

    def require(self, name: str) -> str:
        if (found := self.find([name])) is None:
            raise InputError(f"{self.path} has no point field {name!r}. It has: {', '.join(self.names) or 'none'}.")
        return found


def _domain_of(content: Any) -> Domain:
    vertices, chart = finite_array("vertices", content.points), Chart()
    blocks = [block for block in content.cells if len(block.data)]
    if solids := [block for block in blocks if block.dim == 3]:
        return _solid(vertices, solids)
    if vertices.shape[1] == 3 and np.ptp(vertices[:, 2]) <= _FLAT * np.ptp(vertices[:, :2], axis=0).max():
        vertices, chart = vertices[:, :2], Chart(plane=float(vertices[0, 2]))
    if not (
        polygons := [_polygons(block.type, np.asarray(block.data, np.int64)) for block in blocks if block.dim == 2]
    ):
        return replace(points(vertices), chart=chart)
    if any(block.min() < 0 or block.max() >= len(vertices) for block in polygons):
        raise InputError(f"a face names a vertex that is not among the file's {len(vertices):,}.")
    return replace(mesh(vertices, np.vstack([split_polygons(vertices, block) for block in polygons])), chart=chart)


def _solid(vertices: Floats, blocks: Sequence[Any]) -> Domain:
    """The tetrahedra that fill the cells, and for outputs the cells themselves."""
    if not all(block.type in CELL_TYPES for block in blocks):
        warn(f"Cells of the type {next(one.type for one in blocks if one.type not in CELL_TYPES)} are read as points.")
        return points(vertices)
    kinds = dict.fromkeys(block.type for block in blocks)
    cells = {kind: np.vstack([one.data for one in blocks if one.type == kind]).astype(np.int64) for kind in kinds}
    if any(block.min() < 0 or block.max() >= len(vertices) for block in cells.values()):
        raise InputError(f"a cell names a vertex that is not among the file's {len(vertices):,}.")
    domain = mesh(vertices, np.vstack([split_solids(kind, block) for kind, block in cells.items()]))
    return replace(domain, chart=Chart(solids={} if list(cells) == ["tetra"] else cells))


def _polygons(kind: str, cells: Indices) -> Indices:
    if kind in _PIECES:
        return cells[:, _PIECES[kind]].reshape(-1, len(_PIECES[kind][0]))
    return cells[:, : 3 if "triangle" in kind.lower() else 4 if "quad" in kind.lower() else None]


def _read_leniently(file: Path) -> Any:
    """meshio knows no byte-order marks, code pages or stray blanks, so a text that it refuses is tidied."""
    try:
        return _read_quietly(file)
    except InputError as refusal:
        try:
            lines = read_text(file).encode("ascii", "replace").splitlines()
            with tempfile.TemporaryDirectory() as folder:
                tidy = Path(folder, file.name)
                tidy.write_bytes(b"".join(line.strip() + b"\n" for line in lines if line.strip()))
                return _read_quietly(tidy)
        except (InputError, OSError):
            raise refusal from None


def _read_quietly(file: Path) -> Any:
    """meshio prints its complaints and exits; its parsers raise whatever a damaged file leads them to."""
    if not file.stat().st_size:
        raise InputError(f"{file} is empty.")
    _require_header(file)
    said = io.StringIO()
    try:
        with redirect_stdout(said), redirect_stderr(said), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            content = _read_by_kind(file)
    except ImportError as error:
        raise InputError(f"Reading {file} needs the package {error.name}: pip install {error.name}") from None
    except (Exception, SystemExit) as error:
        complaint = " ".join(said.getvalue().partition("Error:")[0].split()) or "it is in another format"
        cause = cause_of(error) if isinstance(error, Exception) else complaint
        raise InputError(f"Cannot read {file} as a mesh ({cause}). Is it complete, and its extension right?") from None
    return _with_vertices(content, file)


def _read_by_kind(file: Path) -> Any:
    import meshio

    if file.suffix.lower() in (".xdmf", ".xmf") and is_time_series(file):
        return read_time_series(file)
    if file.suffix.lower() not in (".vtk", ".vtp") or not is_polydata(file):
        return meshio.read(file)
    vertices, polygons, fields = read_polydata(file)
    scalars = {name: values for name, values in fields.items() if len(values) == len(vertices)}
    return meshio.Mesh(vertices, [("polygon", block) for block in polygons], scalars)


def _with_vertices(content: Any, file: Path) -> Any:
    if not len(content.points):
        raise InputError(f"{file} holds no vertices.")
    return content


def _require_header(file: Path) -> None:
    """meshio would wait for ever for the rest of some headers, and would build any grid that one declares."""
    with file.open("rb") as stream:
        head = stream.read(4096)
    if size := re.search(rb"DIMENSIONS\s+(\d+)\s+(\d+)\s+(\d+)", head) if head.startswith(b"# vtk") else None:
        require_plausible_size(file, [int(count) for count in size.groups()], _BYTES_PER_NODE)
    if (end := _HEADER_ENDS.get(file.suffix.lower())) is not None:
        with file.open("rb") as stream:
            if not re.search(end, stream.read(2**20), re.MULTILINE):
                raise InputError(f"{file} is cut short, or is not in the format that its extension names.")


def _read_obj(file: Path) -> Any:
    """meshio refuses the usual OBJ file, whose normals and texture points are not one per vertex."""
    import meshio

    vertices: list[list[float]] = []
    faces: dict[int, list[list[int]]] = {}
    for number, line in enumerate(read_text(file).replace("\\\n", " ").split("\n"), 1):
        key, *words = line.partition("#")[0].split() or [""]
        try:
            if key == "v":
                x, y, z = map(float, words[:3] if len(words) != 2 else [*words, "0"])
                vertices.append([x, y, z])
            elif key == "f":
                a, b, c, *others = (int(word.partition("/")[0]) for word in words)
                corners = [index + len(vertices) if index < 0 else index - 1 for index in (a, b, c, *others)]
                faces.setdefault(len(corners), []).append(corners)
        except ValueError:
            raise InputError(f"{file}, line {number}: {line.strip()[:60]!r} needs three or more numbers.") from None
    cells = [("polygon", np.array(block)) for block in faces.values()]
    return _with_vertices(meshio.Mesh(np.array(vertices), cells), file)
