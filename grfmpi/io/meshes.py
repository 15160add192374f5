"""Mesh files, through meshio."""

import io
import re
import tempfile
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError, finite_array
from grfmpi.domains.domain import Domain
from grfmpi.domains.mesh import mesh, split_polygons
from grfmpi.domains.scattered import points
from grfmpi.io.paths import PathLike, as_path, cause_of, readable
from grfmpi.io.text import read_text

# Cells of second order are cut at their middle nodes, so that those have an area too.
_PIECES = {
    "triangle6": [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]],
    "quad8": [[0, 4, 7], [4, 1, 5], [5, 2, 6], [6, 3, 7], [4, 5, 6], [4, 6, 7]],
    "quad9": [[0, 4, 8, 7], [4, 1, 5, 8], [8, 5, 2, 6], [7, 8, 6, 3]],
}
_WHOLE_HEADERS = {".ply": rb"^\s*end_header", ".off": rb"^\s*\d"}


def read_mesh(path: PathLike) -> Domain:
    """The vertices of any mesh that meshio reads, in the file's order, with its faces as triangles.

    A file with no faces, or with solid cells, gives scattered points.
    """
    return read_mesh_with_fields(path)[0]


def read_mesh_with_fields(path: PathLike) -> tuple[Domain, dict[str, Floats]]:
    """The domain of `read_mesh`, and the file's point fields that hold one number a vertex."""
    file = readable(path)
    content = _read_obj(file) if file.suffix.lower() == ".obj" else _read_leniently(file)
    try:
        domain = _domain_of(content)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    fields = {name: np.asarray(values) for name, values in content.point_data.items()}
    return domain, {
        name: values.astype(np.float64).ravel()
        for name, values in fields.items()
        if values.size == len(domain) and values.dtype.kind in "biuf"
    }


def is_mesh_name(path: PathLike) -> bool:
    """Whether the extension is one of a mesh. Tables are called .dat more often than Tecplot's meshes are."""
    if as_path(path).suffix.lower() in ("", ".csv", ".tsv", ".txt", ".dat"):
        return False
    import meshio

    return as_path(path).name.lower().endswith(tuple(meshio.extension_to_filetypes))


def _domain_of(content: Any) -> Domain:
    vertices = finite_array("vertices", content.points)
    faces = [block for block in content.cells if block.dim == 2 and len(block.data)]
    if not faces or any(block.dim == 3 for block in content.cells):
        return points(vertices)
    polygons = [_polygons(block.type, np.asarray(block.data, np.int64)) for block in faces]
    if any(block.min() < 0 or block.max() >= len(vertices) for block in polygons):
        raise InputError(f"a face names a vertex that is not among the file's {len(vertices):,}.")
    return mesh(vertices, np.vstack([split_polygons(vertices, block) for block in polygons]))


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
    import meshio

    if not file.stat().st_size:
        raise InputError(f"{file} is empty.")
    _require_header(file)
    said = io.StringIO()
    try:
        with redirect_stdout(said), redirect_stderr(said), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            content = meshio.read(file)
    except ImportError as error:
        raise InputError(f"Reading {file} needs the package {error.name}: pip install {error.name}") from None
    except (Exception, SystemExit) as error:
        complaint = " ".join(said.getvalue().partition("Error:")[0].split()) or "it is in another format"
        cause = cause_of(error) if isinstance(error, Exception) else complaint
        raise InputError(f"Cannot read {file} as a mesh ({cause}). Is it whole, and its extension right?") from None
    return _with_vertices(content, file)


def _with_vertices(content: Any, file: Path) -> Any:
    if not len(content.points):
        raise InputError(f"{file} holds no vertices.")
    return content


def _require_header(file: Path) -> None:
    """meshio would wait for ever for the rest of these formats' headers."""
    if (whole := _WHOLE_HEADERS.get(file.suffix.lower())) is not None:
        with file.open("rb") as stream:
            if not re.search(whole, stream.read(2**20), re.MULTILINE):
                raise InputError(f"{file} is cut short, or is not in the format that its extension names.")


def _read_obj(file: Path) -> Any:
    """meshio refuses the usual OBJ file, whose normals and texture points are not one a vertex."""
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
