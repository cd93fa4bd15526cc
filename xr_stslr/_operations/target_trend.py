"""A fitted trend at the places and times that a user asks for."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy

from xr_stslr._messages import count, some, warn
from xr_stslr._numerics import Array, geometry
from xr_stslr._observations import axes
from xr_stslr._observations.clock import Clock
from xr_stslr._observations.space import Sites
from xr_stslr._observations.targets import Targets
from xr_stslr._operations.slabs import chunked_like
from xr_stslr._operations.trend import FittedTrend, coefficients_of
from xr_stslr._operations.trend_terms import as_column, combine_columns, covariate


def _covariate(targets: Targets, name: str, clock: Clock, days: Array) -> Any:
    ds = targets.dataset
    time = (
        axes.find_time(ds) if name in ds.variables and {*ds[name].dims} - {*targets.dims} else None
    )
    dim = "time" if time is None else ds[time].dims[0]
    found = covariate(ds, name, (*targets.dims, dim), "targets")
    if dim in found.dims:
        known = pd.Index(clock.days_of(clock.parse(ds[time or dim].values)))
        if ((columns := known.get_indexer(days)) < 0).any():
            raise ValueError(
                f"The covariate {name!r} is not given at {count((columns < 0).sum(), 'time')} of "
                f"the {len(days):,} asked for. Extend it to them, as with .interp(time=...), or "
                "choose time=."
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


def trend_at(trend: FittedTrend | None, targets: Targets, clock: Clock, days: Array) -> Any:
    """A function that adds the trend to values on (target, day), in their own chunks."""
    if trend is None or not trend.coefficients:
        return lambda values: values
    basis, coefficients = trend._basis, coefficients_of(trend)
    covariates = [_covariate(targets, name, clock, days) for name in basis.trend.covariates]
    columns = [*basis.spatial(targets.sites), *basis.temporal(clock, days), *covariates]

    def add(values: Any) -> Any:
        if isinstance(values, np.ndarray):
            return values + combine_columns([np.asarray(c) for c in columns], coefficients)
        return values + combine_columns([chunked_like(c, values) for c in columns], coefficients)

    return add


def warn_if_far(trend: FittedTrend | None, stations: Sites, targets: Sites) -> None:
    """A polynomial says nothing sound far from the stations that it was fitted to."""
    if trend is None or not {"x", "y", "z"} & {*trend.coefficients} or not targets.placed.any():
        return
    places, limit = targets.positions[targets.placed], geometry.diameter(stations.positions) / 2
    reach, _ = scipy.spatial.KDTree(stations.positions).query(places, distance_upper_bound=limit)
    if far := int(np.isinf(reach).sum()):
        warn(
            f"Found {count(far, 'target')} over {limit:,.0f} {stations.space.unit} from any "
            "station. The polynomial trend is extrapolated there, and the variance does not "
            "allow for that. Check their positions, or fit with trend='constant'."
        )
