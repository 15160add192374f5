import numpy as np
import pytest
from inputs import library, write_netcdf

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


EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
LONS, LATS = np.meshgrid(np.arange(0.0, 8, 2), np.arange(10.0, 16, 2))
AXES = {"lon": ("lon", LONS[0], EAST), "lat": ("lat", LATS[:, 0], NORTH)}


def places_and_values(file, name="v", **coordinates):
    sites = read_sites(file, Coordinates(**coordinates), [name])
    return (*sites.given.values(), sites.data[name])


@pytest.mark.parametrize(
    "variables",
    [
        {  # staggered, on the same dimensions
            "ULONG": ("j i", LONS + 1, EAST), "ULAT": ("j i", LATS + 1, NORTH),
            "TLONG": ("j i", LONS, EAST), "TLAT": ("j i", LATS, NORTH),
            "v": ("j i", LONS + LATS, {"coordinates": "TLONG TLAT z_t"}),
        },
        {  # staggered, on its own dimensions
            "lon_rho": ("j i", LONS, EAST), "lat_rho": ("j i", LATS, NORTH),
            "lon_u": ("j k", LONS[:, 1:] - 1, EAST), "lat_u": ("j k", LATS[:, 1:], NORTH),
            "v": ("j k", (LONS + LATS)[:, 1:] - 1),
        },
        {  # unstructured, in radians, with the cells' corners
            "clon": ("cell", np.radians(LONS.ravel()), {"units": "rad", "standard_name": "longitude", "bounds": "b"}),
            "clat": ("cell", np.radians(LATS.ravel()), {"units": "radian", "standard_name": "latitude"}),
            "b": ("cell corner", np.zeros((12, 3)), {"units": "radian", "standard_name": "longitude"}),
            "v": ("time cell", [(LONS + LATS).ravel()]),
        },
        {  # MPAS
            "lonCell": ("n", np.radians(LONS.ravel())), "latCell": ("n", np.radians(LATS.ravel())),
            "v": ("n", (LONS + LATS).ravel()),
        },
        {  # UGRID
            "mesh": ("", 0, {"node_coordinates": "nx ny", "face_coordinates": "fx fy"}),
            "nx": ("n", LONS[0], EAST), "ny": ("n", LATS[0], NORTH),
            "fx": ("f", LONS[:, 1], EAST), "fy": ("f", LATS[:, 1], NORTH),
            "v": ("f", (LONS + LATS)[:, 1], {"mesh": "mesh", "location": "face"}),
        },
        {  # gathered
            **AXES, "land": ("land", [1, 6, 11], {"compress": "lat lon"}),
            "v": ("land", (LONS + LATS).ravel()[[1, 6, 11]]),
        },
        {  # stations as a contiguous ragged array, and as an indexed one
            "lon": ("s", [5.0, 7], EAST), "lat": ("s", [1.0, 2], NORTH),
            "rows": ("s", [2, 1], {"sample_dimension": "obs"}), "v": ("obs", [6.0, 6, 9]),
        },
        {
            "lon": ("s", [5.0, 7], EAST), "lat": ("s", [1.0, 2], NORTH),
            "index": ("obs", [1, 0, 1], {"instance_dimension": "s"}), "v": ("obs", [9.0, 6, 9]),
        },
        {"x": ("x", LONS[0]), "y": ("y", LATS[:, 0]), "z": ("y x", 0 * LONS), "v": ("x y", (LONS + LATS).T)},
    ],
)  # fmt: skip
def test_a_variable_lies_on_its_own_coordinates(tmp_path, variables):
    lon, lat, values = places_and_values(write_netcdf(tmp_path / "a.nc", variables))
    assert len(values) == np.size(variables["v"][1]) and np.allclose(values, lon + lat)


def test_two_grids_that_nothing_tells_apart_must_be_named(tmp_path):
    pairs = {f"{kind}{axis}": ("j i", values + shift, units) for kind, shift in (("U", 1), ("T", 0))
             for axis, values, units in (("LONG", LONS, EAST), ("LAT", LATS, NORTH))}  # fmt: skip
    file = write_netcdf(tmp_path / "a.nc", pairs | {"v": ("j i", LONS + LATS)})
    with pytest.raises(InputError, match="ULONG or TLONG .* --lonlat"):
        places_and_values(file)
    lon, lat, values = places_and_values(file, names=["TLONG", "TLAT"], geographic=True)
    assert np.array_equal(values, lon + lat)


