import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from support import MODEL, noise

import xr_stslr
from xr_stslr import StslrWarning
from xr_stslr._data.record import read_record

BINS = [0, 30, 60, 200]


def surface(ds):
    return ds.stslr.variogram(bins=BINS, max_lag=3)


def lonlat(ds, lon, lat):
    return ds.drop_vars(["x", "y"]).assign_coords(lon=("station", lon), lat=("station", lat))


def in_metres(ds, origin=4e5):
    return ds.assign_coords({n: ("station", ds[n].values * 1000 + origin) for n in "xy"})


def as_geometries(ds):
    import xvec  # noqa: F401

    points = geopandas.points_from_xy(*(in_metres(ds)[n].values for n in "xy"))
    return (
        ds.drop_vars(["x", "y"])
        .assign_coords(station=np.array(points))
        .xvec.set_geom_indexes("station", crs=32632)
    )


def in_feet(ds):
    feet = {n: ("station", ds[n].values * 3937 / 1.2) for n in "xy"}
    return ds.assign_coords(feet).stslr.set_axes(crs=2263)


FORMS = {
    "transposed": lambda ds: ds.transpose(),
    "data array": lambda ds: ds.z,
    "unnamed": lambda ds: ds.z.rename(None),
    "other names": lambda ds: ds.rename(station="site", time="DATE", x="Easting", y="Northing"),
    "positions as variables": lambda ds: ds.reset_coords(["x", "y"]),
    "derived": lambda ds: ds.assign(
        east=(ds.x * 2).assign_attrs(standard_name="projection_x_coordinate")
    ),
    "no ids": lambda ds: ds.drop_vars("station"),
    "metres by crs": lambda ds: in_metres(ds).stslr.set_axes(crs=32632),
    "km despite crs": lambda ds: ds.stslr.set_axes(crs=32632),
    "northing first": lambda ds: in_metres(ds, 3.45e6).stslr.set_axes(crs=31467),
    "feet": in_feet,
    "geometries": as_geometries,
    "set_axes": lambda ds: ds.rename(x="p", y="q", time="when").stslr.set_axes(
        x="p", y="q", time="when", station="station"
    ),
    "shuffled": lambda ds: ds.isel(
        time=np.random.default_rng(0).permutation(30), station=slice(None, None, -1)
    ),
    "seconds": lambda ds: ds.assign_coords(time=ds.time.values.astype("M8[s]")),
    "year 1500": lambda ds: ds.assign_coords(
        time=np.datetime64("1500-01-01", "s") + np.arange(30) * np.timedelta64(1, "D")
    ),
    "cftime": lambda ds: ds.assign_coords(
        time=xr.date_range("0001-02-20", periods=30, calendar="360_day", use_cftime=True)
    ),
    "zoned": lambda ds: ds.assign_coords(
        time=pd.date_range("2021-01-01", periods=30, tz="Asia/Tokyo")
    ),
    "timedelta": lambda ds: ds.assign_coords(time=ds.time - ds.time[0].values),
    "undecoded": lambda ds: ds.assign_coords(
        time=("time", 24 * np.arange(30), {"units": "hours since 2021-01-01"})
    ),
    "fill value": lambda ds: ds.assign(z=ds.z.fillna(-999).assign_attrs(_FillValue=-999)),
    "with a flag": lambda ds: ds.assign(z=ds.z.assign_attrs(ancillary_variables="qc"), qc=ds.z * 0),
    "one level": lambda ds: ds.assign(z=ds.z.expand_dims(level=[2])),
    "chunked": lambda ds: ds.chunk(station=5, time=7),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_record(form, tmp_path):
    ds = noise()
    other = FORMS[form](ds)
    before = other.copy(deep=True)
    np.testing.assert_allclose(surface(other).gamma, surface(ds).gamma, rtol=1e-9)
    filled = other.stslr.fill_gaps(MODEL)
    assert float(filled.prediction.sum()) == pytest.approx(
        float(ds.stslr.fill_gaps(MODEL).prediction.sum()), rel=1e-7
    )
    results = [
        filled,
        other.stslr.detrend(),
        other.stslr.cross_validate(MODEL),
        other.stslr.predict(MODEL, other),
        surface(other),
    ]
    for k, result in enumerate(results):
        assert all({"long_name", "units"} <= {*v.attrs} for v in result.data_vars.values())
        if form == "zoned" and "time" in result.dims:  # NetCDF has no zones
            result = result.assign_coords(time=result.indexes["time"].tz_convert(None))
        result.to_netcdf(tmp_path / f"{k}.nc")
    assert len(other.stslr.stations()) == 12 and "days" not in other.stslr.describe()["crs"]
    xr.testing.assert_identical(other, before)


@pytest.mark.parametrize("dtype", ["float32", "int16", "uint8"])
def test_narrow_values(dtype):
    ds = (noise(gaps=0) * 15 + 120).round()
    np.testing.assert_allclose(surface(ds.astype(dtype)).gamma, surface(ds).gamma, rtol=1e-12)


def test_chords_on_the_ellipsoid():
    lon, lat = np.array([179.9, -179.9, 359.0, 10, -120, 33]), np.array([0, 0, 45, 90, 90, -90.0])
    positions = read_record(lonlat(noise(6), lon, lat)).sites.positions
    expected = pyproj.Transformer.from_crs(4326, 4978, always_xy=True).transform(lon, lat, 0 * lon)
    np.testing.assert_allclose(positions, np.transpose(expected) / 1000, atol=1e-8)
    np.testing.assert_array_equal(positions[3], positions[4])


@pytest.mark.parametrize(("east", "north"), [(179.7, 10), (0, 89.2)])
def test_a_fit_does_not_depend_on_longitude(ozone, east, north):
    ds = ozone.isel(time=slice(40)).assign_coords(lat=(ozone.lat - 41) / 5 + north)
    fits = [ds.assign_coords(lon=(ozone.lon + 88 + shift) % 360).stslr.fit for shift in (east, 90)]
    with np.errstate(all="raise", under="ignore"), pytest.MonkeyPatch.context() as patch:
        patch.setattr("xr_stslr._fit.fitting.warn", lambda message: None)
        assert fits[0]().params == pytest.approx(fits[1]().params, rel=1e-3)


def test_plain_numbers_keep_their_unit():
    ds = noise().assign_coords(time=np.arange(30) * 10)
    ds.x.attrs, ds.y.attrs = {}, {}
    result = ds.stslr.variogram()
    assert (result.lag.units, result.distance.units) == ("time units", "coordinate units")
    assert result.lag[1] == 10
    with pytest.raises(ValueError, match="plain numbers"):
        ds.stslr.temporal_variogram(max_lag="6h")


@pytest.mark.parametrize("freq", ["MS", "ME", "QS", "YS", "6h", "250ms"])
@pytest.mark.parametrize("cftime", [False, True])
def test_absent_steps_are_found(freq, cftime):
    time = xr.date_range("2001-01-01", periods=30, freq=freq, use_cftime=cftime)
    ds = noise().assign_coords(time=time)
    thinned = ds.drop_isel(time=[3, 4, 13])
    assert list(read_record(thinned).clock.completed()) == list(ds.time.values)
    masked = ds.where(ds.time.isin(thinned.time))
    np.testing.assert_allclose(
        thinned.stslr.temporal_variogram().gamma, masked.stslr.temporal_variogram().gamma
    )


def test_nanoseconds_over_centuries():
    time = pd.date_range("1700-01-01", periods=30, freq="6000D", unit="s").as_unit("ns")
    assert read_record(noise().assign_coords(time=time)).clock.days[-1] == 29 * 6000


def test_describe_and_stations(ozone):
    facts = ozone.stslr.describe()
    assert facts["time step"] == "1 day, 1 step absent" and facts["gaps in ozone"] == "3.6%"
    stations = ozone.assign_coords(height=ozone.lat * 2).stslr.stations()
    assert stations.crs == "EPSG:4326" and stations.index[0] == "170010006"
    np.testing.assert_array_equal(stations.geometry.y * 2, stations.height)


def test_a_station_without_a_position_is_reported_and_keeps_its_readings():
    ds = noise()
    ds.x[2] = np.nan
    with pytest.warns(StslrWarning, match="1 station without a position: 's002'") as caught:
        filled = ds.stslr.fill_gaps(MODEL)
    assert caught[0].filename == __file__
    np.testing.assert_array_equal(filled.prediction[2], ds.z[2])
    assert not filled.filled[2].any()


def test_swapped_axes_are_mended_as_the_error_says(ozone):
    ds = ozone.assign_coords(lon=ozone.lat.variable.copy(), lat=ozone.lon.variable.copy())
    ds.lon.attrs, ds.lat.attrs = ozone.lon.attrs, ozone.lat.attrs
    with pytest.raises(ValueError, match=r"swapped.*set_axes\(x='lat', y='lon'\)"):
        ds.stslr.fit()
    xr.testing.assert_equal(surface(ds.stslr.set_axes(x="lat", y="lon")), surface(ozone))


def spoiled(ds):
    ds.z[3, 4] = np.inf
    return ds


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ds: ds.drop_vars("x"), "no station positions"),
        (lambda ds: ds.drop_vars("time"), "no time axis"),
        (spoiled, "infinite values, at 's003'"),
        (lambda ds: spoiled(ds).chunk(time=9), "infinite values, at 's003'"),
        (lambda ds: ds.isel(time=[0, 1, 1, 2]), "repeated time stamp: '2021-01-02'"),
        (lambda ds: ds.isel(station=[0, 1, 1]), "repeated station id: 's001'"),
        (lambda ds: ds * 0 + 0.1, "constant"),
        (lambda ds: ds * np.nan, "no readings"),
        (lambda ds: ds.assign(z=ds.z * 0 + ds.x), "trend explains all"),
        (lambda ds: ds.isel(station=[0, 1]), "Too few stations"),
        (lambda ds: ds.isel(station=0), "only one station"),
        (lambda ds: ds.isel(time=[]), "empty"),
        (lambda ds: ds.assign(w=ds.z), "Several variables.*var='z'"),
        (lambda ds: ds.assign(z=ds.z.astype(str)), "astype"),
        (lambda ds: ds.expand_dims(level=2), "no others"),
        (lambda ds: ds.assign_coords(time=ds.time.dt.strftime("%F")), "to_datetime"),
        (lambda ds: ds.assign_coords(time=ds.time.where(ds.time > ds.time[0])), "lacks 1 stamp"),
        (lambda ds: lonlat(ds, ds.x.values * 1e4, ds.y.values * 1e4), "projected"),
        (lambda ds: ds.z.to_pandas(), "from_table"),
    ],
)
def test_bad_records(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        xr_stslr.fit(change(noise()))


def test_a_data_array_takes_no_var():
    with pytest.raises(TypeError, match="Leave out var"):
        noise().z.stslr.variogram("z")
