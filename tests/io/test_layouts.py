"""Agencies' layouts, gap codes, two-digit years and local days, with made-up values."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xr_stslr import StslrWarning, from_cf, from_table, read_csv, read_epa

pytestmark = pytest.mark.filterwarnings("ignore:Found no position")


def read(text, **options):
    return read_csv(io.StringIO(text), **options)


def rdb(site, series, rows):
    head = f"agency_cd\tsite_no\tdatetime\ttz_cd\t{series}_00060\t{series}_00060_cd\n"
    body = "".join(f"USGS\t{site}\t{time}\t{zone}\t{value}\tP\n" for time, zone, value in rows)
    return "# comment\n" * 500 + head + "5s\t15s\t20d\t6s\t14n\t10s\n" + body


def test_rdb():
    east = rdb("01010000", 7, [("2021-11-07 01:00", "EDT", 5), ("2021-11-07 01:00", "EST", 6)])
    west = rdb("09380000", 81, [("2021-11-06 23:00", "MST", 70)])
    assert "units" not in read(east)["7_00060"].attrs
    ds = read(east + west)
    xr.testing.assert_identical(read((east + west).replace("\t", ",").replace("\n", ",\n")), ds)
    assert ds.station.values.tolist() == ["01010000", "09380000"]
    assert ds.time.dt.hour.values.tolist() == [5, 6]
    np.testing.assert_array_equal(ds["00060"], [[5, 6], [np.nan, 70]])


LISTS = {
    "as the DWD's": (
        "Stations_id Stationshoehe geoBreite geoLaenge Stationsname Bundesland\n"
        "----------- ------------- --------- --------- ------------ ----------\n"
        "00003           202     50.7827    6.0941 Bad Aal (Ost)    Hessen\n"
        "00044            44     52.9336    8.2370 Alt Berg         Bayern\n"
    ),
    "without a rule": (
        "id     geoBreite  geoLaenge  Stationsname\n"
        "3      50.7827    6.0941     Bad Aal (Ost)\n"
        "44     52.9336    8.2370     Alt Berg\n"
    ),
}


@pytest.mark.parametrize("layout", LISTS)
def test_a_list_in_fixed_widths(layout):
    text = "STATIONS_ID;MESS_DATUM;TMK;eor\n 3;20200101; 1.5;eor\n44;20200101;-0.5;eor\n"
    ds = read(text, stations=io.StringIO(LISTS[layout]))
    assert ds.lat.values.tolist() == [50.7827, 52.9336]
    assert ds.Stationsname.values.tolist() == ["Bad Aal (Ost)", "Alt Berg"]


def test_fixed_widths_that_cannot_be_told():
    with pytest.raises(ValueError, match=r"fixed widths.*read_fwf"):
        read("id  time  v\n--  ----  -\na   2020  1  x\nb   2020  2  y\n")


UK_AIR = """Hourly measurement data supplied by UK-air on 1/2/2024
All Data GMT hour ending
Site Name,,Aton,,,,Beeton,
Latitude,,51.5,,,,53.25,
Longitude,,-0.5,,,,-2.0,
Date,Time,Ozone,Status,PM<sub>10</sub> (Hourly measured),Status,Ozone,Status
2024-01-01,23:00:00,40,V ugm-3,9,P ugm-3 (FIDAS),30,V ugm-3
2024-01-01,24:00:00,42,V ugm-3,No data,,34,V ugm-3
2024-01-02,01:00:00,50,V ugm-3,7,P ugm-3 (FIDAS),60,V ugm-3


