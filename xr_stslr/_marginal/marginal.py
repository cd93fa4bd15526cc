"""What a process asks of its marginal, and the Gaussian one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import scipy

from xr_stslr._data.record import Record
from xr_stslr._parallel.graph import Values
from xr_stslr._storable import Storable
from xr_stslr._types import Array

# Gauss-Hermite with this many nodes gives the moments of a power of a normal variable to about
# 1e-4, even where it is cut off at zero.
_MOMENT_NODES = 40
# Standard normal scores a tenth apart. Beyond six the density is under 1e-8.
_CRPS_NODES = np.linspace(-6, 6, 121)


@dataclass(frozen=True)
class Marginal(Storable):
    """A rising map from readings to normal values.

    Only `forward`, `back` and `log_jacobian` must be defined. In the other methods, `mean` and
    `variance` are those of a normal value, and the result is in the readings' units.
    """

    # Whether the readings are the normal values themselves.
    is_identity: ClassVar[bool] = False
    # The number of parameters that `estimate` takes from the readings, for the AIC.
    estimated: ClassVar[int] = 0
    # The values that are not `outside`, in words.
    domain: ClassVar[str] = ""

    @classmethod
    def estimate(cls, record: Record) -> Self:
        """The marginal that suits a record."""
        return cls()

    def title(self) -> str:
        return self._keyword

    def outside(self, values: Array) -> Array:
        """Where readings cannot come from this marginal."""
        return np.zeros(values.shape, bool)

    def forward(self, values: Array) -> Array:
        raise NotImplementedError

    def back(self, values: Values) -> Values:
        raise NotImplementedError

    def log_jacobian(self, values: Values) -> float:
        """The sum of ln(d forward / d reading), which carries a likelihood back to the readings."""
        raise NotImplementedError

    def quantile(self, mean: Array, variance: Array, score: float) -> Values:
        """The quantile at the level at which a standard normal variable has that `score`."""
        return self.back(mean + score * np.sqrt(variance))

    def moments(self, mean: Array, variance: Array) -> tuple[Values, Values]:
        """The mean and the variance."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(_MOMENT_NODES)
        deviation = np.sqrt(variance)
        median = self.back(mean)
        first = np.zeros_like(mean)
        second = np.zeros_like(mean)
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            excess = self.back(mean + node * deviation) - median
            first += weight * excess
            second += weight * excess**2
        return median + first, np.maximum(second - first**2, 0)

    def crps(self, observed: Array, mean: Array, variance: Array) -> Array:
        """The continuous ranked probability score: twice the quantile loss over all levels."""
        weights = np.exp(-(_CRPS_NODES**2) / 2)
        deviation = np.sqrt(variance)
        score = np.zeros_like(mean)
        for node, weight in zip(_CRPS_NODES, weights / weights.sum(), strict=True):
            excess = self.back(mean + node * deviation) - observed
            score += 2 * weight * excess * ((excess > 0) - scipy.special.ndtr(node))
        return score


class Gaussian(Marginal):
    """Readings that are normal as they are."""

    is_identity = True

    def forward(self, values: Array) -> Array:
        return values

    def back(self, values: Values) -> Values:
        return values

    def log_jacobian(self, values: Values) -> float:
        return 0.0

    def crps(self, observed: Array, mean: Array, variance: Array) -> Array:
        """In closed form (Gneiting and Raftery, 2007)."""
        error = observed - mean
        deviation = np.sqrt(variance)
        # With no variance the score is the absolute error. The limits keep it so without overflow.
        z = np.clip(error / np.maximum(deviation, 1e-150), -40, 40)
        density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        return error * scipy.special.erf(z / np.sqrt(2)) + deviation * (2 * density - np.pi**-0.5)
