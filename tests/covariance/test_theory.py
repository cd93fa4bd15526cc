"""The chain from the spectrum to Heine to STSLR, and the equation of motion."""

import mpmath
import numpy as np
import pytest
import scipy
import xarray as xr

import xr_stslr
from xr_stslr import STSLR, Heine, Noise, Separable, SiteNugget, Spartan
from xr_stslr.theory import spectral_density, turning_bands

PAPER = {"eta0": 0.8, "eta1": 2.5, "xi": 40.0, "tau_c": 3.0}
LAM = PAPER["eta1"] ** -0.5
HEINE = Heine(PAPER["eta0"] * LAM / 2, PAPER["xi"] / LAM, PAPER["tau_c"])
LAGS = {"distance": [0, 1e-3, 5, 60, 400], "lag": [0.05, 1, 6]}


def fourier(wave, **options):
    """The integral over k > 0 of the spectrum times `wave(k, r)`, on (lag, distance)."""
    k = np.linspace(0, 1, 2001)
    density = spectral_density(wavenumber=k, lag=LAGS["lag"], **PAPER, **options).values
    return np.trapezoid(density[:, None] * wave(k, np.array(LAGS["distance"])[:, None]), k)


def test_exports():
    assert xr_stslr.theory.__all__ == ["spectral_density", "turning_bands"]


def test_static_spectrum_and_its_relaxation():
    found = spectral_density(wavenumber=[0, -0.05], lag=[0, "-12h"], **PAPER, mu=0.5, dimension=2)
    rate = np.array([1, 1 + 2.5 * 4 + 0.5 * 16])
    np.testing.assert_allclose(found, 1280 / rate * np.exp(-rate * np.array([[0], [0.5 / 3]])))
    assert found.dims == ("lag", "wavenumber")
    assert found.attrs == {"long_name": "spectral density", "units": "km^2"}
    assert (found.wavenumber.units, found.lag.units) == ("rad/km", "days")


@pytest.mark.parametrize(("units", "per_km"), [("rad/m", 1e3), ("m-1", 1e3), ("1/km", 1)])
def test_spectrum_reads_units_and_stays_lazy(units, per_km):
    k = xr.DataArray([0.01, 0.03], dims="mode")
    found = spectral_density(wavenumber=(k / per_km).assign_attrs(units=units).chunk(1), **PAPER)
    assert found.chunks
    np.testing.assert_allclose(found, spectral_density(wavenumber=k.values, **PAPER))


def test_the_spectrum_without_curvature_gives_heine():
    found = fourier(lambda k, r: np.cos(k * r) / np.pi, mu=0, dimension=1)
    np.testing.assert_allclose(found, HEINE.covariance(**LAGS), rtol=0, atol=1e-12)


def test_the_spectrum_with_curvature_gives_spartan():
    mu = 3.0
    found = fourier(lambda k, r: k**2 * np.sinc(k * r / np.pi) / (2 * np.pi**2), mu=mu)
    rigidity = PAPER["eta1"] / mu**0.5
    variance = PAPER["eta0"] / (4 * np.pi * mu**0.75 * np.sqrt(2 + rigidity))
    model = Spartan(variance, PAPER["xi"] * mu**0.25, PAPER["tau_c"], rigidity)
    np.testing.assert_allclose(found, model.covariance(**LAGS), rtol=0, atol=1e-6 * variance)


def test_turning_bands_take_heine_to_stslr():
    lags = {"distance": [0, 1e-3, 5, 60, 400, 1e7], "lag": [0, 1e-6, 1, "6D"]}
    model = STSLR.from_paper(eta0=0.8, lam=LAM, xi=40, tau_c=3)
    found = turning_bands(HEINE, **lags)
    xr.testing.assert_allclose(found, model.covariance(**lags), rtol=0, atol=1e-10)
    assert found.attrs == model.covariance(**lags).attrs


