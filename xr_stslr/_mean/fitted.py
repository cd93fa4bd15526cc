"""Estimate a trend in one pass over the data, and take it off."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
import xarray as xr

from xr_stslr._data.axes import Data
from xr_stslr._data.clock import Clock
from xr_stslr._data.record import Record, check_finite, read_record
from xr_stslr._data.space import Sites
from xr_stslr._mean import regression
from xr_stslr._mean.basis import Basis, Trend, as_trend, combine_columns
from xr_stslr._mean.regression import Moments, NormalEquations
from xr_stslr._messages import count, some, warn
from xr_stslr._parallel import graph
from xr_stslr._parallel.slabs import chunked_like, map_slabs
from xr_stslr._types import Array

_P_ASSUMES = (
    "F test against a constant mean. It assumes independent, normal residuals; station "
    "records are correlated, so it overstates the evidence."
)


@dataclass(frozen=True)
class FittedTrend:
    """A trend with its coefficients, as found in ``Fit.trend``.

    Attributes
    ----------
    coefficients
        By term. ``x`` and ``y`` are km east and north of the centre of the network, and ``t`` is
        days from the middle of the record. Empty for ``trend="none"``.
    r
        The correlation between the least-squares trend and the data.
    p_value
        From an F test against a constant mean. It assumes independent, normal residuals, so it
        overstates the evidence.
    """

    coefficients: dict[str, float]
    r: float
    p_value: float
    _basis: Basis = dataclasses.field(repr=False)

    @property
    def terms(self) -> Trend | None:
        """The terms, with the degree that ``"auto"`` chose; None for ``trend="none"``."""
        return self._basis.trend if self.coefficients else None


def coefficients_of(trend: FittedTrend) -> Array:
    """One coefficient for each column of the trend's basis, zero for those not used."""
    return np.array([trend.coefficients.get(name, 0.0) for name in trend._basis.names])


def residuals(record: Record, trend: FittedTrend | None) -> Any:
    """The record's values less the trend; lazy if they are."""
    if trend is None or not trend.coefficients:
        return record.values
    columns = trend._basis.columns(record)
    coefficients = coefficients_of(trend)
    if not record.lazy:
        columns = [np.asarray(column) for column in columns]
        return _less(record.values, coefficients, trend._basis, record.sites.names, *columns)
    import dask.array

    operands = [x for c in columns for x in (chunked_like(c, record.values), "it")]
    return dask.array.blockwise(
        _Subtraction(coefficients, trend._basis), "it", record.values, "it",
        chunked_like(record.sites.names[:, None], record.values), "it", *operands,
        dtype=float, meta=np.empty((0, 0)),
    )  # fmt: skip


@dataclass(frozen=True)
class _Subtraction:
    coefficients: Array
    basis: Basis

    def __call__(self, values: Array, names: Array, *columns: Array) -> Array:
        return _less(values, self.coefficients, self.basis, names[:, 0], *columns)


def _less(values: Array, coefficients: Array, basis: Basis, names: Array, *columns: Array) -> Array:
    _check_covariates(values, columns, basis.trend, names)
    return values - combine_columns(columns, coefficients)


def _check_covariates(values: Array, columns: Sequence[Array], trend: Trend, names: Array) -> None:
    for name, column in zip(trend.covariates[::-1], columns[::-1], strict=False):
        unknown = ~np.isfinite(column)
        if unknown.any() and (lacking := (unknown & ~np.isnan(values)).any(axis=1)).any():
            raise ValueError(
                f"The covariate {name!r} is missing where there are readings, at "
                f"{some(names[lacking])}. Fill it in, or drop those readings with "
                f"ds.where(ds[{name!r}].notnull())."
            )


@dataclass(frozen=True)
class RecordMoments:
    """What one pass learns: each station's moments, each time's count, and the extremes."""

    moments: Moments
    per_time: Array
    low: float
    high: float

    def __add__(self, later: RecordMoments) -> RecordMoments:
        per_time = np.r_[self.per_time, later.per_time]
        extremes = min(self.low, later.low), max(self.high, later.high)
        return RecordMoments(self.moments + later.moments, per_time, *extremes)


def _slab_moments(
    name: str, stations: Array, trend: Trend, values: Array, *columns: Array
) -> RecordMoments:
    check_finite(values, name, stations)
    _check_covariates(values, columns, trend, stations)
    low = np.fmin.reduce(values, None, initial=np.inf)
    high = np.fmax.reduce(values, None, initial=-np.inf)
    return RecordMoments(
        Moments.of(columns, values), (~np.isnan(values)).sum(axis=0), float(low), float(high)
    )


def gather_moments(record: Record, basis: Basis) -> Any:
    """The node of the record's `RecordMoments`. Its moments lack the basis's spatial columns."""
    about = record.name, record.sites.names, basis.trend
    return graph.total(map_slabs(_slab_moments, record.values, basis.others(record), *about))


def normal_equations(moments: Moments, basis: Basis, sites: Sites, clock: Clock) -> NormalEquations:
    return NormalEquations.of(moments.led_by(basis.spatial(sites)), basis.scales(sites, clock))


