"""Targets that each have a time, the limit on distance, and exact maps of many targets."""

import dataclasses

import geopandas
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from processes import case, kinds
from scipy.spatial.distance import cdist
from support import MODEL, gaussian, krige, noise, positions_of, readings, scattered, targets

from xr_stslr import STSLR, Gneiting, LocalCycle, Metric, Noise, StslrWarning
from xr_stslr._covariance.model import covariance_of
from xr_stslr._covariance.points import Pairs, Places
from xr_stslr._covariance.separation import Separation
from xr_stslr._covariance.splines import DistanceSpline

START = np.datetime64("2021-01-01", "ns")


def after(days):
    return START + pd.to_timedelta(np.asarray(days, float), "D").to_numpy()


def diagonal(result, time):
    rows = xr.Variable("station", np.arange(len(time)))
    return result.isel(station=rows).sel(time=xr.Variable("station", time))


def test_pairs_equal_the_textbook():
    ds = gaussian()
    places = np.r_[scattered(30, width=500), positions_of(ds)[:6]]
    days = np.r_[np.random.default_rng(0).uniform(-2, 22, 15), np.arange(21) % 20]
    result = ds.stslr.predict(MODEL, targets(places), time=after(days), paired=True)
    assert result.prediction.dims == result.time.dims == ("station",)
    np.testing.assert_array_equal(result.time, after(days))
    expected = krige(MODEL, readings(ds), places, days)
    np.testing.assert_allclose([result.prediction, result["variance"]], expected, atol=1e-8)


@pytest.mark.parametrize("kind", kinds("offsets", "trend", "cloud"))
def test_pairs_are_the_diagonal_of_the_product(kind):
    ds, model, at = case(kind)
    time = np.random.default_rng(1).choice(ds.time.values, at.sizes["station"])
    time[:2] += np.timedelta64(5, "h") * ("cloud" not in at)
    options = {"quantiles": [0.1, 0.8], "exceed": 2, "neighbors": 30}
    result = ds.stslr.predict(model, at, time=time, paired=True, **options)
    product = ds.stslr.predict(model, at, time=np.unique(time), **options)
    xr.testing.assert_allclose(result, diagonal(product, time), atol=1e-8)


@pytest.mark.parametrize("kind", kinds("cloud"))
def test_lazy_pairs(kind, no_compute, small_slabs):
    ds, model, at = case(kind)
    time = np.random.default_rng(1).choice(ds.time.values, at.sizes["station"])
    options = {"time": time, "paired": True, "quantiles": 0.9, "neighbors": 30}
    with no_compute():
        lazy = ds.assign(z=ds.z.chunk(time=5)).stslr.predict(model, at, **options)
    assert lazy.prediction.chunks and lazy.quantiles.chunks
    xr.testing.assert_allclose(lazy.compute(), ds.stslr.predict(model, at, **options))


@pytest.mark.parametrize("neighbors", ["all", 100])
def test_crowded_days_equal_a_map(neighbors, monkeypatch):
    monkeypatch.setattr("xr_stslr._covariance.splines._WORTH_A_SPLINE", 0)
    ds = gaussian()
    at = targets(np.r_[scattered(1200, width=500), positions_of(ds)])
    time = after(np.r_[[2, 9], np.tile([3, 7.5], 599), np.full(20, 3)])
    options = {"neighbors": neighbors, "filter_noise": True}
    result = ds.stslr.predict(MODEL, at, time=time, paired=True, **options)
    product = ds.stslr.predict(MODEL, at, time=np.unique(time), **options)
    xr.testing.assert_allclose(result, diagonal(product, time), atol=1e-8)


def test_a_spline_is_refused_where_it_would_miss():
    distance = np.random.default_rng(0).uniform(0, 1, 1000) ** 4 * 900
    covariance = covariance_of(MODEL)
    np.testing.assert_allclose(
        DistanceSpline.of(covariance, 1.0, 900).at(distance),
        covariance.at(Pairs.apart(distance), np.ones(())),
        atol=1e-11,
    )
    assert DistanceSpline.of(covariance_of(Metric(1, 90, 3, shape="spherical")), 0.0, 900) is None


def homes():
    dates = pd.to_datetime(["2021-01-05", "2021-01-02", "2021-01-05"])
    points = geopandas.points_from_xy([10, 200, 300], [50, 60, 400])
    return geopandas.GeoDataFrame({"date": dates}, index=list("abc"), geometry=points)


def test_the_forms_of_the_times():
    ds = gaussian()
    at = homes()
    own = ds.stslr.predict(MODEL, at, paired=True)
    assert at.join(own.prediction.to_pandas().rename("z")).z.notna().all()
    for time in (at.date, at.date.dt.strftime("%Y-%m-%d"), tuple(at.date), list(at.date.dt.date)):
        found = ds.stslr.predict(MODEL, at, time=time, paired=True)
        np.testing.assert_allclose(found.prediction, own.prediction, atol=1e-12)
    assert ds.stslr.predict(MODEL, at.iloc[:0], paired=True).sizes == {"station": 0}


