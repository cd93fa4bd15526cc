"""Predictions at any places and times, and in the gaps of a record."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xr_stslr._covariance.model import Model
from xr_stslr._data.axes import Data
from xr_stslr._data.record import Record, squared
from xr_stslr._data.targets import Targets, read_targets
from xr_stslr._fit.options import Neighbors
from xr_stslr._kriging.plan import krige
from xr_stslr._marginal.power import Z95, Transform
from xr_stslr._mean.extrapolation import warn_if_remote
from xr_stslr._mean.fitted import residuals
from xr_stslr._mean.target_trend import trend_at
from xr_stslr._messages import check_memory, count, warn
from xr_stslr._parallel import graph
from xr_stslr._results.applying import Setting, read_with, transformed
from xr_stslr._results.fit import Fit
from xr_stslr._types import Array

_MOST_LAZY_VALUES = 1e11


def predict(
    data: Data,
    model: Model | Fit,
    at: Any,
    *,
    time: Any = None,
    var: Hashable | None = None,
    neighbors: Neighbors = None,
    filter_noise: bool = False,
) -> xr.Dataset:
    """Predict by space-time kriging what an instrument would read.

    Parameters
    ----------
    model
        A `Fit`, whose trend is the mean, or a bare model, for ordinary kriging.
    at
        A GeoDataFrame, a station Dataset or a grid, in any CRS, with the trend's covariates if it
        has any. A target at the position of a station is that station.
    time
        One time or several: observed, in between or later. By default the data's times.
    var
        The variable. By default the fit's, or the only one.
    neighbors
        ``"all"`` for the exact answer, or about how many readings a local system takes. By default
        exact up to 2,000 stations × times, and else a neighbourhood chosen from the covariance.
    filter_noise
        Whether to predict the value without the model's `Noise`.

    Returns
    -------
    xarray.Dataset
        ``prediction`` and ``variance``, on (``station``, ``time``) or (``time``, ``y``, ``x``).
        With a transform, also ``lower`` and ``upper``, the ends of the 95% interval. Lazy for dask
        input.
    """
    record, setting = read_with(data, model, var)
    targets = read_targets(at, record.sites.space)
    stamps = target_times(record, time)
    check_output(targets, len(stamps), lazy=record.lazy)
    warn_if_remote(setting.model, record.sites, targets.sites)
    fields = _predict(record, setting, targets, stamps, neighbors, filter_noise)
    about = describe_fields(record)
    return xr.Dataset(
        {
            n: targets.label(v, stamps, record.clock).assign_attrs(about[n])
            for n, v in fields.items()
        }
    )


def target_times(record: Record, time: Any) -> Array:
    """The stamps asked for, or the data's in the user's order."""
    return (
        record.clock.stamps[np.argsort(record.columns)]
        if time is None
        else record.clock.parse(time)
    )


def check_output(targets: Targets, times: int, *, lazy: bool, copies: int = 1) -> None:
    size = len(targets.sites) * times * copies
    what = (
        f"A result for {count(len(targets.sites), 'place')} × {count(times, 'time')}"
        + f" × {copies:,}" * (copies > 1)
    )
    if not lazy:
        check_memory(
            48 * size,
            what,
            "Use a coarser grid or fewer times, or call .chunk() first and write the lazy result "
            "to disk.",
        )
    elif size > _MOST_LAZY_VALUES:
        raise ValueError(
            f"{what} has {size:.1e} values, and the limit is {_MOST_LAZY_VALUES:.0e}. Use a "
            "coarser grid or fewer times."
        )


def _predict(
    record: Record,
    setting: Setting,
    targets: Targets,
    stamps: Array,
    neighbors: Neighbors,
    filter_noise: bool,
) -> dict[str, Any]:
    days = record.clock.days_of(stamps)
    add_trend = trend_at(setting.trend, targets, record.clock, stamps)
    values = residuals(transformed(record, setting.transform), setting.trend)
    kriged = krige(
        record,
        values,
        setting,
        targets.sites,
        days,
        neighbors=neighbors,
        filter_noise=filter_noise,
        row=targets.row,
    )
    mean = add_trend(kriged[..., 0])
    return original_units(mean, kriged[..., 1] + 0 * mean, setting.transform)


def original_units(mean: Any, variance: Any, transform: Transform | None) -> dict[str, Any]:
    """The result's fields, from the mean and variance of the transformed variable."""
    if transform is None:
        return {"prediction": mean, "variance": variance}

    def back(mean: Array, variance: Array) -> tuple[Array, ...]:
        margin = Z95 * np.sqrt(variance)
        return (
            *transform.moments(mean, variance),
            transform.back(mean - margin),
            transform.back(mean + margin),
        )

    fields = graph.elementwise(back, 4, mean, variance)
    return dict(zip(("prediction", "variance", "lower", "upper"), fields, strict=True))


