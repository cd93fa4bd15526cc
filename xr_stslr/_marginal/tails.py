"""The shape of a prediction's error: normal, or with heavier tails."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Literal

import numpy as np

from xr_stslr._storable import Storable
from xr_stslr._types import Array

TailsName = Literal["normal", "heavy"]
# Standard normal scores for the trapezoid rule, which is exact to rounding for so smooth a curve.
_SCORES = np.linspace(-10, 10, 201)
_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()


@dataclass(frozen=True)
class Tails(Storable):
    """sinh(weight × (arcsinh ξ + skew)) of a standard normal ξ, scaled to mean 0 and variance 1.

    A weight of 1 with no skew is normal, and a weight of 2 has exponential tails (Jones and Pewsey,
    2009, Sinh-arcsinh distributions, *Biometrika* 96).
    """

    weight: float = 1.0
    skew: float = 0.0

    @property
    def normal(self) -> bool:
        return self.weight == 1 and self.skew == 0

    def _raw(self, score: Array | float) -> Array:
        return np.asarray(np.sinh(self.weight * (np.arcsinh(score) + self.skew)))

    @functools.cached_property
    def _moments(self) -> tuple[float, float]:
        raw = self._raw(_SCORES)
        mean = _WEIGHTS @ raw
        return float(mean), float(np.sqrt(_WEIGHTS @ (raw - mean) ** 2))

    def error(self, score: Array | float) -> Array:
        """The error, in standard deviations, at the level of a standard normal `score`."""
        if self.normal:
            return np.asarray(score)
        mean, deviation = self._moments
        return (self._raw(score) - mean) / deviation

    def score(self, error: Array) -> Array:
        """The inverse of `error`."""
        if self.normal:
            return error
        mean, deviation = self._moments
        return np.asarray(np.sinh(np.arcsinh(mean + deviation * error) / self.weight - self.skew))

    def log_density(self, error: Array) -> Array:
        """Less a constant."""
        mean, deviation = self._moments
        score = self.score(error)
        slope = (1 + score**2) / (1 + (mean + deviation * error) ** 2)
        return np.asarray((np.log(slope) - score**2) / 2 + np.log(deviation / self.weight))
