"""A process with a new part of each kind, against dense algebra. No use knows these parts."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from support import covariance, days_of, gaussian, positions_of, readings, record, universal

from xr_stslr import STSLR, Noise, SiteNugget, load_fit
from xr_stslr._covariance.model import Term
from xr_stslr._covariance.parameters import Timescale, Variance
from xr_stslr._data.record import read_record
from xr_stslr._fit.pipeline import FitOptions, fit_record
from xr_stslr._marginal.marginal import Marginal
from xr_stslr._mean.terms import MeanTerm, Surface
from xr_stslr._scale.scale import ConstantScale, Scale

pytestmark = pytest.mark.filterwarnings("ignore::xr_stslr.StslrWarning")


@dataclass(frozen=True)
class Swell(Term):
    height: float
    memory: float
    _declared = {"height": Variance(), "memory": Timescale()}  # noqa: RUF012

    def _covariance(self, pairs, lag):
        return self.height * np.exp(-lag / self.memory)


@dataclass(frozen=True)
class Northing(MeanTerm):
    def names(self, origin):
        return ["bend"]

    def columns(self, origin, domain):
        return [np.sin(domain.sites.y / 100)[:, None]]


def spread(x, days):
    return 1 + 0.4 * np.sin(x / 90 + days)


@dataclass(frozen=True, eq=False)
class Wavy(Scale):
    factor: np.ndarray

    def applied(self, domain, mean, variance, view):
        return variance * (self.factor * spread(domain.sites.x[:, None], domain.days)) ** 2


@dataclass(frozen=True)
class Sinh(Marginal):
    _keyword = "sinh"

    def forward(self, values):
        return np.arcsinh(values)

    def back(self, values):
        return np.sinh(values)

    def log_jacobian(self, values):
        return float(-np.nansum(np.log1p(values**2)) / 2)


MODEL = STSLR(0.3, 150, 3) + Swell(0.1, 2) + SiteNugget(0.05) + Noise(0.03)
DATA = np.sinh(gaussian(n=8, times=9) / 2 + 1)
PLACES, DAYS, Z = readings(DATA)
DESIGN = np.c_[np.ones(len(Z)), np.sin(PLACES[:, 1] / 100)]
SEEN = DATA.z.notnull().values


def fitted(**options):
    options = FitOptions(mean=(Surface(), Northing()), transform="sinh", **options)
    return fit_record(read_record(DATA), MODEL, options)


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    path = tmp_path_factory.mktemp("parts") / "fit.json"
    replace(fitted(fixed=MODEL.params), _scale=Wavy(np.ones((1, 1), np.float32))).save(path)
    return load_fit(path)


def dense(kept, places, days):
    """The mean and variance of arcsinh of readings there, from the `kept` ones."""
    known = PLACES[kept], DAYS[kept], np.arcsinh(Z)[kept]
    scale = spread(places[:, 0], days)
    columns = np.c_[np.ones(len(days)), np.sin(places[:, 1] / 100)]
    mean, variance = universal(MODEL, known, DESIGN[kept], places, days, columns)
    return mean, scale**2 * variance


def mean_of_sinh(mean, variance):
    return np.sinh(mean) * np.exp(variance / 2)


@pytest.mark.parametrize("data", [DATA, DATA.chunk(time=4)])
def test_prediction(fit, data):
    at = record(np.zeros((2, 1)), np.array([[100, 200.0], [400, 50]])).drop_dims("time")
    found = data.stslr.predict(fit, at)
    cells = np.repeat(positions_of(at), 9, axis=0), np.tile(days_of(DATA), 2)
    mean, variance = dense(np.ones(len(Z), bool), *cells)
    np.testing.assert_allclose(found.prediction.values.ravel(), mean_of_sinh(mean, variance), 1e-8)
    upper = np.sinh(scipy.stats.norm(mean, variance**0.5).ppf(0.975))
    np.testing.assert_allclose(found.upper.values.ravel(), upper, 1e-8)


KEPT = {
    "station": lambda k: (PLACES[k] != PLACES).any(axis=1),
    "observation": lambda k: np.arange(len(Z)) != k,
    "time": lambda k: DAYS[k] > DAYS,
}


@pytest.mark.parametrize("data", [DATA, DATA.chunk(time=4)])
@pytest.mark.parametrize(("by", "folds"), [*((by, None) for by in KEPT), ("station", 8)])
def test_validation(fit, data, by, folds):
    found = data.stslr.cross_validate(fit, by=by, folds=folds).prediction.values[SEEN]
    for k in np.flatnonzero(DAYS >= 2)[::3]:
        expected = mean_of_sinh(*dense(KEPT[by](k), PLACES[[k]], DAYS[[k]]))
        assert found[k] == pytest.approx(expected.item(), abs=1e-8)


def test_the_likelihood_and_its_maximum():
    fit = fitted(method="likelihood", fixed={"length": 150, "timescale": 3, "memory_2": 2})
    matrix = covariance(fit.model, PLACES, DAYS, PLACES, DAYS)
    weighted = np.linalg.solve(matrix, DESIGN).T
    coefficients = np.linalg.solve(weighted @ DESIGN, weighted @ np.arcsinh(Z))
    np.testing.assert_allclose(list(fit.trend.coefficients.values()), coefficients, 1e-7)
    of_normal = scipy.stats.multivariate_normal(DESIGN @ coefficients, matrix).logpdf(np.arcsinh(Z))
    expected = of_normal - np.log1p(Z**2).sum() / 2
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-8)
    assert DATA.chunk(time=4).stslr.log_likelihood(fit) == pytest.approx(expected, abs=1e-8)


def test_conditional_simulation(fit):
    draws = np.arcsinh(DATA.stslr.simulate(fit, n=1000, seed=0, conditional=True))
    assert float(abs(draws - np.arcsinh(DATA.z)).max()) < 1e-9
    station, time = np.nonzero(~SEEN)
    mean, variance = dense(np.ones(len(Z), bool), positions_of(DATA)[station], days_of(DATA)[time])
    in_gaps = draws.values[:, station, time]
    assert (abs(in_gaps.mean(axis=0) - mean) < 4 * (variance / 1000) ** 0.5).all()
    np.testing.assert_allclose(in_gaps.var(axis=0), variance, rtol=0.2)


def test_a_refit_has_the_same_parts(fit):
    """With every parameter fixed, only the mean can change."""
    fit = replace(fit, _scale=ConstantScale())
    again, mean_alone = (DATA.stslr.cross_validate(fit, folds=8, refit=r) for r in (True, False))
    xr.testing.assert_allclose(again, mean_alone)
