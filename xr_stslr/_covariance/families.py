"""The families of the paper that have closed forms."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xr_stslr._covariance import correlations, spectra
from xr_stslr._covariance.family import Family
from xr_stslr._covariance.parameters import Shape, Timescale
from xr_stslr._covariance.points import Pairs
from xr_stslr._data.units import Duration
from xr_stslr._types import Array


@dataclass(frozen=True)
class STSLR(Family):
    """The Space-Transformed Spartan Linear Response model of Hristopulos and Tsantili.

    With s = √u and z = a / (2s), the correlation is
    [2 e^(−u) erf(z) + e^a erfc(s + z) − e^(−a) erfc(s − z)] / (2a).
    It is valid in the plane and, with chord distances, on the globe.

    References
    ----------
    Hristopulos and Tsantili, *Space-Time Covariance Functions based on Linear Response Theory and
    the Turning Bands Method*.

    Examples
    --------
    >>> model = STSLR(variance=0.42, length=425, timescale=4.7)
    >>> model.correlation(distance=[0, 425], lag=0).values.round(3)
    array([1.   , 0.632])
    """

    _keyword = "stslr"
    _in_paper_form = True

    @classmethod
    def from_paper(cls, *, eta0: float, lam: float, xi: float, tau_c: Duration) -> STSLR:
        """The model with variance η₀λ/2, length ξ/λ and timescale τ_c."""
        for name, value in {"eta0": eta0, "lam": lam, "xi": xi}.items():
            if not value > 0:
                raise ValueError(f"{name} must be above zero; got {value!r}.")
        return cls(eta0 * lam / 2, xi / lam, Timescale().checked(tau_c, "timescale", cls.__name__))

    def rho(self, a: Array, u: Array) -> Array:
        return correlations.stslr(a, u)[0]

    def _semivariance(self, pairs: Pairs, lag: Array) -> Array:
        return self.variance * correlations.stslr(*self._normalised(pairs, lag))[1]

    def _waves(self, draws: Array) -> list[spectra.Waves]:
        kappa = spectra.half_cauchy(draws[:, 0])
        return self._wave_set(
            kappa[:, None] * spectra.directions(draws),
            (1 + kappa**2) * spectra.half_cauchy(draws[:, 1]),
        )

    def _slopes(self, pairs: Pairs, lag: Array) -> dict[str, Array]:
        a, u = self._normalised(pairs, lag)
        rho = self.rho(a, u)
        by_log_a, by_log_u = correlations.stslr_slopes(a, u, rho)
        return {
            "variance": rho,
            "length": -self.variance / self.length * by_log_a,
            "timescale": -self.variance / self.timescale * by_log_u,
        }


@dataclass(frozen=True)
class Heine(Family):
    """Heine's diffusion model, ½ [e^(−a) erfc(s − z) + e^a erfc(s + z)]; see `STSLR`.

    It is exponential in space, and valid in up to three space dimensions.

    References
    ----------
    Heine (1955), Models for two-dimensional stationary stochastic processes, *Biometrika* 42.
    """

    _keyword = "heine"

    def rho(self, a: Array, u: Array) -> Array:
        return correlations.heine(a, u)


@dataclass(frozen=True)
class Ma(Family):
    """Ma's extension of `Heine`, with space and time exchanged. Valid in any dimension.

    References
    ----------
    Ma (2003), Families of spatio-temporal stationary covariance models, *Journal of Statistical
    Planning and Inference* 116.
    """

    _keyword = "ma"

    def rho(self, a: Array, u: Array) -> Array:
        return correlations.heine(u, a)

    def _waves(self, draws: Array) -> list[spectra.Waves]:
        # ρ₁(u, a) is the mean over a Cauchy κ of cos(κu) exp(−(1 + κ²) a).
        kappa = spectra.half_cauchy(draws[:, 0])
        radius = (1 + kappa**2) * spectra.radii("exponential", 0.5, 3, draws[:, 1])
        return self._wave_set(radius[:, None] * spectra.directions(draws), kappa)


@dataclass(frozen=True, kw_only=True)
class Gneiting(Family):
    """Gneiting's model, exp(−a / ψ^(β/2)) / ψ with ψ = 1 + u^(2α).

    Parameters
    ----------
    alpha
        Smoothness in time, up to 1.
    beta
        Space-time interaction, from 0 (separable) to 1 in the plane, or to 2/3 on the globe.

    References
    ----------
    Gneiting (2002), Nonseparable, stationary covariance functions for space-time data, *Journal
    of the American Statistical Association* 97.
    """

    alpha: float = 0.5
    beta: float = 0.5
    bounds: ClassVar = {"alpha": (1e-3, 1.0), "beta": (0.0, 1.0)}
    _declared: ClassVar = {
        # Below this the decay in time is a step at lag zero, which cannot be told from noise.
        "alpha": Shape(search=(0.05, 1.0)),
        "beta": Shape(search_on_globe=(0.0, 2 / 3)),
    }
    _keyword = "gneiting"

    def rho(self, a: Array, u: Array) -> Array:
        psi = 1 + u ** (2 * self.alpha)
        return np.exp(-a / psi ** (self.beta / 2)) / psi

    def _invalid_in(self, dimension: int) -> str | None:
        return "beta is above 2/3" if self.beta > 2 / dimension else None
