"""The mean and variance of max(location + spread × error, 0) to a power.

They depend on the ratio of location to spread alone, apart from their units, so a table serves.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import scipy

from xr_stslr._marginal.tails import Tails
from xr_stslr._types import Array

# Below the ratio at which a normal score of this size reaches zero, all is zero to 1e-11.
_LAST_SCORE = 6.7
# Past this ratio the cut has no effect, and the moments follow their powers to 1e-8.
_LARGEST_RATIO = 1e8
# A cubic spline through this many ratios is good to about 1e-7.
_RATIOS = 500
# Gauss-Legendre, from the cut to a score past which even a high power has no weight left.
_NODES = 96
_FARTHEST_SCORE = 12.0
Curve = Callable[[Array], Array]


@functools.cache
def _legendre() -> tuple[Array, Array]:
    return np.polynomial.legendre.leggauss(_NODES)


class CutOff:
    def __init__(self, tails: Tails, power: float) -> None:
        self._power = power
        self._least = -float(tails.error(_LAST_SCORE))
        # The moments bend most at small ratios, which the root of the step favours.
        low, high = np.arcsinh([self._least, _LARGEST_RATIO])
        self._nodes = low + (high - low) * np.linspace(0, 1, _RATIOS) ** 2
        ratios = np.sinh(self._nodes)[:, None]
        cut = np.maximum(tails.score(-ratios), -_FARTHEST_SCORE)
        half = (_FARTHEST_SCORE - cut) / 2
        nodes, weights = _legendre()
        scores = cut + half * (nodes + 1)
        weights = half * weights * np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
        dry = scipy.special.ndtr(cut[:, 0])
        weights *= ((1 - dry) / weights.sum(axis=1))[:, None] ** (cut < 0)
        size = np.hypot(1, ratios)
        values = (np.maximum(ratios + tails.error(scores), 0) / size) ** power
        mean = (weights * values).sum(axis=1)
        variance = (weights * (values - mean[:, None]) ** 2).sum(axis=1) + dry * mean**2
        self._logs = np.log([mean, variance * size[:, 0] ** 2]).T

    @functools.cached_property
    def _table(self) -> Curve:
        spline: Curve = scipy.interpolate.CubicSpline(self._nodes, self._logs)
        return spline

    def moments(self, location: Array, spread: Array) -> tuple[Array, Array]:
        size = np.hypot(location, spread)
        ratio = location / np.maximum(spread, np.maximum(size / _LARGEST_RATIO, 1e-300))
        found = np.exp(self._table(np.arcsinh(np.maximum(ratio, self._least))))
        size = np.where(ratio < self._least, 0, size)
        mean = found[..., 0] * size**self._power
        variance = found[..., 1] * (spread / np.maximum(size, 1e-150) * size**self._power) ** 2
        return np.where(spread == 0, np.maximum(location, 0) ** self._power, mean), variance

    @functools.cached_property
    def _inverse(self) -> tuple[Curve, float, float]:
        """From ln(mean / standard deviation): the ratio, and the variance over the spread²."""
        rising = self._logs[:, 0] - self._logs[:, 1] / 2 + np.log(np.cosh(self._nodes))
        spline = scipy.interpolate.CubicSpline(rising, np.c_[self._nodes, self._logs[:, 1]])
        return spline, rising[0], rising[-1]

    def placed(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """For the power one: the location and the spread that give a `mean` and a `variance`."""
        spline, least, most = self._inverse
        deviation = np.sqrt(variance)
        with np.errstate(divide="ignore", invalid="ignore"):
            rising = np.log(mean / deviation)
        found = spline(np.clip(rising, least, most))
        spread = deviation * np.exp(-found[..., 1] / 2)
        far = (rising >= most) | (deviation == 0)
        location = np.where(far, mean, np.sinh(found[..., 0]) * spread)
        return location, np.where(far, deviation, spread)


@functools.lru_cache(maxsize=16)
def cut_off(tails: Tails, power: float) -> CutOff:
    return CutOff(tails, power)
