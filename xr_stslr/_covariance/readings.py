"""Readings taken one by one, and which of them are near each other in space and time."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from xr_stslr._covariance.covariance import Covariance
from xr_stslr._covariance.points import ERROR_VARIANCE, Places, Points
from xr_stslr._types import Array, Index

# Errors weigh as if at least this share of the readings' variance were the field's own.
_LEAST_FIELD = 0.01


@dataclass(frozen=True, eq=False)
class Readings:
    """`values` are on (reading, column), each at one of the `places` on one of the `days`.

    `rows` and `columns` say where they are in their record.
    """

    places: Places
    days: Array
    values: Array
    rows: Array
    columns: Array

    @classmethod
    def of(
        cls, stations: Places, days: Array, errors: Array | None, values: Array, *columns: Array
    ) -> Readings:
        """From arrays that broadcast to the `values`, whose gaps are passed over.

        The values may have a last axis of fields. `errors` are known variances, if any.
        """
        values = values.reshape(*values.shape[:2], -1)
        cells = np.nonzero(~np.isnan(values[..., 0]))

        def taken(array: Array) -> Array:
            return np.broadcast_to(array, values.shape[:2])[cells]

        places = stations[cells[0]]
        if errors is not None:
            places = with_errors(places, taken(errors))
        table = np.column_stack([values[cells], *map(taken, columns)]).astype(float)
        return cls(places, taken(days), table, *cells)

    def __len__(self) -> int:
        return len(self.days)

    def __getitem__(self, index: Index) -> Readings:
        arrays = self.days, self.values, self.rows, self.columns
        return Readings(self.places[index], *(array[index] for array in arrays))

    def holding(self, values: Array) -> Readings:
        return replace(self, values=values)

    @property
    def points(self) -> Points:
        return Points(self.places, self.days)

    @property
    def errors(self) -> Array:
        """The known variances."""
        return self.places.covariates.get(ERROR_VARIANCE, np.zeros(len(self)))

    @property
    def repeated(self) -> bool:
        """Whether any station has two readings."""
        return len(np.unique(self.places.stations)) < len(self)

    def shuffled(self) -> Readings:
        """In a random order that does not depend on their own. Any first part is a fair sample."""
        positions = self.places.positions
        order = np.lexsort([*positions.T, self.days])
        return self[order[np.random.default_rng(0).permutation(len(self))]]

    def coordinates(self, covariance: Covariance, speed: float) -> Array:
        return coordinates(self.points, covariance, speed)


def with_errors(places: Places, variances: Array) -> Places:
    return replace(places, covariates={**places.covariates, ERROR_VARIANCE: variances})


def error_weights(values: Array, errors: Array) -> Array:
    """Inverse variances, so that the worst instruments do not decide a mean or a variogram."""
    precise = values[errors <= np.median(errors)]
    spread = float(precise.var()) or 1.0
    return 1 / (max(spread - float(np.median(errors)), _LEAST_FIELD * spread) + errors)


def coordinates(points: Points, covariance: Covariance, speed: float) -> Array:
    """Positions and times, in which plain distances rank neighbours."""
    return np.c_[covariance.stretched(points.places.positions), speed * points.days]


def compact_order(points: Array, size: int) -> Array:
    """An order of the rows in which each run of that `size` is compact, and only the last short.

    Unlike `geometry.clusters` it never sorts, and is several times as quick.
    """
    order = np.arange(len(points))
    columns = points.T.copy()
    pending = [(0, len(points))]
    while pending:
        start, stop = pending.pop()
        if stop - start <= size:
            continue
        part = columns[:, start:stop]
        widest = (part.max(axis=1) - part.min(axis=1)).argmax()
        cut = -(-(stop - start) // size) // 2 * size
        moved = part[widest].argpartition(cut)
        part[:] = part[:, moved]
        order[start:stop] = order[start:stop][moved]
        pending += [(start, start + cut), (start + cut, stop)]
    return order
