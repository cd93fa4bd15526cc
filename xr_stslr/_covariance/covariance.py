"""The covariance of a process, as its uses see it."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from xr_stslr._covariance.kernel import Kernel, StationKernel
from xr_stslr._covariance.points import NO_LAG, ONE_STATION, Pairs, Places, Points
from xr_stslr._data import geometry
from xr_stslr._types import Array

# A kernel makes about ten temporary arrays. At this size each takes 4 MB.
VALUES_AT_ONCE = 500_000


@dataclass(frozen=True)
class Covariance:
    """A sum of kernels. `anisotropy` is the angle and the ratio that they share, if any."""

    kernels: tuple[Kernel, ...]
    anisotropy: tuple[float, float] | None = None
    title: str = ""

    def matrix(self, first: Points, second: Points) -> Array:
        """The covariance of each of the first points with each of the second, on their shapes.

        This is the definition. `tables.LagTable` gives the same sooner where lags recur.
        """
        rows = first.flattened()
        columns = second.flattened()
        matrix = np.empty((len(rows.days), len(columns.days)))
        batch = max(VALUES_AT_ONCE // max(len(columns.days), 1), 1)
        for start in range(0, len(matrix), batch):
            some = slice(start, start + batch)
            pairs = self.all_pairs(rows.places[some], columns.places)
            matrix[some] = self.at(pairs, np.abs(rows.days[some, None] - columns.days))
        return matrix.reshape(first.shape + second.shape)

    def diagonal(self, points: Points) -> Array:
        """The variance at each point."""
        if not self.covariates and not any(kernel._is_known for kernel in self.kernels):
            return np.broadcast_to(self.sill, points.shape)
        own = self.pairs(points.places, points.places)
        return np.broadcast_to(self.at(own, NO_LAG), points.shape)

    @functools.cached_property
    def sill(self) -> float:
        """The variance of one reading."""
        return float(self.at(ONE_STATION, NO_LAG))

    @functools.cached_property
    def shared_kernels(self) -> tuple[Kernel, ...]:
        return tuple(k for k in self.kernels if not isinstance(k, StationKernel))

    @functools.cached_property
    def station_kernels(self) -> tuple[StationKernel, ...]:
        return tuple(k for k in self.kernels if isinstance(k, StationKernel))

    @functools.cached_property
    def covariates(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for k in self.kernels for name in k._covariates()))

    @functools.cached_property
    def periods(self) -> tuple[float, ...]:
        """Infinity, which stands for the level, and then those of the kernels that repeat."""
        periods = (period for kernel in self.kernels if (period := kernel._period()) is not None)
        return tuple(dict.fromkeys([math.inf, *periods]))

    @functools.cached_property
    def by_period(self) -> tuple[Covariance, ...]:
        """The part that repeats with each of the `periods`."""
        return tuple(self._with_period(period) for period in self.periods)

    @functools.cached_property
    def moving(self) -> Covariance:
        """The part that fades with time."""
        return self._with_period(None)

    @property
    def shares_offsets(self) -> bool:
        """Whether places share offsets, which only the whole record can tell from what moves."""
        shared = any(kernel._period() is not None for kernel in self.shared_kernels)
        return shared and self.moving.sill > 0

    def offsets_at(self, places: Places) -> Array:
        """The variance at each place of the parts that repeat."""
        own = self.pairs(places, places)
        return _total((part.at(own, NO_LAG) for part in self.by_period), own, NO_LAG)

    def _with_period(self, period: float | None) -> Covariance:
        return replace(self, kernels=tuple(k for k in self.kernels if k._period() == period))

    # The order of the next two sums is kept from release to release. The fastest waves of a
    # simulation follow the last digits of a fit, so rounding decides what field a seed gives.

    def at(self, pairs: Pairs, lag: Array) -> Array:
        """The covariance of pairs of places at lags of zero or more. The arguments broadcast."""
        total = _total((k._covariance(pairs, lag) for k in self.shared_kernels), pairs, lag)
        if pairs.same.any():
            total += sum(kernel._covariance(pairs, lag) for kernel in self.station_kernels)
        return total

    def semivariance(self, pairs: Pairs, lag: Array) -> Array:
        """The variogram, without the cancellation of sill minus covariance."""
        kernels = self.station_kernels + self.shared_kernels
        return _total((kernel._semivariance(pairs, lag) for kernel in kernels), pairs, lag)

    def lasting(self, pairs: Pairs) -> Array:
        """The part of the covariance that is the same at every lag."""
        return _total((kernel._lasting(pairs) for kernel in self.kernels), pairs, NO_LAG)

    @property
    def offset_variance(self) -> float:
        """The variance of what a station keeps at all times and shares with no other."""
        offsets = [kernel for kernel in self.kernels if kernel._is_offset]
        return sum(float(kernel._lasting(ONE_STATION)) for kernel in offsets)

    @property
    def correlation_length(self) -> float:
        return max((kernel._correlation_length() for kernel in self.kernels), default=0.0)

    def without_errors(self) -> Covariance:
        """The covariance of what the instruments try to measure."""
        return replace(self, kernels=tuple(k for k in self.kernels if not k._is_error))

    def without_offsets(self) -> Covariance:
        return replace(self, kernels=tuple(k for k in self.kernels if not k._is_offset))

    def stretched(self, positions: Array) -> Array:
        """Positions, or vectors between them, whose plain distances the kernels take."""
        if self.anisotropy is None:
            return positions
        return geometry.stretch(positions, *self.anisotropy)

    def lengthening(self, azimuth: Array | float | None) -> Array | float:
        """The factor by which the anisotropy lengthens a distance in that direction."""
        if self.anisotropy is None or azimuth is None:
            return 1.0
        angle, ratio = self.anisotropy
        turn = np.radians(azimuth - angle)
        return np.hypot(np.cos(turn), np.sin(turn) / ratio)

    def pairs(self, first: Places, second: Places) -> Pairs:
        """Each of the first places with its like among the second. The two broadcast."""
        between = self.stretched(first.positions - second.positions)
        distance = np.linalg.norm(between, axis=-1)
        covariates = {name: (z, second.covariates[name]) for name, z in first.covariates.items()}
        return Pairs(distance, first.instruments == second.instruments, covariates)

    def all_pairs(self, first: Places, second: Places) -> Pairs:
        """Each of the first places with each of the second."""
        here = self.stretched(first.positions)
        there = self.stretched(second.positions)
        same = first.instruments[:, None] == second.instruments
        covariates = {
            name: (z[:, None], second.covariates[name]) for name, z in first.covariates.items()
        }
        return Pairs(geometry.distances(here, there), same, covariates)


def _total(parts: Iterable[Array], pairs: Pairs, lag: Array) -> Array:
    total = np.zeros(np.broadcast(pairs.distance, pairs.same, lag).shape)
    for part in parts:
        total += part
    return total
