"""An autoregression of some stations whose coefficients and errors may change from time to time.

An *operator* B turns the stations at a time, stacked on the times before it, into independent
*innovations* of unit variance. Each time has a blend of operators, and each innovation a weight.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xr_stslr._covariance import cholesky
from xr_stslr._markov.banded import BandedFactor, block_edges
from xr_stslr._types import Array


def with_past(series: Array, memory: int) -> Array:
    """Series on (…, time, station), each time after the `memory` before it, or after zeros."""
    length = series.shape[-2]
    padded = np.concatenate([np.zeros((*series.shape[:-2], memory, series.shape[-1])), series], -2)
    return np.concatenate([padded[..., k : k + length, :] for k in range(memory + 1)], -1)


def operators_of(root: Array, size: int) -> Array:
    """From the lower factor of a stacked covariance: the operators for the first times of a series,
    which have less of a past, and last that for all later times.

    The innovations are turned so that each is as nearly as can be one station's own. Operators can
    then be blended, and patches that overlap make nearly the same draws.
    """
    whitener = cholesky.invert(root)
    operators = np.zeros((len(root) // size, size, len(root)))
    for steps, operator in enumerate(operators):
        stop = (steps + 1) * size
        left, _, right = np.linalg.svd(whitener[stop - size : stop, stop - size : stop])
        operator[:, -stop:] = (left @ right).T @ whitener[stop - size : stop, :stop]
    return operators


class Filled(NamedTuple):
    """A `completed` series on (time, station), with `deviations` from it on (draw, time, station)
    and its `variances`, if they were asked for.
    """

    completed: Array
    deviations: Array
    variances: Array


class Varying:
    """Each time takes the later `operators` in its `shares`, which are on (time, operator).

    The `first` times have operators of their own. `weights` are on (time, station).
    """

    def __init__(
        self, first: Array, operators: Sequence[Array], shares: Array, weights: Array
    ) -> None:
        self.memory = len(first)
        self._operators = np.concatenate([first, operators])
        self._shares = np.pad(shares, ((0, self.memory), (self.memory, 0)))
        starting = min(self.memory, len(shares))
        self._shares[:starting] = np.eye(starting, len(self._operators))
        self._roots = np.pad(np.sqrt(weights), ((0, self.memory), (0, 0)))

    def innovations(self, series: Array) -> Array:
        """Of series on (…, time, station), before their weights."""
        stack = with_past(series, self.memory)
        found = np.zeros(series.shape)
        for operator, shares in zip(self._operators, self._shares.T, strict=True):
            times = slice(np.flatnonzero(shares).max(initial=-1) + 1)
            found[..., times, :] += stack[..., times, :] @ operator.T * shares[times, None]
        return found

    def filled(self, series: Array, normals: Array, *, variances: bool = False) -> Filled:
        """From a series with NaN in its gaps, and standard `normals` on (draw, time, station)."""
        gaps = np.isnan(series)
        times, stations = np.nonzero(gaps)
        entries = _Entries(times, self._loads(times, stations))
        factor = BandedFactor(block_edges(times, self.memory), entries)
        completed = np.where(gaps, 0.0, series)
        misfit = -self.innovations(completed) * self._roots[: len(series)]
        pulls = [self._pull(errors)[gaps] for errors in (misfit, *normals)]
        solved = factor.solve(np.stack(pulls, axis=1))
        completed[gaps] = solved[:, 0]
        deviations = np.zeros(normals.shape)
        deviations[:, gaps] = solved[:, 1:].T
        found = np.zeros(series.shape)
        if variances:
            found[gaps] = factor.variances()
        return Filled(completed, deviations, found)

    def _pull(self, errors: Array) -> Array:
        """The transpose of what makes weighted innovations, times some on (time, station)."""
        length, size = errors.shape
        errors = errors * self._roots[:length]
        stack = np.zeros((length, self.memory + 1, size))
        stack[: self.memory] = np.einsum(
            "ti,tij->tj", errors[: self.memory], self._operators[: min(self.memory, length)]
        ).reshape(-1, self.memory + 1, size)
        shares = self._shares[:length, self.memory :, None]
        later = self._operators[self.memory :].reshape(-1, (self.memory + 1) * size)
        stack += ((shares * errors[:, None]).reshape(length, -1) @ later).reshape(stack.shape)
        pulled = np.zeros((self.memory + length, size))
        for step in range(self.memory + 1):
            pulled[step : step + length] += stack[:, step]
        return pulled[self.memory :]

    def _loads(self, times: Array, stations: Array) -> Array:
        """On (gap, step, station): its part in the weighted innovations from its own time on."""
        size = self._roots.shape[1]
        steps = np.arange(self.memory + 1)[:, None]
        by_station = self._operators.reshape(-1, size, len(steps), size)[:, :, ::-1]
        by_station = np.ascontiguousarray(by_station.transpose(3, 2, 0, 1))
        loads = np.empty((len(times), len(steps), size))
        for station in np.unique(stations):
            own = np.flatnonzero(stations == station)
            later = times[own] + steps
            found = self._shares[later] @ by_station[station] * self._roots[later]
            loads[own] = found.transpose(1, 0, 2)
        return loads


class _Entries:
    """The precision's blocks, in order, as products of the gaps' `loads` on the innovations."""

    def __init__(self, times: Array, loads: Array) -> None:
        self._steps = np.arange(loads.shape[1])
        # A long run with no gaps needs no more room than one that just breaks the ties.
        self._times = np.cumsum(np.minimum(np.diff(times, prepend=0), len(self._steps)))
        self._loads = loads
        self._earlier = np.zeros((0, 0))

    def __call__(self, rows: slice, columns: slice) -> Array:
        size = self._loads.shape[2]
        times = self._times[rows] - self._times[rows.start]
        design = np.zeros((len(times), times[-1] + len(self._steps), size))
        design[np.arange(len(times))[:, None], times[:, None] + self._steps] = self._loads[rows]
        design = design.reshape(len(times), -1)
        shared = self._earlier[:, (self._times[rows.start] - self._times[columns.start]) * size :]
        self._earlier = design
        return np.hstack([design[:, : shared.shape[1]] @ shared.T, design @ design.T])


def forecasts(root: Array, series: Array) -> tuple[Array, Array]:
    """Each time of a series from the times before it alone: the mean, and the variance.

    This is Kalman's filter, whose state is the gaps within the memory. `root` is as in
    `operators_of`.
    """
    size = series.shape[1]
    operators = operators_of(root, size)
    memory = len(operators) - 1
    colours = np.linalg.inv(operators[:, :, -size:])
    regressions = -colours @ operators[:, :, :-size]
    errors = np.sum(colours**2, axis=2)
    gaps = np.isnan(series)
    known = np.concatenate([np.zeros(memory * size), np.where(gaps, 0.0, series).ravel()])
    mean = np.empty(series.shape)
    variance = np.empty(series.shape)
    cells = np.zeros(0, int)
    covariance = np.zeros((0, 0))
    for time in range(len(series)):
        kind = min(time, memory)
        stack = known[time * size : (time + memory + 1) * size]
        mean[time] = regressions[kind] @ stack[:-size]
        carried = regressions[kind][:, cells]
        variance[time] = errors[kind] + np.sum(carried @ covariance * carried, axis=1)
        past = len(cells)
        cells = np.concatenate([cells, memory * size + np.flatnonzero(gaps[time])])
        if not len(cells):
            continue
        loads = operators[kind][:, cells]
        precision = loads.T @ loads
        precision[:past, :past] += np.linalg.inv(covariance)
        covariance = np.linalg.inv(precision)
        stack[cells] -= covariance @ (loads.T @ (operators[kind] @ stack))
        forgotten = np.searchsorted(cells, size)
        cells = cells[forgotten:] - size
        covariance = covariance[forgotten:, forgotten:]
    return mean, variance
