import gzip
import sys
import types

import meshio
import numpy as np
import pytest

from grfmpi.base.checks import InputError
from grfmpi.io import formats
from grfmpi.io.results import Results, write_results
from grfmpi.io.sites import Coordinates, Sites, domain_at, read_sites
from grfmpi.io.tables.columns import Columns
from grfmpi.parallel.layout import Layout

SITES = Sites(domain_at([np.arange(3.0)], None))


def results(comm):
    return Results("prediction", SITES, Layout.in_runs(comm, 3), {"mean": np.array([5.0, 6, 7])})


def test_an_unknown_extension_is_not_written_as_a_table(comm, tmp_path):
    with pytest.raises(InputError, match=r"one of \.h5, \.hdf5, \.csv"):
        write_results(tmp_path / "a.what", results(comm))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["a", "a.xyz", "a.2020", "a.asc", "a.out", "a.xls", "a.json", "a.dat", "a.grd"])
def test_a_table_is_read_under_any_name(tmp_path, name):
    (tmp_path / name).write_text("x y v\n1 2 3\n4 5 6\n")
    assert read_sites(tmp_path / name, Coordinates(), ["v"]).data["v"].tolist() == [3, 6]


def test_the_table_knows_the_meshes_that_meshio_reads():
    known = {extension for one in formats.FORMATS if one.name == "a mesh" for extension in one.extensions.split()}
    assert set(meshio.extension_to_filetypes) - known <= {".dat", ".svg"}


def test_a_new_format_is_one_module_and_one_line(comm, tmp_path, monkeypatch, request):
    class Pairs(Columns):
        def __init__(self, path, data, coordinates):
            self.path, self.names, self.rows = str(path), ["x", "mean"], np.fromfile(path).reshape(2, -1)

        def numbers(self, name):
            return self.rows[self.names.index(name)]

        def place(self, row):
            return f"pair {row}"

    def write(file, export):
        np.array([export.sites.coordinates()["x"], export.fields["mean"]]).tofile(file)

    monkeypatch.setitem(sys.modules, "grfmpi.io.toy", types.SimpleNamespace(Pairs=Pairs, write=write))
    formats.FORMATS.append(formats.Format("toys", ".toy", "toy:Pairs", "toy:write"))
    request.addfinalizer(formats.FORMATS.pop)
    write_results(tmp_path / "a.toy", results(comm))
    assert read_sites(tmp_path / "a.toy", Coordinates(), ["mean"]).data["mean"].tolist() == [5, 6, 7]
    assert ".toy" in formats.field_formats() and "toys" in formats.input_formats()


@pytest.mark.parametrize(
    "name, content, kind",
    [
        ("a.grb", b"GRIB\0\0\0\2" + bytes(20), "a GRIB file"),
        ("a.nc", b"\x0e\3\x13\1" + bytes(20), "an HDF4 file"),
        ("a.tif", b"<VRTDataset/>", "a GDAL virtual raster"),
        ("a.gpkg", b"<OGRVRTDataSource/>", "damaged, or is not GIS points|needs the optional extra"),
        ("a.nc", b"<!DOCTYPE html>", "a web page"),
        ("a.csv", b"\x89PNG\r\n", "a PNG picture"),
        ("a.nc.gz", gzip.compress(b"CDF\1" + bytes(28)), "NetCDF .* gzipped"),
        ("a.csv", b"version https://git-lfs.example/spec/v1\n", "Git LFS"),
        ("a.json", b'{"x": [1, 2]}', "not a GeoJSON"),
        ("a.bin", bytes(range(256)), "a binary file of a kind that grfmpi does not know"),
    ],
)
def test_a_file_that_cannot_be_read_is_named_for_what_it_is(tmp_path, name, content, kind):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=kind):
        read_sites(tmp_path / name, Coordinates())


@pytest.mark.parametrize(
    "name, head, module",
    [
        ("a.nc", b"\x89HDF\r\n\x1a\n", "netCDF4"),
        ("a.tif", b"II*\0", "rasterio"),
        ("a.shp", b"\0\0\x27\x0a", "pyogrio"),
        ("a.xlsx", b"PK\3\4xl/", "python_calamine"),
        ("a.parquet", b"PAR1\x15", "pyarrow"),
    ],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, head, module):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / name).write_bytes(head)
    with pytest.raises(InputError, match="extra '{}': pip install {}".format(*formats.EXTRAS[module])):
        read_sites(tmp_path / name, Coordinates())
