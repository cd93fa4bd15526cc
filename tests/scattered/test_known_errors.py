"""Known standard deviations: of each station, of each reading, and of scattered readings."""

import numpy as np
import pytest
import xarray as xr
from one_by_one import (
    bare,
    dense_kriging,
    dense_likelihood,
    flat,
    known,
    product,
    same,
    stamps,
)
from support import MODEL, drawn, gaussian, rmse, scattered, targets

import xr_stslr
from xr_stslr import STSLR, Noise, Separable, StaticField

KINDS = ("station", "reading", "scattered")
PLACES = scattered(5, 3, 500)
DAYS = np.array([2.0, 6.5])


def noisy(ds, kind, seed=0, high=1.5):
    """Two instruments in three are poor ones."""
    random = np.random.default_rng(seed)
    sd = np.where(np.arange(len(ds.z)) % 3, high, 0.0) * random.uniform(0.5, 1.5, len(ds.z))
    sd = xr.Variable("station", sd)
    if kind != "station":
        sd = sd * xr.Variable(ds.z.dims, random.uniform(0.2, 1.8, ds.z.shape))
    errors = sd * xr.Variable(ds.z.dims, random.normal(size=ds.z.shape))
    ds = ds.assign(z=ds.z.copy(data=ds.z + errors), sd=sd)
    return flat(ds) if kind == "scattered" else ds


@pytest.fixture(scope="module", params=KINDS)
def case(request):
    ds = noisy(gaussian(n=12, times=10), request.param)
    return ds, ds.stslr.fit(uncertainty="sd", trend="constant", fixed=MODEL.params)


def test_the_likelihood_is_the_dense_one(case):
    ds, fit = case
    expected = dense_likelihood(MODEL, ds, fit.trend.coefficients["1"])
    assert ds.stslr.log_likelihood(fit) == pytest.approx(expected, rel=1e-10)
    assert ds.stslr.log_likelihood(fit.model) == pytest.approx(dense_likelihood(MODEL, ds))


def test_a_map_is_the_dense_solve_also_after_saving(case, tmp_path):
    ds, fit = case
    fit.save(tmp_path / "fit.json")
    fit = xr_stslr.load_fit(tmp_path / "fit.json")
    assert "KnownError(sd)" in repr(fit)
    mean, variance = dense_kriging(MODEL, known(ds), *product(PLACES, DAYS))
    same(ds.stslr.predict(fit, targets(PLACES), time=stamps(DAYS)), (mean, variance))
    with_own = targets(PLACES).assign(sd=("station", np.full(5, 2.0)))
    same(ds.stslr.predict(fit, with_own, time=stamps(DAYS)), (mean, variance + 4))


@pytest.mark.slow
def test_filtering_takes_a_readings_known_error_off(case):
    ds, _ = case
    fit = ds.stslr.fit(
        model=STSLR(1, 150, 3), uncertainty="sd", trend="constant", fixed={"length": 150}
    )
    readings = known(ds)
    place = readings[0][15:16]
    day = readings[1][15:16]
    assert readings[3][15] > 0
    options = {"at": targets(place), "time": stamps(day)}
    same(ds.stslr.predict(fit, **options), (readings[2][15], 0.0))
    filtered = ds.stslr.predict(fit, filter_noise=True, **options)
    same(filtered, dense_kriging(bare(fit), readings, place, day))


@pytest.mark.parametrize("kind", KINDS[:2])
@pytest.mark.parametrize(
    ("by", "folds"), [("station", None), ("observation", None), ("time", None), ("block", 12)]
)
@pytest.mark.slow
def test_validation_is_the_dense_solve(kind, by, folds):
    ds = noisy(gaussian(n=12, times=10), kind)
    fit = ds.stslr.fit(uncertainty="sd", trend="constant", fixed=MODEL.params)
    check = flat(ds.stslr.cross_validate(fit, by=by, folds=folds)[["prediction", "variance"]])
    check = check.isel(reading=flat(ds).z.notnull().values)
    a, t, _, errors = readings = known(ds)
    for k in (15, 44):
        hidden = {"observation": np.arange(len(t)) == k, "time": t >= t[k]}
        learnt = ~hidden.get(by, (a == a[k]).all(axis=1))
        mean, variance = dense_kriging(MODEL, [array[learnt] for array in readings], a[[k]], t[[k]])
        same(check.isel(reading=[k]), (mean, variance + errors[k]))


