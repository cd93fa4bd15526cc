"""Tables that are read with scattered=True."""

import io

import geopandas
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_stslr
from xr_stslr import StslrWarning, from_table

DRIVE = pd.DataFrame(
    {
        "sensor": ["b", "a", "a", "b"],
        "time": pd.Timestamp("2024-05-01") + pd.to_timedelta([61, 0, 59, 1], "s"),
        "lon": [7.3, 7.0, 7.1, 7.2],
        "lat": [50.3, 50.0, 50.1, 50.2],
        "altitude": [13.0, 10.0, 11.0, 12.0],
        "no2 (ppb)": [4.0, 1.0, np.nan, 3.0],
    }
)
WITH_A_CLASH = pd.concat([DRIVE, DRIVE[1:2].assign(**{"no2 (ppb)": 2.0})], ignore_index=True)


def test_each_row_keeps_its_place_its_time_and_its_order(tmp_path):
    ds = from_table(DRIVE, scattered=True)
    assert dict(ds.sizes) == {"reading": 4} and ds.no2.units == "ppb"
    names = {"station": "sensor", "no2": "no2 (ppb)"}
    for name in ("station", "time", "lon", "lat", "altitude", "no2"):
        np.testing.assert_array_equal(ds[name], DRIVE[names.get(name, name)])
    text = DRIVE.to_csv(index=False, sep=";", decimal=",")
    xr.testing.assert_identical(xr_stslr.read_csv(io.StringIO(text), scattered=True), ds)
    ds.to_netcdf(tmp_path / "drive.nc")
    assert xr.load_dataset(tmp_path / "drive.nc").stslr.describe().equals(ds.stslr.describe())


def test_points_keep_their_crs():
    points = geopandas.points_from_xy(DRIVE.lon, DRIVE.lat, crs=4326).to_crs(32632)
    ds = from_table(
        geopandas.GeoDataFrame(DRIVE[["time", "no2 (ppb)"]], geometry=points), scattered=True
    )
    np.testing.assert_array_equal(ds.x, points.x)
    assert "station" not in ds.coords and "32N" in ds.stslr.describe()["crs"]


def test_a_table_of_instruments_joins_without_moving_them():
    table = pd.DataFrame({"sensor": ["a", "b"], "sd": [0.5, 2], "lon": 9.0, "lat": 40.0})
    ds = from_table(DRIVE, stations=table, scattered=True)
    assert ds.sd.values.tolist() == [2, 0.5, 0.5, 2] and ds.lon.values.tolist() == [*DRIVE.lon]


def test_stations_of_a_wide_table_become_readings():
    wide = pd.DataFrame({"date": ["2024-05-01", "2024-05-02"], "a": [1, None], "b": [3, 4.0]})
    table = pd.DataFrame({"id": ["b", "a"], "lon": [8.0, 7.0], "lat": [51.0, 50.0]})
    ds = from_table(wide, stations=table, scattered=True)
    assert ds.value.values.tolist() == [1, 3, 4] and ds.lon.values.tolist() == [7, 8, 8]
    with pytest.raises(ValueError, match="each need a position"):
        from_table(wide, scattered=True)


def test_two_readings_at_one_place_and_time():
    with pytest.raises(ValueError, match=r"same place and time.*rows '1', '4'.*duplicates='mean'"):
        from_table(WITH_A_CLASH, scattered=True)
    merged = from_table(WITH_A_CLASH, scattered=True, duplicates="mean")
    np.testing.assert_array_equal(merged.no2, [4, 1.5, np.nan, 3])
    assert from_table(WITH_A_CLASH.assign(sensor=[*"baabc"]), scattered=True).no2.size == 5
    with pytest.warns(StslrWarning, match="Merged 1 repeated row.*'1', '4'"):
        assert from_table(DRIVE.iloc[[0, 1, 2, 3, 1]], scattered=True).no2.size == 4


def test_a_row_without_a_position_is_reported():
    with pytest.warns(StslrWarning, match="Left out 1 row without a position"):
        ds = from_table(DRIVE.assign(lat=[50.3, None, 50.1, 50.2]), scattered=True)
    assert ds.lon.values.tolist() == [7.3, 7.1, 7.2]


def test_freq_averages_only_at_one_place():
    parked = DRIVE.assign(lon=[7.2, 7.0, 7.1, 7.2], lat=50.0).drop(columns="altitude")
    ds = from_table(parked, scattered=True, freq="1h")
    np.testing.assert_array_equal(ds.no2, [3.5, 1, np.nan])
    assert (ds.time == np.datetime64("2024-05-01")).all()


def test_a_table_too_sparse_for_a_cube_is_told_of_the_keyword():
    steps = np.arange(6000)
    time = pd.Timestamp("2024") + pd.to_timedelta(steps, "s")
    frame = pd.DataFrame({"time": time, "lon": 7 + steps / 1e4, "lat": 50.0, "v": np.sin(steps)})
    with pytest.raises(ValueError, match="scattered=True"):
        from_table(frame)
    assert from_table(frame, scattered=True).v.size == 6000
