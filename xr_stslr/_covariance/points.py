"""What a covariance is asked about: places, points in space and time, and pairs of places."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xr_stslr._types import Array, Index


@dataclass(frozen=True, eq=False)
class Places:
    """Positions in km, on a last axis, and the number of the instrument at each.

    Two instruments may share a position. A record's stations are numbered by their rows, and new
    places from there on.
    """

    positions: Array
    stations: Array

    def __len__(self) -> int:
        return len(self.stations)

    def __getitem__(self, index: Index) -> Places:
        return Places(self.positions[index], self.stations[index])

    @property
    def located(self) -> Array:
        """False where the position is unknown, as for the cells outside a grid's polygon."""
        return np.asarray(np.isfinite(self.positions).all(axis=-1))


@dataclass(frozen=True, eq=False)
class Points:
    """Places at times. The two broadcast, so a column of days gives every place on every day."""

    places: Places
    days: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.places.stations.shape, self.days.shape)

    def flattened(self) -> Points:
        """The same points along one axis."""
        rows = np.arange(self.places.stations.size).reshape(self.places.stations.shape)
        rows, days = np.broadcast_arrays(rows, self.days)
        dimension = self.places.positions.shape[-1]
        places = Places(self.places.positions.reshape(-1, dimension), self.places.stations.ravel())
        return Points(places[rows.ravel()], days.ravel())


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pairs of places: their distance after any anisotropy, and whether they are one station."""

    distance: Array
    same: Array

    @classmethod
    def apart(cls, distance: Array | float) -> Pairs:
        """Two stations, even at distance zero."""
        return cls(np.asarray(distance, float), np.zeros((), bool))

    def __getitem__(self, index: Index) -> Pairs:
        return Pairs(self.distance[index], self.same[index])


ONE_STATION = Pairs(np.zeros(()), np.ones((), bool))
NO_LAG = np.zeros(())
