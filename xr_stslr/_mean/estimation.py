"""Estimate a trend by least squares, from one pass over the data."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np
import scipy

from xr_stslr._data.clock import Clock
from xr_stslr._data.domain import Domain, RecordDomain
from xr_stslr._data.record import Record, check_finite
from xr_stslr._data.space import Sites
from xr_stslr._mean import regression
from xr_stslr._mean.basis import Basis, Terms, check_columns
from xr_stslr._mean.regression import Moments, NormalEquations
from xr_stslr._mean.terms import Surface
from xr_stslr._mean.trend import FittedTrend
from xr_stslr._messages import TooFewReadings, count, every, some, warn
from xr_stslr._parallel import graph
from xr_stslr._parallel.slabs import map_slabs
from xr_stslr._types import Array

# With fewer stations for each coefficient, the degree that wins would be a matter of luck.
_STATIONS_PER_COEFFICIENT = 3


@dataclass(frozen=True, eq=False)
class RecordMoments:
    """What one pass learns: each station's moments, each time's count, and the extremes.

    The moments lack the columns of the basis's surface.
    """

    by_station: Moments
    per_time: Array
    low: float
    high: float

    def __add__(self, later: RecordMoments) -> RecordMoments:
        return RecordMoments(
            self.by_station + later.by_station,
            np.r_[self.per_time, later.per_time],
            min(self.low, later.low),
            max(self.high, later.high),
        )


def _slab_moments(
    name: str, stations: Array, column_names: list[str], values: Array, *columns: Array
) -> RecordMoments:
    check_finite(values, name, stations)
    check_columns(values, columns, column_names, stations)
    return RecordMoments(
        Moments.of(columns, values),
        (~np.isnan(values)).sum(axis=0),
        float(np.fmin.reduce(values, None, initial=np.inf)),
        float(np.fmax.reduce(values, None, initial=-np.inf)),
    )


def gather_moments(record: Record, basis: Basis) -> graph.Node:
    """The node of the record's `RecordMoments`."""
    columns = basis.other_columns(RecordDomain.of(record))
    names = record.name, record.sites.names, basis.other_names
    return graph.total(map_slabs(_slab_moments, record.values, columns, *names))


def with_readings(record: Record, terms: Terms) -> tuple[Record, RecordMoments]:
    """The record without its empty stations and times, and the moments of what is left."""
    basis = Basis.of(terms, record.sites, record.clock)
    (moments,) = graph.compute(gather_moments(record, basis), lazy=record.lazy, label="trend")
    reporting = moments.by_station.count > 0
    if not reporting.any():
        raise TooFewReadings(
            f"{record.name!r} has no readings: every value is missing. Check the selection."
        )
    kept = record.select(reporting, moments.per_time > 0)
    middle_moved = kept.clock.days[-1] != record.clock.days[-1]
    if middle_moved and any(term.counts_from_middle for term in terms):
        return with_readings(kept, terms)
    return kept, dataclasses.replace(moments, by_station=moments.by_station[reporting])


def normal_equations(by_station: Moments, basis: Basis, domain: Domain) -> NormalEquations:
    surface = [np.asarray(column) for column in basis.surface.columns(basis.origin, domain)]
    return NormalEquations.of(by_station.led_by(surface), basis.sizes(domain))


def estimate_trend(
    moments: RecordMoments, terms: Terms, sites: Sites, clock: Clock
) -> tuple[FittedTrend, float]:
    """The least-squares trend, and the variance of what it leaves."""
    reporting = moments.by_station.count > 0
    if not reporting.any():
        raise TooFewReadings("There are no readings: every value is missing. Check the selection.")
    sites = sites[reporting]
    basis = Basis.of(terms, sites, clock)
    names = np.array(basis.names)
    if len({*names}) < len(names):
        raise ValueError(
            f"The trend has a term twice: {every(names)}. Drop the repeated harmonic, or "
            "rename the covariate."
        )
    domain = Domain(sites, clock, clock.days)
    equations = normal_equations(moments.by_station[reporting], basis, domain)
    in_surface = np.array([len(axes) for axes in basis.surface.monomials(basis.origin)])
    degrees = np.pad(in_surface, (0, len(basis.other_names)))
    if basis.surface.degree == "auto":
        degree = _best_degree(equations, in_surface, degrees, len(sites))
        asked_for = degrees == 0
    else:
        degree = basis.surface.degree
        asked_for = degrees <= degree

    total = equations.total
    solution, used = regression.solve(total, degrees <= degree)
    dropped = names[asked_for & ~used]
    if len(dropped):
        warn(
            f"Left {count(len(dropped), 'term')} out of the trend: {some(dropped)}. At these "
            "stations and times they only repeat other terms."
        )
    readings = int(moments.by_station.count.sum())
    unexplained = max(float(regression.residual_squares(total, solution)), 0.0)
    r, p_value = _f_test(unexplained, total[-1, -1], readings, int(used.sum()))
    values = equations.coefficients(solution)[used].tolist()
    coefficients = dict(zip(names[used].tolist(), values, strict=True)) if terms else {}
    basis = dataclasses.replace(basis, surface=Surface(degree))
    return FittedTrend(coefficients, r, p_value, basis), unexplained / readings


def _best_degree(
    equations: NormalEquations, in_surface: Array, degrees: Array, stations: int
) -> int:
    """The degree that best predicts left-out stations. Of those equal to rounding, the lowest."""
    errors = [equations.left_out_error(degrees == 0)]
    for degree in (1, 2):
        if _STATIONS_PER_COEFFICIENT * (in_surface <= degree).sum() <= stations:
            errors.append(equations.left_out_error(degrees <= degree))
    rounding = 1e-12 * equations.total[-1, -1]
    return int(np.argmax(np.array(errors) <= min(errors) + rounding))


def _f_test(
    unexplained: float, total: float, readings: int, coefficients: int
) -> tuple[float, float]:
    """The correlation of trend and data, and its p-value, from the sums of squares."""
    explained = 1 - unexplained / total if total > 0 and coefficients > 1 else 0.0
    r = float(np.sqrt(max(explained, 0)))
    if not readings > coefficients > 1:
        return r, np.nan
    half_freedoms = (readings - coefficients) / 2, (coefficients - 1) / 2
    return r, float(scipy.special.betainc(*half_freedoms, min(1 - explained, 1)))
