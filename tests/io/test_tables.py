import gzip
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from grfmpi.base.checks import FieldWarning, InputError
from grfmpi.io.sites import Coordinates, read_sites
from grfmpi.io.tables.delimited import Table

CLEAN = "lon,lat,site,temp\n10.5,45.25,Zürich,1234.5\n-120.125,-30,b,-2.25\n170,12.75,c,3\n"
EXPECTED = [[10.5, -120.125, 170], [45.25, -30, 12.75], [1234.5, -2.25, 3]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
ROWS = CLEAN.partition("\n")[2]


def read(tmp_path, content, data=("temp",), **coordinates):
    file = tmp_path / "obs.csv"
    file.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_sites(file, Coordinates(**coordinates), data)


def numbers(sites):
    return [values.tolist() for values in (*sites.given.values(), *sites.data.values())]


ENCODINGS = ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "cp1252", "mac-roman"]
VARIANTS = {
    **{encoding: CLEAN.encode(encoding) for encoding in ENCODINGS},
    **{f"delimiter {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", "|", " ", "   ", ", ", " ; ", " \t")},
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n", ",,\n,,,\n")},
    **{f"decimal commas {mark!r}": GERMAN.replace(";", mark) for mark in (";", "\t", " ")},
    "gzip": gzip.compress(CLEAN.encode()),
    "quoted decimal commas": "".join('"' + line.replace(";", '","') + '"\n' for line in GERMAN.splitlines()),
    "points between thousands": GERMAN.replace("1234,5", "1.234,5"),
    "spaces between thousands": GERMAN.replace("1234,5", "1\u00a0234,5"),
    "commas between thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "titles": "Temp by lon and lat\nLatitude,52.1\nExported,2020,1,2\n\n" + CLEAN,
    "title with one quote": 'The 12" survey\n' + GERMAN,
    "Excel's first line": "sep=;\n" + GERMAN,
    "comments": "# lon lat temp\n" + CLEAN + "#1,2,struck out,3\n# the end\n",
    "NumPy's header": "# " + CLEAN.replace(",", " "),
    "R's row names": '"lon" "lat" "temp"\n"1" 10.5 45.25 1234.5\n"2" -120.125 -30 -2.25\n"3" 170 12.75 3\n',
    "pandas' index": ",lon,lat,temp\n0,10.5,45.25,1234.5\n1,-120.125,-30,-2.25\n2,170,12.75,3",
    "labels with a hash": "id,lon,lat,temp\n#1,10.5,45.25,1234.5\n#2,-120.125,-30,-2.25\n#3,170,12.75,3",
    "long names": " Longitude ,LATITUDE,site,Temp (°C)\n" + ROWS,
    "units between blanks": "lon [deg] lat [deg] site temp [K]\n" + ROWS.replace(",", " "),
    "repeated header": CLEAN.replace("170,", "lon,lat,site,temp\n170,"),
    "cell over two lines": CLEAN.replace("Zürich", '"Zürich,\n""old"" town"'),
    "other spellings": CLEAN.replace("1234.5", "1.2345D+03").replace("-30", "\u221230").replace("170", "+170."),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("variant", VARIANTS)
def test_a_variant_reads_like_the_clean_file(tmp_path, variant):
    sites = read(tmp_path, VARIANTS[variant])
    assert numbers(sites) == EXPECTED and sites.geographic


@pytest.mark.parametrize(
    "content, warning",
    [
        (CLEAN + "1,2,d,\n1,2,d,NA\n1,NaN,d,5\n#N/A,2,d,1\n1,2\n", r"dropped 5 of 8 rows .*\(first: line 5\)"),
        ("lon,lat,site,temp\ndegrees_east,degrees_north,,K\n" + ROWS, "skipped text .* line 2"),
        (CLEAN + "\nSource: the weather office\n", "skipped text .* line 6"),
    ],
)
def test_what_is_left_out_is_said_aloud(tmp_path, content, warning):
    with pytest.warns(FieldWarning, match=warning):
        assert numbers(read(tmp_path, content)) == EXPECTED


