import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from xr_stslr import StslrWarning
from xr_stslr._io import read_epa

SITE = {
    "State Code": 1,
    "County Code": 3,
    "Site Num": 10,
    "Parameter Code": 88101,
    "POC": 1,
    "Latitude": 35.5,
    "Longitude": -118.5,
    "Datum": "WGS84",
    "Parameter Name": "PM2.5 - Local Conditions",
    "Date Local": "2016-01-15",
    "Units of Measure": "Micrograms/cubic meter (LC)",
}
DAILY = SITE | {
    "Sample Duration": "24-HR BLK AVG",
    "Pollutant Standard": "PM25 24-hour 2012",
    "Event Type": "None",
    "Arithmetic Mean": 10.0,
    "1st Max Value": 20.0,
    "Local Site Name": "Hill, upper",
    "Date of Last Change": "2020-05-19",
}


def file(base, *changes):
    return io.StringIO(pd.DataFrame([base | change for change in changes]).to_csv(index=False))


def mean(value, **others):
    return {"Arithmetic Mean": value} | {k.replace("_", " "): v for k, v in others.items()}


def test_daily_file(tmp_path):
    ds = read_epa(file(DAILY, {}, mean(12, Date_Local="2016-01-16"), mean(7, State_Code="CC")))
    assert list(ds) == ["pm2_5"]
    assert list(ds.station.values) == ["01-003-0010", "CC-003-0010"]
    assert_array_equal(ds.pm2_5, [[10, 12], [7, np.nan]])
    assert ds.pm2_5.attrs["units"] == "ug/m3"
    assert ds.coords["name"][0] == "Hill, upper"
    ds.to_netcdf(tmp_path / "out.nc")


@pytest.mark.parametrize(
    "other",
    [
        mean(3, Event_Type="Excluded"),
        mean(3, Event_Type="Concurred Events Excluded"),
        mean(3, Sample_Duration="1 HOUR", Pollutant_Standard=""),
        mean(3, Pollutant_Standard="PM25 24-hour 2006"),
        mean(10, Pollutant_Standard="PM25 Annual 2012"),
    ],
)
def test_one_summary_a_monitor(other):
    with pytest.warns(StslrWarning, match="Set aside 1 row"):
        assert read_epa(file(DAILY, other, {"Event Type": "Included"})).pm2_5.item() == 10


@pytest.mark.filterwarnings("ignore:Set aside")
def test_monitors_count_once_however_often_they_are_summarised():
    rows = mean(20, POC=10), mean(20, POC=10, Sample_Duration="1 HOUR"), mean(10, POC=2)
    for how, value in {"mean": 15, "first": 10, "max": 20}.items():
        with pytest.warns(StslrWarning, match="several monitors at 1 site: '01-003-0010'"):
            assert read_epa(file(DAILY, *rows), duplicates=how).pm2_5.item() == value
    with pytest.raises(ValueError, match="conflicting"):
        read_epa(file(DAILY, *rows), duplicates="error")


def test_parameters_and_units_are_never_mixed():
    ozone = mean(0.04, Parameter_Code=44201, Parameter_Name="Ozone")
    with pytest.raises(ValueError, match=r"'44201' \(Ozone\).*parameter="):
        read_epa(file(DAILY, {}, ozone))
    for choice in (44201, "ozone"):
        assert read_epa(file(DAILY, {}, ozone), parameter=choice).ozone.item() == 0.04
    with pytest.raises(ValueError, match="parameter='CO' is not in the file"):
        read_epa(file(DAILY, {}, ozone), parameter="CO")
    billion = mean(40, Units_of_Measure="Parts per billion")
    with pytest.raises(ValueError, match="units="):
        read_epa(file(DAILY, {}, billion))
    assert read_epa(file(DAILY, {}, billion), units="ppb").pm2_5.item() == 40


def test_maxima_need_one_duration():
    rows = {}, {"Sample Duration": "1 HOUR", "1st Max Value": 31}
    with pytest.raises(ValueError, match="duration="):
        read_epa(file(DAILY, *rows), values="1st Max Value")
    assert read_epa(file(DAILY, *rows), values="1st max value", duration="1 hour").pm2_5 == 31
    with pytest.raises(ValueError, match="values='Median' is not a column"):
        read_epa(file(DAILY, *rows), values="Median")


def test_datums():
    rows = [{"Site Num": i, "Datum": d} for i, d in enumerate(["NAD83", "NAD27", "UNKNOWN"])]
    with pytest.warns(StslrWarning, match="'UNKNOWN' as WGS 84 at 1 site"):
        ds = read_epa(file(DAILY, *rows))
    assert ds.lon[0] == ds.lon[2] == -118.5
    # In California, NAD27 longitudes lie some 80 m east of those on WGS 84.
    assert ds.lon[1].item() == pytest.approx(-118.5009, abs=2e-4)


def test_hourly_file_is_in_utc():
    hourly = SITE | {"Time Local": "", "Date GMT": "2016-01-16", "Time GMT": ""}
    rows = [
        {"Time Local": f"{18 + h}:00", "Time GMT": f"0{2 + h}:00", "Sample Measurement": h}
        for h in range(3)
    ]
    ds = read_epa(file(hourly, *rows))
    assert_array_equal(ds.time, pd.date_range("2016-01-16 02:00", periods=3, freq="h"))
    assert_array_equal(ds.pm2_5, [[0, 1, 2]])
    assert read_epa(file(hourly, *rows), freq="1D").pm2_5.item() == 1


EXPORTS = [
    "Date,AQS_SITE_ID,POC,{},UNITS,AQS_PARAMETER_CODE,AQS_PARAMETER_DESC,STATE_CODE,"
    "SITE_LATITUDE,SITE_LONGITUDE",
    "Date,Site ID,POC,{},UNITS,AQS_PARAMETER_CODE,AQS_PARAMETER_DESC,STATE_CODE,"
    "SITE_LATITUDE,SITE_LONGITUDE",
    "Date,Site ID,POC,{},Units,AQS Parameter Code,AQS Parameter Description,State FIPS Code,"
    "Site Latitude,Site Longitude",
]


@pytest.mark.parametrize("header", EXPORTS)
def test_download_daily_data(header):
    text = header.format("Daily Max 8-hour Ozone Concentration") + (
        "\n03/01/2018,60370002,1,0.043,ppm,44201,Ozone,06,34.1,-117.9"
        "\n03/02/2018,06-037-0002,1,0.046,ppm,44201,Ozone,06,34.1,-117.9"
        "\n03/02/2018,060371103,1,0.05,ppm,44201,Ozone,06,.,."
    )
    with pytest.warns(StslrWarning, match="no position for 1 station of 2: '06-037-1103'"):
        ds = read_epa(io.StringIO(text))
    assert_array_equal(ds.time, pd.date_range("2018-03-01", periods=2))
    assert_array_equal(ds.ozone, [[0.043, 0.046], [np.nan, 0.05]])


def test_several_years():
    ds = read_epa([file(DAILY, mean(9, Date_Local="2017-01-15", Site_Num=9)), file(DAILY, {})])
    assert_array_equal(ds.pm2_5, [[np.nan, 9], [10, np.nan]])


def test_another_table_is_sent_to_read_csv():
    for text in ("station,date,value\na,2020-01-01,1\n", "a,b\n1,2\n"):
        with pytest.raises(ValueError, match="read_csv"):
            read_epa(io.StringIO(text))
