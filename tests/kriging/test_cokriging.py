"""Secondary variables: a dense solve, what they gain, and what they cost."""

import warnings

import geopandas
import numpy as np
import pytest
import shapely
import xarray as xr
from scipy.spatial.distance import cdist
from support import coverage, days_of, positions_of, record, scattered, separable, targets

from xr_stslr import Separable, StslrWarning, load_fit
from xr_stslr._covariance.points import Pairs


def pair(positions, times, correlation=0.8, seed=0):
    """`w` is in other units. Fields, offsets and errors all have that correlation."""
    random = np.random.default_rng(seed)
    z, other = (
        separable(positions, times, seed=2 * seed + k, noise=0.2)
        + 0.5 * random.normal(size=(len(positions), 1))
        for k in (1, 2)
    )
    w = 1000 + 50 * (correlation * z + (1 - correlation**2) ** 0.5 * other)
    return record(z, positions).assign(w=(("station", "time"), w, {"units": "hPa"}))


def fitted(ds, **options):
    options = {"model": "separable", "trend": "constant", "secondary": ["w"], **options}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StslrWarning)
        return ds.stslr.fit("z", **options)


def error(result, truth, where=...):
    return float(np.sqrt(np.mean((result.prediction.values - truth.z.values)[where] ** 2)))


TRUTH = pair(scattered(20), 150)
HIDDEN = (np.arange(150) // 25 + np.arange(20)[:, None]) % 6 == 0
GAPPY = TRUTH.assign(z=TRUTH.z.where(~HIDDEN))


@pytest.fixture(scope="module")
def fit():
    return fitted(GAPPY)


@pytest.fixture(scope="module")
def small():
    """The variables are read at different stations and times."""
    ds = TRUTH.isel(station=slice(9), time=slice(8)).copy(deep=True)
    ds.z[:2] = ds.z[:, 3] = ds.z[4, 5:] = np.nan
    ds.w[7:] = ds.w[:, 6] = ds.w[2, ::2] = np.nan
    return ds


def dense(ds, fit, places, days):
    """Co-kriging by the textbook, with the primary's mean unknown."""
    secondaries, (other,) = fit._secondaries, fit._secondaries.variables
    fields = np.stack([ds.z.values, other.factor * (ds.w.values - other.trend.coefficients["1"])])
    variable, station, time = np.nonzero(~np.isnan(fields))
    every = np.r_[variable, np.zeros(len(days), int)]
    where, when = np.r_[positions_of(ds)[station], places], np.r_[days_of(ds)[time], days]
    distance = cdist(where, where)
    matrix = sum(
        (loadings @ loadings.T)[np.ix_(every, every)]
        * term._covariance(Pairs(distance, distance == 0), abs(when[:, None] - when))
        for term, loadings in zip(
            [*fit.model.terms, *secondaries.others], secondaries.loadings, strict=True
        )
    )
    n, design = len(variable), (variable == 0)[:, None]
    left = np.block([[matrix[:n, :n], design], [design.T, 0]])
    right = np.r_[matrix[:n, n:], np.ones((1, len(days)))]
    weights = np.linalg.solve(left, right)
    errors = matrix[n:, n:] - weights.T @ right
    return fields[variable, station, time] @ weights[:n], errors


@pytest.mark.parametrize("chunks", [None, {"time": 3}])
def test_it_equals_a_dense_solve(fit, small, chunks):
    ds = small.chunk(chunks) if chunks else small
    places = np.r_[positions_of(small), scattered(3, 7)]
    mean, errors = dense(small, fit, places.repeat(8, axis=0), np.tile(np.arange(8.0), 12))
    found = ds.stslr.predict(fit, targets(places))
    assert bool(found.prediction.chunks) == bool(chunks)
    np.testing.assert_allclose(found.prediction.values.ravel(), mean, atol=1e-8)
    np.testing.assert_allclose(found["variance"].values.ravel(), errors.diagonal(), atol=1e-8)
    np.testing.assert_allclose(ds.stslr.fill_gaps(fit).prediction, found.prediction[:9], atol=1e-8)
    when = small.time.values[np.arange(12) % 8]
    paired = ds.stslr.predict(fit, targets(places), time=when, paired=True)
    np.testing.assert_allclose(paired.prediction, mean.reshape(12, 8)[range(12), np.arange(12) % 8])
    means = ds.stslr.predict_mean(fit, targets(places), freq="all")
    np.testing.assert_allclose(means.prediction[:, 0], mean.reshape(12, 8).mean(axis=1), atol=1e-7)
    expected = errors.reshape(12, 8, 12, 8).mean(axis=(1, 3)).diagonal()
    np.testing.assert_allclose(means["variance"][:, 0], expected, atol=1e-7)


def test_validation_keeps_the_secondary_reading_unless_the_station_or_time_goes(fit, small):
    for by, drops in {"observation": "z", "station": "zw", "time": "zw"}.items():
        without = small.copy(deep=True)
        for name in drops:
            without[name][{"observation": (3, 5), "station": 3, "time": np.s_[:, 5:]}[by]] = np.nan
        mean, errors = dense(without, fit, positions_of(small)[[3]], [5.0])
        found = small.stslr.cross_validate(fit, by=by).isel(station=3, time=5)
        np.testing.assert_allclose([found.prediction, found["variance"]], [*mean, errors.item()])


def test_draws_have_the_mean_and_the_variance_of_the_prediction(fit, small):
    filled = small.stslr.fill_gaps(fit)
    draws = small.stslr.simulate(fit, conditional=True, n=150, seed=0, waves=60)
    gaps = filled.filled.values
    scores = ((draws - filled.prediction) / np.sqrt(filled["variance"].where(filled.filled))).values
    assert abs(scores[:, gaps].mean(axis=0)).max() < 0.3
    assert scores[:, gaps].std() == pytest.approx(1, abs=0.06)
    assert abs(draws - small.z).max() < 1e-8


def test_it_recovers_the_correlation_and_fills_long_outages_better(fit):
    assert fit.secondary["w"] == pytest.approx(0.8, abs=0.08)
    assert "w (correlation 0." in repr(fit)
    alone = fitted(GAPPY, secondary=None)
    assert alone.params == fit.params
    filled = GAPPY.stslr.fill_gaps(fit)
    assert error(filled, TRUTH, HIDDEN) < 0.7 * error(GAPPY.stslr.fill_gaps(alone), TRUTH, HIDDEN)
    assert 0.91 < coverage(filled, TRUTH.z.values, HIDDEN) < 0.98


def test_it_is_saved_whole(fit, small, tmp_path):
    fit.save(tmp_path / "fit.json")
    again = load_fit(tmp_path / "fit.json")
    xr.testing.assert_identical(small.stslr.fill_gaps(again), small.stslr.fill_gaps(fit))


@pytest.mark.parametrize(
    ("change", "names", "words"),
    [
        (lambda ds: ds, ["v"], "'v' is missing from the data"),
        (lambda ds: ds, ["z"], "must name other variables than 'z'"),
        (lambda ds: ds.assign(w=ds.w * np.nan), ["w"], "'w' has no readings"),
        (lambda ds: ds.assign(w=ds.w.where(ds.station < "s002")), ["w"], "'w' has too few"),
        (
            lambda ds: ds.assign(
                z=ds.z.where(ds.time.dt.month < 3), w=ds.w.where(ds.time.dt.month > 3)
            ),
            ["w"],
            "'w' never overlaps 'z': it is read from 2021-04-01",
        ),
    ],
)
def test_bad_secondary_variables_are_named(change, names, words):
    with pytest.raises(ValueError, match=words):
        fitted(change(TRUTH), secondary=names)


def test_a_use_needs_the_secondary_variable_in_its_units(fit, small):
    with pytest.raises(ValueError, match="'w' is missing from the data"):
        small.z.stslr.fill_gaps(fit)
    with pytest.warns(StslrWarning, match="'w' in 'hPa', but here it is in 'K'"):
        small.assign(w=small.w.assign_attrs(units="K")).stslr.fill_gaps(fit)


@pytest.mark.slow
def test_the_default_is_nearly_exact(fit):
    ds = GAPPY.isel(time=slice(80))
    at = xr.concat([targets(scattered(5, 3)), targets(positions_of(ds))], "station")
    found, exact = (ds.stslr.predict(fit, at, neighbors=size) for size in (None, "all"))
    unknown = exact["variance"] > 1e-9
    assert (
        (found.prediction - exact.prediction) ** 2 / exact["variance"].where(unknown)
    ).mean() < 0.03
    areas = geopandas.GeoSeries([shapely.box(40, 40, 120, 100)])
    found, exact = (
        ds.stslr.predict_mean(fit, areas, freq="MS", neighbors=n) for n in (None, "all")
    )
    assert abs((found.prediction - exact.prediction) / exact["variance"] ** 0.5).max() < 2


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_pure_noise_costs_under_one_per_cent(seed):
    ds = GAPPY.assign(w=GAPPY.w.copy(data=np.random.default_rng(seed).normal(size=HIDDEN.shape)))
    both, alone = (ds.stslr.fill_gaps(fitted(ds, secondary=names)) for names in (["w"], None))
    assert error(both, TRUTH, HIDDEN) < 1.01 * error(alone, TRUTH, HIDDEN)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["separable", "auto"])
