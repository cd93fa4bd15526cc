"""The Gaussian log-likelihood on a regular clock, from banded systems over the gaps.

A group's series is conditioned on the whole series of nearby earlier stations, as the ratio of two
autoregressions. Gaps are integrated out exactly. With Q the precision of a complete series and g
its gaps, the readings have ln|R| = ln|Q_gg| − ln|Q|. The gradient is the expectation of a complete
series' (Fisher's identity).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from xr_stslr._covariance.covariance import Covariance
from xr_stslr._covariance.points import Places
from xr_stslr._likelihood import gaussian
from xr_stslr._likelihood.gaussian import Products, Slopes, triangle
from xr_stslr._likelihood.vecchia import Group, Template
from xr_stslr._markov.stationary import GapSystem, Stationary, stacked
from xr_stslr._types import Array

# The sign of a joint density, and its stations, its system, and its series with zeros in the gaps.
Density = tuple[int, Array, GapSystem, Array]


@dataclass(frozen=True, eq=False)
class ChainSlab:
    """As `gaussian.Slab`, for `series` on (column, step, station) at the `used` stations.

    The last column has NaN in its gaps. The first `given` steps belong to the slab before, and only
    condition the others. A slab that `keeps` its factors has them ready for the gradient.
    """

    places: Places
    groups: Sequence[Group]
    used: Array
    series: Array
    given: int
    step: float
    memory: int
    keeps: bool
    _kept: dict[int, tuple[Covariance, list[Density]]] = field(default_factory=dict)

    def _separations(self, rows: Array) -> tuple[Places, Places, Array]:
        """Each pair of the stations once, and the lags."""
        first, second = np.triu_indices(len(rows))
        lags = self.step * np.arange(self.memory + 1)[:, None]
        return self.places[rows[None, first]], self.places[rows[None, second]], lags

    def _densities(self, group: Group, covariance: Covariance) -> list[Density]:
        kept_for, densities = self._kept.pop(id(group), (None, []))
        if kept_for is not covariance:
            densities = list(self._factorised(group, covariance))
        if self.keeps:
            self._kept[id(group)] = covariance, densities
        return densities

    def _factorised(self, group: Group, covariance: Covariance) -> Iterator[Density]:
        rows = np.r_[group.earlier, group.core]
        first, second, lags = self._separations(rows)
        by_lag = covariance.at(covariance.pairs(first, second), lags)[:, triangle(len(rows))[2]]
        for sign, size in ((1, len(rows)), (-1, len(group.earlier))):
            if size == 0:
                continue
            chain = Stationary(stacked(by_lag[:, :size, :size]), rows[:size])
            series = self.series[:, :, np.searchsorted(self.used, rows[:size])]
            gaps = np.isnan(series[-1])
            series[:, gaps] = 0
            yield sign, rows[:size], GapSystem(chain, gaps), series
            if self.given:
                yield (
                    -sign,
                    rows[:size],
                    GapSystem(chain, gaps[: self.given]),
                    series[:, : self.given],
                )

    def products(self, covariance: Covariance) -> Products:
        fields = len(self.series)
        log_det = 0.0
        columns = np.zeros((fields, fields))
        mixed = np.zeros((len(self.places), fields))
        blocks = []
        for group in self.groups:
            for sign, rows, system, series in self._densities(group, covariance):
                pulled = system.chain.pull(series)
                of_gaps, of_stations = _level_pulls(system)
                white = system.factor.whiten(np.c_[pulled[:, system.gaps].T, of_gaps])
                lost = white.T @ white
                log_det += sign * (system.chain.log_det(len(system.gaps)) + system.factor.log_det)
                whole = series.reshape(fields, -1) @ pulled.reshape(fields, -1).T
                columns += sign * (whole - lost[:fields, :fields])
                mixed[rows] += sign * (pulled.sum(axis=1).T - lost[fields:, :fields])
                blocks.append((rows, sign * (of_stations - lost[fields:, fields:])))
        return Products(log_det, columns, mixed, gaussian.from_blocks(blocks, len(self.places)))

    def gradient(
        self, covariance: Covariance, slopes: Slopes, contrast: Array, level: Array
    ) -> Array | float:
        """The gradient, for the residuals `contrast` · columns less each station's `level`."""
        gradient: Array | float = 0.0
        for group in self.groups:
            everyone = np.r_[group.earlier, group.core]
            by_lag = np.zeros((self.memory + 1, len(everyone), len(everyone)))
            for sign, rows, system, series in self._densities(group, covariance):
                residuals = np.tensordot(contrast, series, 1) - level[rows]
                by_lag[:, : len(rows), : len(rows)] += sign * _by_covariances(system, residuals)
            first, second = np.triu_indices(len(everyone))
            by_pair = by_lag[:, first, second] + by_lag[:, second, first] * (first != second)
            found = slopes(*self._separations(everyone))
            gradient = gradient + found.reshape(len(found), by_pair.size) @ by_pair.ravel()
        return gradient

    def information(self, covariance: Covariance, slopes: Slopes) -> Array | float:
        """Roughly, the Fisher information of one reading: from one time of one group."""
        group = self.groups[-1]
        rows = np.r_[group.earlier, group.core]
        steps = np.repeat(np.arange(self.memory + 1), len(rows))
        stations = np.tile(rows, self.memory + 1)
        no_gaps = np.zeros((1, len(steps)), bool)
        given = len(steps) - len(group.core)
        template = Template(stations, steps, steps * self.step, given, np.zeros(1, int), no_gaps)
        return gaussian.Slab(self.places, [template], []).information(covariance, slopes)


