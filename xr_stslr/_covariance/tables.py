"""Covariances of readings, from tables that hold each distinct lag once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xr_stslr._covariance.kernel import Kernel
from xr_stslr._data import geometry
from xr_stslr._types import Array

_CACHED_VALUES = 8_000_000
_VALUES_AT_ONCE = 500_000


@dataclass(frozen=True)
class Network:
    """Stations and times, with their covariance. `step` is the usual time between columns."""

    kernel: Kernel
    positions: Array
    days: Array
    step: float


class LagTable:
    """Covariances between some of a network's `stations` and some places.

    `station_of` has the station that each place is, or −1.
    """

    def __init__(
        self,
        network: Network,
        stations: Array,
        places: Array,
        station_of: Array,
        kernel: Kernel | None = None,
    ) -> None:
        self._kernel = kernel or network.kernel
        self._quantum = network.step * 2.0**-32
        self._stations = stations
        self._distance = geometry.distances(network.positions[stations], places)
        self._same = stations[:, None] == station_of
        self._by_lag: dict[float, Array] = {}
        self._stacked = b"", np.zeros(0)

    def _rounded(self, lag: Array) -> Array:
        return np.rint(np.abs(lag) / self._quantum) * self._quantum

    def _tables(self, lags: Array) -> tuple[Array, Array]:
        """A stack of tables on (lag, station, place), and where each of `lags` is in it."""
        distinct, index = np.unique(self._rounded(lags), return_inverse=True)
        if self._stacked[0] != distinct.tobytes():
            if len(self._by_lag) * self._distance.size > _CACHED_VALUES:
                self._by_lag = {k: self._by_lag[k] for k in distinct.tolist() if k in self._by_lag}
            new = np.array([lag for lag in distinct.tolist() if lag not in self._by_lag])
            batch = max(_VALUES_AT_ONCE // self._distance.size, 1)
            for start in range(0, len(new), batch):
                some = new[start : start + batch]
                tables = self._kernel(self._distance, some[:, None, None], self._same)
                self._by_lag.update(zip(some.tolist(), tables, strict=True))
            self._stacked = (
                distinct.tobytes(),
                np.stack([self._by_lag[k] for k in distinct.tolist()]),
            )
        return self._stacked[1], index.reshape(lags.shape)

    def _split(self, stations: Array, days: Array) -> tuple[Array, Array, Array, Array]:
        """Each reading's row in the tables; whether a table pays for its time; those times; and
        each reading's place among them.
        """
        times, time_of, counts = np.unique(days, return_inverse=True, return_counts=True)
        common = 6 * counts >= len(self._stations)
        rows = np.searchsorted(self._stations, stations)
        return rows, common[time_of], times[common], np.maximum(np.cumsum(common) - 1, 0)[time_of]

    def to_places(self, stations: Array, days: Array, at: Array) -> Array:
        """On (reading, time, place): between readings, and the places at the times `at`."""
        rows, common, times, time_of = self._split(stations, days)
        if len(times):
            tables, index = self._tables(times[:, None] - at)
            result = tables[index[time_of], rows[:, None]]
        else:
            result = np.empty((len(rows), len(at), self._distance.shape[1]))
        if len(rare := np.flatnonzero(~common)):
            lag = self._rounded(days[rare, None] - at)[:, :, None]
            result[rare] = self._kernel(
                self._distance[rows[rare], None], lag, self._same[rows[rare], None]
            )
        return result

    def among(self, stations: Array, days: Array) -> Array:
        """The covariance matrix of readings, for a table whose places are its own stations."""
        rows, common, times, time_of = self._split(stations, days)
        size = len(rows)
        width = len(self._stations)
        matrix = np.empty((size, size))
        batch = max(_VALUES_AT_ONCE // size, 1)
        if len(times):
            tables, index = self._tables(times[:, None] - times)
            across = (index * width * width)[:, time_of] + rows
            for start in range(0, size, batch):
                some = slice(start, start + batch)
                cells = across[time_of[some]]
                cells += (rows[some] * width)[:, None]
                tables.take(cells, out=matrix[some], mode="clip")
        rare = np.flatnonzero(~common)
        for start in range(0, len(rare), batch):
            few = rare[start : start + batch]
            cells = np.ix_(rows[few], rows)
            lag = self._rounded(days[few, None] - days)
            matrix[few] = self._kernel(self._distance[cells], lag, self._same[cells])
            matrix[:, few] = matrix[few].T
        return matrix