def test_a_dense_cheap_variable_helps_to_map_a_sparse_good_one(model):
    truth = pair(scattered(260, width=400), 60, correlation=0.9)
    rows = xr.DataArray(np.arange(260), dims="station")
    ds = truth.assign(z=truth.z.where(rows < 25), w=truth.w.where(rows >= 25))[
        {"station": slice(230)}
    ]
    truth = truth.isel(station=slice(230, None))
    at = truth.drop_vars(["z", "w"])
    both, alone = (
        ds.stslr.predict(fitted(ds, model=model, secondary=s), at) for s in (["w"], None)
    )
    assert error(both, truth) < 0.95 * error(alone, truth)
    assert 0.9 < coverage(both, truth.z.values) < 0.985


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"model": "auto"},
        {"history": True},
        {"model": Separable(1, 60, 3), "method": "likelihood"},
        {"uncertainty": "sd"},
        {"secondary": ["w", "twin"]},
        {"trend": "linear", "anisotropy": True, "scale": "time"},
    ],
)
def test_it_goes_with_the_other_parts(options):
    ds = GAPPY.assign(twin=GAPPY.w / 10, sd=("station", np.linspace(0, 0.3, 20)))
    fit = fitted(ds.chunk(time=40), **options)
    filled = ds.stslr.fill_gaps(fit)
    alone = ds.stslr.fill_gaps(fitted(ds, **{**options, "secondary": None}))
    assert error(filled, TRUTH, HIDDEN) < 0.85 * error(alone, TRUTH, HIDDEN)
    assert 0.88 < coverage(filled, TRUTH.z.values, HIDDEN) < 0.985
    xr.testing.assert_allclose(ds.chunk(time=33).stslr.fill_gaps(fit).compute(), filled)
    short = ds.isel(time=slice(60))
    assert short.stslr.simulate(fit, conditional=True, seed=0).notnull().all()
    for by in ("station", "time", "block"):
        assert short.stslr.cross_validate(fit, by=by).rmse < 1.4
