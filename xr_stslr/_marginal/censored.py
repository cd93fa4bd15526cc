"""Marginals for amounts, which cannot be negative and may be exactly zero."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xr_stslr._marginal.cut_off import cut_off
from xr_stslr._marginal.power import SquareRoot
from xr_stslr._parallel.graph import Values
from xr_stslr._types import Array


@dataclass(frozen=True)
class Censored(SquareRoot):
    """z^power is a variable that is cut off at zero, as rain is on dry days.

    Kriging gives the mean and the variance of z^power, zeros included. The predicted distribution
    is the censored one that has both, so its mass at zero is the chance of a dry day (compare
    Scheuerer, 2014, Probabilistic quantitative precipitation forecasting using ensemble model
    output statistics, *Quarterly Journal of the Royal Meteorological Society* 140).

    Kriging can give a mean of zero or less. Such a mean is lifted to about `lift` standard
    deviations, which is the rain that falls between dry stations.
    """

    power: float = 0.5
    lift: float = 0.05
    has_mass = True
    _keyword = "censored"

    def forward(self, values: Array) -> Array:
        return np.asarray(values.astype(float) ** self.power)

    def back(self, values: Values) -> Values:
        return np.maximum(values, 0) ** (1 / self.power)

    def _log_slope(self, values: Array) -> Array:
        return np.asarray((self.power - 1) * np.log(values) + np.log(self.power))

    def placed(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        least = self.lift**2 * variance
        root = np.sqrt(mean**2 + 4 * least)
        # The two forms are equal. Each keeps its digits on one side of zero.
        lifted = np.where(mean > 0, (mean + root) / 2, 2 * least / np.maximum(root - mean, 1e-300))
        return cut_off(self.tails, 1.0).placed(lifted, variance)


@dataclass(frozen=True)
class NonNegative(Censored):
    """The readings themselves, cut off at zero."""

    power: float = 1.0
    keeps_units = True
    _keyword = "nonnegative"


@dataclass(frozen=True)
class CensoredCubeRoot(Censored):
    power: float = 1 / 3
    _keyword = "censored_cbrt"
