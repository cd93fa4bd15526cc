import numpy as np
import pytest
import scipy.stats
import xarray as xr
from support import MODEL, covariance, gaussian, readings

from xr_stslr import Gneiting, Noise, SiteNugget, StslrWarning, Trend, load_fit
from xr_stslr._covariance.model import covariance_of
from xr_stslr._covariance.points import Places
from xr_stslr._data.record import read_record
from xr_stslr._likelihood.evaluation import Likelihood
from xr_stslr._likelihood.slopes import ModelSlopes

pytestmark = pytest.mark.filterwarnings("ignore:The variogram does not level off")


def dense(ds, model, mean=0):
    places, days, z = readings(ds)
    lower = np.linalg.cholesky(covariance(model, places, days, places, days))
    return scipy.stats.multivariate_normal.logpdf(
        z - mean, cov=scipy.stats.Covariance.from_cholesky(lower)
    )


def uneven(ds):
    return ds.assign_coords(
        time=ds.time
        + np.random.default_rng(0).integers(0, 20, ds.sizes["time"]) * np.timedelta64(1, "h")
    )


@pytest.mark.parametrize("model", [MODEL, Gneiting(1, 100, 2) + Noise(0.1)])
@pytest.mark.parametrize(
    "change", [lambda ds: ds, uneven, lambda ds: ds.drop_isel(time=[3, 4]).chunk(time=6)]
)
def test_exact_equals_scipy(model, change):
    ds = change(gaussian())
    assert ds.stslr.log_likelihood(model, neighbors="all") == pytest.approx(
        dense(ds.compute(), model), abs=1e-8
    )


@pytest.mark.parametrize(
    ("gaps", "change"),
    [(0, lambda ds: ds), (0, uneven), (0.15, uneven), (0.45, uneven)],
)
def test_the_approximation_equals_its_plain_definition(gaps, change, monkeypatch):
    """One group of stations, each time conditioned on the three before it.

    On a regular clock gaps are integrated out instead, which tests/markov checks.
    """
    monkeypatch.setattr("xr_stslr._likelihood.evaluation._SLAB_TIMES", 9)
    ds = change(gaussian(n=8, times=20, gaps=gaps))
    joint = sum(dense(ds.isel(time=slice(max(t - 3, 0), t + 1)), MODEL) for t in range(20))
    given = sum(dense(ds.isel(time=slice(max(t - 3, 0), t)), MODEL) for t in range(1, 20))
    for data in (ds, ds.chunk(time=5)):
        assert data.stslr.log_likelihood(MODEL, neighbors=24) == pytest.approx(
            joint - given, abs=1e-7
        )


@pytest.mark.parametrize("gaps", [0.1, 0.8])
def test_every_reading_counts_once(gaps):
    """With many groups of stations, independent readings still get their exact likelihood."""
    ds = gaussian(n=60, times=50, gaps=gaps)
    expected = scipy.stats.norm(scale=2).logpdf(readings(ds)[2]).sum()
    assert ds.stslr.log_likelihood(Noise(4), neighbors=20) == pytest.approx(expected)


@pytest.mark.parametrize("neighbors", [20, "all"])
@pytest.mark.parametrize(
    "model", [MODEL, (Gneiting(1, 100, 2) + MODEL).anisotropic(angle=40, ratio=0.6)]
)
def test_the_gradient_equals_differences(neighbors, model):
    data = read_record(gaussian(n=30, times=12))
    columns = [np.ones((30, 1)), np.sin(data.clock.days)[None]]
    stations = Places(data.sites.positions, np.arange(30))
    likelihood = Likelihood(data, columns, stations, int(np.isfinite(data.values).sum()), neighbors)
    expected = [
        np.diff(
            [
                likelihood.at(covariance_of(model.replace(**{name: value * f}))).value
                for f in (1 - 1e-5, 1 + 1e-5)
            ]
        )[0]
        / 2e-5
        for name, value in model.params.items()
    ]
    np.testing.assert_allclose(
        likelihood.at(covariance_of(model)).gradient(ModelSlopes(model, model.params)),
        expected,
        rtol=1e-5,
        atol=1e-5,
    )


def test_the_fit_is_a_maximum_with_the_generalised_trend():
    ds = gaussian()
    ds["z"] = ds.z + 50 + ds.x / 100 + np.arange(20) / 10
    fit = ds.stslr.fit(method="likelihood", trend=Trend(space=1, time=1))
    places, days, z = readings(ds)
    design = np.c_[np.ones(len(z)), places - [ds.x.mean(), ds.y.mean()], days - 9.5]
    weighted = np.linalg.solve(covariance(fit.model, places, days, places, days), design).T
    coefficients = np.linalg.solve(weighted @ design, weighted @ z)
    np.testing.assert_allclose(list(fit.trend.coefficients.values()), coefficients, rtol=1e-7)
    best = dense(ds, fit.model, design @ coefficients)
    assert fit.log_likelihood == pytest.approx(best) == ds.stslr.log_likelihood(fit)
    assert fit.aic == pytest.approx(2 * (5 + 4) - 2 * best)
    for name, value in fit.params.items():
        for factor in (0.9, 1.1):
            assert (
                dense(ds, fit.model.replace(**{name: value * factor}), design @ coefficients)
                < best + 1e-3
            )


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_approximate_estimates_are_within_an_error_of_the_exact(seed):
    ds = gaussian(n=40, times=40, seed=seed)
    exact, close = (
        ds.stslr.fit(method="likelihood", trend="constant", neighbors=n) for n in ("all", None)
    )
    for name, value in exact.params.items():
        assert abs(close.params[name] - value) < exact.stderr[name]
        assert close.stderr[name] == pytest.approx(exact.stderr[name], rel=0.4)


