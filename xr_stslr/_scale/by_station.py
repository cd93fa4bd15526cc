"""How noisy each station is, and what that says of the places between them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from xr_stslr._data.space import Plane, Sites
from xr_stslr._storable import Storable
from xr_stslr._types import Array

# A place's scale is a weighted mean over this many stations, whose last has little weight left.
_NEIGHBOURS = 16
# A target this near a station, as a share of the smoothing length, is at that station.
_SAME_PLACE = 1e-5


class Smoothing(NamedTuple):
    """Weights exp(−distance / length), and the weight `shrinkage` on a scale of one."""

    length: float
    shrinkage: float

    def at(self, stations: Array, logs: Array, places: Array) -> tuple[Array, Array, Array]:
        """The logarithm of the scale at each place from the stations elsewhere, the share of its
        weight that is on one, and the station at the place itself, or −1.
        """
        number = min(_NEIGHBOURS, len(stations))
        distance, nearest = scipy.spatial.KDTree(stations).query(places, k=np.arange(number) + 1)
        here = distance <= _SAME_PLACE * self.length
        # Less the farthest one's, so that no weight jumps as a station leaves the few.
        weights = np.exp(-distance / self.length)
        weights = np.where(here, 0, weights - weights[:, -1:] * (number < len(stations)))
        total = weights.sum(axis=1) + self.shrinkage
        smoothed = (weights * logs[nearest]).sum(axis=1) / total
        return smoothed, self.shrinkage / total, np.where(here[:, 0], nearest[:, 0], -1)


@dataclass(frozen=True, eq=False)
class StationScale(Storable):
    """`logs` are the logarithms of the scales of the stations at `positions` in the `plane`.

    `near` and `far` are the variances of a new place's, among the stations and away from them.
    """

    plane: Plane
    names: tuple[str, ...]
    positions: Array
    logs: Array
    smoothing: tuple[float, float]
    near: float
    far: float

    def squares(self, sites: Sites, history: Array) -> Array:
        """The expected square at each place. Only one with a `history` has a scale of its own."""
        placed = sites.placed
        positions = np.where(placed[:, None], self.plane.local(sites), 0)
        smoothing = Smoothing(*self.smoothing)
        logs, unknown, station = smoothing.at(self.positions, self.logs, positions)
        variance = self.near + (self.far - self.near) * unknown
        own = np.flatnonzero(history & (station >= 0))
        # Of instruments side by side, the id says which is meant.
        rows = {name: row for row, name in enumerate(self.names)}
        named = np.array([rows.get(name, -1) for name in sites[own].names.tolist()], int)
        beside = (named >= 0) & (self.positions[named] == self.positions[station[own]]).all(axis=1)
        logs[own] = self.logs[np.where(beside, named, station[own])]
        variance[own] = 0
        return np.asarray(np.exp(2 * (logs + variance)))