def test_pairs_keep_the_time_zone():
    ds = gaussian()
    zoned = ds.assign_coords(time=ds.indexes["time"].tz_localize("Europe/Berlin"))
    at = homes().assign(date=homes().date.dt.tz_localize("Europe/Berlin"))
    result = zoned.stslr.predict(MODEL, at, paired=True)
    # An older xarray holds zoned stamps as objects.
    assert {str(stamp.tz) for stamp in result.time.to_index()} == {"Europe/Berlin"}
    np.testing.assert_allclose(
        result.prediction, ds.stslr.predict(MODEL, homes(), paired=True).prediction
    )


@pytest.mark.parametrize(
    ("time", "message"),
    [
        (["2021-01-02", "2021-01-03"], "3 targets and 2 times"),
        ("2021-01-02", "3 targets and 1 time"),
        (homes().date.where([True, False, True]), r"missing for 1 target \('b'\)"),
        (homes().date.iloc[[0, 2, 1]], "another order, as at 'b', 'c'"),
        (None, "needs a time for each target"),
    ],
)
def test_times_that_do_not_pair(time, message):
    with pytest.raises(ValueError, match=message):
        gaussian().stslr.predict(MODEL, homes().geometry, time=time, paired=True)


def test_a_grid_does_not_pair():
    ds = gaussian()
    with pytest.raises(ValueError, match="this is a grid"):
        ds.stslr.predict(MODEL, ds.stslr.grid(spacing=200), paired=True)


@pytest.mark.parametrize("kind", kinds("offsets"))
@pytest.mark.parametrize("paired", [False, True])
def test_max_distance_masks_and_changes_nothing_else(kind, paired):
    ds, model, at = case(kind)
    options = {"time": ds.time.values[: at.sizes["station"]], "paired": paired, "exceed": 2}
    distance = cdist(positions_of(at), positions_of(ds)).min(axis=1)
    near = xr.Variable("station", distance <= 25)
    assert 0 < near.sum() < len(near)
    found = ds.stslr.predict(model, at, max_distance=25, **options)
    xr.testing.assert_allclose(found, ds.stslr.predict(model, at, **options).where(near))


def test_a_station_without_readings_is_not_near():
    ds = gaussian()
    ds.z[0] = np.nan
    at = targets(positions_of(ds)[:2] + 0.5)
    for data in (ds, ds.chunk(time=7)):
        found = data.stslr.predict(MODEL, at, time="2021-01-03", max_distance=1, exceed=0)
        for values in found.compute().values():
            assert values.isnull().values.ravel().tolist() == [True, False]


def test_max_distance_that_cannot_be_meant():
    ds = gaussian()
    for wrong in (0, -1, np.nan, "5 km", True):
        with pytest.raises(ValueError, match="one distance above zero, in km"):
            ds.stslr.predict(MODEL, homes(), max_distance=wrong)
    with pytest.warns(StslrWarning, match="No target has a station within"):
        found = ds.stslr.predict(MODEL, homes(), max_distance=0.001, paired=True)
    assert found.prediction.isnull().all()


@dataclasses.dataclass(frozen=True)
class Travelling(STSLR):
    def rho(self, a, u):
        return np.exp(-(a**2) / (1 + u)) / (1 + u) * np.cos(3 * u)


MODELS = [
    MODEL + LocalCycle(0.3, 100, period=7),
    Gneiting(1, 100, 2) + Noise(0.01),
    Metric(1, 200, 9, shape="spherical"),
    Travelling(1, 100, 2) + Noise(0.1),
]


@pytest.mark.parametrize("model", MODELS)
def test_a_separation_gives_the_covariance_at_every_lag(model):
    covariance = covariance_of(model)
    places = Places(scattered(30), np.arange(30))
    lags = np.arange(60.0)
    separation = Separation.of(covariance, places[:10], lags, 1.0, 1e-10)
    found = np.tensordot(separation.in_time(lags), separation.between(places[:10], places), (0, 0))
    expected = covariance.at(covariance.all_pairs(places[:10], places), lags[:, None, None])
    np.testing.assert_allclose(found, expected, atol=1e-9)
    assert len(separation.lags) < 30


@pytest.mark.parametrize("shape", [(4, 60), (40, 5)])
@pytest.mark.parametrize("model", MODELS[::2])
def test_an_exact_map_of_many_targets_equals_the_textbook(model, shape):
    ds = noise(*shape, gaps=0.1)
    places = np.r_[positions_of(ds)[:2], scattered(600, seed=5, width=100)]
    days = np.array([1, 2.5, 70])
    result = ds.stslr.predict(model, targets(places), time=after(days)).isel(station=slice(12))
    expected = krige(model, readings(ds), np.repeat(places[:12], 3, axis=0), np.tile(days, 12))
    found = np.reshape([result.prediction, result["variance"]], (2, -1))
    np.testing.assert_allclose(found, expected, atol=1e-8)
