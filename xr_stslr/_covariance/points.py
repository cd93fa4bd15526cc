"""What a covariance is asked about: places, points in space and time, and pairs of places."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from xr_stslr._types import Array, Index

# Among the covariates of places: the variance of an error of measurement that is known.
ERROR_VARIANCE = "known error variance"
# In co-kriging: which variable a place reads, and the station that it is part of.
VARIABLE = "number of the variable"
INSTRUMENT = "number of the instrument"


@dataclass(frozen=True, eq=False)
class Places:
    """Positions in km, on a last axis, and the number of the instrument at each.

    Two instruments may share a position. A record's stations are numbered by their rows, and new
    places from there on. `covariates` are those that the covariance needs, shaped as `stations`.
    """

    positions: Array
    stations: Array
    covariates: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def joined(cls, parts: Sequence[Places]) -> Places:
        names = parts[0].covariates
        return cls(
            np.concatenate([part.positions for part in parts]),
            np.concatenate([part.stations for part in parts]),
            {name: np.concatenate([part.covariates[name] for part in parts]) for name in names},
        )

    def __len__(self) -> int:
        return len(self.stations)

    def __getitem__(self, index: Index) -> Places:
        covariates = {name: values[index] for name, values in self.covariates.items()}
        return Places(self.positions[index], self.stations[index], covariates)

    @property
    def instruments(self) -> Array:
        """Places with one number share their nuggets."""
        return self.covariates.get(INSTRUMENT, self.stations)

    @property
    def variables(self) -> Array:
        return self.covariates.get(VARIABLE, np.zeros(self.stations.shape, int))

    @property
    def located(self) -> Array:
        """False where the position or a covariate is unknown, as outside a grid's polygon."""
        known = np.asarray(np.isfinite(self.positions).all(axis=-1))
        for values in self.covariates.values():
            known = known & np.isfinite(values)
        return known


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
        places = Places(
            self.places.positions.reshape(-1, self.places.positions.shape[-1]),
            self.places.stations.ravel(),
            {name: values.ravel() for name, values in self.places.covariates.items()},
        )
        return Points(places[rows.ravel()], days.ravel())


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pairs of places: their distance after any anisotropy, and whether they are one station.

    `covariates` has the values at the first place and at the second. Without them, as for a
    variogram, the two places are alike.
    """

    distance: Array
    same: Array
    covariates: Mapping[str, tuple[Array, Array]] = field(default_factory=dict)

    @classmethod
    def apart(cls, distance: Array | float) -> Pairs:
        """Two stations, even at distance zero."""
        return cls(np.asarray(distance, float), np.zeros((), bool))

    def __getitem__(self, index: Index) -> Pairs:
        def taken(values: Array) -> Array:
            return np.broadcast_to(values, self.distance.shape)[index]

        covariates = {name: (taken(a), taken(b)) for name, (a, b) in self.covariates.items()}
        return Pairs(self.distance[index], self.same[index], covariates)


ONE_STATION = Pairs(np.zeros(()), np.ones((), bool))
NO_LAG = np.zeros(())
