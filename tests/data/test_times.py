"""Zones, partial dates, local days, durations and the targets' own times."""

import datetime

import geopandas
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import MODEL, gaussian, noise

import xr_stslr
from xr_stslr import STSLR, Noise, StslrWarning, Trend

AXES = {
    "zoned hours": pd.date_range("2022-03-26 12:00", periods=30, freq="h", tz="Europe/Oslo"),
    "mornings": pd.date_range("2022-03-10 09:00", periods=30),
    "local mornings": pd.date_range("2022-03-10 09:00", periods=30, tz="Europe/Oslo"),
    "month ends": pd.date_range("2021-01", periods=30, freq="ME"),
    "360 days": xr.date_range("2022-03-10 12:00", periods=30, calendar="360_day", use_cftime=True),
}


def on(axis):
    return noise(gaps=0).assign_coords(time=AXES[axis])


@pytest.mark.parametrize(
    ("axis", "label"),
    [
        ("zoned hours", "2022-03-27 09:00"),
        ("zoned hours", "2022-03-27 09:00+00:00"),
        ("zoned hours", "2022-03-27"),
        ("zoned hours", ["2022-03-27", "2022-03-26 13:00"]),
        ("zoned hours", pd.Timestamp("2022-03-27 04:00", tz="Asia/Tokyo")),
        ("mornings", "2022-03-12"),
        ("mornings", "2022-04"),
        ("mornings", slice("2022-03-30", "2022-04-02")),
        ("local mornings", "2022-03-28"),
        ("month ends", "2022-02"),
        ("month ends", "2022"),
        ("360 days", "2022-03-30"),
        ("360 days", "2022-04"),
    ],
)
def test_a_label_means_what_it_does_to_sel(axis, label):
    ds = on(axis)
    found = ds.stslr.predict(MODEL, ds, time=label).prediction
    np.testing.assert_array_equal(found, ds.z.sel(time=label).values.reshape(12, -1))
    assert found.indexes["time"].isin(ds.indexes["time"]).all()


@pytest.mark.parametrize(
    ("axis", "label", "expected"),
    [
        ("month ends", "2024-02", ["2024-02-29"]),
        ("month ends", ["2021-02", "2024-04"], ["2021-02-28", "2024-04-30"]),
        ("month ends", pd.Period("2021Q2"), ["2021-04-30", "2021-05-31", "2021-06-30"]),
        ("month ends", "2021-02-10", ["2021-02-10"]),
        ("mornings", "2022-06-01", ["2022-06-01 09:00"]),
        ("local mornings", "2022-12-01", ["2022-12-01 09:00+01:00"]),
        ("zoned hours", datetime.date(2022, 3, 27), ["2022-03-27 00:00+01:00"]),
    ],
)
def test_labels_that_sel_has_no_answer_for(axis, label, expected):
    found = on(axis).stslr.predict(MODEL, on(axis), time=label)
    assert list(found.indexes["time"]) == [*map(pd.Timestamp, expected)]


def test_times_without_a_zone():
    ds = on("zoned hours")
    for time in (
        ds.time[5],
        ds.time.values[5:6].astype("M8[ns]"),
        ds.time[5:6],
        ds.indexes["time"][5],
    ):
        found = ds.stslr.predict(MODEL, ds, time=time)
        np.testing.assert_array_equal(found.prediction[:, 0], ds.z[:, 5])
    with pytest.warns(StslrWarning, match="taken as UTC.*Europe/Oslo"):
        ds.stslr.predict(MODEL, ds, time=pd.Timestamp("2022-03-27 09:00"))
    with pytest.raises(ValueError, match="skipped or repeated by daylight saving"):
        ds.stslr.predict(MODEL, ds, time="2022-03-27 02:30")


@pytest.mark.parametrize("chunks", [None, {"time": 7}])
@pytest.mark.parametrize("axis", ["zoned hours", "local mornings"])
def test_results_align_with_a_zoned_record(axis, chunks):
    ds = on(axis).chunk(chunks) if chunks else on(axis)
    for result in (
        ds.stslr.fill_gaps(MODEL),
        ds.stslr.predict(MODEL, ds),
        ds.stslr.cross_validate(MODEL),
        ds.stslr.detrend(),
        ds.stslr.simulate(MODEL, seed=0),
        ds.stslr.interpolate(ds, method="idw"),
        xr_stslr.simulate_field(MODEL, ds, time=ds.time, seed=0),
    ):
        assert result.indexes["time"].tz == AXES[axis].tz
        xr.align(result, ds, join="exact")


