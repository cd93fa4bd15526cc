"""Predictions at any places and times, and in the gaps of a record."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xr_stslr._covariance.model import Model
from xr_stslr._data.axes import Data
from xr_stslr._data.clock import Times
from xr_stslr._data.domain import TargetDomain
from xr_stslr._data.record import Record
from xr_stslr._data.targets import At, Targets, check_output, read_targets, target_times
from xr_stslr._data.values import decoded
from xr_stslr._data.writing import conforming
from xr_stslr._kriging.plan import Wanted, krige
from xr_stslr._kriging.targets import target_places, warn_if_remote
from xr_stslr._marginal.advice import warn_if_below_zero
from xr_stslr._marginal.predictive import field_attributes
from xr_stslr._messages import Neighbors, warn
from xr_stslr._parallel.graph import Values
from xr_stslr._process import Process
from xr_stslr._results.applying import read_with
from xr_stslr._results.fit import Fit
from xr_stslr._types import Array


def predict(
    data: Data,
    model: Model | Fit,
    at: At,
    *,
    time: Times | None = None,
    var: Hashable | None = None,
    neighbors: Neighbors = None,
    filter_noise: bool = False,
) -> xr.Dataset:
    """Predict by space-time kriging what an instrument would read.

    Parameters
    ----------
    model
        A `Fit`, for universal kriging with its trend, or a bare model, for ordinary kriging.
    at
        A GeoDataFrame, a station Dataset or a grid, in any CRS, with the trend's covariates if it
        has any. A target at the position of a station is that station.
    time
        One time or several: observed, in between or later. Text means what it does to ``ds.sel``,
        so ``"2021-06"`` is every stamp of that month. By default the targets' own times, and else
        the data's.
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

    References
    ----------
    Chilès and Delfiner (2012), *Geostatistics: Modeling Spatial Uncertainty*, chapter 3.

    Examples
    --------
    >>> ds = xr_stslr.datasets.ozone_midwest()
    >>> maps = ds.stslr.predict(ds.stslr.fit(), ds.stslr.grid(spacing=100), time="1987-07-01")
    >>> dict(maps.prediction.sizes)
    {'time': 1, 'y': 9, 'x': 9}
    """
    record, process = read_with(data, model, var)
    targets = read_targets(at, record.sites.space)
    stamps = target_times(record, time, targets)
    check_output(targets, len(stamps), lazy=record.lazy)
    warn_if_remote(process, record.sites, targets.sites)
    fields = _predict(record, process, targets, stamps, neighbors, without_errors=filter_noise)
    about = field_attributes(record)
    result = xr.Dataset(
        {
            name: targets.label(values, stamps, record.clock).assign_attrs(about[name])
            for name, values in fields.items()
        }
    )
    return conforming(result)


def _predict(
    record: Record,
    process: Process,
    targets: Targets,
    stamps: Array,
    neighbors: Neighbors,
    *,
    without_errors: bool = False,
) -> dict[str, Values]:
    domain = TargetDomain.of(targets, record.clock, stamps)
    at_targets = process.on(domain)
    places = target_places(process, record, domain)
    wanted = Wanted(places, domain.days, at_targets.latent_columns, targets.row)
    kriged = krige(record, process, wanted, neighbors=neighbors, without_errors=without_errors)
    fields = at_targets.predictive(kriged[..., 0], kriged[..., 1]).fields()
    warn_if_below_zero(record, fields["prediction"])
    return fields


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

    Examples
    --------
    >>> ds = xr_stslr.datasets.ozone_midwest().isel(station=slice(0, None, 5))
    >>> filled = ds.stslr.fill_gaps(xr_stslr.STSLR(300, 350, 5) + xr_stslr.Noise(20))
    >>> ds.sizes["time"], filled.sizes["time"], int(filled.prediction.isnull().sum())
    (89, 90, 0)
    """
    record, process = read_with(data, model, var)
    if record.clock.nearly_regular_with_holes:
        warn(
            "The time axis seems to lack steps, but its stamps are not evenly spaced, so none are "
            "added. Rounding can do that, or daylight saving on an axis that has lost its zone. To "
            "have them filled, add them first with ds.reindex(time=...)."
        )
    stamps = record.clock.completed()
    own = Targets.of_stations(record)
    check_output(own, len(stamps), lazy=record.lazy)
    fields = _predict(record, process, own, stamps, neighbors)

    whole = _on_times(record, stamps)
    observed = whole.variable.variable.astype(float)
    about = field_attributes(record)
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
    attrs = decoded(record.time, record.dataset.variables[record.time]).attrs
    ds = record.dataset.isel({dim: record.columns}).drop_vars([record.time, dim], errors="ignore")
    ds = ds.assign({record.variable.name: record.variable.isel({dim: record.columns}).variable})
    ds = ds.assign_coords({dim: positions}).reindex({dim: np.arange(len(stamps))}).drop_vars([dim])
    ds = ds.assign_coords({record.time: (dim, clock.coordinate(stamps), attrs)})
    variable = ds[record.variable.name]
    columns = np.arange(len(stamps))
    return dataclasses.replace(
        record, dataset=ds, variable=variable, columns=columns, clock=clock.on(stamps)
    )
