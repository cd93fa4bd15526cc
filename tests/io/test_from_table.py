import datetime

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from xr_stslr import StslrWarning
from xr_stslr._io import from_table

OZONE = np.array([[1.5, 2.5, 3.5], [4.5, 5.5, np.nan]])
DAYS = pd.date_range("2024-03-12", periods=3)


@pytest.fixture
def long():
    return pd.DataFrame(
        {
            "station": ["b", "a", "a", "b", "a"],
            "time": DAYS[[1, 2, 0, 0, 1]],
            "lon": [8.0, 7.0, 7.0, 8.0, 7.0],
            "lat": [51.0, 50.0, 50.0, 51.0, 50.0],
            "ozone": [5.5, 3.5, 1.5, 4.5, 2.5],
        }
    )


@pytest.fixture
def sites():
    return pd.DataFrame({"id": ["b", "z", "a"], "lon": [8.0, 9, 7], "lat": [51.0, 52, 50]})


def test_long_table(long, tmp_path):
    before = long.copy()
    ds = from_table(long)
    assert ds.ozone.dims == ("station", "time")
    assert_array_equal(ds.ozone, OZONE)
    assert_array_equal(ds.time, DAYS)
    assert list(ds.station.values) == ["a", "b"]
    assert ds.station.attrs == {"cf_role": "timeseries_id"}
    assert ds.lon.attrs == {"standard_name": "longitude", "units": "degrees_east"}
    assert_array_equal(ds.lat, [50, 51])
    pd.testing.assert_frame_equal(long, before)
    ds.to_netcdf(tmp_path / "out.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "out.nc"), ds)


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f.rename(columns={"station": "Site ID", "time": "DATE", "lon": " Longitude "}),
        lambda f: f.rename(columns={"time": "observed", "lat": "LAT (deg N)"}),
        lambda f: f.set_index(["station", "time"]),
        lambda f: f.set_index("time").rename_axis(None),
        lambda f: f.set_axis([7, 7, 3, 2, 1]),
        lambda f: f.astype({"station": "category", "ozone": "Float64"}),
        lambda f: f.astype(str),
        lambda f: f.assign(time=f.time.dt.date),
        lambda f: f.assign(time=f.time.dt.to_period("D")),
        lambda f: f.assign(id=range(5), year=2024, month=3),
        lambda f: f.assign(time=f.time.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")),
    ],
)
def test_other_forms_of_one_table(long, change):
    xr.testing.assert_equal(from_table(change(long)), from_table(long))


def test_keywords_name_the_columns(long):
    odd = long.set_axis(["k", "when", "p", "q", "ozone"], axis=1).assign(other=range(5))
    ds = from_table(odd, station="K", time="when", x="p", y="q", crs=4326, values="ozone")
    xr.testing.assert_equal(ds.drop_vars("spatial_ref"), from_table(long))


def test_readings_and_attributes_are_told_apart(long):
    a = long.station == "a"
    extra = {"Elevation (m)": np.where(a, 10, 20), "name": np.where(a, "Aach", "Bonn"), "rain": 0}
    ds = from_table(long.assign(**extra, **{"NO2 [µg/m3]": long.ozone * 2, "a/b": long.ozone}))
    assert list(ds.data_vars) == ["ozone", "rain", "NO2", "a_b"]
    assert_array_equal(ds.NO2, 2 * OZONE)
    assert ds.NO2.attrs["units"] == "µg/m3"
    assert list(ds.Elevation.values) == [10, 20]
    assert list(ds.coords["name"].values) == ["Aach", "Bonn"]


def test_columns_named_like_parts_of_a_date_stay_readings(long):
    ds = from_table(long.assign(HR=[10, 11, 12, 13, 14], Mo=long.ozone, t=long.ozone))
    assert list(ds.data_vars) == ["ozone", "HR", "Mo", "t"]
    assert_array_equal(ds.time, DAYS)


def test_text_that_varies_is_reported(long):
    with pytest.warns(StslrWarning, match="Left out 1 column.*'flag'"):
        assert list(from_table(long.assign(flag=list("VVXVV")))) == ["ozone"]


def test_quantities_are_never_mixed(long):
    assert from_table(long.assign(unit="ppb")).ozone.attrs == {"units": "ppb"}
    with pytest.raises(ValueError, match=r"'parameter' holds 'no2', 'o3'"):
        from_table(long.assign(parameter=["o3", "o3", "no2", "o3", "o3"]), freq="MS")