def describe_fields(record: Record) -> dict[str, dict[str, str]]:
    name = record.name
    units = record.units
    return {
        "prediction": {"long_name": f"predicted {name}", "units": units},
        "variance": {"long_name": f"variance of predicted {name}", "units": squared(units)},
        "lower": {"long_name": f"lower end of the 95% interval of {name}", "units": units},
        "upper": {"long_name": f"upper end of the 95% interval of {name}", "units": units},
    }


def fill_gaps(
    data: Data, model: Model | Fit, *, var: Hashable | None = None, neighbors: Neighbors = None
) -> xr.Dataset:
    """Fill the record's gaps by kriging, steps that a regular time axis lacks included.

    Arguments are as in `predict`.

    Returns
    -------
    xarray.Dataset
        On the data's dimensions, in order of time: ``prediction``, which holds the observed values
        unchanged; ``variance``, zero at those; and ``filled``, true where a value was predicted.
        Lazy for dask input.
    """
    record, setting = read_with(data, model, var)
    if record.clock.nearly_regular_with_holes:
        warn(
            "The time axis seems to lack steps, but its stamps are not evenly spaced, so none are "
            "added. A change of daylight saving time or rounding can do that. To have them "
            "filled, add them first with ds.reindex(time=...)."
        )
    stamps = record.clock.completed()
    own = Targets.of_stations(record)
    check_output(own, len(stamps), lazy=record.lazy)
    fields = _predict(record, setting, own, stamps, neighbors, filter_noise=False)

    whole = _on_times(record, stamps)
    observed = whole.variable.variable.astype(float)
    about = describe_fields(record)
    seen = observed.notnull()
    result = xr.Dataset({n: whole.label(v, **about[n]) for n, v in fields.items()})
    for name in fields:
        result[name] = result[name].where(~seen, 0.0 if name == "variance" else observed)
    filled = ~seen & result["prediction"].variable.notnull()
    result["filled"] = filled.dims, filled.data, {"long_name": "value was predicted", "units": "1"}
    return record.as_given(result)


def _on_times(record: Record, stamps: Array) -> Record:
    """The record with its Dataset put on `stamps`, which include its own."""
    dim = record.dims[1]
    clock = record.clock
    positions = np.searchsorted(clock.days_of(stamps), clock.days)
    ds = record.dataset.isel({dim: record.columns}).drop_vars([record.time, dim], errors="ignore")
    ds = ds.assign({record.variable.name: record.variable.isel({dim: record.columns}).variable})
    ds = ds.assign_coords({dim: positions}).reindex({dim: np.arange(len(stamps))}).drop_vars([dim])
    ds = ds.assign_coords({record.time: (dim, stamps, record.dataset[record.time].attrs)})
    variable = ds[record.variable.name]
    columns = np.arange(len(stamps))
    return dataclasses.replace(
        record, dataset=ds, variable=variable, columns=columns, clock=clock.on(stamps)
    )
