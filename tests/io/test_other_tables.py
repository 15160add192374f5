"""GSLIB, workbooks, binary tables and GIS points all give what the plain table does."""

import datetime
import json
import struct

import numpy as np
import pytest
from inputs import PLACES, VALUES, library, table_text

from grfmpi.base.checks import FieldWarning, InputError
from grfmpi.io.sites import Coordinates, read_sites

ROWS = np.column_stack([PLACES, VALUES])
BODY = table_text("", delimiter=" ").lstrip()


def rows_of(file, value="v", **coordinates):
    sites = read_sites(file, Coordinates(**coordinates), [value])
    return np.column_stack([*sites.given.values(), sites.data[value]]).tolist()


def text_file(tmp_path, text, name="a.dat"):
    (tmp_path / name).write_text(text, encoding="utf-8")
    return tmp_path / name


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "head, value",
    [
        ("Twelve wells\n3\nx\ny\nv\n", "v"),
        ("Wells 1 2 3\n3 4 3 1\nXlocation\nYlocation\nPrimary\n", "primary"),
        ("2020\n 3\neast\nnorth\nPorosity in percent\n", "Porosity"),
        ("\n3\nX location in m\n\nY location in m\nAu 2 g/t, cut\n", "3"),
        ("# x, y, v\n", "v"),
        ("# x,y,v\n", "v"),
        ("# X (m); Y (m); Top depth (m)\n", "Top"),
    ],
)
def test_a_header_above_rows_of_blanks(tmp_path, head, value):
    assert rows_of(text_file(tmp_path, head + BODY), value) == ROWS.tolist()


def test_gslibs_mark_for_a_missing_value_and_its_faults(tmp_path):
    with pytest.warns(FieldWarning, match=r"dropped 2 of 14 .*line 18"):
        assert rows_of(text_file(tmp_path, f"Wells\n3\nx\ny\nv\n{BODY}1 2 1E31\n3 4 -1e21\n")) == ROWS.tolist()
    with pytest.raises(InputError, match="line 7: 3 cells, but the GSLIB header names 4"):
        rows_of(text_file(tmp_path, f"Wells\n4\nid\nx\ny\nv\n{BODY}"))
    with pytest.raises(InputError, match="declares 3 variables, and names 2"):
        rows_of(text_file(tmp_path, f"Wells\n3\nx\ny\n{BODY}"))


def test_a_count_among_the_titles_makes_no_gslib_file(tmp_path):
    for count in (1, 3, 12):
        assert rows_of(text_file(tmp_path, f"Wells\n{count}\nx y v\n{BODY}")) == ROWS.tolist()
    assert len(read_sites(text_file(tmp_path, "x\n2\n4\n5\n6\n"), Coordinates()).domain) == 4


def test_a_column_by_its_first_word_its_number_or_in_quotes(tmp_path):
    file = text_file(tmp_path, table_text('"X, m","Y, m","Porosity, %",Porosity error', [*ROWS.T, VALUES / 9]))
    for value in ("Porosity, %", '"Porosity, %"', "3"):
        assert rows_of(file, value) == rows_of(file, value, names=["X", "2"]) == ROWS.tolist()
    assert read_sites(file, Coordinates(), ["3"]).chart.quantity["units"] == "%"
    with pytest.raises(InputError, match="which is Porosity"):
        rows_of(file, "Porosity")


def test_codes_for_a_missing_value_spare_a_real_coordinate(tmp_path):
    file = text_file(tmp_path, "x,y,v\n-99,1,5\n0,1,-99\n2,1,bdl\n-9999,1,6\n")
    with pytest.warns(FieldWarning, match="dropped 3 of 4"):
        assert rows_of(file, missing=["-99", "-9999", "BDL"]) == [[-99, 1, 5]]


def test_rows_are_selected_and_text_is_a_category(tmp_path):
    file = text_file(tmp_path, "x,year,soil,v\n1,2020,clay,5\n2,2021,sand,6\n3,2021,NA,7\n4,2021,clay,8\n")
    assert rows_of(file, select={"year": "2021", "soil": "Clay"}) == [[4, 8]]
    with pytest.warns(FieldWarning, match="dropped 1 of 4 rows with a missing value of soil"):
        data = read_sites(file, Coordinates(), ["v", "soil", "year"], categories=["soil", "year"]).data
    assert data["soil"].tolist() == ["clay", "sand", "clay"] and data["year"].tolist() == [2020, 2021, 2021]


def test_categories_keep_their_letters_and_a_slip_is_pointed_out(tmp_path):
    (tmp_path / "a.csv").write_bytes("x,soil\n1,Löß\n2,löß\n".encode() + "3,Grès\n".encode("cp1252"))
    with pytest.warns(FieldWarning, match="'Löß' and 'löß' count as two"):
        soil = read_sites(tmp_path / "a.csv", Coordinates(), ["soil"], categories=["soil"]).data["soil"]
    assert soil.tolist() == ["Löß", "löß", "Grès"]


@pytest.mark.parametrize("title", ["nrows 12", '{"made": 2020}', "LASFOO survey"])
def test_a_title_makes_no_other_format(tmp_path, title):
    assert rows_of(text_file(tmp_path, f"{title}\n{table_text()}", "a.csv")) == ROWS.tolist()


def workbook(file, **sheets):
    book = library("openpyxl").Workbook()
    library("python_calamine")
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file


TABLE = [["x", "y", "v"], *ROWS.tolist()]