@pytest.mark.parametrize("by", ["station", "observation", "time"])
@pytest.mark.slow
def test_local_validation_nears_the_exact_one(by):
    ds = noisy(gaussian(n=12, times=10), "reading")
    fit = ds.stslr.fit(uncertainty="sd", trend="none", fixed=MODEL.params)
    exact, local = (ds.stslr.cross_validate(fit, by=by, neighbors=n) for n in ("all", 70))
    xr.testing.assert_equal(local.error.isnull(), exact.error.isnull())
    assert 0 < ((local.prediction - exact.prediction) ** 2).mean() < 0.01
    assert float((local["variance"] / exact["variance"]).min()) > 1 - 1e-9


@pytest.mark.parametrize("kind", KINDS[:2])
@pytest.mark.slow
def test_gaps_are_filled_with_what_the_instrument_would_read(kind):
    ds = noisy(gaussian(n=12, times=10), kind)
    filled = ds.stslr.fill_gaps(
        ds.stslr.fit(uncertainty="sd", trend="constant", fixed=MODEL.params)
    )
    xr.testing.assert_equal(filled.prediction.where(~filled.filled), ds.z)
    rows, columns = np.nonzero(filled.filled.values)
    mean, variance = dense_kriging(MODEL, known(ds), np.c_[ds.x, ds.y][rows], columns * 1.0)
    errors = ds.sd.broadcast_like(ds.z).values[rows, columns] ** 2
    gaps = filled.isel(station=xr.Variable("gap", rows), time=xr.Variable("gap", columns))
    same(gaps, (mean, variance + errors))


@pytest.mark.slow
def test_simulated_fields_have_the_errors(case):
    ds, fit = case
    fields = ds.stslr.simulate(fit, n=200, seed=0, waves=20)
    ratio = fields.var("realization") / (1.3 + ds.sd**2)
    assert abs(ratio.mean() - 1) < 0.05 and ratio.max() < 1.6
    a, t, z, _ = known(ds)
    options = {"at": targets(np.r_[a[15:16], PLACES]), "time": stamps(t[15:16])}
    fields = ds.stslr.simulate(fit, n=300, seed=0, waves=20, conditional=True, **options)
    np.testing.assert_allclose(fields[:, 0], z[15], atol=1e-8)
    ratio = fields.var("realization").sum() / ds.stslr.predict(fit, **options)["variance"].sum()
    assert abs(ratio - 1) < 0.12