@pytest.mark.parametrize("freq", ["D", "MS"])
def test_a_day_is_a_local_day(freq):
    plain = noise().assign_coords(time=pd.date_range("2022-03-10", periods=30, freq=freq))
    zoned = plain.assign_coords(time=plain.indexes["time"].tz_localize("Europe/Oslo"))
    expected, found = (ds.drop_isel(time=[4, 19]).stslr.fill_gaps(MODEL) for ds in (plain, zoned))
    assert found.indexes["time"].equals(zoned.indexes["time"])
    np.testing.assert_allclose(found.prediction, expected.prediction)


def test_the_targets_own_times():
    ds = noise()
    early = ds.isel(time=slice(20))
    for at in (ds.isel(time=slice(20, None)), ds.isel(time=25), ds.z.isel(time=[3, 27])):
        found = early.stslr.predict(MODEL, at)
        xr.testing.assert_equal(found, early.stslr.predict(MODEL, ds, time=at.time))
        assert early.stslr.simulate(MODEL, at, seed=0).sizes["time"] == at.time.size
    assert early.stslr.predict(MODEL, ds.isel(time=[25]), time="2021-01-02").time.dt.day == 2
    with pytest.warns(StslrWarning, match="only the data's times are interpolated"):
        early.stslr.interpolate(ds, method="idw")
    with pytest.raises(ValueError, match=r"times of their own.*time="):
        early.stslr.predict(MODEL, ds.assign_coords(time=np.arange(30)))


def test_targets_with_a_date_each():
    ds = noise()
    columns = {"date": pd.to_datetime(["2021-01-09", "2021-01-04"]), "year": [1990, 2005]}
    at = geopandas.GeoDataFrame(columns, geometry=geopandas.points_from_xy([5, 50], [5, 50]))
    with pytest.warns(StslrWarning, match="Each target has a time of its own, in 'date'"):
        assert ds.stslr.predict(MODEL, at).time.dt.day.values.tolist() == [4, 9]
    assert ds.stslr.predict(MODEL, at.rename(columns={"date": "built"})).sizes["time"] == 30


def test_a_duration_on_plain_numbers_is_flagged():
    ds = gaussian().assign_coords(time=np.arange(20))
    for timescale in ("36h", np.timedelta64(2, "D"), pd.Timedelta(days=2)):
        model = (STSLR(1, 100, timescale) + Noise(0.1)).replace(length=50)
        with pytest.warns(StslrWarning, match="timescale .* was given as a duration"):
            ds.stslr.fill_gaps(model)
    for use in (ds.stslr.detrend, ds.stslr.fit):
        with pytest.warns(StslrWarning, match=r"period \(7 days\) was given as a duration"):
            use(trend=Trend(harmonics={"7D": 1}))
    ds.stslr.fill_gaps(ds.stslr.fit(trend=Trend(harmonics={7: 1})).model)


def test_messages_about_lags_give_the_unit():
    ds = on("month ends")
    for use in (ds.stslr.fit, ds.stslr.temporal_variogram):
        with pytest.raises(ValueError, match=r"number is in days") as caught:
            use(max_lag=6)
        assert "30.34 days" in str(caught.value)


def test_dates_and_numbers_since_a_date_stand_for_each_other():
    ds = noise(gaps=0)
    counted = ds.assign_coords(
        time=("time", 24 * np.arange(30) + 48, {"units": "hours since 2020-12-30"})
    )
    for found in (
        counted.stslr.predict(MODEL, ds, time="2021-01-05"),
        counted.stslr.predict(MODEL, ds.isel(time=[4])),
        ds.stslr.predict(MODEL, counted.isel(time=[4])),
    ):
        np.testing.assert_array_equal(found.prediction[:, 0], ds.z[:, 4])
