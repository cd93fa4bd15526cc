"""Random fields from a model, free or conditioned on a record."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xr_stslr._covariance.model import Model
from xr_stslr._data.axes import Data
from xr_stslr._data.clock import Clock
from xr_stslr._data.record import Record
from xr_stslr._data.targets import Targets, read_targets
from xr_stslr._fit.options import Neighbors
from xr_stslr._kriging.plan import krige, match_stations
from xr_stslr._kriging.prediction import check_output, target_times
from xr_stslr._mean.extrapolation import warn_if_remote
from xr_stslr._mean.fitted import residuals
from xr_stslr._mean.target_trend import trend_at
from xr_stslr._parallel import graph, slabs
from xr_stslr._results.applying import Setting, read_with, transformed
from xr_stslr._results.fit import Fit
from xr_stslr._simulation.drawing import Cells, Draw
from xr_stslr._types import Array


def simulate(
    data: Data,
    model: Model | Fit,
    at: Any = None,
    *,
    time: Any = None,
    n: int = 1,
    seed: int | None = None,
    conditional: bool = False,
    var: Hashable | None = None,
    neighbors: Neighbors = None,
    waves: int = 1000,
) -> xr.DataArray:
    """Draw Gaussian random fields, nuggets included.

    Parameters
    ----------
    model
        A `Fit`, with its trend and transform, or a bare model, whose mean is zero unless
        `conditional`.
    at, time
        As in `predict`. By default the data's stations and times.
    n
        The number of realisations.
    seed
        One seed gives one field, whatever the chunks or the scheduler. Without it, a new one is
        drawn and kept in the attribute ``seed``.
    conditional
        Whether the realisations pass through the readings. They then have kriging's mean and
        variance.
    var, neighbors
        As in `predict`.
    waves
        The number of waves that are summed for each term. Families with no known spectrum
        are drawn exactly instead, for up to 8,000 values a realisation.

    Returns
    -------
    xarray.DataArray
        With a leading ``realization`` dimension. Lazy for dask input.
    """
    record, setting = read_with(data, model, var)
    targets = Targets.of_stations(record) if at is None else read_targets(at, record.sites.space)
    draw = Draw.of(setting.model, n, seed, waves)
    stamps = target_times(record, time)
    check_output(targets, len(stamps), lazy=record.lazy, copies=draw.n)
    days = record.clock.days_of(stamps)
    if conditional and len(targets.sites) and len(days):
        warn_if_remote(setting.model, record.sites, targets.sites)
        values = _conditional(record, setting, draw, targets, days, neighbors)
    else:
        (values,) = draw.on([_cells(setting, targets, record.clock, days)], lazy=record.lazy)
    return _finished(
        values, setting, draw, targets, record.clock, stamps, record.name, record.units
    )


def simulate_field(
    model: Model | Fit,
    at: Any,
    *,
    time: Any,
    n: int = 1,
    seed: int | None = None,
    waves: int = 1000,
    lazy: bool = False,
) -> xr.DataArray:
    """Draw Gaussian random fields from a model alone, with no observations at hand.

    Parameters
    ----------
    at
        A GeoDataFrame, a station Dataset or a grid.
    time
        Dates, or plain numbers in the unit of the model's timescale.
    lazy
        Whether to return a dask array.
    model, n, seed, waves
        As in `simulate`.
    """
    targets = read_targets(at)
    clock = Clock.around(time)
    setting = Setting.of(model, targets.sites[targets.sites.placed], clock.unit)
    draw = Draw.of(setting.model, n, seed, waves)
    stamps = clock.parse(time)
    check_output(targets, len(stamps), lazy=lazy, copies=draw.n)
    (values,) = draw.on([_cells(setting, targets, clock, clock.days_of(stamps))], lazy=lazy)
    name, units = (
        (model._source.name, model._source.units) if isinstance(model, Fit) else ("field", "1")
    )
    return _finished(values, setting, draw, targets, clock, stamps, name, units)


def _cells(setting: Setting, targets: Targets, clock: Clock, days: Array) -> Cells:
    return Cells(
        setting.positions(targets.sites),
        np.arange(len(targets.sites)),
        days + clock.epoch,
        targets.row,
    )


def _conditional(
    record: Record,
    setting: Setting,
    draw: Draw,
    targets: Targets,
    days: Array,
    neighbors: Neighbors,
) -> Any:
    """A free field, plus the kriged difference between the readings and that field."""
    own = Targets.of_stations(record)
    check_output(own, len(record.clock), lazy=record.lazy, copies=draw.n)
    stations = _cells(setting, own, record.clock, record.clock.days)
    cells = _cells(setting, targets, record.clock, days)
    station_of = match_stations(record.sites, targets.sites)
    places = np.where((station_of >= 0)[:, None], stations.places[station_of], cells.places)
    cells = dataclasses.replace(
        cells,
        places=places,
        sites=np.where(station_of >= 0, station_of, len(record.sites) + cells.sites),
    )
    at_stations, at_targets = draw.on([stations, cells], lazy=record.lazy)
    values = residuals(transformed(record, setting.transform), setting.trend)[:, :, None]
    each = max(4 * slabs.SLAB_VALUES // min(record.values.size, slabs.SLAB_VALUES), 1)
    options: dict[str, Any] = {"neighbors": neighbors, "row": targets.row, "station_of": station_of}
    kriged = [
        krige(record, values - at_stations[:, :, a:b], setting, targets.sites, days, **options)[
            ..., :-1
        ]
        for a, b in graph.even_spans(draw.n, each)
    ]
    return at_targets + np.concatenate(kriged, axis=-1)


def _finished(
    values: Any,
    setting: Setting,
    draw: Draw,
    targets: Targets,
    clock: Clock,
    stamps: Array,
    name: str,
    units: str,
) -> xr.DataArray:
    values = trend_at(setting.trend, targets, clock, stamps)(np.moveaxis(values, -1, 0))
    if setting.transform is not None:
        values = setting.transform.back(values)
    array = targets.label(values, stamps, clock, ("realization",)).assign_coords(
        realization=np.arange(draw.n)
    )
    return array.rename(name).assign_attrs(
        long_name=f"simulated {name}",
        units=units,
        seed=draw.seed if draw.seed < 2**63 else str(draw.seed),
    )