@pytest.mark.slow
def test_dask_in_dask_out(case, no_compute):
    ds, fit = case
    lazy = ds.assign({n: v.variable.chunk(7) for n, v in ds.items() if n == "z" or v.ndim > 1})

    def results(ds):
        at = targets(PLACES)
        return [
            ds.stslr.predict(fit, at, time=stamps(DAYS)),
            ds.stslr.cross_validate(fit),
            ds.stslr.simulate(fit, at, time=stamps(DAYS), seed=0, waves=9, conditional=True),
        ]

    with no_compute():
        found = results(lazy)
    for result, expected in zip(found, results(ds), strict=True):
        assert result.chunks
        xr.testing.assert_allclose(result.compute(), expected)
    again = lazy.stslr.fit(uncertainty="sd", trend="constant", fixed=MODEL.params)
    assert again.model == fit.model and again.trend.coefficients == fit.trend.coefficients


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("value", "message"), [(-1.0, "is negative, down to -1"), (np.nan, "is missing or infinite")]
)
def test_a_bad_uncertainty_names_its_rows(kind, value, message):
    good = noisy(gaussian(n=12, times=10, gaps=0), kind)
    fit = good.stslr.fit(uncertainty="sd", trend="constant", fixed=MODEL.params)
    ds = good.copy(deep=True)
    ds.sd.values[4] = value
    message += ".*'row 4'" if kind == "scattered" else ".*'s004'"
    for call in (
        lambda: ds.stslr.fit(uncertainty="sd"),
        lambda: ds.stslr.log_likelihood(fit),
        lambda: ds.stslr.predict(fit, targets(PLACES), time=stamps(DAYS)),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_the_variable_and_its_units():
    ds = noisy(gaussian(n=12, times=10), "station")
    options = {"uncertainty": "sd", "trend": "constant", "fixed": MODEL.params}
    fit = ds.stslr.fit(**options)
    with pytest.raises(ValueError, match="uncertainty 'sd' is not in the data"):
        ds.drop_vars("sd").stslr.predict(fit, targets(PLACES))
    with pytest.raises(TypeError, match="takes the name"):
        ds.stslr.fit(uncertainty=0.5)
    with pytest.raises(ValueError, match=r"is in '%'.*relative"):
        ds.assign(sd=ds.sd.assign_attrs(units="%")).stslr.fit(**options)
    warm = ds.assign(z=ds.z.assign_attrs(units="degC"), sd=(1.8 * ds.sd).assign_attrs(units="degF"))
    assert warm.stslr.log_likelihood(warm.stslr.fit(**options)) == pytest.approx(
        ds.stslr.log_likelihood(fit)
    )


def test_a_relative_error_is_a_constant_one_of_the_logarithm():
    normal = gaussian(n=12, times=10).assign(sd=0.05)
    ds = normal.assign(z=np.exp(normal.z), sd=0.05 * np.exp(normal.z))
    fit = ds.stslr.fit(uncertainty="sd", transform="log", trend="none", fixed=MODEL.params)
    expected = dense_likelihood(MODEL, normal) - float(normal.z.sum())
    assert ds.stslr.log_likelihood(fit) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_a_worthless_instrument_does_not_spoil_the_variogram(kind):
    ds = noisy(gaussian(n=20, times=20), kind, high=0.1)
    poor = ds.station == "s005"
    errors = 1000 * np.random.default_rng(0).normal(size=ds.z.shape)
    spoilt = ds.assign(z=ds.z.where(~poor, errors), sd=ds.sd.where(~poor, 1000))
    options = {"uncertainty": "sd", "trend": "constant", "bins": np.linspace(0, 300, 9)}
    fit = spoilt.stslr.fit(**options)
    expected = ds.assign(z=ds.z.where(~poor)).stslr.fit(**options)
    assert fit.params == pytest.approx(expected.params, rel=0.1, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["marginal", "likelihood"])
def test_the_field_is_recovered_from_under_the_errors(kind, method):
    model = Separable(1, 100, 3) + Noise(0.1)
    clean = drawn(model, targets(scattered(90, 0, 500)), 100)
    ds = noisy(clean, kind)
    fit = ds.stslr.fit(model="separable", trend="constant", method=method, uncertainty="sd")
    # This draw's own variogram has a length of 120 km.
    alike = "surface" if method == "marginal" else method
    expected = clean.stslr.fit(model="separable", trend="constant", method=alike).params
    assert fit.params == pytest.approx(expected, rel=0.25, abs=0.07)
    assert abs(ds.stslr.cross_validate(fit).z_score.std() - 1) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_auto_maps_better_with_the_errors_than_without(kind):
    model = Separable(1, 150, 3) + StaticField(0.5, 100) + Noise(0.02)
    whole = drawn(model, targets(scattered(90, 0, 500)).assign_coords(station=np.arange(90)), 40)
    truth = whole.isel(station=slice(60, None))
    ds = noisy(whole.isel(station=slice(60)), kind, high=2).set_coords("sd")
    fit = ds.stslr.fit(model="auto", uncertainty="sd")
    blind = ds.stslr.fit(model="auto", covariates=[])
    maps = [ds.stslr.predict(each, truth) for each in (fit, blind)]
    assert rmse(maps[0], truth.z) < 0.95 * rmse(maps[1], truth.z)
    assert "sd" not in fit.trend.coefficients and fit.params["noise"] < 0.2
    assert 0.92 < ds.stslr.cross_validate(fit).coverage < 0.98
