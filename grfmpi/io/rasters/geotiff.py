"""GeoTIFF, through the optional package rasterio."""

import json
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, warn
from grfmpi.io.choosing import optional_library, require_signature
from grfmpi.io.coordinates import Coordinates
from grfmpi.io.exports import Export, field_labels
from grfmpi.io.paths import PathLike, cause_of, readable
from grfmpi.io.rasters.raster import Placement, Raster, placement_of
from grfmpi.io.sites import Sites

_MOST_BANDS = 65535
_OURS = "GRFMPI"  # the namespace of tags that other programs need not show


class GeoTiff(Raster):
    """Bands are read when they are asked for, with their scale, offset and mask."""

    def __init__(self, path: PathLike, data: Sequence[str], coordinates: Coordinates) -> None:
        self.path = str(path)
        require_signature(path)
        # GDAL would open a mask beside the file in any format, and some of those name files on a server.
        for mask in (Path(f"{readable(path)}.{suffix}") for suffix in ("msk", "MSK")):
            if mask.exists() and mask.read_bytes()[:2] not in (b"II", b"MM"):
                raise InputError(f"{mask}, the mask of {path}, is not a TIFF file. Remove it.")
        with self._opened() as raster:
            crs, transform, titles, kinds = raster.crs, raster.transform, raster.descriptions, raster.dtypes
            self._units, self._tags = raster.units, [raster.tags(band) for band in raster.indexes]
            shape, stations = raster.shape, raster.tags(ns=_OURS).get("stations")
        if "complex" in kinds[0]:
            raise InputError(f"{path} holds complex numbers. Save their real part or their size.")
        if transform.is_identity:
            warn(f"{path} does not say where it lies, so x and y count its columns and rows.")
        self.lay_out(shape, tuple(transform)[:6], titles, crs.to_wkt() if crs else "", bool(crs and crs.is_geographic))
        self.select(coordinates)
        with suppress(ValueError, TypeError):
            self.chart = replace(self.chart, stations=np.array(json.loads(stations), np.float64).reshape(-1, 2))

    def band(self, number: int) -> Floats:
        with self._opened() as raster:
            values = np.ma.filled(raster.read(number, masked=True).astype(np.float64), np.nan)
            return np.asarray(values * raster.scales[number - 1] + raster.offsets[number - 1])

    def labels(self, name: str) -> dict[str, Any]:
        if (band := self.band_number(name)) is None:
            return {}
        tags = self._tags[band - 1]
        labels = {"units": self._units[band - 1] or tags.get("units"), "long_name": tags.get("long_name")}
        return {key: value for key, value in labels.items() if value}

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        library = optional_library("rasterio", self.path)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                with library.open(readable(self.path).absolute(), driver="GTiff") as raster:
                    yield raster
        except (library.errors.RasterioError, library.errors.CRSError, OSError, UnicodeError) as error:
            raise InputError(f"{self.path} is damaged or cut short ({cause_of(_root(error))}).") from None


def require_geotiff(path: PathLike, sites: Sites, fields: int) -> Placement:
    """How the fields lie in the file, if it can hold them."""
    placement = placement_of(path, sites)
    if (bands := fields * placement.layers) > _MOST_BANDS:
        raise InputError(f"{path}: GeoTIFF holds {_MOST_BANDS:,} bands, and this needs {bands:,}. Write .nc or .h5.")
    return placement


def write_geotiff(file: Path, export: Export) -> None:
    """One band for each field at each time and height, with NaN for no data."""
    library, sites = optional_library("rasterio", export.name), export.sites
    count = sum(len(values) if values.ndim > 1 else 1 for values in export.fields.values())
    placement = require_geotiff(export.name, sites, count)
    layout = {"height": placement.shape[0], "width": placement.shape[1], "count": count * placement.layers}
    layout |= {"crs": placement.crs or None, "transform": library.Affine(*placement.transform)}  # type: ignore[dict-item]
    try:
        # A second file for what does not fit would keep the temporary name.
        with library.Env(GDAL_PAM_ENABLED="NO"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with library.open(
                file, "w", "GTiff", dtype="float64", nodata=np.nan, interleave="band", BIGTIFF="IF_SAFER", **layout
            ) as raster:
                _write_bands(raster, placement, export)
            with library.open(file, driver="GTiff") as raster:
                raster.read(raster.count)  # GDAL tells of a full disk only in its log
                lost = placement.crs and not raster.crs
    except library.errors.RasterioError as error:
        raise OSError(cause_of(_root(error))) from None
    if lost:
        raise InputError(f"{export.name}: GeoTIFF cannot record this projection. Write .nc.")


def _write_bands(raster: Any, placement: Placement, export: Export) -> None:
    tags = {key: str(value) for key, value in export.attributes.items() if key not in ("grid", "chart")}
    raster.update_tags(**tags, **{name: json.dumps(values[...].tolist()) for name, values in export.lists.items()})
    if (stations := export.sites.chart.stations) is not None and placement.in_given_terms:
        raster.update_tags(ns=_OURS, stations=json.dumps(stations.tolist()))
    for band, (name, title, image) in enumerate(placement.images(export), 1):
        labels = field_labels(name, export.sites)
        raster.write(np.ascontiguousarray(image), band)
        raster.set_band_description(band, title)
        raster.set_band_unit(band, labels.get("units", ""))
        raster.update_tags(band, long_name=labels["long_name"])


def _root(error: Exception) -> Exception:
    """rasterio's own errors only point to GDAL's."""
    return error.__cause__ if isinstance(error.__cause__, Exception) else error