def test_geodataframe_keeps_its_crs(long):
    points = gpd.points_from_xy(long.lon * 5e4, long.lat * 1e5, crs=25832)
    gdf = gpd.GeoDataFrame(long.drop(columns=["lon", "lat"]), geometry=points)
    ds = from_table(gdf)
    assert_array_equal(ds.x, [350_000, 400_000])
    assert ds.y.attrs["standard_name"] == "projection_y_coordinate"
    assert "UTM zone 32N" in ds.spatial_ref.attrs["crs_wkt"]
    with pytest.raises(ValueError, match="contradicts"):
        from_table(gdf, crs=4326)


def test_rows_without_ids_form_stations_by_position(long):
    ds = from_table(long.drop(columns="station").assign(id=range(5)))
    assert list(ds.station.values) == ["7,50", "8,51"]
    assert list(ds) == ["ozone"]
    assert_array_equal(ds.ozone, OZONE)


def test_wide_tables_equal_the_long_one(long, sites):
    wide = long.pivot(index="time", columns="station", values="ozone")
    for table in (wide, wide.T, wide.T.rename(columns=lambda day: f"{day:%d.%m.%Y}")):
        ds = from_table(table, stations=sites, values="ozone")
        xr.testing.assert_equal(ds, from_table(long))
    assert list(from_table(wide, stations=sites)) == ["value"]


def test_headings_that_are_years_or_only_look_like_them(sites):
    ds = from_table(sites.assign(**{"2020": [1, 2, 3], "2021": [4, 5, 6]}))
    assert_array_equal(ds.value.sel(time="2021-01-01"), [6, 4, 5])
    wide = pd.DataFrame({"date": DAYS, "2020": 1, "2021": 2})
    ds = from_table(wide, stations=sites.assign(id=[2021, 0, 2020]))
    assert_array_equal(ds.value, [[1] * 3, [2] * 3])


def test_points_as_text(long):
    points = gpd.GeoSeries.from_xy(long.lon, long.lat).to_wkt()
    ds = from_table(long.drop(columns=["lon", "lat"]).assign(geometry=points), crs=4326)
    xr.testing.assert_equal(ds.drop_vars("spatial_ref"), from_table(long))


def test_station_file_that_geopandas_reads(long, sites, tmp_path):
    points = gpd.points_from_xy(sites.lon, sites.lat, crs=4326)
    gpd.GeoDataFrame(sites[["id"]], geometry=points).to_file(tmp_path / "sites.gpkg")
    ds = from_table(long.drop(columns=["lon", "lat"]), stations=tmp_path / "sites.gpkg")
    xr.testing.assert_equal(ds.drop_vars("spatial_ref"), from_table(long))


def test_ids_are_found_through_the_station_table(long, sites):
    readings = long.drop(columns=["lon", "lat"]).rename(columns={"station": "poste"})
    readings["poste"] = readings.poste.map({"a": "07005", "b": "07015"})
    sites = sites.assign(id=[7015, 1, 7005]).rename(columns={"lon": "E", "lat": "N"})
    ds = from_table(readings, stations=sites, x="E", y="N", crs="EPSG:4326")
    assert list(ds.station.values) == ["07005", "07015"]
    assert_array_equal(ds.lon, [7, 8])


def test_leading_zeros_are_not_overlooked_when_ambiguous(long, sites):
    readings = long.drop(columns=["lon", "lat"]).replace({"a": "007", "b": "8"})
    with pytest.warns(StslrWarning, match="no position for 1 station of 2: '007'"):
        ds = from_table(readings, stations=sites.assign(id=["8", "07", "7"]))
    assert_array_equal(ds.lon, [np.nan, 8])


def test_a_station_that_moves_keeps_its_commonest_position(long):
    long.loc[4, ["lon", "lat"]] = 7.5, 50.5
    with pytest.warns(StslrWarning, match="several positions for 1 station: 'a'"):
        ds = from_table(long)
    assert (ds.lon[0], ds.lat[0]) == (7, 50)


def test_identical_repeats_merge(long):
    with pytest.warns(StslrWarning, match="Merged 2 repeated rows"):
        ds = from_table(pd.concat([long, long[:1], long[1:2].assign(ozone=np.nan)]))
    assert_array_equal(ds.ozone, OZONE)


