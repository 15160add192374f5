import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from inputs import library, write_netcdf, write_tiff

from grfmpi.base.checks import InputError
from grfmpi.domains.lattice import lattice_of
from grfmpi.io.rasters.sampling import values_at
from grfmpi.io.sites import Coordinates, Sites, domain_at, read_sites

CELLS = [[15, 45, 1], [45, 45, 2], [75, 45, 3], [15, 15, 4], [75, 15, 6]]
HEAD = "ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 30\nNODATA_value -9999\n"


def cells_of(file, value="elev", **coordinates):
    sites = read_sites(file, Coordinates(masked=True, **coordinates), [value])
    return np.column_stack([*sites.given.values(), sites.data[value]]).tolist()


@pytest.mark.parametrize(
    "text",
    [
        HEAD + "1 2 3\n4 -9999 6\n",
        HEAD.upper().replace("CORNER 0", "CENTER\t15,0").replace("-9999", "nan") + "1,0 2\n3 4 nan\n6",
        HEAD.replace("cellsize 30", "dx 30\ndy 30").replace("NODATA_value -9999\n", "") + "1 2 3 4 -9999.0 6",
    ],
)
@pytest.mark.parametrize("name, encoding", [("a.asc", "utf-8"), ("a.txt", "utf-16")])
def test_an_ascii_grid(tmp_path, text, name, encoding):
    (tmp_path / name).write_text(text, encoding=encoding)
    assert cells_of(tmp_path / name) == CELLS


@pytest.mark.parametrize(
    "text, message",
    [
        (HEAD.replace("nrows 2", "nrows 2000000000") + "1 2 3", "declares 2,000,000,000 rows"),
        (HEAD + "1 2 3 4 x 6", "row 2, column 2: 'x'"),
        (HEAD.replace("cellsize 30\n", "") + "1 2 3 4 5 6", "a number for cellsize"),
    ],
)
def test_a_fault_of_an_ascii_grid(tmp_path, text, message):
    (tmp_path / "a.asc").write_text(text)
    with pytest.raises(InputError, match=message):
        cells_of(tmp_path / "a.asc")


def test_a_geotiffs_bands_scale_and_gaps(tmp_path):
    image = np.int16([[2, 4, 6], [8, -1, 12]])
    file = write_tiff(
        tmp_path / "a.tif", [0 * image, image], (30, 0, 0, 0, -30, 60), nodata=-1, titles=["slope", "elev"]
    )
    with library("rasterio").open(file, "r+") as raster:
        raster.scales = (1, 0.5)
    assert cells_of(file) == cells_of(file, "2") == cells_of(file, "band_2", select={"band": "#1"}) == CELLS
    with pytest.raises(InputError, match="no column 'depth'"):
        cells_of(file, "depth")
    file.write_bytes(file.read_bytes()[:150])
    with pytest.raises(InputError, match="damaged"):
        cells_of(file)


def test_a_small_geotiff_that_declares_a_huge_grid_is_refused(tmp_path):
    rasterio = library("rasterio")
    sparse = {"tiled": True, "blockxsize": 4096, "blockysize": 4096, "sparse_ok": True}
    rasterio.open(
        tmp_path / "a.tif", "w", "GTiff", 10**5, 10**5, 1, None, rasterio.Affine.scale(2), "uint8", **sparse
    ).close()
    with pytest.raises(InputError, match="declares 100,000 × 100,000"):
        cells_of(tmp_path / "a.tif")


def sites_at(x, y, radius=None):
    return Sites(domain_at([x, y], radius), dict(zip(("lon", "lat") if radius else "xy", (x, y), strict=True)))


@pytest.mark.parametrize("transform", [(30, 0, 100, 0, -20, 500), (24, 18, 100, 18, -24, 400)])
def test_a_point_takes_the_cell_that_gdal_gives_it(tmp_path, transform):
    rasterio = library("rasterio")
    file = write_tiff(tmp_path / "a.tif", np.arange(1.0, 49).reshape(6, 8), transform, nodata=np.nan)
    x, y = rasterio.Affine(*transform) * np.random.default_rng(0).uniform(-2, 10, (2, 300))
    with rasterio.open(file) as raster:
        expected = np.ravel(list(raster.sample(zip(x, y, strict=True))))
    found = values_at(file, None, sites_at(x, y), "points", Coordinates())
    inside = ~np.isnan(expected)
    assert inside.sum() > 60 and np.array_equal(found[inside], expected[inside])
    assert np.isnan(found[~inside]).mean() > 0.9  # a turned grid has a narrow margin


def test_a_grid_of_longitudes_is_read_in_any_range(tmp_path):
    axes = {"lon": ("lon", np.arange(0.0, 360, 90)), "lat": ("lat", [-45.0, 45])}
    file = write_netcdf(tmp_path / "a.nc", axes | {"v": ("lat lon", np.arange(8.0).reshape(2, 4))})
    sites = sites_at(np.array([-10.0, -100, 500]), np.array([1.0, -90, 3]), 1.0)
    assert values_at(file, "v", sites, "points", Coordinates()).tolist() == [4, 3, 6]


@given(st.integers(0, 2**32), st.floats(0.01, 1e3), st.integers(3, 12), st.integers(3, 12))
def test_a_lattice_with_gaps_and_rounded_coordinates_is_found(seed, step, rows, columns):
    random = np.random.default_rng(seed)
    frame = [0, 1, columns, rows * columns - 1]
    nodes = random.permutation(np.union1d(frame, np.flatnonzero(random.random(rows * columns) < 0.5)))
    y, x = (np.round(7 + step * index, 5) for index in np.divmod(nodes, columns))
    grid = lattice_of({"x": x, "y": y}, False)
    assert grid.shape == (rows, columns) and len(set(grid.nodes_of(len(x)))) == len(x)
    assert np.array_equal([grid.column(name)[grid.nodes_of(len(x))] for name in "xy"], [x, y])


def test_scattered_points_are_no_lattice():
    for count in (5, 12, 200):
        x, y = np.random.default_rng(count).integers(0, 3000, (2, count)).astype(float)
        assert lattice_of({"x": x, "y": y}, False) is None
