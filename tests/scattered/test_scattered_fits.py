"""Variograms and fits of scattered readings."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from one_by_one import FIELD, dense_likelihood, flat, known, loose, sampled, stamps, tracks, uniform
from scipy.spatial.distance import pdist
from support import advice, covariance, gaussian, scattered, targets

import xr_stslr
from xr_stslr import Matern, Noise, Separable, StslrWarning, Trend

SMALL = sampled(300)
WHOLE = FIELD.params | {"site_nugget": 0.0}
PLAIN = {"model": "separable", "trend": "constant"}


def large(n, model=FIELD, layout=uniform, seed=0):
    ds = loose(*layout(n, np.random.default_rng(seed)), np.zeros(n))
    return ds.assign(z=ds.stslr.simulate(model, seed=seed, waves=4000).isel(realization=0).variable)


def test_the_variograms_are_those_of_all_pairs():
    positions, days, z, _ = known(SMALL)
    distance, lag, halves = pdist(positions), pdist(days[:, None]), pdist(z[:, None]) ** 2 / 2
    joint = SMALL.stslr.variogram(bins=[0, 30, 80], max_lag="6D")
    assert joint.upper_lag[-1] == pytest.approx(6) and not joint.pairs[:, 0].any()
    edges = np.r_[-1, joint.upper_lag], [0, 30, 80]
    counts, totals = (np.histogram2d(lag, distance, edges, weights=w)[0] for w in (None, halves))
    np.testing.assert_array_equal(joint.pairs[:, 1:], counts)
    np.testing.assert_allclose(joint.gamma[:, 1:], totals / counts)
    spatial = SMALL.stslr.spatial_variogram(bins=[0, 30, 80], estimator="cressie")
    cell = (lag <= spatial.lag_tolerance) & (distance <= 30)
    robust = np.mean((2 * halves[cell]) ** 0.25) ** 4 / (0.457 + 0.494 / cell.sum()) / 2
    assert spatial.gamma[0] == pytest.approx(robust)
    temporal = SMALL.stslr.temporal_variogram()
    cell = (distance <= temporal.distance_tolerance) & (lag > temporal.upper_lag.values[-2])
    cell &= lag <= temporal.upper_lag.values[-1]
    assert temporal.gamma[-1] == pytest.approx(halves[cell].mean())


@pytest.mark.parametrize("azimuth", [None, 40, [0, 90]])
def test_a_station_record_given_as_scattered_readings_has_the_same_variograms(azimuth):
    ds = gaussian(n=15, times=20)
    options = {"bins": [0, 100, 300], "max_lag": 3, "azimuth": azimuth}
    expected = ds.stslr.variogram(**options).isel(distance=slice(1, None))
    found = flat(ds).stslr.variogram(**options).isel(distance=slice(1, None))
    for name in ("gamma", "pairs", "mean_distance"):
        np.testing.assert_allclose(found[name], expected[name])
    in_time = (each.stslr.temporal_variogram(max_lag=3).gamma for each in (ds, flat(ds)))
    np.testing.assert_allclose(*in_time)


@pytest.mark.slow
def test_a_sample_of_pairs_is_near_all_of_them(monkeypatch):
    ds = sampled(1000, 2)
    options = {"bins": [0, 15, 40, 100], "max_lag": 6}
    every = ds.stslr.variogram(**options).isel(distance=slice(1, None))
    monkeypatch.setattr("xr_stslr._variogram.scattered._ALL_PAIRS", 300)
    some = ds.stslr.variogram(**options).isel(distance=slice(1, None))
    assert (some.pairs <= every.pairs).all() and some.pairs.sum() < every.pairs.sum() / 2
    assert some.pairs[0, 0] > 0.9 * every.pairs[0, 0]
    assert abs(some.gamma / every.gamma - 1).median() < 0.08


@pytest.mark.slow
def test_the_fit_is_the_maximum_of_the_dense_likelihood(tmp_path):
    fit = SMALL.stslr.fit(method="likelihood", **PLAIN)
    mean = fit.trend.coefficients["1"]
    assert fit.log_likelihood == pytest.approx(dense_likelihood(fit.model, SMALL, mean), rel=1e-10)
    assert fit.params["site_nugget"] == 0
    for name, truth in FIELD.params.items():
        assert abs(fit.params[name] - truth) < 3 * fit.stderr[name]
        for factor in (0.97, 1.03):
            moved = fit.model.replace(**{name: factor * fit.params[name]})
            assert dense_likelihood(moved, SMALL, mean) < fit.log_likelihood
    fit.save(tmp_path / "fit.json")
    again = xr_stslr.load_fit(tmp_path / "fit.json")
    assert repr(again) == repr(fit) and "300 scattered readings" in repr(fit)
    assert SMALL.stslr.log_likelihood(again) == pytest.approx(fit.log_likelihood, rel=1e-10)


def test_the_trend_is_that_of_generalised_least_squares():
    ds = SMALL.assign(speed=("reading", np.random.default_rng(0).uniform(0, 50, 300)))
    ds["z"] = ds.z + 0.1 * ds.speed + 5
    fit = ds.stslr.fit(model="separable", trend="constant", covariates="speed", fixed=WHOLE)
    a, t, z, _ = known(ds)
    design = np.c_[np.ones(300), ds.speed]
    weighted = np.linalg.solve(covariance(FIELD, a, t, a, t), design).T
    expected = np.linalg.solve(weighted @ design, weighted @ z)
    np.testing.assert_allclose([*fit.trend.coefficients.values()], expected, rtol=1e-8)


@pytest.mark.slow
def test_a_trend_in_space_is_taken_only_if_it_is_there():
    assert [*SMALL.stslr.fit(model="separable").trend.coefficients] == ["1"]
    sloping = SMALL.assign(z=SMALL.z + SMALL.x / 20).stslr.fit(model="separable")
    assert sloping.trend.coefficients["x"] == pytest.approx(1 / 20, abs=0.01)


@pytest.mark.parametrize("transform", ["log", "boxcox", "censored"])
@pytest.mark.slow
def test_a_transform_gives_the_fit_of_the_transformed_readings(transform):
    normal = SMALL.z / 2 + 3
    ds = SMALL.assign(z=normal**2 if transform == "censored" else np.exp(normal))
    fit = ds.stslr.fit(transform=transform, **PLAIN)
    if transform == "boxcox":
        assert fit.power < 0.2
    else:
        assert fit.params == pytest.approx(SMALL.assign(z=normal).stslr.fit(**PLAIN).params, 1e-4)
    assert 0.9 < ds.stslr.cross_validate(fit, folds=3).coverage < 0.99


def test_a_record_with_one_reading_a_station_is_fitted_as_scattered():
    ds = SMALL.isel(reading=slice(200))
    with pytest.warns(StslrWarning, match="scattered=True"):
        cube = xr_stslr.from_table(ds.to_dataframe().rename(columns={"x": "x_km", "y": "y_km"}))
    fits = [each.stslr.fit("z", **PLAIN) for each in (ds, cube)]
    assert fits[1].params == pytest.approx(fits[0].params, rel=1e-5)
    at = targets(scattered(5))
    maps = [each.stslr.predict(fits[0], at, time=stamps([4, 9])) for each in (ds, cube)]
    xr.testing.assert_allclose(*maps)


@pytest.mark.slow
def test_rows_with_no_reading_or_position_change_nothing():
    ds = xr.concat([SMALL, SMALL.isel(reading=[0, 1])], "reading").copy(deep=True)
    ds.z.values[-1] = ds.x.values[-2] = np.nan
    with pytest.warns(StslrWarning, match="1 reading without a position: 'row 300'"):
        fit = ds.chunk(reading=70).stslr.fit(**PLAIN)
    assert fit.params == pytest.approx(SMALL.stslr.fit(**PLAIN).params, rel=1e-6)
    assert "Passed over 1 row with no reading." in fit.notes
    with pytest.warns(StslrWarning, match="without a position"):
        check = ds.stslr.cross_validate(fit, folds=2)
    assert [*np.flatnonzero(check.prediction.isnull())] == [300, 301]


@pytest.mark.slow
def test_a_wild_reading_is_named_with_its_own_time():
    ds = SMALL.copy(deep=True)
    ds.z.values[[3, 40]] = np.nan, -999
    with pytest.warns(
        StslrWarning, match="-999 at 'row 40' on " + str(ds.time.values[40])[:16]
    ) as w:
        ds.stslr.fit(**PLAIN)
    assert [*np.flatnonzero(advice(w[0].message, ds).z.isnull())] == [3, 40]


def test_bad_values_name_their_rows():
    with pytest.raises(ValueError, match=r"infinite values, at 'row 7'"):
        SMALL.assign(z=SMALL.z.where(np.arange(300) != 7, np.inf)).stslr.fit()
    ds = SMALL.assign_coords(height=SMALL.x.where(np.arange(300) != 9).drop_attrs())
    with pytest.raises(ValueError, match=r"'height' is missing at 1 reading \('row 9'\)"):
        ds.stslr.fit(covariates="height")
    with pytest.raises(ValueError, match=r"'height' is missing where.*'row 9'"):
        ds.stslr.fit(trend=Trend(covariates="height"))


def test_a_long_table_as_a_dataset_is_scattered():
    ds = gaussian(n=8, times=10)
    long = xr.Dataset.from_dataframe(ds.to_dataframe().reset_index())
    assert long.stslr.log_likelihood(FIELD) == pytest.approx(ds.stslr.log_likelihood(FIELD))


@pytest.mark.slow
def test_the_variogram_of_one_drive_is_said_to_be_rough():
    with pytest.warns(StslrWarning) as caught:
        sampled(200, layout=lambda n, random: tracks(n, random, n)).stslr.fit(**PLAIN)
    assert any("Hardly any place is visited again" in str(w.message) for w in caught)


@pytest.mark.slow
def test_a_track_along_its_time_dimension_is_described():
    ds = SMALL.swap_dims(reading="time").reset_coords(["x", "y"])
    facts = ds.stslr.describe()
    assert facts["scattered readings"] == "300 along 'time'" and facts["gaps in z"] == "0.0%"
    assert ds.stslr.log_likelihood(FIELD) == pytest.approx(dense_likelihood(FIELD, SMALL))
    assert ds.stslr.cross_validate(FIELD, folds=2).error.dims == ("time",)


@pytest.mark.slow
@pytest.mark.parametrize("layout", [uniform, tracks])
def test_parameters_are_recovered(layout):
    ds = large(10_000, layout=layout)
    fit = ds.stslr.fit(method="likelihood", **PLAIN)
    for name, truth in FIELD.params.items():
        assert abs(fit.params[name] - truth) < 3 * fit.stderr[name] < 0.6 * truth
    assert ds.stslr.log_likelihood(fit) == pytest.approx(fit.log_likelihood, rel=1e-10)
    quick = ds.stslr.fit(**PLAIN)
    assert {name: quick.params[name] for name in FIELD.params} == pytest.approx(
        FIELD.params, rel=0.4
    )
    assert ds.stslr.cross_validate(quick).coverage > 0.92
    assert len(quick.plot(surface=True).axes) == 5


@pytest.mark.slow
def test_an_anisotropy_is_recovered():
    model = (Separable(1, 60, 3) + Noise(0.05)).anisotropic(angle=60, ratio=0.3)
    ds = large(3000, model)
    for method in ("marginal", "likelihood"):
        params = ds.stslr.fit(method=method, anisotropy=True, **PLAIN).params
        assert abs(params["angle"] - 60) < 12 and 0.2 < params["ratio"] < 0.45


@pytest.mark.slow
def test_auto_finds_what_is_there_and_says_what_it_passed_over(tmp_path):
    random = np.random.default_rng(1)
    ds = large(1500, Matern(1, 15, 3, smoothness=1.5) + Noise(0.05))
    ds = ds.assign_coords(
        {name: ("reading", random.normal(size=1500)) for name in ("road", "junk")}
    )
    hour = (ds.time - ds.time.dt.floor("D")) / pd.Timedelta("1D")
    ds["z"] = (ds.z + 0.7 * ds.road + np.sin(2 * np.pi * hour)).variable
    fit = ds.stslr.fit(model="auto")
    assert fit.trend.terms.covariates == ("road",) and [*fit.trend.terms.harmonics] == [1.0]
    assert fit.model.terms[0].smoothness == 1.5
    text = " ".join(repr(fit).split())
    assert "a slope on junk" in text and "Passed over what needs stations" in text
    plain = ds.stslr.fit(method="likelihood")
    assert ds.stslr.cross_validate(fit).crps < 0.7 * ds.stslr.cross_validate(plain).crps
    fit.save(tmp_path / "auto.json")
    assert repr(xr_stslr.load_fit(tmp_path / "auto.json")) == repr(fit)


@pytest.mark.slow
def test_auto_gives_an_amount_a_floor():
    ds = sampled(500)
    ds = ds.assign(z=np.maximum(ds.z + 0.3, 0) ** 2).rename(z="rain")
    fit = ds.stslr.fit(model="auto")
    maps = ds.stslr.predict(fit, targets(scattered(50)), time=stamps([9]), quantiles=0.01)
    assert fit.transform.startswith("censored") and maps.quantiles.min() == 0


@pytest.mark.slow
def test_models_are_compared_and_fitted_again_on_blocks():
    table = SMALL.stslr.compare(models=["separable", "metric"], trend="constant")
    assert sorted(table.model.values) == ["metric", "separable"]
    check = SMALL.stslr.cross_validate(table.stslr.get_fit(), refit=True)
    assert 0 < abs(check.rmse / table.rmse[0] - 1) < 0.05
    assert len(check.stslr.plot_validation().axes) > 4