def test_conflicting_repeats(long):
    both = pd.concat([long, long[:1].assign(ozone=6.5)])
    for freq in (None, "1D"):
        with pytest.raises(ValueError, match=r"'b' at 2024-03-13.*5\.5 and 6\.5.*duplicates="):
            from_table(both, freq=freq)
    for how, value in {"mean": 6, "first": 5.5, "last": 6.5, "max": 6.5}.items():
        assert from_table(both, duplicates=how).ozone[1, 1] == value


@pytest.mark.parametrize("marker", [-9999, -99.9, 9999])
def test_sentinels(long, marker):
    long.loc[0, "ozone"] = marker
    with pytest.warns(StslrWarning, match=rf"missing=\[{marker}\]"):
        assert from_table(long).ozone[1, 1] == marker
    assert from_table(long, missing=marker).ozone[1, 1].isnull()


def test_a_reading_of_999_is_no_sentinel(long):
    assert from_table(long.assign(ozone=[999, 1003, 1010, 1001, 1002])).ozone.min() == 999


def readings(stamps):
    """Each row of `stamps` is a station, whose values count up from 0."""
    stamps = np.asarray(stamps)
    station, value = np.indices(stamps.shape).reshape(2, -1)
    columns = {"station": station, "time": stamps.ravel(), "x": station, "y": 0, "v": value}
    return pd.DataFrame(columns)


HOURS = pd.date_range("2024-01-01", periods=48, freq="h").to_numpy()


@pytest.mark.parametrize("minute", [0, 30])
def test_drifting_stamps_are_snapped(minute):
    clock = HOURS + np.timedelta64(minute, "m")
    drift = np.random.default_rng(0).integers(-40, 40, (4, 48)).astype("m8[s]")
    with pytest.warns(StslrWarning, match="Snapped.*step of 1h"):
        ds = from_table(readings(clock + drift))
    assert_array_equal(ds.time, clock)
    assert_array_equal(ds.v, np.tile(np.arange(48), (4, 1)))


def test_regular_stamps_are_left_alone():
    late = HOURS + np.timedelta64(2, "m")
    assert_array_equal(from_table(readings([late, late])).time, late)
    assert from_table(readings([HOURS, HOURS + np.timedelta64(30, "m")])).sizes["time"] == 96
    months = pd.date_range("2020-01-01", periods=30, freq="MS")
    assert_array_equal(from_table(readings([months, months])).time, months)


def test_freq_averages():
    table = readings([HOURS, HOURS + np.timedelta64(25, "m")])
    assert_allclose(from_table(table, freq="1D").v, [[11.5, 35.5]] * 2)
    monthly = from_table(table, freq="MS")
    assert_array_equal(monthly.time, HOURS[:1])
    assert_allclose(monthly.v, 23.5)


def test_a_huge_and_nearly_empty_array_is_refused():
    seconds = np.random.default_rng(0).integers(0, 20 * 86400, (2000, 20))
    table = readings(HOURS[0] + seconds.astype("m8[s]"))
    with pytest.raises(ValueError, match=r"share no clock.*freq="):
        from_table(table, duplicates="mean")
    assert from_table(table, duplicates="mean", freq="1D").v.shape == (2000, 20)


