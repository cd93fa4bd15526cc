"""The Spartan model against 25-digit figures, closed forms and plain quadrature."""

import dataclasses
import pickle

import numpy as np
import pytest
import scipy
import xarray as xr

import xr_stslr
from xr_stslr import Noise, Spartan
from xr_stslr._covariance import spectra

# By (dimension, rigidity), from 25-digit quadrature: a = 0, 0.5, 3, each with u = 0.01, 1.
REFERENCE = {
    (1, -1.5): [0.982327799, 0.474947424, 0.883942943, 0.437732070, -0.283859490, -0.194157524],
    (1, 2): [0.953412345, 0.205309171, 0.890527972, 0.202290110, 0.199162041, 0.119660516],
    (1, 10): [0.929529094, 0.171511057, 0.892846032, 0.170841664, 0.428654368, 0.149122921],
    (2, -1.5): [0.949558283, 0.424524973, 0.873893796, 0.403104836, -0.047410124, -0.014607813],
    (2, 2): [0.832737982, 0.089073856, 0.762946201, 0.087794065, 0.120460959, 0.052565314],
    (2, 10): [0.704393817, 0.046274321, 0.657582666, 0.046084573, 0.196280337, 0.039942959],
    (3, -1.5): [0.819176729, 0.303646717, 0.756025559, 0.291855320, 0.040599652, 0.042354077],
    (3, 2): [0.530425761, 0.024323467, 0.476905426, 0.023982284, 0.049752501, 0.014537956],
    (3, 10): [0.307793205, 0.005366597, 0.279717746, 0.005343707, 0.045352596, 0.004604290],
}
RIGIDITIES = [-1.999, -1.9, -0.7, 0.0, 1.0, 2.0, 7.0, 300.0, 1e5]


def unit(rigidity, dimension=3):
    return Spartan(1, 1, 1, rigidity, dimension)


def total_power(rigidity, dimension):
    """∫ k^(d−1) / P dk."""
    if dimension != 2:
        return np.pi / 2 / np.sqrt(2 + rigidity)
    angle = np.arccos(rigidity / 2 + 0j)
    return 0.5 / np.sinc(angle / np.pi).real


def by_quadrature(a, u, rigidity, dimension):
    """Gauss-Legendre panels that resolve the waves, the peak at k = 1 and every scale of k."""
    top = 2 + (40 / u) ** 0.25
    grids = np.linspace(0, top, int(top * a / 3) + 50), np.geomspace(1e-6, top, 150)
    edges = np.unique(np.r_[*grids, np.linspace(0.8, 1.2, 80)])
    nodes, weights = scipy.special.roots_legendre(10)
    half = np.diff(edges)[:, None] / 2
    k = edges[:-1, None] + half * (1 + nodes)
    rate = 1 + rigidity * k**2 + k**4
    wave = [np.cos, scipy.special.j0, lambda x: np.sinc(x / np.pi)][dimension - 1](k * a)
    integrand = k ** (dimension - 1) * wave * np.exp(-rate * u) / rate
    return (half * weights * integrand).sum() / total_power(rigidity, dimension)


def static(a, rigidity, dimension):
    """Partial fractions, from P = (k² + p²)(k² + q²)."""
    if rigidity == 2:
        return [(1 + a) * np.exp(-a), a * scipy.special.k1(a), np.exp(-a)][dimension - 1]
    p, q = (np.sqrt(rigidity + 2) + np.array([-1, 1]) * np.sqrt(rigidity - 2 + 0j)) / 2
    if dimension == 1:
        return ((q * np.exp(-p * a) - p * np.exp(-q * a)) / (q - p)).real
    if dimension == 2:
        # In SciPy 1.13, kv is wrong for complex arguments near underflow; kve is not.
        first, second = (scipy.special.kve(0, z) * np.exp(-z) for z in (p * a, q * a))
        return ((first - second) / np.log(q / p)).real
    return (np.exp(-p * a) * np.expm1((p - q) * a) / ((p - q) * a)).real


def network(stations, seed=0):
    x, y = np.random.default_rng(seed).uniform(0, 300, (2, stations))
    km = {"units": "km"}
    return xr.Dataset(coords={"x": ("station", x, km), "y": ("station", y, km)})