def test_by_chunks(monkeypatch):
    ds, options = (
        gaussian(),
        {"method": "likelihood", "neighbors": 40, "trend": Trend(covariates=["w"])},
    )
    ds["w"] = gaussian(seed=5, gaps=0).z
    expected = ds.stslr.fit("z", **options)
    monkeypatch.setattr("xr_stslr._likelihood.evaluation._SLAB_TIMES", 8)
    assert ds.chunk(time=6).stslr.fit("z", **options).params == pytest.approx(
        expected.params, rel=1e-3
    )


def test_a_transform_keeps_the_likelihood_in_the_original_units():
    ds = gaussian()
    plain, logged = (
        ds.stslr.fit(method="likelihood"),
        np.exp(ds).stslr.fit(method="likelihood", transform="log"),
    )
    assert logged.params == pytest.approx(plain.params, rel=1e-4)
    assert logged.log_likelihood == pytest.approx(plain.log_likelihood - float(ds.z.sum()))


def test_singular_and_oversized_requests():
    ds = gaussian()
    ds.x[1], ds.y[1] = ds.x.values[0], ds.y.values[0]
    with pytest.raises(ValueError, match=r"singular.*'s000', 's001'"):
        ds.stslr.log_likelihood(MODEL.replace(noise=0))
    large = ds.isel(time=np.zeros(50_000, int)).assign_coords(time=np.arange(50_000))
    with pytest.raises(ValueError, match=r"GB of memory.*neighbors"):
        large.stslr.log_likelihood(MODEL, neighbors="all")


def test_compare(tmp_path):
    class Broken(Gneiting):
        def rho(self, a, u):
            raise ArithmeticError("no good")

    ds = gaussian()
    with pytest.warns(StslrWarning, match=r"'Broken' failed.*no good"):
        table = ds.stslr.compare(
            models=[SiteNugget(1) + Noise(1), Broken(1, 1, 1), "stslr"], trend="constant"
        )
    assert list(table.model.values[[0, -1]]) == ["stslr", "Broken"] and "idw" in table.model
    assert (np.diff(table.rmse[:-1]) > 0).all() and table.status[-1] == "failed: no good"
    assert table.aic.sel(model="stslr") == table.aic.min()
    table.to_netcdf(tmp_path / "table.nc")
    best = xr.load_dataset(tmp_path / "table.nc").stslr.get_fit()
    assert best.params["length"] == table.params.sel(model="stslr", parameter="length")
    assert float(ds.stslr.cross_validate(best).rmse) == pytest.approx(float(table.rmse[0]))
    errors = [
        ds.drop_isel(station=k).stslr.interpolate(ds.isel(station=[k]), method="idw") - ds.z[[k]]
        for k in range(20)
    ]
    assert float(table.rmse.sel(model="idw")) == pytest.approx(
        np.sqrt(np.nanmean(np.square(errors)))
    )
    with pytest.raises(ValueError, match="no fit of 'idw'"):
        table.stslr.get_fit("idw")
    with pytest.raises(ValueError, match="Too few stations"):
        ds.isel(station=[0, 1]).stslr.compare()


@pytest.mark.filterwarnings("ignore::xr_stslr.StslrWarning")
@pytest.mark.parametrize("trend", ["constant", "linear"])
def test_the_approximation_keeps_the_level_of_the_data(ozone, trend):
    ds = ozone.isel(station=slice(0, None, 4), time=slice(15)).dropna("station")
    fit = ds.stslr.fit(method="likelihood", trend=trend, neighbors=30)
    residual = fit._process.latent(read_record(ds)).values
    assert abs(float(residual.mean())) < 1e-6 * float(residual.std())


@pytest.mark.filterwarnings("ignore::xr_stslr.StslrWarning")
def test_a_scale_with_no_effect_leaves_the_other_errors():
    ds = gaussian()
    fit = ds.stslr.fit(model="sum_metric", method="likelihood", fixed={"time_variance": 0})
    assert np.isnan(fit.stderr["time_timescale"]) and fit.stderr["length"] > 0


@pytest.mark.parametrize("scale", [1e-3, 1e-12])
def test_box_cox_serves_tiny_values(scale, tmp_path):
    def filled(ds):
        ds.stslr.fit(transform="boxcox").save(tmp_path / "fit.json")
        return ds.stslr.fill_gaps(load_fit(tmp_path / "fit.json")).prediction

    ds = np.sqrt(gaussian() + 5)
    np.testing.assert_allclose(filled(ds * scale) / scale, filled(ds), rtol=1e-5)


def test_compare_says_what_to_do_with_a_fit():
    ds = gaussian()
    with pytest.raises(TypeError, match=r"pass fit\.model"):
        ds.stslr.compare(models=ds.stslr.fit())