@pytest.mark.parametrize(
    ("model", "eta1", "mu"), [(HEINE, 1, 0), (Spartan(1, 60, 3, -1.2, dimension=1), -1.2, 1)]
)
def test_equation_of_motion(model, eta1, mu):
    """∂C/∂u = −(1 − η₁ ∂²/∂a² + μ ∂⁴/∂a⁴) C, on a line."""
    a, u, da, du = np.arange(3, 60) * 0.05, np.array([0.3, 1, 2]), 0.05, 1e-4

    def c(steps_a=0, steps_u=0):
        return model.rho(a + steps_a * da, u[:, None] + steps_u * du)

    around = np.array([c(step) for step in range(-3, 4)]).T
    second = (around @ [2, -27, 270, -490, 270, -27, 2]).T / (180 * da**2)
    fourth = (around @ [-1, 12, -39, 56, -39, 12, -1]).T / (6 * da**4)
    change = (c(steps_u=1) - c(steps_u=-1)) / (2 * du)
    # The fourth derivative of a spline is far rougher than its values.
    tolerance = 3e-3 if mu else 1e-7
    np.testing.assert_allclose(change, -c() + eta1 * second - mu * fourth, rtol=0, atol=tolerance)


@pytest.mark.parametrize("dimension", [1, 2, 3, 4, 9])
def test_a_cosine_turns_into_a_bessel_function(dimension):
    r = [0, 0.3, 4, 75]
    found = turning_bands(lambda r, t: np.cos(r) / (1 + t), distance=r, lag=1, dimension=dimension)
    expected = [float(mpmath.hyp0f1(dimension / 2, -x * x / 4)) / 2 for x in r]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


def test_an_exponential_in_the_plane():
    r = np.array([0.1, 1, 8])
    found = turning_bands(lambda r, t: np.exp(-r), distance=r, dimension=2)
    np.testing.assert_allclose(found, scipy.special.i0(r) - scipy.special.modstruve(0, r), 1e-9)


def test_a_kink_and_nuggets():
    model = Separable(1, 1, 1, shape="spherical") + SiteNugget(0.5) + Noise(0.25)
    found = turning_bands(model, distance=[0, 0.5, 1.7, 300])
    expected = [1.75, 1 - 0.75 * 0.5 + 0.5**3 / 8, 0.375 / 1.7, 0.375 / 300]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)


def test_turning_bands_stay_lazy_and_pass_gaps_on():
    distance = xr.DataArray([np.nan, 500, 2000], dims="pair", attrs={"units": "m"}).chunk(1)
    found = turning_bands(lambda r, t: np.exp(-r), distance=distance)
    assert found.chunks
    r = np.array([np.nan, 0.5, 2])
    np.testing.assert_allclose(found, -np.expm1(-r) / r)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eta1": -2}, "eta1 must be finite and above -2 for mu=1"),
        ({"eta1": 0, "mu": 0}, "eta1 must be finite and above 0 for mu=0"),
        ({"mu": -1}, "zero for no curvature"),
        ({"xi": 0}, "xi must be"),
        ({"eta0": np.nan}, "eta0 must be"),
        ({"tau_c": "soon"}, "not a duration"),
        ({"dimension": 0}, "dimension must be"),
        ({"wavenumber": xr.DataArray(1.0, attrs={"units": "km"})}, "radians per length"),
    ],
)
def test_spectrum_refuses(options, message):
    with pytest.raises(ValueError, match=message):
        spectral_density(**{"wavenumber": 1, **PAPER, **options})


def test_turning_bands_refuse():
    with pytest.raises(TypeError, match="a model or a function"):
        turning_bands("heine")
    with pytest.raises(ValueError, match="dimension must be"):
        turning_bands(HEINE, dimension=2.5)
    with pytest.raises(ValueError, match="must be finite"):
        turning_bands(lambda r, t: np.where(r < 1, 1, np.nan), distance=2)
