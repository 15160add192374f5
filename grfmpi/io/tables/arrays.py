"""Binary tables: NumPy's .npy, and Parquet through the optional package pyarrow."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grfmpi.base.checks import InputError
from grfmpi.io.choosing import optional_library, require_plausible_size
from grfmpi.io.coordinates import Coordinates
from grfmpi.io.paths import PathLike, cause_of, readable
from grfmpi.io.tables.cells import ArrayColumns
from grfmpi.io.tables.columns import Columns

_MOST_COLUMNS = 10_000


def read_npy(path: PathLike, data: Sequence[str], coordinates: Coordinates) -> Columns:
    """A structured array by its names, or a plain one by its columns' numbers from 1. Pickles are refused."""
    try:
        array = np.load(readable(path), mmap_mode="r", allow_pickle=False)
    except (ValueError, OSError, EOFError, OverflowError, SyntaxError) as error:
        raise InputError(f"{path} is damaged, or is not an array of numbers ({cause_of(error)}).") from None
    if not isinstance(array, np.ndarray):
        raise InputError(f"{path} is an archive of several arrays. Save one table with numpy.save.")
    names = array.dtype.names
    plain = array.dtype.kind in "biuf" and array.ndim in (1, 2) and array[:1].size <= _MOST_COLUMNS
    if not array.size or not (array.ndim == 1 if names else plain):
        raise InputError(
            f"{path} holds {array.dtype} of shape {array.shape}. A table has one row of real numbers per point."
        )
    if names:
        return ArrayColumns(
            path, coordinates, {name: np.asarray(array[name]) for name in names if array[name].ndim == 1}
        )
    numbered = {str(place): column for place, column in enumerate(np.asarray(array).reshape(len(array), -1).T, 1)}
    table = _Numbered(path, coordinates, numbered)
    others = [name for name in numbered if name not in (*data, coordinates.time, coordinates.height)]
    if 1 <= len(others) <= 3:
        table.usual = {False: others} | ({True: others} if coordinates.geographic and len(others) == 2 else {})
    return table


class _Numbered(ArrayColumns):
    def listing(self) -> str:
        return f"It has no names, so call its columns by their numbers, 1 to {len(self.names)}."


def read_parquet(path: PathLike, data: Sequence[str], coordinates: Coordinates) -> Columns:
    """A Parquet file, of which only the columns that are asked for are read. GeoParquet's points are its places."""
    arrays = _ParquetColumns(path)
    if geometry := arrays.metadata.get(b"geo"):
        from grfmpi.io.vectors import geoparquet_points

        return geoparquet_points(path, coordinates, arrays, geometry)
    return ArrayColumns(path, coordinates, arrays)


class _ParquetColumns(Mapping[str, NDArray[Any]]):
    def __init__(self, path: PathLike) -> None:
        self._path, self._arrow = path, optional_library("pyarrow", path)
        self._read: dict[str, NDArray[Any]] = {}
        schema, rows = self._with_file(lambda file: (file.schema_arrow, file.metadata.num_rows))
        if not rows:
            raise InputError(f"{path} has no rows.")
        require_plausible_size(path, (rows,))
        self._names, self.metadata = list(schema.names), schema.metadata or {}

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self._names:
            raise KeyError(name)
        if name not in self._read:
            self._read[name] = self._with_file(lambda file: self._array(file.read([name], use_threads=False).column(0)))
        return self._read[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __len__(self) -> int:
        return len(self._names)

    def _array(self, column: Any) -> NDArray[Any]:
        types = self._arrow.types
        if types.is_dictionary(column.type):
            column = column.cast(column.type.value_type)
        if types.is_decimal(column.type) or types.is_boolean(column.type):
            column = column.cast(self._arrow.float64())
        if types.is_integer(column.type) and column.null_count:  # doubles would round long identifiers
            column = column.cast(self._arrow.string())
        return np.asarray(column.combine_chunks().to_numpy(zero_copy_only=False))

    def _with_file(self, work: Any) -> Any:
        parquet = optional_library("pyarrow.parquet", self._path)
        try:
            with readable(self._path).open("rb") as stream:  # a name could be taken for an address
                return work(parquet.ParquetFile(stream))
        except (self._arrow.ArrowException, OSError) as error:
            raise InputError(f"{self._path} is damaged, or is not Parquet ({cause_of(error)}).") from None
