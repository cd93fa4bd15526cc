"""The mean of a process, as its uses see it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from xr_stslr._covariance.covariance import Covariance
from xr_stslr._covariance.points import Places
from xr_stslr._data.domain import Domain, RecordDomain
from xr_stslr._data.record import Record
from xr_stslr._mean import extrapolation
from xr_stslr._mean.basis import Basis, check_columns, combine_columns
from xr_stslr._mean.estimation import RecordMoments, estimate_trend, gather_moments
from xr_stslr._mean.left_out import LeftOutMean
from xr_stslr._mean.sampling import sampling_uncertainty
from xr_stslr._mean.span import Span
from xr_stslr._mean.terms import Origin
from xr_stslr._mean.trend import FittedTrend
from xr_stslr._mean.uncertainty import Uncertainty
from xr_stslr._parallel import graph
from xr_stslr._parallel.graph import Values
from xr_stslr._parallel.slabs import chunked_like, like
from xr_stslr._types import Array


class Mean:
    """A mean of zero."""

    # If not, the field has a constant level of its own, which kriging estimates locally.
    known: ClassVar[bool] = True

    @property
    def names(self) -> list[str]:
        """Of the columns."""
        return []

    def columns(self, domain: Domain) -> list[Values]:
        """The columns in which the mean is linear."""
        return []

    def add(self, values: Values, columns: list[Values]) -> Values:
        """The values, which end on (place, time), plus the mean. They keep their chunks."""
        return values

    def residuals(self, record: Record) -> Values:
        """The record's values less the mean; lazy if they are."""
        return record.values

    def warn_if_extrapolated(self, domain: Domain, columns: list[Values]) -> None:
        return None

    def widened(self, variance: Values, domain: Domain) -> Values:
        """A kriging variance, with that of any columns that are not known exactly."""
        return variance

    def used_with(self, record: Record) -> Mean:
        """The mean, with what it lacks of its own record taken from this one."""
        return self

    def uncertainty(
        self, record: Record, covariance: Covariance, stations: Places
    ) -> graph.Node | None:
        """The node of the `Uncertainty` of the columns' coefficients, if there are any."""
        return None

    def beyond_period(self, learnt: Domain, tested: Domain) -> str | None:
        """What to say if an estimate from the `learnt` times does not carry to the `tested`."""
        return None

    def estimated_from(self, record: Record, covariance: Covariance, stations: Places) -> Mean:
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
    """A sum of terms. Columns of the `basis` that only repeat others have no coefficient.

    Coefficients that are `held` are not estimated again without what is left out.
    """

    basis: Basis
    coefficients: dict[str, float]
    span: Span | None = None
    fitted_uncertainty: Uncertainty | None = None
    held: bool = False

    @property
    def names(self) -> list[str]:
        return self.basis.names

    @property
    def used(self) -> Array:
        return np.array([name in self.coefficients for name in self.basis.names])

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

    def warn_if_extrapolated(self, domain: Domain, columns: list[Values]) -> None:
        extrapolation.warn_if_extrapolated(
            self.basis, self.coefficients, self.span, domain, columns
        )

    def widened(self, variance: Values, domain: Domain) -> Values:
        for term in self.basis.others:
            if (doubt := term.doubt(domain)) is not None:
                slope = self.coefficients.get(term.names(self.basis.origin)[0], 0.0)
                variance = variance + slope**2 * like(doubt, variance)
        return variance

    def used_with(self, record: Record) -> Mean:
        """A fit of format 1 kept neither its span nor its uncertainty. A record stands in for the
        fit's if it covers that one's region, and its period if the mean varies in time.
        """
        if self.span is not None:
            return self
        origin = self.basis.origin
        columns = self.basis.other_columns(RecordDomain.of(record))
        if any(column.shape[1] > 1 for column in columns) and not origin.covered_by(record.clock):
            return self
        if not origin.spanned_by(record.sites):
            return self
        return replace(self, span=Span.of(self.basis, record.sites, {}, {}))

    def uncertainty(
        self, record: Record, covariance: Covariance, stations: Places
    ) -> graph.Node | None:
        if self.fitted_uncertainty is not None:
            return graph.shared(self.fitted_uncertainty)
        moments = gather_moments(record, self.basis)
        found = sampling_uncertainty(record, self.basis, self.used, moments, covariance, stations)
        return graph.task(_of_earlier_fit, found, self.span is not None)

    def beyond_period(self, learnt: Domain, tested: Domain) -> str | None:
        origin = Origin.of(learnt.sites, learnt.clock)
        return extrapolation.beyond_period(self.basis.terms, origin, tested)

    def estimated_from(self, record: Record, covariance: Covariance, stations: Places) -> Mean:
        if self.held:
            return self
        terms = self.basis.terms
        node = gather_moments(record, Basis.of(terms, record.sites, record.clock))
        (moments,) = graph.compute(node, lazy=record.lazy, label=None)
        trend, _ = estimate_trend(moments, terms, record.sites, record.clock)
        return mean_of(with_uncertainty(trend, record, moments, covariance, stations))

    def left_out(self, record: Record, kind: type[LeftOutMean]) -> graph.Node | None:
        if self.held:
            return None
        return graph.task(kind.of, kind.equations_of(record, self.basis), self.used)


@dataclass(frozen=True)
class _Subtraction:
    names: list[str]
    weights: Array

    def __call__(self, values: Array, stations: Array, *columns: Array) -> Values:
        check_columns(values, columns, self.names, stations[:, 0])
        return values - combine_columns(columns, self.weights)


def _of_earlier_fit(uncertainty: Uncertainty, stands_in: bool) -> Uncertainty:
    """It keeps its coefficients, and they count as known unless the record `stands_in`."""
    return replace(uncertainty, covariance=uncertainty.covariance * stands_in, products=None)


def mean_of(trend: FittedTrend) -> Mean:
    if not trend.coefficients:
        return Mean()
    return LinearMean(
        trend._basis, trend.coefficients, trend._span, trend._uncertainty, trend._held
    )


def with_uncertainty(
    trend: FittedTrend,
    record: Record,
    moments: RecordMoments,
    covariance: Covariance,
    stations: Places,
) -> FittedTrend:
    """The trend of a record with those `moments`, once the covariance of its field is known."""
    if not trend.coefficients or trend._held:
        return trend
    basis = trend._basis
    used = LinearMean(basis, trend.coefficients).used
    node = sampling_uncertainty(record, basis, used, moments, covariance, stations)
    (uncertainty,) = graph.compute(node, lazy=record.lazy, label=None)
    return replace(trend, _uncertainty=uncertainty)
