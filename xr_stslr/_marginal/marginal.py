"""What a process asks of its marginal, and the Gaussian one."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np
import scipy

from xr_stslr._data.record import Record
from xr_stslr._marginal.tails import Tails
from xr_stslr._parallel.graph import Values
from xr_stslr._storable import Storable
from xr_stslr._types import Array

# Gauss-Hermite with this many nodes gives the moments of a smooth transform to rounding.
_MOMENT_NODES = 40
# Standard normal scores a tenth apart. Beyond six the density is under 1e-8.
_CRPS_NODES = np.linspace(-6, 6, 121)


@dataclass(frozen=True)
class Marginal(Storable):
    """A rising map from readings to normal values.

    Only `forward`, `back` and `log_jacobian` must be defined. In the other methods, `mean` and
    `variance` are those of a normal value, and the result is in the readings' units. That value's
    error has the shape of the `tails`.
    """

    tails: Tails = field(default=Tails(), kw_only=True)

    # Whether the readings are the normal values themselves.
    is_identity: ClassVar[bool] = False
    keeps_units: ClassVar[bool] = False
    # Whether the mean stays moderate under heavy tails, as that of an exponential would not.
    takes_tails: ClassVar[bool] = False
    # Whether it is made for many readings on the `floor`.
    has_mass: ClassVar[bool] = False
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

    @property
    def is_normal(self) -> bool:
        """Whether a prediction's mean and variance say all about it."""
        return self.is_identity and self.tails.normal

    @property
    def often_on_floor(self) -> bool:
        """Whether the variance then decides how many readings sit there."""
        return False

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

    def placed(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The location and the spread of what `back` turns into readings."""
        return mean, np.sqrt(variance)

    def quantile(self, mean: Array, variance: Array, score: Array | float) -> Values:
        """The quantile at the level at which a standard normal variable has that `score`.

        A column of scores gives a row of quantiles for each.
        """
        location, spread = self.placed(mean, variance)
        normal = self.tails.error(score) * spread
        normal += location
        return self.back(normal)

    def probabilities(self, mean: Array, variance: Array, value: Array) -> tuple[Array, Array]:
        """P(reading < value) and P(reading ≤ value). They differ by the mass at the value.

        A column of values gives a row of probabilities for each.
        """
        on_floor = value == self.floor
        outside = self.outside(value) & ~on_floor
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            normal = self.forward(np.where(outside, np.nan, value))
            location, spread = self.placed(mean, variance)
            at_most = scipy.special.ndtr(self.tails.score((normal - location) / spread))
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
        location, spread = self.placed(mean, variance)
        median = self.back(location)
        first = np.zeros_like(mean)
        second = np.zeros_like(mean)
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            excess = self.back(location + self.tails.error(node) * spread) - median
            first += weight * excess
            second += weight * excess**2
        return median + first, np.maximum(second - first**2, 0)

    def crps(self, observed: Array, mean: Array, variance: Array) -> Array:
        """The continuous ranked probability score: twice the quantile loss over all levels."""
        weights = np.exp(-(_CRPS_NODES**2) / 2)
        location, spread = self.placed(mean, variance)
        score = np.zeros_like(mean)
        for node, weight in zip(_CRPS_NODES, weights / weights.sum(), strict=True):
            excess = self.back(location + self.tails.error(node) * spread) - observed
            score += 2 * weight * excess * ((excess > 0) - scipy.special.ndtr(node))
        return score


class Gaussian(Marginal):
    """Readings that are normal as they are."""

    is_identity = True
    keeps_units = True
    takes_tails = True
    _keyword = "none"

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
        if not self.tails.normal:
            return super().crps(observed, mean, variance)
        error = observed - mean
        deviation = np.sqrt(variance)
        # With no variance the score is the absolute error. The limits keep it so without overflow.
        z = np.clip(error / np.maximum(deviation, 1e-150), -40, 40)
        density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        return error * scipy.special.erf(z / np.sqrt(2)) + deviation * (2 * density - np.pi**-0.5)
