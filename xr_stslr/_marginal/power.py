"""Power transforms of skewed values, and the way back for a normal prediction."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from xr_stslr._types import Array

TRANSFORMS = ("log", "sqrt", "boxcox")
Z95 = 1.959963984540054


@dataclass(frozen=True)
class Transform:
    """ln z, √z, or Box and Cox's (z^power − origin^power) / power."""

    name: str
    power: float
    origin: float = 1.0

    def outside(self, values: Array) -> Array:
        return values < 0 if self.name == "sqrt" else values <= 0

    def forward(self, values: Array) -> Array:
        values = values.astype(float)
        if self.name == "sqrt":
            return np.sqrt(values)
        return self.origin**self.power * scipy.special.boxcox(values / self.origin, self.power)

    def back(self, values: Array) -> Array:
        """The inverse. What lies below the transform's range is zero."""
        if self.name == "sqrt":
            return np.maximum(values, 0) ** 2
        if self.power == 0:
            return np.exp(values)
        powers = 1 + self.power * values / self.origin**self.power
        return self.origin * np.maximum(powers, 0) ** (1 / self.power)

    def log_slope(self, values: Array) -> Array:
        """ln of the derivative, which carries a likelihood back to the original units."""
        with np.errstate(divide="ignore"):
            return (self.power - 1) * np.log(values) - (np.log(2) if self.name == "sqrt" else 0)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The mean and variance, in the original units, of a normal variable."""
        if self.power == 0:
            centre = np.exp(mean + variance / 2)
            return centre, centre**2 * np.expm1(variance)
        nodes, weights = np.polynomial.hermite_e.hermegauss(40)
        median = self.back(mean)
        deviation = np.sqrt(variance)
        first = second = np.zeros_like(median)
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            excess = self.back(mean + node * deviation) - median
            first = first + weight * excess
            second = second + weight * excess**2
        return median + first, np.maximum(second - first**2, 0)


def boxcox_power(sample: Array) -> float:
    """The power in [0, 2] that makes a (station, time) sample most normal about station means.

    A negative power is not offered, because the mean in the original units would be infinite.
    """
    seen = ~np.isnan(sample)
    # With a geometric mean of one, the Jacobian is the same for every power.
    scaled = np.where(seen, sample / np.exp(np.log(sample[seen]).mean()), 1.0)
    counts = np.maximum(seen.sum(axis=1, keepdims=True), 1)

    def squares(power: float) -> float:
        values = scipy.special.boxcox(scaled, power)
        return float((((values - values.sum(axis=1, keepdims=True) / counts) * seen) ** 2).sum())

    return round(float(scipy.optimize.minimize_scalar(squares, bounds=(0, 2)).x), 3)


def crps(observed: Array, mean: Array, variance: Array, transform: Transform | None) -> Array:
    """The continuous ranked probability score of a prediction that is normal when transformed."""
    deviation = np.sqrt(variance)
    if transform is None:
        error = observed - mean
        z = np.clip(error / np.maximum(deviation, 1e-150), -40, 40)
        density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        return error * scipy.special.erf(z / np.sqrt(2)) + deviation * (2 * density - np.pi**-0.5)
    # Twice the quantile loss, integrated over the levels.
    nodes = np.linspace(-6, 6, 121)
    weights = np.exp(-(nodes**2) / 2)
    score = np.zeros_like(mean)
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        excess = transform.back(mean + node * deviation) - observed
        score += 2 * weight * excess * ((excess > 0) - scipy.special.ndtr(node))
    return score