@pytest.mark.parametrize("names, turn", [(("rlon", "rlat"), 0), (("lon", "lat"), 25)])
def test_a_rotated_pole_is_turned_back_as_proj_does(tmp_path, names, turn):
    pyproj = library("pyproj")
    pole = {"grid_mapping_name": "rotated_latitude_longitude", "north_pole_grid_longitude": turn}
    pole |= {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    variables = {names[0]: (names[0], LONS[0]), names[1]: (names[1], LATS[:, 0]), "pole": ("", 0, pole)}
    variables["v"] = (f"{names[1]} {names[0]}", LONS, {"grid_mapping": "pole"})
    lon, lat, _ = places_and_values(write_netcdf(tmp_path / "a.nc", variables))
    crs = pyproj.CRS.from_cf(pole)
    expected = pyproj.Transformer.from_crs(crs, crs.source_crs, always_xy=True).transform(LONS.ravel(), LATS.ravel())
    assert np.allclose([lon, lat], expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    "stored, attributes, expected",
    [
        (np.float32([1, -999, 0.1]), {"valid_range": [0.1, 50.0]}, [1, np.float32(0.1)]),
        (np.float32([1, 1e20, 2]), {"missing_value": 1e20}, [1, 2]),
        (np.float32([1, -9, 2]), {"missing_value": "-9."}, [1, 2]),
        (np.float32([1, 9.9692099683868690e36, 2]), {}, [1, 2]),
        (np.int16([10, 3000, 20]), {"scale_factor": 0.5, "valid_max": np.int16(100)}, [5, 10]),
        (
            np.int16([10, 3000, 120]),
            {"scale_factor": 0.5, "add_offset": 200.0, "valid_range": [185.0, 300.0]},
            [205, 260],
        ),
        (np.int8([-56, -1, 3]), {"_Unsigned": "true", "_FillValue": -1}, [200, 3]),
    ],
)
def test_what_the_attributes_mark_as_missing(tmp_path, stored, attributes, expected):
    file = write_netcdf(tmp_path / "a.nc", {"x": ("x", [0.0, 1, 2]), "v": ("x", stored, attributes)})
    with pytest.warns(FieldWarning, match=r"dropped 1 of 3 nodes .* x\[1\]"):
        assert places_and_values(file)[-1].tolist() == expected


@pytest.fixture
def series(tmp_path):
    time = ("time", [12.0, 36, 24 * 31], {"units": "hours since 2020-01-01 00:00"})
    steps = {"time": time, "lev": ("lev", np.float32([0.1, 5])), "member": ("member", ["ctrl", "warm"])}
    values = np.arange(12.0).reshape(3, 2, 2, 1, 1) + 0 * LONS
    return write_netcdf(tmp_path / "a.nc", AXES | steps | {"v": ("time lev member lat lon", values)})


@pytest.mark.parametrize(
    "time, lev, member, value",
    [("36", "0.1", "warm", 5), ("#2", "#1", "#0", 10), ("2020-01-02", "5", "CTRL", 6), ("2020-02", "#-1", "warm", 11)],
)
def test_a_step_is_selected_by_value_date_or_index(series, time, lev, member, value):
    assert set(places_and_values(series, select={"time": time, "lev": lev, "member": member})[-1]) == {value}


@pytest.mark.parametrize(
    "select, message",
    [
        ({"time": "7"}, "time is never 7. It is 2020-01-01T12:00:00, "),
        ({"time": "#3"}, "#0 to #2"),
        ({"time": "2020-01"}, "2 steps of time"),
        ({"tim": "1"}, "no dimension or column 'tim'"),
        ({"time": "#0"}, "varies along lev, .* --select lev=VALUE .* --height lev"),
    ],
)
def test_a_selection_that_names_no_step_is_refused(series, select, message):
    with pytest.raises(InputError, match=message):
        places_and_values(series, select=select)


def test_all_times_and_heights_become_coordinates(series):
    sites = read_sites(series, Coordinates(time="time", height="lev", select={"member": "ctrl"}), ["v"])
    assert sites.domain.dated and np.allclose(sites.domain.times[::24] - 18262, [0.5, 1.5, 31])
    assert np.allclose(sites.domain.heights[:24:12], [0.1, 5]) and sites.data["v"][::12].tolist() == [0, 2, 4, 6, 8, 10]


@pytest.mark.parametrize(
    "units, calendar, value, date",
    [
        ("days since 0001-01-01", "noleap", 365 * 1999 + 59, "2000-03-01"),
        ("days since 1850-01-01", "360_day", 360 * 150 + 45, "2000-02-15T12"),
        ("hours since 1-1-1 00:00:0.0", "standard", 17067072, "1948-01-01"),
        ("seconds since 1970-01-01T01:00:00+01:00", "gregorian", 86400, "1970-01-02"),
        ("months since 1960-01-01", "standard", 14, "1961-03-01"),
    ],
)
def test_times_are_the_dates_that_their_calendar_says(tmp_path, units, calendar, value, date):
    variables = {"t": ("t", [float(value)], {"units": units, "calendar": calendar}), "v": ("t lat lon", [LONS])}
    sites = read_sites(write_netcdf(tmp_path / "a.nc", AXES | variables), Coordinates(time="t"), ["v"])
    assert sites.domain.times[0] == np.datetime64(date, "h").astype(float) / 24


def test_coordinates_that_repeat_at_every_time_are_one_grid(tmp_path):
    angles = {"XLONG": ("Time j i", [LONS] * 2, EAST), "XLAT": ("Time j i", [LATS] * 2, NORTH)}
    file = write_netcdf(tmp_path / "a.nc", angles | {"v": ("Time j i", [LONS, LONS + LATS])})
    with pytest.raises(InputError, match="varies along Time"):
        places_and_values(file)
    lon, lat, values = places_and_values(file, select={"Time": "1"})
    assert len(values) == 12 and np.array_equal(values, lon + lat)


def test_nodes_weigh_as_their_cells(tmp_path):
    lat = np.linspace(-90, 90, 7)
    file = write_netcdf(tmp_path / "a.nc", {"lon": ("lon", [350.0, 0, 10]), "lat": ("lat", lat)})
    bands = np.diff(np.sin(np.radians([-90, -75, -45, -15, 15, 45, 75, 90]))) / 2
    assert np.allclose(read_sites(file, Coordinates()).domain.weights, np.repeat(bands / 3, 3))


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
def test_a_classic_file_of_mostly_header_is_read_to_its_last_byte(tmp_path, kind):
    with netcdf_library("a.nc").Dataset(
        write_netcdf(tmp_path / "a.nc", AXES, kind, history="cut; " * 250), "a"
    ) as file:
        file.createDimension("time", None)
        for name in "uv":
            file.createVariable(name, "i2", ("time", "lat", "lon"))[:] = [LONS, LONS + LATS]
    lon, lat, values = places_and_values(tmp_path / "a.nc", select={"time": "#1"})
    assert np.array_equal(values, lon + lat)
    (tmp_path / "a.nc").write_bytes((tmp_path / "a.nc").read_bytes()[:-1])
    with pytest.raises(InputError, match="cut short"):
        places_and_values(tmp_path / "a.nc")


def test_a_small_file_that_declares_a_huge_grid_is_refused(tmp_path):
    with netcdf_library("a.nc").Dataset(tmp_path / "a.nc", "w") as file:
        for axis in "xy":
            file.createVariable(axis, "f8", [file.createDimension(axis, 9000).name])
        file.createVariable("v", "f4", ("y", "x"))
    with pytest.raises(InputError, match="declares 9,000 × 9,000 cells"):
        places_and_values(tmp_path / "a.nc")


def test_a_selected_slice_of_a_block_is_planar(tmp_path):
    axes = {"x": ("x", LONS[0]), "y": ("y", LATS[:, 0]), "z": ("z", [0.0, 5])}
    file = write_netcdf(tmp_path / "a.nc", axes | {"v": ("z y x", [LONS, LONS + LATS])})
    x, y, values = places_and_values(file, select={"z": "5"})
    assert np.array_equal(values, x + y) and len(places_and_values(file)) == 4
    assert read_sites(file, Coordinates(height="z"), ["v"]).domain.heights.tolist() == [0] * 12 + [5] * 12
