"""The mean of a process, as its uses see it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from xr_stslr._data.domain import Domain, RecordDomain
from xr_stslr._data.record import Record
from xr_stslr._mean import extrapolation
from xr_stslr._mean.basis import Basis, check_columns, combine_columns
from xr_stslr._mean.estimation import estimate_trend, gather_moments
from xr_stslr._mean.left_out import LeftOutMean
from xr_stslr._mean.terms import Origin
from xr_stslr._mean.trend import FittedTrend
from xr_stslr._parallel import graph
from xr_stslr._parallel.graph import Values
from xr_stslr._parallel.slabs import chunked_like, like
from xr_stslr._types import Array


class Mean:
    """A mean of zero."""

    # If not, the field has a constant level of its own, which kriging estimates locally.
    known: ClassVar[bool] = True

    def columns(self, domain: Domain) -> list[Values]:
        """The columns in which the mean is linear."""
        return []

    def add(self, values: Values, columns: list[Values]) -> Values:
        """The values, which end on (place, time), plus the mean. They keep their chunks."""
        return values

    def residuals(self, record: Record) -> Values:
        """The record's values less the mean; lazy if they are."""
        return record.values

    def warn_if_extrapolated(self, domain: Domain) -> None:
        return None

    def beyond_period(self, learnt: Domain, tested: Domain) -> str | None:
        """What to say if an estimate from the `learnt` times does not carry to the `tested`."""
        return None

    def estimated_from(self, record: Record) -> Mean:
        """The same terms, with their least-squares coefficients on the record."""
        return self

    def left_out(self, record: Record, kind: type[LeftOutMean]) -> graph.Node | None:
        """The node of the estimates without what is left out with each reading, if any."""
        return None


class UnknownLevel(Mean):
    """The mean of ordinary kriging. A field that is drawn freely has the level zero."""

    known = False


@dataclass(frozen=True)
class LinearMean(Mean):
    """A sum of terms. Columns of the `basis` that only repeat others have no coefficient."""

    basis: Basis
    coefficients: dict[str, float]

    @property
    def weights(self) -> Array:
        """One coefficient for each column, zero for those not used."""
        return np.array([self.coefficients.get(name, 0.0) for name in self.basis.names])

    def columns(self, domain: Domain) -> list[Values]:
        return self.basis.columns(domain)

    def add(self, values: Values, columns: list[Values]) -> Values:
        return values + combine_columns([like(column, values) for column in columns], self.weights)

    def residuals(self, record: Record) -> Values:
        columns = [like(column, record.values) for column in self.columns(RecordDomain.of(record))]
        subtract = _Subtraction(self.basis.names, self.weights)
        stations = record.sites.names[:, None]
        if isinstance(record.values, np.ndarray):
            return subtract(record.values, stations, *map(np.asarray, columns))
        import dask.array

        arrays = [record.values, chunked_like(stations, record.values), *columns]
        operands = [operand for array in arrays for operand in (array, "it")]
        return dask.array.blockwise(subtract, "it", *operands, dtype=float, meta=np.empty((0, 0)))

    def warn_if_extrapolated(self, domain: Domain) -> None:
        extrapolation.warn_if_extrapolated(self.basis, self.coefficients, domain)

    def beyond_period(self, learnt: Domain, tested: Domain) -> str | None:
        origin = Origin.of(learnt.sites, learnt.clock)
        return extrapolation.beyond_period(self.basis.terms, origin, tested)

    def estimated_from(self, record: Record) -> Mean:
        terms = self.basis.terms
        node = gather_moments(record, Basis.of(terms, record.sites, record.clock))
        (moments,) = graph.compute(node, lazy=record.lazy, label=None)
        trend, _ = estimate_trend(moments, terms, record.sites, record.clock)
        return mean_of(trend)

    def left_out(self, record: Record, kind: type[LeftOutMean]) -> graph.Node | None:
        active = np.array([name in self.coefficients for name in self.basis.names])
        return graph.task(kind.of, kind.equations_of(record, self.basis), active)


@dataclass(frozen=True)
class _Subtraction:
    names: list[str]
    weights: Array

    def __call__(self, values: Array, stations: Array, *columns: Array) -> Values:
        check_columns(values, columns, self.names, stations[:, 0])
        return values - combine_columns(columns, self.weights)


def mean_of(trend: FittedTrend) -> Mean:
    return LinearMean(trend._basis, trend.coefficients) if trend.coefficients else Mean()
