"""The families of the paper that have closed forms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from xr_stslr._covariance import correlations, spectra
from xr_stslr._covariance.model import Family
from xr_stslr._types import Array


@dataclass(frozen=True)
class STSLR(Family):
    """The Space-Transformed Spartan Linear Response model of Hristopulos and Tsantili.

    With s = √u and z = a / (2s), the correlation is
    [2 e^(−u) erf(z) + e^a erfc(s + z) − e^(−a) erfc(s − z)] / (2a).
    It is valid in the plane and, with chord distances, on the globe.

    Examples
    --------
    >>> model = STSLR(variance=0.42, length=425, timescale=4.7)
    >>> model.correlation(distance=[0, 425], lag=0).values.round(3)
    array([1.   , 0.632])
    """

    _in_paper_form = True

    @classmethod
    def from_paper(cls, *, eta0: float, lam: float, xi: float, tau_c: Any) -> STSLR:
        """The model with variance η₀λ/2, length ξ/λ and timescale τ_c."""
        for name, value in {"eta0": eta0, "lam": lam, "xi": xi}.items():
            if not value > 0:
                raise ValueError(f"{name} must be above zero; got {value!r}.")
        return cls(eta0 * lam / 2, xi / lam, tau_c)

    def rho(self, a: Array, u: Array) -> Array:
        return correlations.stslr(a, u)[0]

    def _semivariance(self, r: Array, t: Array) -> Array:
        return self.variance * correlations.stslr(r / self.length, t / self.timescale)[1]

    def _waves(self, draws: Array) -> list[spectra.Waves]:
        kappa = spectra.half_cauchy(draws[:, 0])
        return self._wave_set(
            kappa[:, None] * spectra.directions(draws),
            (1 + kappa**2) * spectra.half_cauchy(draws[:, 1]),
        )

    def _slopes(self, r: Array, t: Array) -> dict[str, Array]:
        a = r / self.length
        u = t / self.timescale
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
    """

    def rho(self, a: Array, u: Array) -> Array:
        return correlations.heine(a, u)


@dataclass(frozen=True)
class Ma(Family):
    """Ma's extension of `Heine`, with space and time exchanged. Valid in any dimension."""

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
    """

    alpha: float = 0.5
    beta: float = 0.5
    bounds: ClassVar = {"alpha": (1e-3, 1.0), "beta": (0.0, 1.0)}

    def rho(self, a: Array, u: Array) -> Array:
        psi = 1 + u ** (2 * self.alpha)
        return np.exp(-a / psi ** (self.beta / 2)) / psi

    def _search_bounds(self, dimension: int) -> Mapping[str, tuple[float, float]]:
        return {"alpha": (0.05, 1.0), "beta": (0.0, min(1.0, 2 / dimension))}

    def _invalid_in(self, dimension: int) -> str | None:
        return "beta is above 2/3" if self.beta > 2 / dimension else None