def estimate_trend(
    found: RecordMoments, trend: Trend | None, sites: Sites, clock: Clock
) -> tuple[FittedTrend, float]:
    """The least-squares trend, and the variance of what it leaves."""
    if not (alive := found.moments.count > 0).any():
        raise ValueError("There are no readings: every value is missing. Check the selection.")
    sites = sites[alive]
    readings = int(found.moments.count.sum())
    basis = Basis.of(trend or Trend(), sites, clock)
    if len({*basis.names}) < len(basis.names):
        raise ValueError(
            f"The trend has a term twice: {some(basis.names, 99)}. Drop the repeated harmonic, or "
            "rename the covariate."
        )
    equations = normal_equations(found.moments[alive], basis, sites, clock)
    degrees = np.array([len(axes) for axes in basis.monomials])
    degrees = np.pad(degrees, (0, len(basis.names) - len(degrees)))
    degree = basis.trend.space
    if degree == "auto":
        # Under three stations a term, the winner would be a matter of luck.
        offered = [
            d
            for d in range(3)
            if d == 0 or 3 * (degrees[: len(basis.monomials)] <= d).sum() <= len(sites)
        ]
        errors = np.array([equations.left_out_error(degrees <= d) for d in offered])
        degree = int(np.argmax(errors <= errors.min() + 1e-12 * equations.total[-1, -1]))
    total = equations.total
    active = degrees <= degree
    solution, used = regression.solve(total, active)
    names = np.array(basis.names)
    if len(dropped := names[active & ~used & ((degrees == 0) | (basis.trend.space != "auto"))]):
        warn(
            f"Left {count(len(dropped), 'term')} out of the trend: {some(dropped)}. At these "
            "stations and times they only repeat other terms."
        )
    left = max(float(regression.residual_squares(total, solution)), 0.0)
    explained = 1 - left / total[-1, -1] if total[-1, -1] > 0 and used.sum() > 1 else 0.0
    freedom = (readings - used.sum()) / 2, (used.sum() - 1) / 2
    p = scipy.special.betainc(*freedom, min(1 - explained, 1)) if min(freedom) > 0 else np.nan
    values = equations.coefficients(solution)[used].tolist()
    coefficients = {} if trend is None else dict(zip(names[used].tolist(), values, strict=True))
    basis = dataclasses.replace(basis, trend=dataclasses.replace(basis.trend, space=degree))
    fitted = FittedTrend(coefficients, float(np.sqrt(max(explained, 0))), float(p), basis)
    return fitted, left / readings


def detrend(data: Data, var: Hashable | None = None, *, trend: Trend | str = "auto") -> xr.Dataset:
    """Fit a trend by least squares and take it off.

    Parameters
    ----------
    trend
        ``"none"``, ``"constant"``, ``"linear"``, ``"quadratic"`` (the paper's surface), a `Trend`,
        or ``"auto"`` for the spatial degree that best predicts left-out stations.

    Returns
    -------
    xarray.Dataset
        ``residual`` and ``trend`` on the data's dimensions; ``coefficient`` on ``term``, zero for
        a term that is not used; the spatial ``degree``; the ``centre`` of the network, from which
        ``x`` and ``y`` are km east and north; ``r``, the correlation of trend and data; and
        ``p_value``, which assumes independent residuals and so overstates the evidence.
        Lazy for dask input.
    """
    record = read_record(data, var)
    terms = as_trend(trend)
    basis = Basis.of(terms or Trend(), record.sites, record.clock)
    # Empty stations can change whether a plane serves, and lazy output needs its terms now.
    names = basis.names
    others = basis.others(record)
    size = len(record.sites) + len(names) + 5
    node = graph.task(
        _summary, gather_moments(record, basis), terms, record.sites, record.clock, names
    )
    summary = graph.finish(node, (size,), lazy=record.lazy, label="trend")
    coefficients = summary[5 : 5 + len(names)]
    in_space = summary[5 + len(names) :, None]
    others = others if record.lazy else [np.asarray(column) for column in others]
    in_time = combine_columns(others, coefficients[len(names) - len(others) :])
    if record.lazy:
        in_space, in_time = (chunked_like(part, record.values) for part in (in_space, in_time))
    surface = np.zeros_like(record.values, dtype=float) + in_space + in_time

    def about(long_name: str, units: str = "1") -> dict[str, str]:
        return {"long_name": long_name, "units": units}

    result = xr.Dataset(
        {
            "residual": record.label(
                record.values - in_space - in_time,
                **about(f"detrended {record.name}", record.units),
            ),
            "trend": record.label(surface, **about(f"trend of {record.name}", record.units)),
            "coefficient": (
                "term",
                coefficients,
                about("coefficient", f"{record.units} per unit of the term"),
            ),
            "r": ((), summary[0], about("correlation of trend and data")),
            "p_value": ((), summary[1], about("p-value of the trend") | {"comment": _P_ASSUMES}),
            "degree": ((), summary[2].astype(int), about("degree of the trend in space")),
            "centre": ("axis", summary[3:5], about("origin of x and y", "as the positions")),
        },
        {"term": names},
    )
    return record.as_given(result)


def _summary(
    found: RecordMoments, terms: Trend | None, sites: Sites, clock: Clock, names: list[str]
) -> Array:
    """r, p, the degree, the centre, the coefficients, and the spatial part at each station."""
    fitted, _ = estimate_trend(found, terms, sites, clock)
    basis = fitted._basis
    in_space = combine_columns(basis.spatial(sites), coefficients_of(fitted))
    head = [fitted.r, fitted.p_value, basis.trend.space, basis.plane.x, basis.plane.y]
    return np.r_[head, [fitted.coefficients.get(name, 0.0) for name in names], in_space[:, 0]]
