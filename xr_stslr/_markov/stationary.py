"""The autoregression of some stations that a stationary covariance implies.

Each time is regressed on the `memory` times before it, which is Vecchia's approximation in time.
The precision Q of a whole series is then block Toeplitz and banded, but for a correction at either
end (Gohberg and Semencul, 1972). It is exact if the memory spans the series.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from xr_stslr._covariance import cholesky
from xr_stslr._covariance.covariance import Covariance
from xr_stslr._covariance.points import Places
from xr_stslr._markov.banded import BandedFactor, block_edges
from xr_stslr._types import Array


def stacked(by_lag: Array) -> Array:
    """From covariances on (lag, station, station), that of the stations at consecutive times."""
    times = np.arange(len(by_lag))
    size = len(by_lag) * by_lag.shape[1]
    return by_lag[np.abs(times[:, None] - times)].transpose(0, 2, 1, 3).reshape(size, size)


def stacked_covariance(covariance: Covariance, stations: Places, step: float, memory: int) -> Array:
    """Of the stations at a time and at the `memory` times before it, the earliest first."""
    lags = step * np.arange(memory + 1)
    return stacked(covariance.at(covariance.all_pairs(stations, stations), lags[:, None, None]))


class Stationary:
    """From a `stacked` covariance of those `stations`.

    `blocks` has Q's block for a time and each of the times before it. `corner` is what Q lacks of
    the Toeplitz matrix at the last `memory` times, and in reverse at the first.
    """

    def __init__(self, covariance: Array, stations: Array) -> None:
        self.size = size = len(stations)
        self.memory = memory = len(covariance) // size - 1
        self.whitener = cholesky.invert(
            cholesky.factorise(covariance, np.tile(stations, memory + 1))
        )
        operator = self.whitener[-size:]
        products = (operator.T @ operator).reshape(memory + 1, size, memory + 1, size)
        self.blocks = np.stack([np.trace(products, -lag, 0, 2) for lag in range(memory + 1)])
        beyond = np.zeros((memory, size, memory * size))
        for steps in range(memory):
            beyond[steps, :, steps * size :] = operator[:, : (memory - steps) * size]
        lacking = beyond.reshape(memory * size, memory * size)
        self.corner = lacking.T @ lacking

    def log_det(self, length: int) -> float:
        """Of the covariance of a whole series of that length."""
        logs = -2 * np.log(np.diagonal(self.whitener))
        return float(logs.sum() + (length - self.memory - 1) * logs[-self.size :].sum())

    def pull(self, series: Array) -> Array:
        """Q times each series on (field, time, station)."""
        pulled = series @ self.blocks[0]
        for lag in range(1, self.memory + 1):
            pulled[:, lag:] += series[:, :-lag] @ self.blocks[lag].T
            pulled[:, :-lag] += series[:, lag:] @ self.blocks[lag]
        for end in self.ends(series.shape[1]):
            flat = series[:, end].reshape(len(series), -1)
            pulled[:, end] -= (flat @ self.corner).reshape(len(series), self.memory, self.size)
        return pulled

    def summed_rows(self, length: int) -> Array:
        """On (time, station, station): Q's blocks in each time's row, summed."""
        memory = self.memory
        times = np.arange(length)
        sums = np.cumsum(self.blocks, axis=0)
        later = (sums - self.blocks[0]).transpose(0, 2, 1)
        rows = sums[np.minimum(times, memory)] + later[np.minimum(times[::-1], memory)]
        for end in self.ends(length):
            rows[end] -= self.corner.reshape(memory, self.size, memory, self.size).sum(axis=2)
        return np.asarray(rows)

    def ends(self, length: int) -> tuple[Array, Array]:
        """The times that the corner corrects: the first in reverse, and the last."""
        first = np.arange(self.memory)
        return first[::-1], first + length - self.memory


class GapSystem:
    """The gaps of a series, which `gaps` marks on (time, station), with their factorised Q."""

    def __init__(self, chain: Stationary, gaps: Array) -> None:
        self.chain = chain
        self.gaps = gaps
        self.times, self.stations = np.nonzero(gaps)
        size = chain.size
        # An entry's place in a table of blocks is its row's number less its column's. The table
        # begins and ends with zeros, to which all places beyond the band are clipped.
        self._table = np.pad(chain.blocks, ((1, 1), (0, 0), (0, 0))).ravel()
        self._of_rows = ((self.times + 1) * size + self.stations) * size
        self._of_columns = self.times * size**2 - self.stations
        self._corners = [self._corner_cells(end) for end in chain.ends(len(gaps))]
        self.factor = BandedFactor(block_edges(self.times, chain.memory), self._entries)

    def _corner_cells(self, end: Array) -> tuple[int, Array]:
        """The first of the gaps at those times, and the place of each in the corner."""
        first = end.min(initial=len(self.gaps))
        start, stop = np.searchsorted(self.times, [first, first + len(end)]).tolist()
        steps = np.argsort(end)[self.times[start:stop] - first]
        return start, steps * self.chain.size + self.stations[start:stop]

    def _in_corners(self, rows: slice, columns: slice) -> Iterator[tuple[int, tuple, tuple]]:
        """For each end that a block reaches: the part of the block, and that of the corner."""
        for end, (start, cells) in enumerate(self._corners):
            stop = start + len(cells)
            if min(rows.stop, columns.stop) <= start or max(rows.start, columns.start) >= stop:
                continue
            spans = [(max(s.start, start), min(s.stop, stop), s.start) for s in (rows, columns)]
            part = tuple(slice(low - origin, high - origin) for low, high, origin in spans)
            yield end, part, np.ix_(*(cells[low - start : high - start] for low, high, _ in spans))

    def _entries(self, rows: slice, columns: slice) -> Array:
        places = self._of_rows[rows, None] - self._of_columns[columns]
        block = self._table.take(places, mode="clip")
        for _, part, cells in self._in_corners(rows, columns):
            block[part] -= self.chain.corner[cells]
        return block

    def completed(self, series: Array) -> Array:
        """Series on (field, time, station), with each gap at its expectation given the rest.

        What the gaps held does not count, but must be finite.
        """
        completed = series.astype(float)
        pulls = self.chain.pull(completed)[:, self.times, self.stations]
        completed[:, self.times, self.stations] -= self.factor.solve(pulls.T).T
        return completed

    def variances(self) -> Array:
        """On (time, station), with zeros at the readings."""
        variances = np.zeros(self.gaps.shape)
        variances[self.times, self.stations] = self.factor.variances()
        return variances

    def uncertainty(self) -> tuple[Array, Array]:
        """The covariance of the gaps, summed as Q is made: by lag, and for either corner."""
        by_lag = np.zeros(len(self._table))
        corners = np.zeros((2, *self.chain.corner.shape))
        for columns, covariances in self.factor.covariances():
            rows = slice(columns.start, columns.start + len(covariances))
            places = (self._of_rows[rows, None] - self._of_columns[columns]).ravel()
            np.maximum(places, 0, out=places)
            np.add.at(by_lag, np.minimum(places, len(by_lag) - 1, out=places), covariances.ravel())
            for end, part, cells in self._in_corners(rows, columns):
                corners[end][cells] = corners[end].T[cells] = covariances[part]
        return by_lag.reshape(-1, self.chain.size, self.chain.size)[1:-1], corners
