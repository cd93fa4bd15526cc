"""The limit on a target's distance from the nearest station."""

from __future__ import annotations

import functools
import numbers
from dataclasses import replace

import numpy as np
import scipy

from xr_stslr._data.record import Record
from xr_stslr._data.space import Sites
from xr_stslr._data.targets import Targets
from xr_stslr._marginal.predictive import Predictive
from xr_stslr._messages import warn
from xr_stslr._parallel import blockwise
from xr_stslr._parallel.slabs import chunked_like
from xr_stslr._types import Array


def near_stations(record: Record, targets: Targets, max_distance: float | None) -> Targets:
    """The targets, with no position for those that have no station within that distance."""
    if max_distance is None:
        return targets
    unit = record.sites.space.unit
    is_number = isinstance(max_distance, numbers.Real) and not isinstance(max_distance, bool)
    if not is_number or not max_distance > 0:
        raise ValueError(
            f"max_distance must be one distance above zero, in {unit}; got {max_distance!r}."
        )
    stations = record.sites
    if not record.lazy:
        stations = stations[np.flatnonzero(~np.isnan(record.values).all(axis=1))]
    sites = targets.sites
    distance = _distances(stations, sites)
    near = distance <= max_distance
    if sites.placed.any() and not near.any():
        warn(
            f"No target has a station within max_distance={max_distance:g} {unit}, so every result "
            f"is NaN. The nearest with readings is {np.nanmin(distance):,.4g} {unit} away."
        )
    x = np.where(near, sites.x, np.nan)
    y = np.where(near, sites.y, np.nan)
    return replace(targets, sites=replace(sites, x=x, y=y))


def near_readings(
    record: Record, targets: Targets, max_distance: float | None, predictive: Predictive
) -> Predictive:
    """Of a lazy record, only the computation can tell which stations have readings."""
    if max_distance is None or isinstance(predictive.mean, np.ndarray):
        return predictive
    empty = np.isnan(record.values).all(axis=1).reshape(-1, 1)
    blanks = functools.partial(_blanks, record.sites, targets.sites, max_distance)
    blank = blockwise.of_whole(blanks, len(targets.sites), empty)[:, None]
    blank = chunked_like(blank, predictive.mean)
    return predictive._replace(mean=predictive.mean + blank, variance=predictive.variance + blank)


def _blanks(stations: Sites, targets: Sites, max_distance: float, empty: Array) -> Array:
    """Zero for a target that is near a station with readings, and NaN for the others."""
    return np.where(_distances(stations[~empty[:, 0]], targets) <= max_distance, 0.0, np.nan)


def _distances(stations: Sites, targets: Sites) -> Array:
    """To the nearest station; NaN for a target with no position."""
    distance = np.full(len(targets), np.nan)
    placed = targets.placed
    distance[placed] = scipy.spatial.KDTree(stations.positions).query(targets.positions[placed])[0]
    return distance