def _level_pulls(system: GapSystem) -> tuple[Array, Array]:
    """With A the indicators of the stations: the gaps' rows of QA, and AᵀQA."""
    chain = system.chain
    length = len(system.gaps)
    # All times that are further than the memory from both ends have the same rows.
    short = min(length, 2 * chain.memory + 1)
    rows = chain.summed_rows(short)
    times = np.arange(length)
    like = np.maximum(np.minimum(times, min(chain.memory, short)), times - (length - short))
    total = np.tensordot(np.bincount(like), rows, 1)
    return rows[like[system.times], system.stations], total


def _by_covariances(system: GapSystem, residuals: Array) -> Array:
    """The log-likelihood's derivatives by the covariances on (lag, station, station)."""
    chain = system.chain
    memory = chain.memory
    size = chain.size
    past = memory * size
    moments, head = _expected_moments(system, residuals)
    whitener = chain.whitener
    operator = whitener[past:]
    # The first times have their joint density, and each later one that given its past.
    of_past = whitener[:past, :past].T @ whitener[:past, :past]
    white = operator @ moments @ whitener.T
    white[:, past:] = (white[:, past:] - (len(residuals) - memory) * np.eye(size)) / 2
    by_entry = operator.T @ (white @ whitener)
    by_entry[:past, :past] += (of_past @ head @ of_past - of_past) / 2
    blocks = by_entry.reshape(memory + 1, size, memory + 1, size)
    later = [np.trace(blocks, lag, 0, 2) for lag in range(memory + 1)]
    earlier = [np.trace(blocks, -lag, 0, 2) * (lag > 0) for lag in range(memory + 1)]
    return np.asarray(np.add(later, earlier))


def _expected_moments(system: GapSystem, residuals: Array) -> tuple[Array, Array]:
    """The expectation of xxᵀ: summed over each time stacked on its past, and at the first times."""
    chain = system.chain
    memory = chain.memory
    size = chain.size
    length = len(residuals)
    completed = system.completed(residuals[None])[0]
    by_lag, corners = system.uncertainty()
    ends = []
    for corner, times in zip(corners, chain.ends(length), strict=True):
        values = completed[times].ravel()
        ends.append((corner + np.outer(values, values)).reshape(memory, size, memory, size))
    head = ends[0][::-1, :, ::-1]
    tail = ends[1]
    moments = np.empty((memory + 1, size, memory + 1, size))
    for lag in range(memory + 1):
        total = by_lag[lag] + completed[lag:].T @ completed[: length - lag]
        moments[lag, :, 0] = total - np.trace(tail, -lag, 0, 2)
        moments[0, :, lag] = moments[lag, :, 0].T
    # One step along a diagonal, the sum loses its first term and gains a last.
    for step in range(memory):
        moments[step + 1, :, 1:] = moments[step, :, :-1] + tail[step] - head[step]
    return moments.reshape((memory + 1) * size, -1), head.reshape(memory * size, memory * size)
