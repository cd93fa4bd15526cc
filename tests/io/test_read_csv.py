import gzip
import io
import re
import zipfile

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from xr_stslr import StslrWarning
from xr_stslr._io import read_csv

CLEAN = """\
station,date,lon,lat,name,temp,pressure
07005,2024-01-12,1.25,48.5,Orléans,3.5,1013.5
07005,2024-01-13,1.25,48.5,Orléans,,1009.25
NA,2024-01-12,6.0,47.25,Besançon,-1.25,998.0
NA,2024-01-13,6.0,47.25,Besançon,0.5,1001.5
"""
HEADER, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def save(tmp_path):
    def save(content, name="readings.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def clean():
    return read_csv(io.StringIO(CLEAN))


def test_clean_file(save):
    ds = read_csv(save(CLEAN))
    assert list(ds.station.values) == ["07005", "NA"]
    assert list(ds.coords["name"].values) == ["Orléans", "Besançon"]
    assert_array_equal(ds.temp, [[3.5, np.nan], [-1.25, 0.5]])
    assert_array_equal(ds.lon, [1.25, 6])


FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "thousands points": EUROPEAN.replace(";10", ";1.0"),
    "thousands commas": re.sub(r",1(0\d\d\.\d+)", r',"1,\1"', CLEAN),
    "blanks": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "title": "Readings, by day\n\n" + CLEAN,
    "padded title": "Readings,,,,,,\nExported,2024-02-01,,,,,\n,,,,,,\n" + CLEAN,
    "comments": "# a, b, c, d, e, f, g, h\n# 2024\n" + CLEAN,
    "commented header": "# " + CLEAN,
    "group names": "site,site,site,site,site,air,air\n" + CLEAN,
    "separator line": "sep=;\n" + EUROPEAN,
    "empty rows": CLEAN.replace("\nNA", "\n\n  \n,,,,,,\nNA") + ",,,,,,\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in the data": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "stray spaces": CLEAN.replace(",", " , "),
    "row numbers": "".join(f"{i or ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
    "minus sign": CLEAN.replace("-1.25", "−1.25"),
    "day first": re.sub(r"2024-01-(\d\d)", r"\1.01.2024", CLEAN),
    **{f"gap {word}": CLEAN.replace(",,", f",{word},") for word in ("mq", "N/A", "-", "#DIV/0!")},
    "gzip": gzip.compress(CLEAN.encode()),
    "zip": zipped(**{"in/a.csv": CLEAN, "readme.txt": "Hello", "__MACOSX/._a.csv": ""}),
}


@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them(save, form):
    xr.testing.assert_identical(read_csv(save(FORMS[form])), clean())


def test_row_of_units(save):
    ds = read_csv(save(f"{HEADER}\n,UTC,degrees_east,degrees_north,,degC,hPa\n{BODY}"))
    xr.testing.assert_equal(ds, clean())
    assert ds.pressure.attrs["units"] == "hPa"


def test_row_of_totals(save):
    with pytest.warns(StslrWarning, match="last row.*'Total'"):
        xr.testing.assert_identical(read_csv(save(CLEAN + "Total,,,,,2.75,4022.25\n")), clean())


def test_code_pages(save):
    with pytest.warns(StslrWarning, match="read as cp1252.*Orléans"):
        xr.testing.assert_identical(read_csv(save(CLEAN.encode("cp1252"))), clean())
    russian = CLEAN.replace("Orléans", "Нижний Новгород (аэропорт на берегу реки)").replace(
        "Besançon", "Екатеринбург"
    )
    with pytest.warns(StslrWarning, match="read as cp1251"):
        assert read_csv(save(russian.encode("cp1251"))).coords["name"][1] == "Екатеринбург"
    polish = save(CLEAN.replace("Orléans", "Łódź").encode("cp1250"))
    assert read_csv(polish, encoding="cp1250").coords["name"][0] == "Łódź"


def test_decimal_mark_that_the_file_leaves_open(save):
    path = save("id;date;x;y;v\na;2024-01-01;0;0;1,234\na;2024-01-02;0;0;2,345\n")
    with pytest.raises(ValueError, match=r"'1,234'.*decimal="):
        read_csv(path)
    assert_array_equal(read_csv(path, decimal=",").v, [[1.234, 2.345]])
    assert_array_equal(read_csv(path, decimal=".").v, [[1234, 2345]])


def test_spellings_that_first_appear_far_down(save):
    rows = "".join(f"a;{i};0;0;{i}\n" for i in range(1000))
    ds = read_csv(save(f"id;time;x;y;v\n{rows}a;1000;0;0;2,5\na;1001;0;0;gap\n"), missing="gap")
    assert_array_equal(ds.v[0, -3:], [999, 2.5, np.nan])
    with pytest.raises(ValueError, match="line 1002"):
        read_csv(save(f"id;time;x;y;v\n{rows}a;1000;0;0;2;5\n"))


def test_wide_file_with_a_station_file(save):
    stations = save("ID;Nom;Latitude;Longitude\n7005;A;50,5;1,5\n7015;B;51;3\n", "stations.csv")
    path = save(",07015,07005,Remarks\n2024-01-01,1,2,fine\n2024-01-02,3,,wet\n")
    with pytest.warns(StslrWarning, match="left out the text in 'Remarks'"):
        ds = read_csv(path, stations=stations, values="t")
    assert_array_equal(ds.t, [[2, np.nan], [1, 3]])
    assert_array_equal(ds.lat, [50.5, 51])
    assert list(ds.Nom.values) == ["A", "B"]


def test_several_files(save):
    lines = CLEAN.splitlines(keepends=True)
    paths = [save("".join(lines[:3])), save("".join([lines[0].upper(), *lines[3:]]), "more.csv")]
    xr.testing.assert_identical(read_csv(iter(paths)), clean())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        (HEADER, "no rows of data"),
        (BODY, "no header"),
        (CLEAN.replace("3.5,", "3,5,"), "more cells than its header"),
        (CLEAN.replace("pressure", "temp"), "same name"),
        (CLEAN.encode().replace(b"\xc3\xa7", b"\xe7", 1), "another encoding in line 4"),
        (zipped(**{"a.csv": CLEAN, "b.csv": CLEAN}), "'a.csv', 'b.csv'"),
        (zipped(**{"[Content_Types].xml": ""}), "read_excel"),
        (gzip.compress(CLEAN.encode())[:-20], "cut short"),
        (b"\x89HDF\r\n", "from_cf"),
    ],
    ids=range(10),
)
def test_files_that_cannot_be_read(save, content, message):
    with pytest.raises(ValueError, match=message):
        read_csv(save(content))


@pytest.mark.filterwarnings("ignore:Found no position", "ignore:.*is not UTF-8")
@pytest.mark.parametrize("last", ["007", "Köln"])
def test_a_large_file_whose_last_ids_differ_in_kind(last, tmp_path):
    """pandas reads a file of this size in pieces, and finds the type of each alone."""
    ids = [f"S{k}" for k in range(100)] + [f"0{k}" for k in range(300)] + [last]
    days = np.arange("2000-01-01", 1000, dtype="M8[D]").astype(str).tolist()
    rows = "".join(f"{name},{day},12.5\n" for name in ids for day in days)
    (tmp_path / "a.csv").write_text(f"A title\nstation,date,v\n{rows}", encoding="cp1252")
    ds = read_csv(tmp_path / "a.csv")
    assert ds.station.values.tolist() == sorted(ids) and ds.v.notnull().all()
