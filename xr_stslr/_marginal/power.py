"""Power transforms, for skewed readings."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
import scipy

from xr_stslr._data.record import Record
from xr_stslr._marginal.cut_off import cut_off
from xr_stslr._marginal.marginal import Marginal
from xr_stslr._parallel.graph import Values
from xr_stslr._types import Array

TransformName = Literal["none", "log", "sqrt", "boxcox", "nonnegative", "censored", "censored_cbrt"]
# Box and Cox's power is known to two decimals from this many values, at this many times or more.
_SAMPLE_VALUES = 2_000_000
_SAMPLE_TIMES = 50
# Beside the usual origin of one, powers under this would lose four digits to rounding.
_TINY_POWER = 1e-4
# A lower power meets zero so gently that plain quadrature does not feel the cut.
_LEAST_TABLED_POWER = 0.2


@dataclass(frozen=True)
class Power(Marginal):
    """(z^power − origin^power) / power, and ln z for the power zero."""

    power: float
    origin: float = 1.0
    domain = "above zero"
    floor = 0.0

    def outside(self, values: Array) -> Array:
        return values <= 0

    def forward(self, values: Array) -> Array:
        relative = values.astype(float) / self.origin
        return self.origin**self.power * scipy.special.boxcox(relative, self.power)

    def back(self, values: Values) -> Values:
        """What lies below the transform's range is zero."""
        if self.power == 0:
            return np.exp(values)
        powers = 1 + self.power * values / self.origin**self.power
        return self.origin * np.maximum(powers, 0) ** (1 / self.power)

    def log_jacobian(self, values: Values) -> float:
        # The root's slope is infinite at zero. A zero stands for a value below the least one seen.
        floor = np.nanmin(np.where(values > 0, values, np.nan)) / 2
        return float(np.nansum(self._log_slope(np.maximum(values, floor).astype(float))))

    def _log_slope(self, values: Array) -> Array:
        return (self.power - 1) * np.log(values)

    def _root(self, location: Array, spread: Array) -> tuple[Array, Array]:
        """The location and the spread of z^power, from those of the normal value."""
        return self.origin**self.power + self.power * location, self.power * spread

    def moments(self, mean: Array, variance: Array) -> tuple[Values, Values]:
        if self.power >= _LEAST_TABLED_POWER:
            root = self._root(*self.placed(mean, variance))
            return cut_off(self.tails, 1 / self.power).moments(*root)
        if self.power != 0:
            return super().moments(mean, variance)
        centre = np.exp(mean + variance / 2)
        return centre, centre**2 * np.expm1(variance)


@dataclass(frozen=True)
class Log(Power):
    power: float = 0.0
    _keyword = "log"


@dataclass(frozen=True)
class SquareRoot(Power):
    """Plain √z, which also takes zeros."""

    power: float = 0.5
    domain = "of zero or more"
    takes_tails = True
    _keyword = "sqrt"

    def outside(self, values: Array) -> Array:
        return values < 0

    def forward(self, values: Array) -> Array:
        return np.sqrt(values.astype(float))

    def back(self, values: Values) -> Values:
        return np.maximum(values, 0) ** 2

    def _log_slope(self, values: Array) -> Array:
        return super()._log_slope(values) - np.log(2)

    def _root(self, location: Array, spread: Array) -> tuple[Array, Array]:
        return location, spread


@dataclass(frozen=True)
class BoxCox(Power):
    """With the power that makes the readings most normal (Box and Cox, 1964)."""

    estimated = 1
    _keyword = "boxcox"

    @classmethod
    def estimate(cls, record: Record) -> Self:
        stride = min(record.values.size // _SAMPLE_VALUES, len(record.clock) // _SAMPLE_TIMES)
        # Divisible by neither 2 nor 3, so that the sample does not keep to some hours of the day.
        stride = stride // 6 * 6 + 1
        sample = np.asarray(record.values[:, ::stride], float)
        if np.isnan(sample).all() or (np.isinf(sample) | (sample <= 0)).any():
            return cls(1.0)  # the pass over the whole record says what is wrong
        typical = float(np.exp(np.nanmean(np.log(sample))))
        power = _most_normal_power(sample / typical)
        return cls(power, typical if typical**power < _TINY_POWER else 1.0)

    def title(self) -> str:
        return f"{self._keyword}, power {self.power:g}"


def _most_normal_power(sample: Array) -> float:
    """The power in [0, 2] that makes a (station, time) sample most normal about station means.

    The sample's geometric mean is one, so that the Jacobian is the same for every power. A
    negative power is not offered, because the mean in the original units would be infinite.
    """
    seen = ~np.isnan(sample)
    filled = np.where(seen, sample, 1.0)
    counts = np.maximum(seen.sum(axis=1, keepdims=True), 1)

    def squares(power: float) -> float:
        values = scipy.special.boxcox(filled, power)
        deviations = (values - values.sum(axis=1, keepdims=True) / counts) * seen
        return float((deviations**2).sum())

    return round(float(scipy.optimize.minimize_scalar(squares, bounds=(0, 2)).x), 3)