End
"""


def test_sites_side_by_side_with_a_status_for_each_reading():
    ds = read(UK_AIR)
    assert ds.station.values.tolist() == ["Aton", "Beeton"] and ds.lat[1] == 53.25
    assert ds.Ozone.units == "ugm-3" and ds.Ozone.values.tolist() == [[40, 42, 50], [30, 34, 60]]
    np.testing.assert_array_equal(ds.PM10, [[9, np.nan, 7], [np.nan] * 3])
    assert read(UK_AIR, freq="1D").Ozone.values.tolist() == [[41, 50], [32, 60]]
    with pytest.raises(ValueError, match="no row above them tells their sites apart"):
        read(UK_AIR[UK_AIR.index("Date") :])


def test_one_site_with_status_and_unit_columns():
    text = (
        "Data supplied by UK-AIR\n,,Aton,,,,,\nDate,time,Ozone,status,unit,NO2,status,unit\n \n"
        "13-01-2024,01:00,40,R,ugm-3,20,R,ugm-3\n13-01-2024,02:00,41,R,ugm-3,,,\n"
    )
    ds = read_csv([io.StringIO(text), io.StringIO(text.replace("Aton", "Beeton"))])
    assert ds.Ozone.values.tolist() == [[40, 41]] * 2 and ds.NO2.units == "ugm-3"


TABLE = "date,site,lon,lat,v\n2020-01-01,a,1,2,3.5\n2020-01-02,a,1,2,4.5\n"


@pytest.mark.parametrize("footer", ["\n\nEnd\n", "Source: the agency, 2nd edition\nProvisional\n"])
def test_footers(footer):
    with pytest.warns(StslrWarning, match="Left out the last"):
        assert read(TABLE + footer).v.values.tolist() == [[3.5, 4.5]]


def test_a_long_table_with_a_status_for_each_reading():
    text = "date,site,lon,lat,O3 (ppb),Status,NO2,Status\n2020-01-01,a,1,2,3,Verified,4,0\n"
    ds = read(text + "2020-01-02,a,1,2,5,Not verified,6,1\n")
    assert ds.O3.units == "ppb" and ds.NO2.values.tolist() == [[4, 6]]


def test_a_title_and_a_header_alone():
    with pytest.raises(ValueError, match="no rows of data"):
        read(UK_AIR[: UK_AIR.index("2024-01-01")])


def test_a_title_that_is_underlined():
    assert read(f"Our export\n--- ------\n{TABLE}").v.shape == (1, 2)


def test_files_joined_end_to_end():
    assert read(TABLE + TABLE.replace(",a,", ",b,")).v.shape == (2, 2)


@pytest.mark.parametrize("row", ["1 -99 5.5 -99", "1990,1,20,7", "a,8.5,50.25,3"])
def test_no_header(row):
    with pytest.raises(ValueError, match="has no header"):
        read(f"{row}\n" * 5)


def long(values, time=None):
    time = pd.date_range("2020", periods=len(values)) if time is None else time
    return pd.DataFrame({"station": "a", "lon": 1.0, "lat": 2.0, "time": time, "v": values})


@pytest.mark.parametrize(
    ("codes", "named"),
    [
        ([-9999, -9999, -8888], "-9999, -8888"),
        ([-999, -999, -999, -1234], "-999"),
        ([-99.9000015, 999.900024], "-99.9, 999.9"),
        ([9.96921e36], "9.96921e+36"),
    ],
)
def test_gap_codes_are_named_with_advice_that_works(codes, named):
    frame = long([*np.linspace(5, 40, 80), *codes])
    with pytest.warns(StslrWarning, match="If they mark gaps") as caught:
        from_table(frame)
    assert f"missing=[{named}]" in str(caught[0].message)
    assert from_table(frame, missing=eval(f"[{named}]")).v.count() == 80 + (-1234 in codes)


def test_a_marker_that_matches_nothing():
    for missing in (-999, "gap", [-1, "x"]):
        with pytest.warns(StslrWarning, match="missing= matches nothing"):
            read(TABLE, missing=missing)
    assert read(TABLE.replace("4.5", "gap"), missing=["gap", -999]).v.count() == 1
    commas = TABLE.replace(",", ";").replace(".", ",")
    assert read(commas, missing="4,5").v.count() == 1


def test_a_decimal_mark_for_a_frame():
    frame = long(["1,250", "2,500"])
    assert from_table(frame, decimal=",").v[0, 0] == 1.25
    assert from_table(frame, decimal=".").v[0, 0] == 1250
    assert from_table(frame.assign(w=["0,5", "1"])).v[0, 0] == 1.25


@pytest.mark.parametrize(
    "years",
    [[1966, 1968, 1970], [1970, 1968], [1935, 1970, 1999, 2020], [1950, 1990, 2010], [1999, 2003]],
)
@pytest.mark.parametrize("options", [{}, {"date_format": "%d-%b-%y"}])
def test_two_digit_years_follow_the_file(years, options):
    frame = long(np.arange(len(years)), [f"20-Mar-{year % 100:02}" for year in years])
    ds = from_table(pd.concat([frame, frame.assign(station="b")]), **options)
    assert ds.time.dt.year.values.tolist() == sorted(years)


def test_two_digit_years_that_would_lie_in_the_future():
    with pytest.warns(StslrWarning, match="read as 1966 to 1967"):
        from_table(long([1, 2], ["12/20/66", "12/20/67"]))
    with pytest.raises(ValueError, match="span a century"):
        from_table(long(np.arange(100), [f"12/20/{year:02}" for year in range(100)]))


HOURS = pd.date_range("2021-11-06", "2021-11-08 23:00", freq="h", tz="America/Denver")


@pytest.mark.parametrize(
    "load",
    [
        lambda frame, **options: from_table(frame, **options),
        lambda frame, **options: read(frame.to_csv(index=False), **options),
        lambda frame, **options: from_table(frame.astype({"time": object}), **options),
        lambda frame, **options: from_cf(
            xr.Dataset(
                {"v": (("station", "time"), [frame.v])},
                {"time": HOURS, "lon": ("station", [1.0]), "lat": ("station", [2.0])},
            ),
            **options,
        ),
    ],
)
def test_days_are_local_ones(load):
    ds = load(long(np.arange(73.0), HOURS), freq="1D")
    assert ds.time.dt.day.values.tolist() == [6, 7, 8] and ds.v.values.tolist() == [
        [11.5, 36, 60.5]
    ]
    assert load(long(np.arange(73.0), HOURS), freq="1h").sizes["time"] == 73


@pytest.mark.parametrize("ragged", [False, True])
def test_bounds_say_which_period_a_value_belongs_to(ragged, tmp_path):
    edges = pd.date_range("2019-10-01", periods=7, freq="MS")
    dim = "obs" if ragged else "time"
    ds = xr.Dataset(
        {"cells": ((dim, "side"), np.c_[edges[:-1], edges[1:]])},
        {
            "time": (dim, edges[1:], {"bounds": "cells"}),
            "lon": ("station", [1.0]),
            "lat": ("station", [2.0]),
        },
    )
    if ragged:
        ds = ds.assign(v=(dim, np.arange(6.0)), n=("station", [6], {"sample_dimension": dim}))
    else:
        ds = ds.assign(v=(("station", dim), [np.arange(6.0)]))
    ds.to_netcdf(tmp_path / "a.nc", encoding={"time": {"units": "days since 2019-01-01"}})
    for source in (ds, tmp_path / "a.nc"):
        assert from_cf(source, freq="YS").v.values.tolist() == [[1, 4]]


def test_several_parameters_of_the_epa():
    head = "Date,Site ID,POC,Daily Mean Concentration,UNITS,AQS_PARAMETER_CODE,AQS_PARAMETER_DESC,"
    text = (
        f"{head}SITE_LATITUDE,SITE_LONGITUDE\n"
        "01/13/2018,370010001,1,4,ug/m3 LC,88101,PM2.5 - Local Conditions,35.1,-80.1\n"
        "01/13/2018,370010002,1,6,ug/m3 LC,88502,Acceptable PM2.5 AQI,35.2,-80.2\n"
        "01/13/2018,370010002,1,0.04,PPM,44201,Ozone,35.2,-80.2\n"
        "01/14/2018,370010002,1,0.05,ppm,44201,Ozone,35.2,-80.2\n"
    )
    with pytest.raises(ValueError, match="take them all with parameter=") as caught:
        read_epa(io.StringIO(text))
    ds = read_epa(io.StringIO(text), parameter=eval(str(caught.value).rpartition("=")[2][:-1]))
    np.testing.assert_array_equal(ds.pm2_5, [[4, np.nan], [6, np.nan]])
    np.testing.assert_array_equal(ds.ozone, [[np.nan, np.nan], [0.04, 0.05]])
    assert (ds.pm2_5.units, ds.ozone.units) == ("ug/m3", "ppm")


def test_a_wide_table_whose_readings_equal_serial_numbers():
    stations = pd.DataFrame(
        {"nr": range(1, 31), "key": [f"k{i}" for i in range(30)], "lon": 1.0, "lat": 2.0}
    )
    wide = pd.DataFrame(
        {"k1 [ppb]": range(5, 15), "k2 [ppb]": 0.5}, pd.date_range("2020", periods=10)
    )
    assert from_table(wide, stations=stations).station.values.tolist() == ["k1", "k2"]


def test_advice_for_a_moving_sensor_leaves_some_times():
    time = pd.date_range("2020", periods=900, freq="2s")
    with pytest.warns(StslrWarning, match="moving sensor.*freq='3min'"):
        from_table(
            long(np.arange(900.0), time).drop(columns="station").assign(lon=np.arange(900) / 1e3)
        )