@pytest.mark.parametrize(("dimension", "rigidity"), REFERENCE)
def test_reference_figures(dimension, rigidity):
    model = Spartan(3, 20, "12h", rigidity, dimension)
    found = model.covariance(distance=[0, 10, 60], lag=[0.005, 0.5]).T.values.ravel() / 3
    np.testing.assert_allclose(found, REFERENCE[dimension, rigidity], rtol=0, atol=1e-6)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("rigidity", RIGIDITIES)
def test_scattered_lags_match_quadrature(rigidity, dimension):
    random = np.random.default_rng(1)
    a, u = 10 ** random.uniform(-3, 2, 40), 10 ** random.uniform(-6, 3, 40)
    a[:8], u[:4] = 0, [1e-30, 1e-20, 1e-12, 1e-8]
    expected = [by_quadrature(*point, rigidity, dimension) for point in zip(a, u, strict=True)]
    np.testing.assert_allclose(unit(rigidity, dimension).rho(a, u), expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("rigidity", RIGIDITIES)
def test_lag_zero_is_the_static_form(rigidity, dimension):
    a = np.geomspace(1e-10, 1e6, 1500)
    found = unit(rigidity, dimension).rho(a, np.zeros(()))
    np.testing.assert_allclose(found, static(a, rigidity, dimension), rtol=0, atol=1e-6)


@pytest.mark.parametrize("rigidity", [-1.9, 3.0])
def test_a_value_does_not_depend_on_the_others_asked_for(rigidity):
    model, a = unit(rigidity), np.r_[0, np.geomspace(1e-4, 50, 999)]
    u = np.array([0, 1e-5, 0.3, 1, 7])
    on_grid = model.rho(a[:, None], u)
    np.testing.assert_allclose(on_grid, model.rho(*np.broadcast_arrays(a[:, None], u)), atol=1e-12)
    np.testing.assert_allclose(on_grid[:, 2], model.rho(a, np.array(0.3)), atol=1e-12)
    assert model.rho(np.array(a[700]), np.array(1.0)) == pytest.approx(on_grid[700, 3], abs=1e-12)


@pytest.mark.parametrize("copies", [1, 1000])
def test_extreme_lags(copies):
    a = np.tile([0, 1e-300, 1e300, np.inf, np.nan], copies)[:, None]
    found = unit(-1.0).rho(a, np.array([0, 1e-300, 1e300, np.inf, np.nan]))
    expected = np.zeros((5, 5))
    expected[:2, :2], expected[4], expected[:, 4] = 1, np.nan, np.nan
    np.testing.assert_allclose(found[:5], expected, atol=1e-9)
    assert found[0, 0] == 1
    assert unit(1.0).variogram() == 0
    assert unit(1.0).rho(np.zeros((0, 1)), np.ones(3)).shape == (0, 3)


@pytest.mark.parametrize("rigidity", [-1.9, -0.5, 0.0, 2.0, 40.0])
@pytest.mark.parametrize("name", ["length", "timescale", "rigidity"])
def test_small_and_large_differences_agree(name, rigidity):
    model, lags = unit(rigidity), {"distance": np.linspace(0, 6, 40), "lag": [0, 0.01, 0.4, 1]}

    def slope(step):
        ends = [model.replace(**{name: model.params[name] + s}) for s in (-step, step)]
        return (ends[1].covariance(**lags) - ends[0].covariance(**lags)) / (2 * step)

    np.testing.assert_allclose(slope(1e-6), slope(1e-4), rtol=0, atol=5e-6)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("rigidity", [-1.9, 0.0, 100.0])
@pytest.mark.parametrize(("width", "step"), [(1e-3, 1e-6), (0.1, 1e-4), (0.1, 1), (10, 0.1)])
def test_positive_definite(width, step, rigidity, dimension):
    points = np.tile(np.random.default_rng(2).uniform(0, width, (40, dimension)), (6, 1))
    times = np.repeat(step * np.arange(6), 40)
    matrix = unit(rigidity, dimension).rho(
        scipy.spatial.distance.cdist(points, points), np.abs(times[:, None] - times)
    )
    assert np.diagonal(np.linalg.cholesky(matrix)).min() ** 2 > 1e-12


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("rigidity", [-1.5, 10.0])
def test_waves_have_the_covariance(rigidity, dimension):
    model = Spartan(2, 50, 3, rigidity, dimension)
    (waves,) = model._waves(spectra.even_draws(100_000, np.random.default_rng(3)))
    for distance, lag in [(0, 0.003), (0, 1), (5, 0), (40, 0.3), (150, 0), (150, 3)]:
        phases = waves.wavevectors[:, :2] @ [0.6 * distance, 0.8 * distance]
        found = waves.variance * np.cos(phases + waves.frequencies * lag).mean()
        assert found == pytest.approx(float(model.covariance(distance=distance, lag=lag)), abs=0.01)


def test_fast_waves_keep_their_phase_on_calendar_dates():
    model, days = unit(1e4), xr.date_range("2020-01-01", periods=400, freq="10D")
    field = xr_stslr.simulate_field(model, network(300), time=days.values, seed=4)
    # What a station keeps for ever would show in the spread of the stations' means.
    assert float(field.mean("time").var()) < 2 / 400


@pytest.fixture(scope="module")
def record():
    truth = Spartan(2, 25, 2, -1.0) + Noise(0.05)
    field = xr_stslr.simulate_field(truth, network(80), time=np.arange(400), seed=5, waves=4000)
    return truth, field.isel(realization=0, drop=True)


def test_a_fit_finds_the_rigidity_and_survives_saving(record, tmp_path):
    truth, field = record
    fit = field.stslr.fit(model="spartan", trend="none", fixed={"site_nugget": 0, "noise": 0.05})
    assert fit.params["rigidity"] == pytest.approx(-1, abs=0.3)
    for name in ("variance", "length", "timescale"):
        assert fit.params[name] == pytest.approx(truth.params[name], rel=0.25)
    fit.save(tmp_path / "fit.json")
    assert xr_stslr.load_fit(tmp_path / "fit.json").model == fit.model


def test_kriging_matches_a_dense_solve_with_the_exact_covariance(record):
    field, model = record[1].isel(station=slice(7), time=slice(3)), Spartan(2, 80, 2, -1.0)
    target = network(1, seed=6)
    found = field.stslr.predict(model, target, time=[1], neighbors="all")
    places = np.r_[np.repeat(np.c_[field.x, field.y], 3, axis=0), np.c_[target.x, target.y]]
    times = np.r_[np.tile([0, 1, 2], 7), 1]
    a, u = scipy.spatial.distance.cdist(places, places) / 80, np.abs(times[:, None] - times) / 2
    exact = np.vectorize(
        lambda a, u: by_quadrature(a, u, -1, 3) if u else static(a, -1, 3) if a else 1.0
    )(a, u)
    system = np.block([[exact[:-1, :-1], np.ones((21, 1))], [np.ones(21), 0]])
    weights = np.linalg.solve(system, np.r_[exact[:-1, -1], 1])[:-1]
    expected = weights @ field.transpose("station", "time").values.ravel()
    assert found.prediction.item() == pytest.approx(expected, abs=1e-5)


def test_is_a_frozen_value_whose_dimension_is_no_parameter():
    model = Spartan(1, 2, 3, 4, dimension=np.int64(2))
    assert model.params == {"variance": 1, "length": 2, "timescale": 3, "rigidity": 4}
    assert type(model.dimension) is int
    assert pickle.loads(pickle.dumps(model)) == model
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.rigidity = 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rigidity": -2}, "rigidity above -2"),
        ({"rigidity": -7.5}, "rigidity=-7.5.*no covariance"),
        ({"rigidity": -1.99999}, "between -1.999 and"),
        ({"rigidity": np.nan}, "finite"),
        ({"rigidity": 1, "dimension": 4}, "Use 1, 2 or 3"),
        ({"rigidity": 1, "dimension": True}, "Use 1, 2 or 3"),
    ],
)
def test_refuses(options, message):
    with pytest.raises(ValueError, match=message):
        Spartan(1, 1, 1, **options)


def test_refuses_data_with_more_dimensions_than_its_own(record):
    with pytest.raises(ValueError, match="needs dimension=2"):
        record[1].stslr.fit(model=unit(1.0, 1))
    with pytest.raises(ValueError, match="needs dimension=3"):
        xr_stslr.datasets.ozone_midwest().stslr.simulate(unit(1.0, 2))