@pytest.mark.filterwarnings("error::grfmpi.FieldWarning")
@pytest.mark.parametrize(
    "sheets",
    [
        {"one": TABLE},
        {"notes": [["About x and y", 2020]], "empty": [], "data": TABLE},
        {"one": [[], [None, 'The 12" survey'], [None, "by", 3, "people"], [], *([None, *row] for row in TABLE)]},
        {"one": [[" X ", "Y\n(m)", "V"], *TABLE[1:5], [], [None, None], *TABLE[5:]]},
        {"one": [TABLE[0], *([x, str(y), str(v).replace(".", ",")] for x, y, v in TABLE[1:])]},
        {"one": [["site", *TABLE[0]], *([f'#{place}\t"a', *row] for place, row in enumerate(TABLE[1:]))]},
    ],
)
def test_a_workbook_as_people_lay_it_out(tmp_path, sheets):
    assert rows_of(workbook(tmp_path / "a.xlsx", **sheets)) == ROWS.tolist()


def test_a_workbooks_numbers_never_pass_through_text(tmp_path):
    assert rows_of(workbook(tmp_path / "a.xlsx", one=[["x", "v"], ["0,5", 1.234], [1, "2,345"]])) == [
        [0.5, 1.234],
        [1, 2.345],
    ]


def test_sheets_dates_and_faults_of_a_workbook(tmp_path):
    dated = [["x", "day", "v"], [1, datetime.date(1970, 1, 3), 5], [2, datetime.datetime(1970, 1, 4, 6), 6]]
    file = workbook(tmp_path / "a.xlsx", old=[["Title"], ["x", "v"], [1, 2], [2, "high"]], new=dated)
    assert read_sites(file, Coordinates(time="day", select={"sheet": "new"}), ["v"]).domain.times.tolist() == [2, 3.25]
    with (
        pytest.warns(FieldWarning, match="new fits too"),
        pytest.raises(InputError, match="sheet old, row 4: v is 'high'"),
    ):
        rows_of(file)
    file.write_bytes(file.read_bytes()[:-50])
    with pytest.raises(InputError, match="damaged"):
        rows_of(file)


def test_a_stray_cell_in_the_far_corner_of_a_sheet_is_refused(tmp_path):
    book = library("openpyxl").load_workbook(workbook(tmp_path / "a.xlsx", one=TABLE))
    book.active["XFD1048576"] = 1
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="declares 1,048,576 × 16,384 cells"):
        rows_of(tmp_path / "a.xlsx")


def test_numpys_arrays(tmp_path):
    np.save(tmp_path / "plain.npy", ROWS)
    np.save(tmp_path / "named.npy", np.rec.fromarrays(ROWS.T, names="x,y,v"))
    np.save(tmp_path / "pickle.npy", np.array([{}]))
    assert rows_of(tmp_path / "plain.npy", "3") == rows_of(tmp_path / "named.npy") == ROWS.tolist()
    with pytest.raises(InputError, match="not an array of numbers"):
        rows_of(tmp_path / "pickle.npy")


def shapes(places):
    return np.array([struct.pack("<BIdd", 1, 1, *place) for place in places], object)


def test_parquet_with_gaps_dates_and_points(tmp_path):
    arrow, parquet = library("pyarrow"), library("pyarrow.parquet")
    days = np.arange(13).astype("datetime64[D]").astype("datetime64[ns]")
    columns = {"x": [*PLACES[:, 0], 1], "y": [*PLACES[:, 1], 1], "v": [*VALUES, None], "day": days}
    parquet.write_table(arrow.table(columns), tmp_path / "a.parquet")
    with pytest.warns(FieldWarning, match="row 13"):
        assert rows_of(tmp_path / "a.parquet") == ROWS.tolist()
    assert read_sites(tmp_path / "a.parquet", Coordinates(time="day")).domain.times.tolist() == list(range(13))
    about = {"geo": json.dumps({"primary_column": "at", "columns": {"at": {"encoding": "WKB", "crs": None}}})}
    parquet.write_table(arrow.table({"at": shapes(PLACES), "v": VALUES}, metadata=about), tmp_path / "b.parquet")
    assert rows_of(tmp_path / "b.parquet") == ROWS.tolist()


@pytest.mark.parametrize("name", ["a.shp", "a.gpkg", "a.geojson"])
@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:32632"])
def test_points_go_by_their_geometry_and_keep_their_projection(tmp_path, name, crs):
    pyogrio, pyproj = library("pyogrio"), library("pyproj")
    fields = [VALUES, 0 * VALUES, 0 * VALUES]
    pyogrio.raw.write(
        str(tmp_path / name), shapes(PLACES / 2), fields, ["v", "x", "lat"], geometry_type="Point", crs=crs
    )
    sites = read_sites(tmp_path / name, Coordinates(), ["v"])
    assert np.allclose(np.transpose(list(sites.given.values())), PLACES / 2) and np.allclose(sites.data["v"], VALUES)
    assert sites.geographic == (crs == "EPSG:4326") and pyproj.CRS(sites.chart.crs or 4326).to_string() == crs


def test_geojson_with_gaps_and_with_what_is_no_point(tmp_path):
    def features(*geometries):
        listed = [{"type": "Feature", "properties": {"v": "1,5"}, "geometry": one} for one in geometries]
        return text_file(tmp_path, json.dumps({"type": "FeatureCollection", "features": listed}), "a.json")

    with pytest.warns(FieldWarning, match="feature 1"):
        assert rows_of(features(None, {"type": "Point", "coordinates": [7, 50, 200]})) == [[7, 50, 1.5]]
    with pytest.raises(InputError, match="feature 1: this is a Polygon"):
        rows_of(features({"type": "Polygon", "coordinates": [[[0, 0]]]}))
