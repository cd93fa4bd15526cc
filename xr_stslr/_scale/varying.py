"""A scale that varies by time, by station and by the level of the prediction."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xr_stslr._data.domain import Domain
from xr_stslr._parallel import blockwise
from xr_stslr._parallel.graph import Values
from xr_stslr._scale.by_station import StationScale
from xr_stslr._scale.by_time import TimeScale
from xr_stslr._scale.scale import Scale, View
from xr_stslr._storable import Storable
from xr_stslr._types import Array


@dataclass(frozen=True, eq=False)
class Correction(Storable):
    """What held-out errors say of one kind of target.

    The logarithm of their variance over kriging's is `logs` at the `levels` of the prediction, plus
    `powers` times the logarithms of the squared scales of time and station. That holds up to the
    `largest` kriging variance that was tried, and not at all at the `sill`, where no reading helps.
    """

    levels: Array
    logs: Array
    powers: Array
    largest: float
    sill: float

    def applied(self, level: Array, variance: Array, of_time: Array, of_station: Array) -> Array:
        """A larger variance, as of a forecast or a remote place, is mostly that of the weather at
        large, about which errors among reporting neighbours say little. The factor fades there.
        """
        logs = np.interp(level, self.levels, self.logs)
        logs += self.powers[0] * of_time + self.powers[1] * of_station
        weight = (self.largest / np.maximum(variance, self.largest)) ** 2
        if self.sill > self.largest:
            weight *= np.clip((self.sill - variance) / (self.sill - self.largest), 0, 1)
        return np.asarray(variance * (1 + np.expm1(logs) * weight))


@dataclass(frozen=True, eq=False)
class VaryingScale(Scale):
    """There is a correction for places with no readings of their own, one for stations, and one
    for what a learned covariance fills.
    """

    by_time: TimeScale | None
    by_station: StationScale | None
    for_places: Correction
    for_stations: Correction
    for_learned: Correction | None = None

    def title(self) -> str:
        parts = {
            "time": self.by_time is not None,
            "station": self.by_station is not None,
            "level": len(self.for_places.levels) > 1,
        }
        return f"by {', '.join(name for name, used in parts.items() if used)}"

    def applied(self, domain: Domain, mean: Values, variance: Values, view: View) -> Values:
        history = np.broadcast_to(view.history, len(domain.sites))
        of_time = np.zeros((1, 1))
        of_station = np.zeros((1, 1))
        if self.by_time is not None:
            of_time = np.atleast_2d(np.log(self.by_time.squares(domain, past_only=view.past_only)))
        if self.by_station is not None:
            of_station = np.log(self.by_station.squares(domain.sites, history))[:, None]
        if not view.kriged:
            return self._of_field(variance, of_time, of_station)
        places, times = view.learned or np.zeros((2, 1), bool)
        masks = history[:, None], places[:, None], np.atleast_2d(times)
        arrays = mean, variance, *masks, of_time, of_station
        return blockwise.elementwise(self._corrected, 1, *arrays)[0]

    def _corrected(
        self,
        mean: Array,
        variance: Array,
        history: Array,
        places: Array,
        times: Array,
        *logs: Array,
    ) -> tuple[Array]:
        found = self.for_places.applied(mean, variance, *logs)
        if history.any():
            found = np.where(history, self.for_stations.applied(mean, variance, *logs), found)
        if self.for_learned is not None and places.any():
            found = np.where(places & times, self.for_learned.applied(mean, variance, *logs), found)
        return (found,)

    def _of_field(self, variance: Values, of_time: Array, of_station: Array) -> Values:
        """A free field keeps its variance on average, and has no errors to correct."""
        if self.by_time is not None:
            variance = variance * (np.exp(of_time) / self.by_time.mean_square)
        if self.by_station is not None:
            variance = variance * (np.exp(of_station) / np.exp(2 * self.by_station.logs).mean())
        return variance
