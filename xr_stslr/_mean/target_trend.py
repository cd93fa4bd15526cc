"""A fitted trend at the places and times that a user asks for."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from xr_stslr._data import axes
from xr_stslr._data.clock import Clock
from xr_stslr._data.targets import Targets
from xr_stslr._mean.basis import Basis, as_column, combine_columns
from xr_stslr._mean.extrapolation import warn_if_extrapolated
from xr_stslr._mean.fitted import FittedTrend, coefficients_of
from xr_stslr._messages import count, some, warn
from xr_stslr._parallel.slabs import chunked_like
from xr_stslr._types import Array


def _covariate(basis: Basis, targets: Targets, name: str, clock: Clock, stamps: Array) -> Any:
    ds = targets.dataset
    time = (
        axes.find_time(ds) if name in ds.variables and {*ds[name].dims} - {*targets.dims} else None
    )
    dim = "time" if time is None else ds[time].dims[0]
    found = basis.covariate(ds, name, (*targets.dims, dim), "targets")
    if dim in found.dims:
        known = pd.Index(clock.days_of(clock.parse(ds[time or dim])))
        if ((columns := known.get_indexer(clock.days_of(stamps))) < 0).any():
            absent = clock.on(stamps[columns < 0])
            raise ValueError(
                f"The covariate {name!r} is not given at {count(len(absent), 'time')} of the "
                f"{len(stamps):,} asked for, such as {absent.label(0)}. Extend it, and not the "
                f"readings, to all those times: ds.reindex({dim}=times).assign("
                f"{{{name!r}: ds[{name!r}].interp({dim}=times)}})."
            )
        found = found.isel({dim: columns})
    if {*targets.dims} & {*found.dims}:
        found = found.expand_dims({d: ds.sizes[d] for d in targets.dims if d not in found.dims})
    column = as_column(found, targets.dims, dim)
    if isinstance(column, np.ndarray):
        lacking = targets.sites.placed & ~np.isfinite(column).all(axis=1)
        if lacking.any():
            warn(
                f"The covariate {name!r} is missing at {count(lacking.sum(), 'target')} "
                f"({some(targets.sites.names[lacking])}); the results there are NaN."
            )
    return column


def trend_at(trend: FittedTrend | None, targets: Targets, clock: Clock, stamps: Array) -> Any:
    """A function that adds the trend to values on (target, time), in their own chunks."""
    if trend is None or not trend.coefficients:
        return lambda values: values
    basis = trend._basis
    coefficients = coefficients_of(trend)
    days = clock.days_of(stamps)
    covariates = [
        _covariate(basis, targets, name, clock, stamps) for name in basis.trend.covariates
    ]
    columns = [*basis.spatial(targets.sites), *basis.temporal(clock, days), *covariates]
    warn_if_extrapolated(trend, targets.sites, clock, days)

    def add(values: Any) -> Any:
        if isinstance(values, np.ndarray):
            return values + combine_columns([np.asarray(c) for c in columns], coefficients)
        return values + combine_columns([chunked_like(c, values) for c in columns], coefficients)

    return add