@pytest.mark.parametrize(
    ("columns", "options", "expected"),
    [
        ({"date": ["13/01/2024", "02/03/2024"]}, {}, ["2024-01-13", "2024-03-02"]),
        ({"date": ["1/13/2024 1:30 PM", "2/3/2024"]}, {}, ["2024-01-13 13:30", "2024-02-03"]),
        ({"date": ["13-Jan-24", "02-Mar-24"]}, {}, ["2024-01-13", "2024-03-02"]),
        ({"date": ["May 1, 2024", "June 2, 2024"]}, {}, ["2024-05-01", "2024-06-02"]),
        ({"date": [20240113, 20240302]}, {}, ["2024-01-13", "2024-03-02"]),
        ({"date": ["2024011306", "2024011312"]}, {}, ["2024-01-13 06", "2024-01-13 12"]),
        ({"date": ["2024-01", "2024-02"]}, {}, ["2024-01-01", "2024-02-01"]),
        ({"year": [2020, 2021]}, {}, ["2020-01-01", "2021-01-01"]),
        (
            {"time": ["2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00"]},
            {},
            ["2024-03-31 00", "2024-03-31 01"],
        ),
        (
            {"time": ["31.03.2024 01:00 -0130", "31.03.2024 03:30 UTC"]},
            {},
            ["2024-03-31 02:30", "2024-03-31 03:30"],
        ),
        ({"date": "2024-01-13", "hour": [23, 24]}, {}, ["2024-01-13 23", "2024-01-14"]),
        ({"date": "2024-01-13", "Time": [30, 130]}, {}, ["2024-01-13 00:30", "2024-01-13 01:30"]),
        (
            {"date": "2024-01-13", "time": [datetime.time(5), datetime.time(6)]},
            {},
            ["2024-01-13 05", "2024-01-13 06"],
        ),
        (
            {"date": ["2024-01-13 05:00", "2024-01-13 06:00"], "hour": [5, 6]},
            {},
            ["2024-01-13 05", "2024-01-13 06"],
        ),
        (
            {"YR": 2024, "MO": 1, "DY": [2, 3], "HR": 6, "minute": 10},
            {},
            ["2024-01-02 06:10", "2024-01-03 06:10"],
        ),
        (
            {"d": "02/01/2024", "h": ["05:00", "06:00"]},
            {"time": ["d", "h"], "date_format": "%d/%m/%Y"},
            ["2024-01-02 05", "2024-01-02 06"],
        ),
        ({"date": [1022024, 2022024]}, {"date_format": "%d%m%Y"}, ["2024-02-01", "2024-02-02"]),
        ({"date": [45304, 45304.5]}, {"date_format": "excel"}, ["2024-01-13", "2024-01-13 12"]),
        ({"time": [1.7e9, 1.7e9 + 60]}, {"date_format": "unix"}, [1.7e18, 1.7e18 + 60e9]),
        ({"time": [1.7e12, 1.7e12 + 6e4]}, {"date_format": "unix"}, [1.7e18, 1.7e18 + 60e9]),
    ],
)
def test_spellings_of_time(columns, options, expected):
    table = pd.DataFrame({"station": "a", "x": 0, "y": 0, "v": [1, 2], **columns})
    ds = from_table(table, **options)
    assert list(ds.indexes["time"]) == [pd.Timestamp(stamp) for stamp in expected]
    assert list(ds) == ["v"]


def test_plain_numbers_stay_as_time(long):
    assert list(from_table(long.assign(time=[1, 2, 0, 0, 1])).time.values) == [0, 1, 2]


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("time", "01/02/2024", r"date_format='%d/%m/%Y' or date_format='%m/%d/%Y'"),
        ("time", "24-01-15", "order of day and month"),
        ("time", "2024-02-30", "Cannot read '2024-02-30'"),
        ("time", "2024-02-03 10:00 EST", "zones as in"),
        ("time", 1704067200, "'unix'"),
        ("time", ["2024-01-01 00:00Z"] * 4 + ["2024-01-02 00:00"], "with a zone"),
        ("ozone", ["1", "2", "<0.5", "4", "5"], r"missing=\['<0.5'\]"),
        ("ozone", "1,234", "decimals or thousands"),
        ("ozone", ["1,5", "2.5", "3", "4", "5"], "mixes decimal"),
        ("lat", 120, "latitude 120"),
    ],
)
def test_cells_that_cannot_be_read(long, column, cell, message):
    with pytest.raises(ValueError, match=message):
        from_table(long.assign(**{column: cell}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"values": "no2"}, "values='no2' is not a column"),
        ({"x": "lon"}, "both x= and y="),
        ({"crs": 25832}, "in degrees"),
        ({"crs": "utm"}, "not a coordinate system"),
        ({"duplicates": "average"}, "'mean'"),
        ({"freq": "often"}, "not a period"),
        ({"stations": pd.DataFrame({"id": ["q"], "x": 0, "y": 0})}, "None of the station ids"),
    ],
)
def test_options_that_do_not_fit(long, options, message):
    with pytest.raises(ValueError, match=message):
        from_table(long, **options)


def test_tables_that_lack_something(long):
    with pytest.raises(ValueError, match="no time column"):
        from_table(long.drop(columns="time"))
    with pytest.raises(ValueError, match="Times repeat"):
        from_table(long[["time", "ozone"]])
    with pytest.raises(ValueError, match="empty"):
        from_table(long[:0])
    with pytest.raises(TypeError, match="read_csv"):
        from_table("readings.csv")
    with pytest.warns(StslrWarning, match="1 row without a time"):
        assert from_table(long.assign(time=long.time.mask(long.ozone == 5.5))).ozone.count() == 4
