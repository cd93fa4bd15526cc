import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from xr_stslr import StslrWarning
from xr_stslr._io import from_cf

TIMES = pd.date_range("2005-05-01", periods=3, freq="h").to_numpy()
VALUES = np.array([[1, 2, 3], [np.nan, 5, 6]])
KELVIN = {"units": "K"}


def stations(**variables):
    return xr.Dataset(
        {
            "platform_id": ("n", [b"b2", b"a1"], {"cf_role": "timeseries_id"}),
            "LON": ("n", [7.0, 8.0], {"standard_name": "longitude"}),
            "LAT": ("n", [50.0, 51.0], {"standard_name": "latitude"}),
            "height": ("n", [10.0, 20.0], {"units": "m"}),
            **variables,
        },
        attrs={"featureType": "timeSeries", "title": "Buoys"},
    )


def orthogonal():
    return stations(temp=(("obs", "n"), VALUES.T[::-1], KELVIN), time=("obs", TIMES[::-1]))


def incomplete():
    times = np.array([TIMES, [*TIMES[1:], np.datetime64("NaT")]])
    values = [[1, 2, 3], [5, 6, np.nan]]
    return stations(temp=(("n", "obs"), values, KELVIN), time=(("n", "obs"), times))


def contiguous():
    return stations(
        size=("n", [3, 2], {"sample_dimension": "obs"}),
        temp=("obs", [1, 2, 3, 5, 6], KELVIN),
        time=("obs", TIMES[[0, 1, 2, 1, 2]]),
    )


def indexed():
    return stations(
        owner=("obs", [1, 0, 0, 1, 0, np.nan], {"instance_dimension": "n"}),
        temp=("obs", [6, 1, 2, 5, 3, np.nan], KELVIN),
        time=("obs", TIMES[[2, 0, 1, 1, 2, 0]]),
    )


@pytest.mark.parametrize("layout", [orthogonal, incomplete, contiguous, indexed])
@pytest.mark.parametrize("tagged", [True, False])
def test_layouts(layout, tagged, tmp_path):
    given = layout()
    if not tagged:
        del given["platform_id"].attrs["cf_role"]
    before = given.copy(deep=True)
    ds = from_cf(given)
    assert list(ds) == ["temp"]
    assert {*ds.coords} == {"station", "time", "lon", "lat", "height"}
    assert_array_equal(ds.temp, VALUES)
    assert_array_equal(ds.time, TIMES)
    assert list(ds.station.values) == ["b2", "a1"]
    assert (ds.temp.units, ds.height.units, ds.title) == ("K", "m", "Buoys")
    xr.testing.assert_identical(given, before)
    xr.testing.assert_identical(from_cf(ds), ds)
    ds.to_netcdf(tmp_path / "out.nc")
    given.to_netcdf(tmp_path / "in.nc")
    xr.testing.assert_equal(from_cf(tmp_path / "in.nc"), ds)
    xr.testing.assert_equal(from_cf(xr.load_dataset(tmp_path / "in.nc", decode_cf=False)), ds)
    assert_array_equal(from_cf(given, freq="1D").temp, [[2], [5.5]])


def test_stations_without_ids_are_numbered():
    assert list(from_cf(contiguous().drop_vars("platform_id")).station.values) == ["0", "1"]


def test_orthogonal_values_stay_lazy():
    ds = from_cf(orthogonal().chunk())
    assert ds.temp.chunks is not None
    assert_array_equal(ds.temp, VALUES)


def test_grid_mapping():
    given = contiguous().drop_vars(["LON", "LAT"])
    given = given.assign(x=("n", [4e5, 5e5]), y=("n", [5e6, 6e6]))
    given["utm"] = (), 0, pyproj.CRS(25832).to_cf()
    given["temp"].attrs["grid_mapping"] = "utm"
    ds = from_cf(given)
    assert pyproj.CRS.from_cf(ds.spatial_ref.attrs).to_epsg() == 25832
    assert_array_equal(ds.x, [4e5, 5e5])


def test_model_calendar():
    days = xr.date_range("2001-02-29", periods=3, calendar="360_day", use_cftime=True).values
    given = contiguous().assign(time=("obs", days[[0, 1, 2, 1, 2]]))
    assert_array_equal(from_cf(given).time, days)
    assert_array_equal(from_cf(given, freq="MS").temp, [[1.5, 3], [5, 6]])


def test_single_series():
    assert_array_equal(from_cf(orthogonal().isel(n=0)).temp.sel(station="b2"), [1, 2, 3])


def test_flat_table_of_samples():
    flat = contiguous().drop_vars("size").isel(n=xr.DataArray([0, 0, 0, 1, 1], dims="obs"))
    ds = from_cf(flat)
    assert_array_equal(ds.temp.sel(station=["b2", "a1"]), VALUES)
    assert ds.temp.units == "K"


def test_what_is_left_out_is_reported():
    with pytest.warns(StslrWarning, match="Left out 'profile'"):
        from_cf(contiguous().assign(profile=(("obs", "z"), np.ones((5, 2)))))
    with pytest.warns(StslrWarning, match="1 sample with a value"):
        from_cf(indexed().assign(temp=("obs", np.ones(6))))


def test_repeated_times():
    given = contiguous().assign(time=("obs", TIMES[[0, 0, 2, 1, 2]]))
    with pytest.raises(ValueError, match="duplicates="):
        from_cf(given)
    assert from_cf(given, duplicates="mean").temp[0, 0] == 1.5


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (contiguous().isel(obs=slice(4)), "does not agree"),
        (indexed().isel(n=[0]), "does not agree"),
        (contiguous().isel(n=[1]), "select afterwards"),
        (contiguous().assign_attrs(featureType="trajectory"), "trajectory"),
        (contiguous().drop_vars("time"), "no times"),
        (orthogonal().isel(n=[0, 0]), "same id"),
    ],
)
def test_datasets_that_cannot_be_read(given, message):
    with pytest.raises(ValueError, match=message):
        from_cf(given)
