"""The covariance of a mean's least-squares coefficients, given that of the field.

It is the sandwich A⁻¹ ZᵀCZ A⁻ᵀ, for the equations A = ZᵀX. The sum over all pairs of readings in
ZᵀCZ is out of reach, so each column of Z is split as in an analysis of variance: into the
stations' means, the times' means, and the rest. The first part meets the covariance averaged over
pairs of times, and the second that averaged over pairs of stations.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xr_stslr._covariance.covariance import Covariance
from xr_stslr._covariance.points import ONE_STATION, Pairs, Places
from xr_stslr._covariance.tables import node_weights
from xr_stslr._data import geometry
from xr_stslr._data.clock import Clock
from xr_stslr._data.domain import Domain, RecordDomain
from xr_stslr._data.record import Record
from xr_stslr._mean import regression
from xr_stslr._mean.basis import Basis
from xr_stslr._mean.estimation import RecordMoments, normal_equations
from xr_stslr._mean.uncertainty import Uncertainty
from xr_stslr._parallel import graph
from xr_stslr._parallel.slabs import map_slabs
from xr_stslr._types import Array

# The covariance is tabled at this many distances and lags, and interpolated to within 1%.
_DISTANCES = 64
_LAGS = 40
# A larger network is merged into this many groups of neighbours, which errs on the wide side.
_MOST_GROUPS = 400
# Times are rounded to ticks: a quarter of an uneven axis's usual step, and at most this many.
_TICKS_PER_UNEVEN_STEP = 4
_MOST_TICKS = 2**18


def sampling_uncertainty(
    record: Record,
    basis: Basis,
    used: Array,
    moments: RecordMoments | graph.Node,
    covariance: Covariance,
    stations: Places,
) -> graph.Node:
    """The node of the `Uncertainty`. Only columns that vary in time need a pass over the record."""
    columns = basis.other_columns(RecordDomain.of(record))
    by_time = []
    if any(column.shape[1] > 1 for column in columns):
        by_time = map_slabs(_sums_by_time, record.values, columns, moments)
    domain = Domain(record.sites, record.clock, record.clock.days)
    return graph.task(_uncertainty, basis, used, domain, moments, covariance, stations, *by_time)


def _sums_by_time(moments: RecordMoments, values: Array, *columns: Array) -> Array:
    """On (time, column): the sum over the readings of the column less its mean at their station."""
    seen = ~np.isnan(values)
    means = moments.by_station.mean
    sums = [np.where(seen, c - means[:, [k]], 0).sum(axis=0) for k, c in enumerate(columns)]
    return np.stack(sums, axis=1)


class _Ticks(NamedTuple):
    """The tick of each time, and the lag of each number of ticks."""

    of_time: Array
    lags: Array

    @classmethod
    def of(cls, clock: Clock) -> _Ticks:
        tick = clock.step if clock.regular else clock.step / _TICKS_PER_UNEVEN_STEP
        tick = max(tick, clock.days[-1] / _MOST_TICKS)
        of_time = np.rint(clock.days / tick).astype(int)
        return cls(of_time, tick * np.arange(of_time[-1] + 1))

    def products(self, first: Array, second: Array) -> Array:
        """For each lag: the sum of first × second over the pairs of times that far apart."""
        size = 1 << (2 * len(self.lags)).bit_length()
        one, other = (np.fft.rfft(np.bincount(self.of_time, w), size) for w in (first, second))
        sums = 2 * np.fft.irfft((one * other.conj()).real, size)[: len(self.lags)]
        sums[0] /= 2
        return sums


class _Averages(NamedTuple):
    """The covariance among `groups` of stations, averaged over pairs of times; and by lag, that
    of a station with itself, and that of the network's mean.
    """

    group_of: Array
    among_groups: Array
    own: Array
    of_network: Array

    @classmethod
    def of(
        cls, covariance: Covariance, stations: Places, counts: Array, ticks: _Ticks, pairs: Array
    ) -> _Averages:
        """`pairs` has the share of the pairs of times at each lag."""
        positions = covariance.stretched(stations.positions)
        group_of = np.arange(len(positions))
        if len(positions) > _MOST_GROUPS:
            groups = geometry.clusters(positions, number=_MOST_GROUPS)
            for number, group in enumerate(groups):
                group_of[group] = number
            positions = np.array([positions[group].mean(axis=0) for group in groups])
        apart = geometry.distances(positions, positions)
        # Squares put the nodes closest where the covariance changes fastest.
        distances = (apart.max() or 1.0) * np.linspace(0, 1, _DISTANCES) ** 2
        nodes = np.unique(np.rint(np.geomspace(1, len(ticks.lags), _LAGS)).astype(int) - 1)
        lags = ticks.lags[nodes]
        table = covariance.at(Pairs.apart(distances[:, None]), lags)
        own = covariance.at(ONE_STATION, lags)

        shares = counts / counts.sum()
        of_groups = np.bincount(group_of, shares)
        of_network = node_weights(distances, apart, np.outer(of_groups, of_groups)) @ table
        of_network += (shares @ shares) * (own - table[0])
        among_groups = np.interp(apart, distances, table @ node_weights(lags, ticks.lags, pairs))
        return cls(
            group_of, among_groups, *(np.interp(ticks.lags, lags, c) for c in (own, of_network))
        )


def _uncertainty(
    basis: Basis,
    used: Array,
    domain: Domain,
    moments: RecordMoments,
    covariance: Covariance,
    stations: Places,
    *by_time: Array,
) -> Uncertainty:
    equations = normal_equations(moments, basis, domain)
    centre = equations.centre[:-1]
    size = equations.scale[:-1]
    counts = equations.counts
    if not counts.any():
        return Uncertainty(used, centre, size, np.zeros((len(used), len(used))), None)
    ticks = _Ticks.of(domain.clock)
    per_time = moments.per_time / counts.sum()
    averages = _Averages.of(covariance, stations, counts, ticks, ticks.products(per_time, per_time))

    total = equations.total
    of_stations = equations.shares[:, regression.POOLED, 0, :-1]
    of_stations = of_stations * ~equations.within_rows(total)[:-1]
    meat = _between_stations(of_stations, counts / len(domain.clock), averages)
    if by_time:
        of_times = np.concatenate(by_time)
        of_times = np.pad(of_times, ((0, 0), (len(size) - of_times.shape[1], 0))) / size
        within = total[regression.WITHIN, :-1, :-1]
        meat += _within_stations(of_times, within, moments.per_time, ticks, averages)

    _, determined = equations.solve(total, used)
    bread = regression.inverse(equations.system(total)[:-1, :-1], determined)
    products = total[regression.POOLED, :-1, :-1] / counts.sum()
    return Uncertainty(used, centre, size, bread @ meat @ bread.T, products)


def _between_stations(sums: Array, availability: Array, averages: _Averages) -> Array:
    """From each station's `sums` of the columns."""
    of_groups = np.zeros((len(averages.among_groups), sums.shape[1]))
    np.add.at(of_groups, averages.group_of, sums)
    # The variance of a station's mean, as if its readings made one spell.
    own = averages.own
    spells = np.arange(1, len(own) + 1)
    of_spells = np.cumsum(2 * np.cumsum(own) - own[0]) / spells**2
    unshared = np.interp(availability * len(own), spells, of_spells) - averages.among_groups[0, 0]
    shared = of_groups.T @ averages.among_groups @ of_groups
    return shared + sums.T * np.maximum(unshared, 0) @ sums


def _within_stations(
    sums: Array, scatter: Array, per_time: Array, ticks: _Ticks, averages: _Averages
) -> Array:
    """From each time's `sums` of the columns about their stations' means, and their `scatter`."""
    moving = np.flatnonzero(np.diagonal(scatter) > 0)
    meat = np.zeros_like(scatter)
    for k, first in enumerate(moving):
        for second in moving[: k + 1]:
            by_lag = ticks.products(sums[:, first], sums[:, second])
            meat[first, second] = meat[second, first] = by_lag @ averages.of_network
    # The rest is taken to be as slow as can be: a step from one half of the record to the other.
    step = np.sign(np.arange(len(per_time)) - (len(per_time) - 1) / 2)
    slow = ticks.products(step, step) @ averages.own / max(step @ step, 1)
    return meat + slow * (scatter - sums.T / np.maximum(per_time, 1) @ sums)
