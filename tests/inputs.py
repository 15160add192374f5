"""Small input files, and a dense predictor to hold the results of reading them against."""

import numpy as np
import pytest

PLACES = np.random.default_rng(5).uniform(0, 100, (12, 2)).round(1)
VALUES = (10 + PLACES[:, 0] / 20 + np.sin(PLACES[:, 1])).round(2)


def library(name):
    return pytest.importorskip(name, reason=f"the optional package {name} is missing; run/setup installs it")


def write_netcdf(file, variables, kind="NETCDF4", **attributes):
    """`variables` maps names to (dimensions in one string, values, attributes). Values are stored as they are."""
    from grfmpi.io.netcdf.catalogue import netcdf_library

    library("netCDF4")
    with netcdf_library(file).Dataset(file, "w", format=kind) as dataset:
        dataset.setncatts(attributes)
        for name, (dimensions, values, *about) in variables.items():
            values, about = np.asarray(values), dict(*about)
            for dimension, size in zip(dimensions.split(), values.shape, strict=True):
                if dimension not in dataset.dimensions:
                    dataset.createDimension(dimension, size)
            dtype = str if values.dtype.kind == "U" else values.dtype
            variable = dataset.createVariable(name, dtype, dimensions.split(), fill_value=about.pop("_FillValue", None))
            variable.set_auto_maskandscale(False)
            variable[...] = values
            for key, value in about.items():
                variable.setncattr(key, value)
    return file


def write_tiff(file, bands, transform, crs=None, nodata=None, titles=()):
    rasterio, bands = library("rasterio"), np.array(bands, ndmin=3)
    layout = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    with rasterio.open(
        file, "w", "GTiff", dtype=bands.dtype, crs=crs, transform=rasterio.Affine(*transform), nodata=nodata, **layout
    ) as raster:
        raster.write(bands)
        for band, title in enumerate(titles, 1):
            raster.set_band_description(band, title)
    return file


def table_text(header="x,y,v", columns=(*PLACES.T, VALUES), delimiter=","):
    return "\n".join([header, *(delimiter.join(map(str, row)) for row in zip(*columns, strict=True))]) + "\n"


def kriged(places, values, targets, length=50.0, drift=None, drift_at=None):
    """The universal kriging predictor for the exponential covariance."""

    def kernel(a, b):
        return np.exp(-np.linalg.norm(a[:, None] - b, axis=2) / length)

    terms, terms_at = (
        np.column_stack([np.ones(len(at)), *([] if more is None else [more])])
        for at, more in ((places, drift), (targets, drift_at))
    )
    system = np.block([[kernel(places, places), terms], [terms.T, np.zeros((terms.shape[1],) * 2)]])
    return np.hstack([kernel(targets, places), terms_at]) @ np.linalg.solve(system, [*values, *0 * terms[0]])
