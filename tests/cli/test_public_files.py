"""Files as other projects ship them do their job in one command."""

import numpy as np
import pytest
from inputs import library


@pytest.fixture
def folder(public_data):
    if not (public_data / "files").is_dir():
        pytest.skip("the public data sets have no folder files")
    for name in ("netCDF4", "rasterio", "python_calamine"):
        library(name)
    return public_data / "files"


@pytest.mark.parametrize(
    "line, said",
    [
        ("krige {0}/meuse.txt --value zinc --length 400 --at {0}/meuse.tif -o a.tif", "3,178 targets from 155"),
        ("krige {0}/walker.dat --value U --length 20 --at grid --spacing 10 -o a.asc", "from 275 observations"),
        ("krige {0}/1D_Porosity.xlsx --coords Depth --value N --length 2 -o a.csv", "from 40 observations"),
        ("sample --domain {0}/box.msh -o a.vtu", "358 points"),
        ("info {0}/reduced.nc", "4,448 missing (degree_C)"),
        ("info {0}/lcc_km.nc", "Lambert"),
    ],
)
def test_its_natural_job(grfmpi, folder, line, said):
    assert said in grfmpi(line.format(folder))


def test_the_first_mode_of_the_pacific_winters_is_that_of_the_weighted_svd(grfmpi, folder):
    xarray = library("xarray")
    grfmpi(f"estimate {folder}/sst_ndjfm_anom.nc -o c.h5")
    grfmpi("modes --covariance c.h5 --count 1 -o m.nc")
    winters, found = xarray.load_dataset(folder / "sst_ndjfm_anom.nc").sst, xarray.load_dataset("m.nc")
    sea, roots = winters[0].notnull().values, np.sqrt(np.cos(np.radians(winters.latitude.values)))[:, None]
    _, sizes, patterns = np.linalg.svd(((winters - winters.mean("time")).values * roots)[:, sea], full_matrices=False)
    mode = (found.modes[0].values * roots)[sea]
    assert np.array_equal(found.modes[0].notnull(), sea) and abs(mode @ patterns[0]) > 0.99 * np.linalg.norm(mode)
    assert found.eigenvalues[0] == pytest.approx(sizes[0] ** 2 / 49 / (roots**2 * sea).sum(), rel=0.15)
