"""The two nuggets: an offset of each station, and an error of each reading."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import scipy

from xr_stslr._covariance.kernel import StationKernel
from xr_stslr._covariance.model import Term
from xr_stslr._covariance.parameters import Variance
from xr_stslr._covariance.points import Pairs
from xr_stslr._types import Array

# Each starts as a small share of the sill, which leaves most of it to the families.
_START = 0.05
# Two stations at one position make a kriging system singular if there is no noise at all.
_LEAST_NOISE = 1e-6


@dataclass(frozen=True)
class _Nugget(Term, StationKernel):
    variance: float

    def _shared(self, pairs: Pairs, lag: Array) -> Array:
        """Where two readings have one and the same draw."""
        raise NotImplementedError

    def _covariance(self, pairs: Pairs, lag: Array) -> Array:
        return self.variance * self._shared(pairs, lag)

    def _semivariance(self, pairs: Pairs, lag: Array) -> Array:
        return self.variance * ~self._shared(pairs, lag)

    def _slopes(self, pairs: Pairs, lag: Array) -> dict[str, Array]:
        return {"variance": self._shared(pairs, lag)}

    def _merged(self, later: Self) -> Term:
        return dataclasses.replace(self, variance=self.variance + later.variance)


@dataclass(frozen=True)
class SiteNugget(_Nugget):
    """An offset that each station keeps at all times, with the given variance."""

    variance: float
    _declared: ClassVar = {
        "variance": Variance(label="site_nugget", start=_START, per_station=True)
    }
    _rank = 1
    _is_offset = True

    def _shared(self, pairs: Pairs, lag: Array) -> Array:
        return pairs.same

    def _period(self) -> float:
        return math.inf

    def _lasting(self, pairs: Pairs) -> Array:
        return self.variance * pairs.same

    def _draw(self, random: np.random.Generator, stations: Array, days: Array) -> Array:
        key, _ = _keys(random)
        return np.sqrt(self.variance) * _normals(_station_bits(stations) + key)


@dataclass(frozen=True)
class Noise(_Nugget):
    """An error that is new in every reading, with the given variance."""

    variance: float
    _declared: ClassVar = {
        "variance": Variance(label="noise", least=_LEAST_NOISE, start=_START, per_reading=True)
    }
    _rank = 2
    _is_error = True

    def _shared(self, pairs: Pairs, lag: Array) -> Array:
        return pairs.same & (lag == 0)

    def _draw(self, random: np.random.Generator, stations: Array, days: Array) -> Array:
        _, key = _keys(random)
        # Adding zero turns −0.0 into 0.0, whose bits differ.
        times = _scrambled((days + 0.0).view(np.uint64) + key)
        return np.sqrt(self.variance) * _normals(_station_bits(stations) + times)


def _keys(random: np.random.Generator) -> Array:
    """One key for the offsets and one for the errors. A draw is a hash of its key and labels."""
    return random.integers(2**63, size=2).astype(np.uint64)


def _station_bits(stations: Array) -> Array:
    return _scrambled(stations.astype(np.uint64) + np.uint64(1))[:, None]


def _normals(bits: Array) -> Array:
    uniform = ((_scrambled(bits) >> np.uint64(12)) + 0.5) * 2.0**-52
    return scipy.special.ndtri(uniform)


def _scrambled(bits: Array) -> Array:
    """The finaliser of SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
