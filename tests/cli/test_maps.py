"""Grids through the commands, with their outputs read by the programs that users have."""

import csv
from pathlib import Path

import meshio
import numpy as np
import pytest
from inputs import PLACES, VALUES, kriged, library, table_text, write_netcdf, write_tiff

from grfmpi.io.sites import Coordinates
from grfmpi.plotting.pictures import picture_of

KRIGE = "krige obs.csv --value v --length 50"
ORIGIN = np.array([500_000, 5_200_000])
DEM = np.where(np.arange(20) == 3, -1, 100 + np.random.default_rng(1).integers(0, 99, 20)).reshape(4, 5).astype("int16")
CENTRES = np.column_stack([one.ravel() for one in np.meshgrid(np.arange(10, 100, 20), np.arange(87.5, 0, -25))])


@pytest.fixture
def once(comm):
    """Does something on rank 0 alone, as writing an input."""

    def run(work, *arguments, **options):
        for name in ("netCDF4", "rasterio", "pyproj"):
            library(name)
        if comm.rank == 0:
            work(*arguments, **options)
        comm.Barrier()

    return run


def opened(name):
    with library("xarray").open_dataset(name) as dataset:
        return dataset.load()


def seen_by_gdal(name):
    with library("rasterio").open(name) as raster:
        return tuple(raster.bounds), raster.crs, raster.read(masked=True).astype(float).filled(np.nan)


def rows_in(name):
    return list(csv.reader(Path(name).read_text(encoding="utf-8-sig").splitlines(keepends=True)))


