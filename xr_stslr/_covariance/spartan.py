"""The Spartan linear response model with curvature, which has no closed form."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

import numpy as np

from xr_stslr._covariance import spartan_tables, spectra
from xr_stslr._covariance.family import Family
from xr_stslr._covariance.parameters import Shape
from xr_stslr._covariance.points import Pairs
from xr_stslr._types import Array


@dataclass(frozen=True)
class Spartan(Family):
    """The Spartan linear response model with a finite curvature term.

    With P(k) = 1 + η₁k² + k⁴, a wave of normalised wavenumber k has the power 1 / P and relaxes
    as e^(−P u). The correlation is the sum of these waves, evaluated numerically to 1e-6.

    Parameters
    ----------
    variance, length, timescale
        As in `Family`. The length is the paper's ξ μ^(1/4).
    rigidity
        η₁, the paper's η₁ / √μ. The model exists above −2 and is evaluated from −1.999 to 1e5;
        a fit looks between −1.9 and 100. Below 2 the correlation swings about zero with distance.
    dimension
        Of the space in which the field relaxes: 1, 2 or 3. It is not fitted. Projected
        coordinates need 2 or 3, and longitude and latitude need 3.

    References
    ----------
    The spectrum is from the paper of `STSLR`, which leaves this case without a solution.

    Examples
    --------
    >>> model = Spartan(variance=1, length=100, timescale=2, rigidity=2)
    >>> model.correlation(distance=[0, 100], lag=0).values.round(3)
    array([1.   , 0.368])
    """

    rigidity: float
    dimension: int = 3
    bounds: ClassVar = {"rigidity": spartan_tables.RIGIDITIES}
    # Nearer −2 the correlation rings over many lengths. Past 100 the curvature has no effect left.
    _declared: ClassVar = {"rigidity": Shape(search=(-1.9, 100.0))}
    _keyword = "spartan"

    def __post_init__(self) -> None:
        if isinstance(self.dimension, bool) or self.dimension not in (1, 2, 3):
            raise ValueError(
                f"Spartan got dimension={self.dimension!r}. Use 1, 2 or 3; in more dimensions its "
                "variance is infinite."
            )
        object.__setattr__(self, "dimension", int(self.dimension))
        if isinstance(self.rigidity, Real) and self.rigidity <= -2:
            raise ValueError(
                f"Spartan got rigidity={self.rigidity}. At −2 and below, 1 + rigidity·k² + k⁴ "
                "reaches zero and there is no covariance. Use a rigidity above -2."
            )
        super().__post_init__()

    def rho(self, a: Array, u: Array) -> Array:
        return spartan_tables.correlation(a, u, self.rigidity, self.dimension)

    def _semivariance(self, pairs: Pairs, lag: Array) -> Array:
        return self.variance - self._covariance(pairs, lag)

    def _slopes(self, pairs: Pairs, lag: Array) -> dict[str, Array]:
        return {"variance": self.rho(*self._normalised(pairs, lag))}

    def _waves(self, draws: Array) -> list[spectra.Waves] | None:
        if self.dimension == 1:
            return None
        directions = spectra.directions(draws)
        if self.dimension == 2:
            directions[:, 2] = 0
            directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        k, rates = spartan_tables.modes(draws[:, 0], self.rigidity, self.dimension)
        return self._wave_set(k[:, None] * directions, rates * spectra.half_cauchy(draws[:, 1]))

    def _title(self) -> str:
        name = super()._title()
        return name if self.dimension == 3 else f"{name}({self.dimension}-D)"

    def _invalid_in(self, dimension: int) -> str | None:
        if self.dimension >= dimension:
            return None
        return f"it has dimension={self.dimension} and needs dimension={dimension}"