@pytest.mark.parametrize(
    "content, message",
    [
        ("title\n\n" + CLEAN.replace("-2.25", "warm"), "obs.csv, line 5: temp is 'warm', not a number"),
        (CLEAN.replace("Zürich", '"a\nb"').replace(",3", ",1_0"), "line 5: temp is '1_0'"),
        (CLEAN.replace("170", "#DIV/0!"), "line 4: lon is '#DIV/0!'"),
        (CLEAN.replace("-2.25", "inf"), "line 3: temp is inf"),
        (CLEAN.replace("-2.25", "9.97e36"), "line 3: .* marks a missing value"),
        (CLEAN.replace("lon,lat", "lat,lon"), "line 3: lat is -120.125, outside -90 to 90.*--lonlat lat,lon"),
        (CLEAN.replace("45.25", "5123456"), "projected, pass --coords lon,lat"),
        (CLEAN.replace("temp", "temps"), "no column 'temp'. Did you mean temps"),
        (CLEAN.replace("site", "temp"), "columns temp and temp"),
        (CLEAN.replace("lat", "breite"), "needs coordinate columns .* lon, breite, site, temp"),
        (CLEAN.replace(".", ","), "line 2: 7 cells, but the header has 4. Decimal commas"),
        (CLEAN.replace(",b,", ',"b,'), "line 3: a quote is not closed"),
        (CLEAN.replace(",b,", ",").replace(",", " "), "line 3: 3 cells, but the header has 4"),
        ("x\ttemp\n1\t1,234\n2\t5\n", "line 2: temp is '1,234', which may mean 1.234 or 1234"),
        ("x;temp\n1,5;1.234\n2;5\n", "line 2: temp is '1.234', which may mean"),
        ("x,temp\n1,\n2,NA\n", "every row lacks a value of temp"),
        ("lon,lat,temp\n", "no rows of numbers"),
        (ROWS, "no header"),
        ("\n ;,\n", "empty"),
        (b"PK\x03\x04\x00", "a zip archive"),
    ],
)
def test_a_fault_is_named_with_its_place(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_other_columns_settle_a_doubtful_number(tmp_path):
    assert numbers(read(tmp_path, "x\ttemp\n1,5\t1,234\n2\t5\n"))[1] == [1.234, 5]
    assert numbers(read(tmp_path, "x\ttemp\n1.5\t1,234\n2\t5\n"))[1] == [1234, 5]
    assert numbers(read(tmp_path, "x;y;temp\n512.345;5.123.456;2,5\n")) == [[512345], [5123456], [2.5]]
    with pytest.warns(FieldWarning, match="read as 1.234"):
        assert numbers(read(tmp_path, "x;temp\n1;1,234\n2;5\n"))[1] == [1.234, 5]


def test_which_columns_are_coordinates(tmp_path):
    table = "Easting,Northing,z,time,temp\n512345,5123456,7,0,1\n"
    assert read(tmp_path, table).domain.points.tolist() == [[512345, 5123456, 7]]
    assert read(tmp_path, table, data=["Z"]).domain.points.tolist() == [[512345, 5123456]]
    assert read(tmp_path, table, names=["TIME", "z"]).domain.points.tolist() == [[0, 7]]
    assert numbers(read(tmp_path, ROWS, data=["4"], names=["1", "2"], geographic=True)) == EXPECTED
    turned = read(tmp_path, "lon,lat\n-90,0\n270,0\n630,0\n", data=[], radius=2.0)
    assert turned.domain.points.tolist() == [[0, -2, 0]] * 3


def test_a_likely_fill_value_is_pointed_out(tmp_path):
    with pytest.warns(FieldWarning, match="line 3: temp is -9999, far from the rest"):
        read(tmp_path, CLEAN.replace("-2.25", "-9999"))


@given(
    st.lists(st.tuples(*[st.floats(-1e12, 1e12)] * 3), min_size=1, max_size=6),
    st.sampled_from([",", ";", "\t", " "]),
    st.booleans(),
)
def test_numbers_come_back_exactly_or_are_refused(tmp_path, rows, delimiter, commas):
    mark = "," if commas and delimiter != "," else "."
    lines = [delimiter.join(repr(value).replace(".", mark) for value in row) for row in rows]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            sites = read(tmp_path, "\n".join([delimiter.join(["x", "y", "temp"]), *lines]))
    except InputError as error:
        assert mark == "," and "may mean" in str(error)
    else:
        assert numbers(sites) == np.transpose(rows).tolist()


@given(st.text('xy12.,;\t" \n#-e', max_size=40))
def test_no_text_crashes_the_reader(tmp_path, text):
    (tmp_path / "any.csv").write_text(text)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            table = Table(tmp_path / "any.csv")
            assert len({len(table.numbers(name)) for name in table.names}) == 1
        except InputError as error:
            assert "any.csv" in str(error)