@pytest.mark.parallel
@pytest.mark.parametrize("output", ["a.tif", "a.nc", "a.asc"])
def test_a_raster_is_targets_mask_and_covariate(grfmpi, write, once, output):
    write("obs.csv", table_text(columns=[*(PLACES + ORIGIN).T, VALUES]))
    once(write_tiff, "dem.tif", DEM, (20, 0, ORIGIN[0], 0, -25, ORIGIN[1] + 100), "EPSG:32632", -1)
    grfmpi(f"{KRIGE} --covariates elev --at dem.tif -o {output}")
    bounds, crs, image = seen_by_gdal(output)
    assert bounds == (*ORIGIN, *(ORIGIN + 100)) and crs.to_epsg() == 32632
    drift = DEM[3 - (PLACES[:, 1] // 25).astype(int), (PLACES[:, 0] // 20).astype(int)]
    expected = kriged(PLACES[drift > 0], VALUES[drift > 0], CENTRES, 50, drift[drift > 0], DEM.ravel())
    assert np.allclose(image.ravel(), np.where(DEM.ravel() < 0, np.nan, expected), atol=1e-5, equal_nan=True)


def test_rasters_as_covariate_and_mask_of_a_generated_grid(grfmpi, write, once):
    write("obs.csv", table_text("x (m),y (m),v (mg/kg)"))
    once(write_tiff, "slope.tif", np.abs(DEM), (20, 0, 0, 0, -25, 100))
    once(write_tiff, "land.tif", np.uint8([[1, 0], [1, 1]]), (50, 0, 0, 0, -50, 100))
    at = "--at grid:5x4 --extent 10,90,12.5,87.5 --crs 28992"
    grfmpi(f"{KRIGE} --covariates slope.tif --mask land.tif {at} --sd -o a.tif")
    bounds, crs, (mean, sd) = seen_by_gdal("a.tif")
    drift = np.abs(DEM)[3 - (PLACES[:, 1] // 25).astype(int), (PLACES[:, 0] // 20).astype(int)]
    expected = np.where(
        (CENTRES >= 50).all(axis=1), np.nan, kriged(PLACES, VALUES, CENTRES, 50, drift, np.abs(DEM).ravel())
    )
    assert bounds == (0, 0, 100, 100) and crs.to_epsg() == 28992 and np.array_equal(np.isnan(mean), np.isnan(sd))
    assert np.allclose(mean.ravel(), expected, atol=1e-5, equal_nan=True)
    figure = picture_of("a.tif", Coordinates(), None, False, 0)
    assert figure.get_suptitle() == "Kriged v" and figure.axes[-1].get_ylabel() == "mg/kg"
    assert sorted(figure.axes[0].collections[1].get_offsets().tolist()) == sorted(PLACES.tolist())
    assert "also an input" in grfmpi(f"{KRIGE} --covariates slope.tif {at} -o slope.tif", 2)


def test_targets_in_another_projection_are_converted_or_refused(grfmpi, write, once):
    once(write_tiff, "map.tif", DEM, (0.0003, 0, 9, 0, -0.0002, 46.9545), "EPSG:4326")
    write("obs.csv", table_text(columns=[*(PLACES + ORIGIN).T, VALUES]))
    assert "--crs" in grfmpi(f"{KRIGE} --at map.tif -o a.tif", 2)
    assert "converted" in grfmpi(f"{KRIGE} --crs EPSG:32632 --at map.tif -o a.tif")
    bounds, crs, image = seen_by_gdal("a.tif")
    lon, lat = np.meshgrid(9 + 0.0003 * (np.arange(5) + 0.5), 46.9545 - 0.0002 * (np.arange(4) + 0.5))
    targets = library("pyproj").Transformer.from_crs(4326, 32632, always_xy=True).transform(lon.ravel(), lat.ravel())
    assert crs.to_epsg() == 4326 and np.allclose(bounds, seen_by_gdal("map.tif")[0], rtol=0, atol=1e-12)
    assert np.allclose(image.ravel(), kriged(PLACES, VALUES, np.transpose(targets) - ORIGIN), atol=1e-5)
    assert "map.tif is in EPSG:4326" in grfmpi("sample --domain map.tif --crs 3857 -o a.tif", 2)


def test_a_projected_grid_in_kilometres_passes_through_a_stored_covariance(grfmpi, once):
    mapping = {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": [25.0, 60.0]}
    mapping |= {"longitude_of_central_meridian": -100.0, "latitude_of_projection_origin": 42.5}
    axes = {
        axis: (axis, values, {"units": "km", "standard_name": f"projection_{axis}_coordinate"})
        for axis, values in (("x", np.arange(5.0)), ("y", np.arange(4.0)[::-1]))
    }
    rain = ("y x", DEM, {"_FillValue": -1, "grid_mapping": "lcc"})
    once(write_netcdf, "in.nc", axes | {"lcc": ("", 0, mapping), "rain": rain})
    grfmpi("compress --domain in.nc -o c.h5")
    for output in ("a.nc", "a.tif"):
        grfmpi(f"sample --covariance c.h5 --samples 2 --seed 1 -o {output}")
    samples, (bounds, crs, images) = opened("a.nc").samples, seen_by_gdal("a.tif")
    assert samples.dims == ("sample", "y", "x") and samples.x.units == "km" and samples.grid_mapping == "lcc"
    assert np.array_equal(np.isnan(samples[0]), DEM < 0) and np.array_equal(images, samples, equal_nan=True)
    assert bounds == (-500, -500, 4500, 3500) and crs.to_dict()["lon_0"] == -100
    assert seen_by_gdal("a.nc")[:2] == seen_by_gdal("netcdf:in.nc:rain")[:2]
    assert "20 points" in grfmpi("sample --domain in.nc --mask none -o a.h5")
    Path("obs.csv").write_text("lon,lat,v\n-100,42.5,7\n-99.96,42.52,1\n")  # the first lies at the origin
    assert "converted" in grfmpi("krige obs.csv --value v --radius 6371 --length 2 --at in.nc -o b.tif")
    assert seen_by_gdal("b.tif")[0] == bounds and seen_by_gdal("b.tif")[2][0, 3, 0] == pytest.approx(7)


def test_a_table_on_a_lattice_across_the_date_line_becomes_a_grid(grfmpi, write):
    write("at.csv", "lon,lat\n-170,10\n170,0\n180,0\n170,10\n-150,0\n")
    library("netCDF4")
    grfmpi("sample --domain at.csv --seed 1 -o a.csv"), grfmpi("sample --domain at.csv --seed 1 -o a.nc")
    field = opened("a.nc").samples[0]
    assert field.lon.values.tolist() == [170, 180, 190, 200, 210] and int(field.notnull().sum()) == 5
    assert [float(field.sel(lon=float(lon) % 360, lat=float(lat))) for lon, lat, _ in rows_in("a.csv")[1:]] == [
        float(row[2]) for row in rows_in("a.csv")[1:]
    ]
    bounds, crs, _ = seen_by_gdal("a.nc")
    assert bounds == (165, -5, 215, 15) and crs.to_epsg() == 4326


def test_gdal_places_a_plain_grid(grfmpi, write):
    write("obs.csv", table_text())
    library("netCDF4")
    grfmpi(f"{KRIGE} --at grid:5x4 --extent 10,90,12.5,87.5 -o a.nc")
    bounds, _, image = seen_by_gdal("a.nc")
    assert bounds == (0, 0, 100, 100) and np.allclose(image.ravel(), kriged(PLACES, VALUES, CENTRES), atol=1e-5)


@pytest.mark.parallel
def test_an_ensemble_keeps_its_mask_units_and_areas_down_to_its_modes(grfmpi, once):
    random, lat = np.random.default_rng(0), np.array([0.0, 25, 50, 75])
    pattern = np.sin(np.arange(5) / 2) + lat[:, None] / 50
    fields = 280 + 3 * random.normal(size=(20, 3, 1, 1)) * pattern + 0.3 * random.normal(size=(20, 3, 4, 5))
    fields[:, :, 0, 0] = fields[7, 1, 2, 2] = fields[4, 0] = -999
    about = {"units": "K", "long_name": "temperature", "valid_range": [0.0, 400.0]}
    axes = {"lon": ("lon", [160.0, 170, -180, -170, -160]), "lat": ("lat", lat)}
    once(
        write_netcdf,
        "in.nc",
        axes | {"t": ("time member lat lon", fields, about), "u": ("time member lat lon", fields)},
    )
    assert "has t, u" in grfmpi("estimate in.nc -o c.h5", 2)
    said = grfmpi("estimate in.nc --value t -o c.h5")
    assert "on 18 points, from 59 samples" in said and "left out 1 of 19 points" in said
    grfmpi("modes --covariance c.h5 --count 2 --samples 6 -o m.nc")
    found, sea = opened("m.nc"), (np.delete(fields.reshape(60, 20), 12, axis=0) > 0).all(axis=0)
    assert found.lon.values.tolist() == [160, 170, 180, 190, 200] and found.samples.units == "K"
    assert np.array_equal(found.modes[0].notnull().values.ravel(), sea)
    data, roots = np.delete(fields.reshape(60, 20), 12, axis=0)[:, sea], np.sqrt(np.cos(np.radians(lat.repeat(5))))[sea]
    leading = np.linalg.svd((data - data.mean(axis=0)) * roots)[2][0]
    assert abs(leading @ (roots * found.modes[0].values.ravel()[sea])) / np.linalg.norm(roots) > 0.995
    assert "on 18 points, from 6 samples" in grfmpi("estimate m.nc")


@pytest.mark.parametrize("name", ["a.csv", "a.tif", "a.vtu"])
def test_our_own_samples_are_an_ensemble(grfmpi, name):
    library("rasterio")
    grfmpi(f"sample --domain grid:4x3 --samples 8 --seed 1 -o {name}")
    assert "on 12 points, from 8 samples" in grfmpi(f"estimate {name}")


@pytest.mark.parallel
def test_kept_columns_stay_text_and_every_row_stays(grfmpi, write):
    write("obs.csv", table_text())
    write("at.csv", 'id;x;note;y;mean\n007;10;"=1+1";10,5;1\nB;;"a;b\nc";50;2\nÇ;90;-x;90;3\n')
    grfmpi(f"{KRIGE} --at at.csv --keep all -o a.csv")
    header, *rows = rows_in("a.csv")
    assert header == ["id", "x", "note", "y", "mean_input", "mean"] and rows[1] == ["B", "", "a;b\nc", "50", "2", ""]
    assert [rows[0][:4], rows[2][:3]] == [["007", "10", "'=1+1", "10.5"], ["Ç", "90", "'-x"]]
    assert np.allclose(
        [float(rows[row][-1]) for row in (0, 2)], kriged(PLACES, VALUES, np.array([[10, 10.5], [90, 90]]))
    )
    assert ".csv" in grfmpi(f"{KRIGE} --at at.csv --keep id -o a.h5", 2)


def test_times_reach_every_output_and_its_picture(grfmpi, write):
    days = [f"{day}/04/2020" for day in range(11, 15)] * 3
    write("obs.csv", table_text("x,y,day,v", [*PLACES.T, days, VALUES]))
    line = f"{KRIGE} --time day --time-length 5 --at grid:5x4 --extent 10,90,12.5,87.5 --times 2020-04-11:2020-04-13:1"
    library("netCDF4"), library("rasterio")
    for name in ("a.csv", "a.nc", "a.xdmf", "a.h5", "a.tif"):
        grfmpi(f"{line} -o {name}")
        titles = [axes.get_title() for axes in picture_of(name, Coordinates(), None, False, 0).axes if axes.get_title()]
        assert titles == [f"mean, 2020-04-{day}" for day in (11, 12, 13)]
    targets = np.vstack([np.column_stack([CENTRES, np.full(20, 10 * day)]) for day in range(3)])
    expected = kriged(np.column_stack([PLACES, [0, 10, 20, 30] * 3]), VALUES, targets).reshape(3, 4, 5)
    mean = opened("a.nc")["mean"]
    assert mean.dims == ("day", "y", "x") and str(mean.day.values[1]).startswith("2020-04-12T00")
    assert np.allclose(mean[:, ::-1], expected, atol=1e-5) and np.allclose(
        seen_by_gdal("a.tif")[2], expected, atol=1e-5
    )
    assert rows_in("a.csv")[21][:3] == ["10", "12.5", "2020-04-12"]
    with meshio.xdmf.TimeSeriesReader("a.xdmf") as series:
        assert len(series.read_points_cells()[1][0]) == 24 and series.num_steps == 3
        time, fields, _ = series.read_data(2)
    assert time == 18365 and np.allclose(fields["mean"], expected[2, ::-1].ravel(), atol=1e-5)


def test_heights_and_times_on_the_sphere(grfmpi, write):
    library("netCDF4")
    line = "sample --domain sphere:1 --times 0,2 --heights 850,500,250 --time-length 1 --height-length 300 --seed 1"
    grfmpi(f"{line} -o a.nc"), grfmpi(f"{line} -o a.csv"), grfmpi(f"{line} -o a.vtu")
    samples = opened("a.nc").samples
    assert dict(samples.sizes) == {"sample": 1, "time": 2, "height": 3, "station": 24}
    assert samples.values.ravel().tolist() == [float(row[-1]) for row in rows_in("a.csv")[1:]]
    assert len(meshio.read("a.vtu").cells_dict["triangle"]) == 6 * 44
    figure = picture_of("a.nc", Coordinates(select={"time": "2"}), None, False, 0)
    assert [axes.get_title() for axes in figure.axes[:3]] == [f"sample 0, height {one}" for one in (850, 500, 250)]
    write("obs.csv", "lon,lat,depth,v\n1,2,10,3\n4,5,20,6\n")
    assert "pass --height depth" in grfmpi(f"{KRIGE} -o a.csv")


def test_curvilinear_cells_and_the_view_of_a_solid(grfmpi, once):
    i, j = np.meshgrid(np.arange(5.0), np.arange(4.0))
    angles = {
        "lon": ("j i", i + j / 2, {"units": "degrees_east"}),
        "lat": ("j i", j + i**2 / 9, {"units": "degrees_north"}),
    }
    once(
        write_netcdf,
        "a.nc",
        angles | {"depth": ("j i", DEM, {"_FillValue": -1, "units": "m", "long_name": "sea floor"})},
    )
    figure = picture_of("a.nc", Coordinates(), None, False, 0)
    cells = figure.axes[0].collections[0]
    assert cells.get_coordinates().shape == (5, 6, 2) and np.array_equal(cells.get_array().filled(-1), DEM)
    assert (figure.get_suptitle(), figure.axes[1].get_ylabel()) == ("Sea floor", "m")
    grfmpi("sample --domain grid:3x3x3 -o a.vtu")
    meshio.write("b.vtu", meshio.Mesh(np.eye(4, 3), {"tetra": [[0, 1, 2, 3]]}, {"v": np.arange(4.0)}))
    axes = picture_of("b.vtu", Coordinates(), None, False, 0, (20.0, 70.0)).axes[0]
    assert (axes.azim, axes.elev) == (20, 70) and len(meshio.read("a.vtu").cells_dict["hexahedron"]) == 8


def test_a_flat_mesh_takes_two_lengths_or_three(grfmpi, write):
    write("a.obj", "v 0 0 0\nv 2 0 0\nv 2 1 0\nv 0 1 0\nf 1 2 3 4\n")
    grfmpi("sample --domain a.obj --length 2,1 --seed 1 -o a.csv")
    grfmpi("sample --domain a.obj --length 2,1,9 --seed 1 -o b.csv")
    assert np.allclose(*(np.array(rows_in(name)[1:], float) for name in ("a.csv", "b.csv")))


def test_a_z_that_is_no_coordinate_gets_its_way_out(grfmpi, write):
    write("obs.csv", table_text('"X, m","Y, m",z,v', [*PLACES.T, 100 * VALUES, VALUES]))
    assert """--coords '"X, m","Y, m"'""" in grfmpi(f"{KRIGE} --at grid:3x3 -o a.csv", 2)
    assert "9 targets" in grfmpi(f"""{KRIGE} --coords '"X, m","Y, m"' --at grid:3x3 -o a.csv""")
