"""A trend's columns as a likelihood takes them, in order to correct its coefficients."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xr_stslr._data.domain import RecordDomain
from xr_stslr._data.record import Record
from xr_stslr._mean.trend import FittedTrend
from xr_stslr._mean.uncertainty import Uncertainty
from xr_stslr._parallel.graph import Values
from xr_stslr._parallel.slabs import like
from xr_stslr._types import Array


class Design(NamedTuple):
    """The columns, centred and scaled so that the normal equations keep their digits."""

    names: list[str]
    columns: list[Values]
    centres: Array
    sizes: Array

    @classmethod
    def of(cls, trend: FittedTrend, record: Record, *, level: bool = True) -> Design:
        """The columns that have a coefficient; the constant only with `level`."""
        basis = trend._basis
        raw = dict(zip(basis.names, basis.columns(RecordDomain.of(record)), strict=True))
        names = [name for name in trend.coefficients if name != "1" or level]
        return cls.of_columns({name: raw[name] for name in names}, record)

    @classmethod
    def of_columns(cls, raw: dict[str, Values], record: Record) -> Design:
        centres = [0.0 if name == "1" else float(np.nanmean(raw[name])) for name in raw]
        centred = [column - centre for column, centre in zip(raw.values(), centres, strict=True)]
        sizes = [float(np.nanmax(abs(column))) or 1.0 for column in centred]
        columns = [column / size for column, size in zip(centred, sizes, strict=True)]
        if not record.lazy:
            columns = [like(column, record.values) for column in columns]
        return cls([*raw], columns, np.array(centres), np.array(sizes))

    @property
    def arrays(self) -> list[Array]:
        return [np.asarray(column) for column in self.columns]

    def corrected(self, trend: FittedTrend, solution: Array) -> FittedTrend:
        """The trend plus those multiples of the columns."""
        slopes = solution / self.sizes
        changes = dict(zip(self.names, slopes.tolist(), strict=True))
        changes["1"] = changes.get("1", 0.0) - sum((slopes * self.centres).tolist())
        coefficients = {name: old + changes[name] for name, old in trend.coefficients.items()}
        return replace(trend, coefficients=coefficients)

    def uncertainty(self, trend: FittedTrend, covariance: Array, seen: Array) -> Uncertainty:
        """From the `covariance` of a solution, for readings where `seen`."""
        used = np.isin(trend._basis.names, self.names)
        centre = np.zeros(len(used))
        centre[used] = self.centres
        size = np.ones(len(used))
        size[used] = self.sizes
        at_readings = np.array([np.broadcast_to(c, seen.shape)[seen] for c in self.arrays])
        matrices = np.zeros((2, len(used), len(used)))
        matrices[0][np.ix_(used, used)] = covariance
        matrices[1][np.ix_(used, used)] = at_readings @ at_readings.T / seen.sum()
        return Uncertainty(used, centre, size, *matrices)
