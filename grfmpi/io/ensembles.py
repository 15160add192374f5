"""Ensembles in HDF5: /points (n, dim) and /samples (count, n), read a few samples at a time. Not collective."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import h5py
import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import InputError
from grfmpi.domains.domain import Domain
from grfmpi.io.hdf5 import reading_hdf5
from grfmpi.io.paths import PathLike, same_file
from grfmpi.io.stored import stored_sites

_SAME_POINT = 2e-7  # of the largest coordinate, which allows for single precision


@dataclass(frozen=True)
class StoredSamples:
    """A file's /samples, which slices like an array. Cells that hold the declared fill value read as NaN."""

    path: PathLike
    shape: tuple[int, ...]

    def __getitem__(self, rows: slice) -> Floats:
        with reading_hdf5(self.path) as stored:
            dataset = stored["samples"]
            packed = dataset[rows]
            values = np.asarray(packed, np.float64)
            for mark in ("_FillValue", "missing_value"):
                if mark in dataset.attrs:
                    values[np.isin(packed, dataset.attrs[mark])] = np.nan
            if {"scale_factor", "add_offset"} & set(dataset.attrs):
                values = values * dataset.attrs.get("scale_factor", 1.0) + dataset.attrs.get("add_offset", 0.0)
        return values


def finest_domain(paths: Sequence[PathLike]) -> Domain:
    """The domain of the file that has the most points."""
    return max((_opened(path)[0] for path in paths), key=len)


def open_ensembles(paths: Sequence[PathLike], domain: Domain) -> Iterator[tuple[str, Indices, StoredSamples]]:
    """For each file: its name, the index in `domain` of each of its points, and its samples."""
    for place, path in enumerate(paths):
        own, samples = _opened(path)
        if any(same_file(path, other) for other in paths[:place]):
            raise InputError(f"{path} is named twice, which would count its samples twice. Name it once.")
        yield f"{path}:/samples", _indices_in(domain, own.points, path), samples


def _opened(path: PathLike) -> tuple[Domain, StoredSamples]:
    with reading_hdf5(path) as stored:
        dataset = stored.get("samples")
        if not isinstance(dataset, h5py.Dataset):
            raise InputError(
                f"{path} has no dataset /samples. An ensemble has /points (n, dim) and /samples (count, n); "
                f"this file has {', '.join(f'/{name}' for name in stored) or 'nothing'}."
            )
        if dataset.dtype.kind not in "fiub":
            raise InputError(f"{path}: /samples must hold real numbers, not {dataset.dtype}.")
        try:
            domain = stored_sites(stored, path).domain
        except InputError as error:
            raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
        return domain, StoredSamples(path, tuple(dataset.shape or ()))


def _indices_in(domain: Domain, points: Floats, path: PathLike) -> Indices:
    if points.shape[1] != domain.points.shape[1]:
        raise InputError(
            f"The points of {path} have {points.shape[1]} coordinates, and the domain's have {domain.points.shape[1]}."
        )
    tolerance = _SAME_POINT * np.abs(domain.points).max()
    if points.shape == domain.points.shape and np.array_equal(points, domain.points):
        return np.arange(len(points))
    from scipy.spatial import KDTree

    distances, indices = KDTree(domain.points).query(points)
    if distances.max() > tolerance:
        stray = int(np.argmax(distances > tolerance))
        advice = " No sphere:LEVEL lies inside the next." * (domain.kind in ("sphere", "cells"))
        raise InputError(
            f"The resolutions do not nest: point {stray} of {path} is {distances[stray]:.3g} away from the nearest "
            f"of the {len(domain):,} finest points. Each file's points must be among the next one's.{advice}"
        )
    return np.asarray(indices, np.int64)
