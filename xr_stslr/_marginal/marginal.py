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

# Gauss-Hermite with this many nodes gives the moments of a power of a normal variable to rounding
# if it is far from zero, and to a few parts in 1,000 if much of it is cut off there.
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
    # The reading that `back` gives for all normal values up to its own. It may carry a mass.
    floor: ClassVar[float] = -np.inf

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

    def quantile(self, mean: Array, variance: Array, score: Array | float) -> Values:
        """The quantile at the level at which a standard normal variable has that `score`.

        A column of scores gives a row of quantiles for each.
        """
        normal = score * np.sqrt(variance)
        normal += mean
        return self.back(normal)

    def probabilities(self, mean: Array, variance: Array, value: Array) -> tuple[Array, Array]:
        """P(reading < value) and P(reading ≤ value). They differ by the mass at the value.

        A column of values gives a row of probabilities for each.
        """
        on_floor = value == self.floor
        outside = self.outside(value) & ~on_floor
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            normal = self.forward(np.where(outside, np.nan, value))
            at_most = scipy.special.ndtr((normal - mean) / np.sqrt(variance))
        below = np.where(on_floor, 0 * at_most, at_most) if on_floor.any() else at_most
        if not (outside.any() or (variance == 0).any()):
            return below, at_most
        # In these cases all the probability is at the median, or on its side of the value.
        decided = (outside | (variance == 0)) & ~np.isnan(mean + variance + value)
        median = self.back(mean)
        return np.where(decided, median < value, below), np.where(decided, median <= value, at_most)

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

    def moments(self, mean: Array, variance: Array) -> tuple[Values, Values]:
        return mean, variance

    def crps(self, observed: Array, mean: Array, variance: Array) -> Array:
        """In closed form (Gneiting and Raftery, 2007)."""
        error = observed - mean
        deviation = np.sqrt(variance)
        # With no variance the score is the absolute error. The limits keep it so without overflow.
        z = np.clip(error / np.maximum(deviation, 1e-150), -40, 40)
        density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        return error * scipy.special.erf(z / np.sqrt(2)) + deviation * (2 * density - np.pi**-0.5)
