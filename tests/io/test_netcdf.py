import numpy as np
import pytest

from grfmpi.base.checks import FieldWarning, InputError
from grfmpi.io.netcdf.catalogue import netcdf_library
from grfmpi.io.sites import Coordinates, read_sites

pytest.importorskip("netCDF4")
LON, LAT = np.array([350.0, 355, 0, 5]), np.array([60.0, 50, 40])


def write(file, steps=1, kind="NETCDF4"):
    """Packed integers with a fill value, longitude first, under names that only their units explain."""
    with netcdf_library(file).Dataset(file, "w", format=kind) as dataset:
        for name, size in [("time", steps), ("i", 4), ("j", 3)]:
            dataset.createDimension(name, size)
        for name, axis, values, units in [("XC", "i", LON, "degrees_east"), ("YC", "j", LAT, "degrees_north")]:
            variable = dataset.createVariable(name, "f4", (axis,))
            variable[:], variable.units = values, units
        packed = dataset.createVariable("SST", "i2", ("time", "i", "j"), fill_value=-999)
        packed.scale_factor, packed.add_offset = 0.5, 100.0
        packed[:] = np.ma.masked_equal(np.broadcast_to(LON[:, None] + LAT / 20, packed.shape), 357.5)
    return file


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_masked_nodes_are_dropped_and_the_rest_keep_their_places(tmp_path, kind):
    file = write(tmp_path / "a.nc", kind=kind)
    with pytest.warns(FieldWarning, match=r"dropped 1 of 12 .* at j\[1\], i\[1\]"):
        sites = read_sites(file, Coordinates(), ["sst"])
    assert sites.geographic and sites.grid is None and len(sites.domain) == 11
    assert np.array_equal(sites.data["sst"], sites.given["XC"] + sites.given["YC"] / 20)
    assert read_sites(file, Coordinates()).grid == (3, 4)


def test_a_time_series_is_refused(tmp_path):
    with pytest.raises(InputError, match="SST also varies along time"):
        read_sites(write(tmp_path / "a.nc", steps=2), Coordinates(), ["sst"])


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, kind):
    file = write(tmp_path / "a.nc", kind=kind)
    file.write_bytes(file.read_bytes()[:-8])
    with pytest.raises(InputError, match="damaged"):
        read_sites(file, Coordinates(), ["sst"])
