"""The fast path of `Covariance.matrix`: tables that hold each distinct lag once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xr_stslr._covariance.covariance import VALUES_AT_ONCE, Covariance
from xr_stslr._covariance.points import Places, Points
from xr_stslr._types import Array

# 64 MB of tables. Past that, those that the current system does not need are dropped.
_CACHED_VALUES = 8_000_000
# Lags are rounded to this share of the time step, so that rounding errors make no new lags.
LAG_PRECISION = 2.0**-32
# A time gets tables if one station in this many reads then. For fewer, most would go unused.
_ONE_STATION_IN = 6


class _Lookup(NamedTuple):
    """Each reading's row in the tables, and whether its time is `tabled`.

    `times` are the tabled times, and `time_of` has each tabled reading's place among them.
    """

    rows: Array
    tabled: Array
    times: Array
    time_of: Array


class LagTable:
    """A covariance between some `stations`, in the order of their numbers, and some `places`.

    `step` is the usual time between readings.
    """

    def __init__(
        self, covariance: Covariance, stations: Places, places: Places, step: float
    ) -> None:
        self._covariance = covariance
        self._stations = stations.stations
        self._pairs = covariance.all_pairs(stations, places)
        self._quantum = step * LAG_PRECISION
        self._by_lag: dict[float, Array] = {}
        self._stacked_lags = b""
        self._stacked = np.zeros(0)

    def matrix(self, first: Points, second: Points) -> Array:
        """As `Covariance.matrix`, for `first` readings at the table's stations.

        `second` is either all the table's places on a column of days, or `first` itself if those
        places are the stations.
        """
        if second is first:
            return self._among(first)
        return self._to_places(first, second.days[:, 0])

    def _rounded(self, lag: Array) -> Array:
        return np.rint(np.abs(lag) / self._quantum) * self._quantum

    def _tables(self, lags: Array) -> tuple[Array, Array]:
        """A stack of tables on (lag, station, place), and where each of `lags` is in it."""
        distinct, index = np.unique(self._rounded(lags), return_inverse=True)
        if self._stacked_lags != distinct.tobytes():
            self._tabulate(distinct.tolist())
            self._stacked_lags = distinct.tobytes()
            self._stacked = np.stack([self._by_lag[lag] for lag in distinct.tolist()])
        return self._stacked, index.reshape(lags.shape)

    def _tabulate(self, lags: list[float]) -> None:
        size = self._pairs.distance.size
        if len(self._by_lag) * size > _CACHED_VALUES:
            self._by_lag = {lag: self._by_lag[lag] for lag in lags if lag in self._by_lag}
        new = np.array([lag for lag in lags if lag not in self._by_lag])
        batch = max(VALUES_AT_ONCE // size, 1)
        for start in range(0, len(new), batch):
            some = new[start : start + batch]
            tables = self._covariance.at(self._pairs, some[:, None, None])
            self._by_lag.update(zip(some.tolist(), tables, strict=True))

    def _look_up(self, readings: Points) -> _Lookup:
        times, time_of, counts = np.unique(readings.days, return_inverse=True, return_counts=True)
        tabled = _ONE_STATION_IN * counts >= len(self._stations)
        among_tabled = np.maximum(np.cumsum(tabled) - 1, 0)
        rows = np.searchsorted(self._stations, readings.places.stations)
        return _Lookup(rows, tabled[time_of], times[tabled], among_tabled[time_of])

    def _to_places(self, readings: Points, days: Array) -> Array:
        """On (reading, day, place)."""
        found = self._look_up(readings)
        if len(found.times):
            tables, index = self._tables(found.times[:, None] - days)
            result = tables[index[found.time_of], found.rows[:, None]]
        else:
            result = np.empty((len(found.rows), len(days), self._pairs.distance.shape[1]))
        rare = np.flatnonzero(~found.tabled)
        if len(rare):
            lag = self._rounded(readings.days[rare, None] - days)[:, :, None]
            result[rare] = self._covariance.at(self._pairs[found.rows[rare], None], lag)
        return result

    def _among(self, readings: Points) -> Array:
        found = self._look_up(readings)
        rows = found.rows
        size = len(rows)
        width = len(self._stations)
        matrix = np.empty((size, size))
        batch = max(VALUES_AT_ONCE // size, 1)
        if len(found.times):
            tables, index = self._tables(found.times[:, None] - found.times)
            across = (index * width * width)[:, found.time_of] + rows
            for start in range(0, size, batch):
                some = slice(start, start + batch)
                cells = across[found.time_of[some]]
                cells += (rows[some] * width)[:, None]
                tables.take(cells, out=matrix[some], mode="clip")
        rare = np.flatnonzero(~found.tabled)
        for start in range(0, len(rare), batch):
            few = rare[start : start + batch]
            lag = self._rounded(readings.days[few, None] - readings.days)
            matrix[few] = self._covariance.at(self._pairs[np.ix_(rows[few], rows)], lag)
            matrix[:, few] = matrix[few].T
        return matrix


def node_weights(nodes: Array, values: Array, weights: Array) -> Array:
    """The weights on the nodes that give a weighted sum over values by linear interpolation."""
    share, below = np.modf(np.interp(values.ravel(), nodes, np.arange(len(nodes))))
    both = np.r_[below, below + 1].astype(int)
    split = np.r_[1 - share, share] * np.tile(weights.ravel(), 2)
    return np.bincount(both, split, len(nodes) + 1)[:-1]
