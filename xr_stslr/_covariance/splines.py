"""A covariance at a fixed lag as a spline in distance, for very many distances that all differ."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy

from xr_stslr._covariance.covariance import Covariance
from xr_stslr._covariance.points import Pairs
from xr_stslr._types import Array

# The knots are even in the root of distance, which smooths the cusp at zero. This many take 128 kB.
_KNOTS = 4096
# In sills. A spline that misses by more, as at a spherical model's range, is not used.
_TOLERANCE = 1e-12
# A spline costs about as much to make as this many values do.
_WORTH_A_SPLINE = 20 * _KNOTS


@dataclass(frozen=True, eq=False)
class DistanceSpline:
    """Cubic `coefficients` on (power, interval), highest first, at `density` knots a √km."""

    coefficients: Array
    density: float

    @classmethod
    def of(cls, covariance: Covariance, lag: float, farthest: float) -> DistanceSpline | None:
        """Between different stations, up to the `farthest` distance; None if no spline will do."""
        if covariance.covariates or not farthest > 0:
            return None
        density = _KNOTS / np.sqrt(farthest)
        halves = np.arange(2 * _KNOTS + 3) / 2
        values = covariance.at(Pairs.apart((halves / density) ** 2), np.array(lag))
        spline = scipy.interpolate.CubicSpline(halves[::2], values[::2])
        if np.abs(spline(halves) - values).max() > _TOLERANCE * covariance.sill:
            return None
        return cls(spline.c, density)

    def at(self, distance: Array) -> Array:
        offset = np.sqrt(distance)
        offset *= self.density
        interval = offset.astype(np.intp)
        offset -= interval
        values = self.coefficients[0].take(interval, mode="clip")
        for coefficient in self.coefficients[1:]:
            values *= offset
            values += coefficient.take(interval, mode="clip")
        return np.asarray(values)


class SplinedCovariance:
    """`Covariance.at` for distances up to the `farthest`. A lag that recurs gets a spline."""

    def __init__(self, covariance: Covariance, farthest: float) -> None:
        self.covariance = covariance
        self._own = replace(covariance, kernels=covariance.station_kernels)
        self._farthest = farthest
        self._asked: dict[float, int] = {}
        self._splines: dict[float, DistanceSpline | None] = {}

    def at(self, pairs: Pairs, lag: float) -> Array:
        self._asked[lag] = self._asked.get(lag, 0) + pairs.distance.size
        if lag not in self._splines and self._asked[lag] > _WORTH_A_SPLINE:
            self._splines[lag] = DistanceSpline.of(self.covariance, lag, self._farthest)
        if (spline := self._splines.get(lag)) is None:
            return self.covariance.at(pairs, np.array(lag))
        values = spline.at(pairs.distance)
        if pairs.same.any():
            values += self._own.at(pairs, np.array(lag))
        return values
