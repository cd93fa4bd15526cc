"""Kriging of places that each have a time of their own, within one window of time.

The systems are those of a map, so each result is the map's at that place and time.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from xr_stslr._covariance.covariance import Covariance
from xr_stslr._covariance.points import Points
from xr_stslr._covariance.tables import LAG_PRECISION, LagTable
from xr_stslr._kriging.exact import LEAST_PLACES, SeparatedSystem
from xr_stslr._kriging.neighbourhoods import Neighbourhood
from xr_stslr._kriging.network import Cells, PatchSystems, Window, no_readings
from xr_stslr._kriging.system import System
from xr_stslr._types import Array

# Between readings and targets: 512 kB, so that a kernel's temporary arrays stay in a core's cache.
_COVARIANCES_AT_ONCE = 65_536
# Fewer targets at once would not keep the matrix products efficient.
_LEAST_BATCH = 256


def predict_pairs(
    window: Window,
    neighbourhoods: tuple[Neighbourhood, ...],
    exact: System | None,
    targets: Points,
    predicted: Covariance,
) -> Array:
    """On (target, field + 1), for targets in order of time. Else as `window.predict`."""
    network = window.network
    places = targets.places
    result = np.zeros((len(places), window.fields + 1))
    result[~places.located] = np.nan

    # A reading predicts itself, unless its error is to be filtered out.
    columns, off_stamp = network.locate(targets.days)
    columns = columns - window.first
    known = network.is_station(places) & ~off_stamp & (predicted.sill == network.covariance.sill)
    known[known] = window.seen[places.stations[known], columns[known]]
    result[known, :-1] = window.take(places.stations[known], columns[known])

    wanted = ~known & places.located
    if not neighbourhoods:
        if wanted.any():
            result[wanted] = _exactly(window, exact, _rows(targets, wanted), predicted)
        return result
    for neighbourhood in neighbourhoods:
        rows = np.flatnonzero(wanted & (network.is_station(places) == neighbourhood.history))
        if len(rows):
            result[rows] = _locally(window, neighbourhood, _rows(targets, rows), predicted)
    return result


def _rows(points: Points, rows: Array | slice) -> Points:
    return Points(points.places[rows], points.days[rows])


def _groups(keys: Array) -> Iterator[Array]:
    """The rows that have each key, in order of the keys."""
    order = np.argsort(keys, kind="stable")
    yield from np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


def _exactly(window: Window, exact: System | None, targets: Points, predicted: Covariance) -> Array:
    days, day_of, counts = np.unique(targets.days, return_inverse=True, return_counts=True)
    crowded = (counts >= LEAST_PLACES) & (exact is not None)
    result = np.empty((len(day_of), window.fields + 1))
    rare = np.flatnonzero(~crowded[day_of])
    if len(rare):
        result[rare] = _from(window, exact, window.everything(), _rows(targets, rare), predicted)
    if exact is not None and crowded.any():
        separated = SeparatedSystem.of(window, exact, predicted, days[crowded])
        for day in np.flatnonzero(crowded):
            rows = np.flatnonzero(day_of == day)
            prior = predicted.diagonal(_rows(targets, rows))
            result[rows] = separated.on_days(targets.places[rows], days[[day]], prior)[:, 0]
    return result


def _locally(
    window: Window, neighbourhood: Neighbourhood, targets: Points, predicted: Covariance
) -> Array:
    network = window.network
    result = np.zeros((len(targets.days), window.fields + 1))
    system_of = neighbourhood.system_numbers(network, targets.days)
    for number, chosen, weights in neighbourhood.blend(network, targets.places):
        readings = neighbourhood.of_systems(window, number, np.unique(system_of[chosen]))
        systems = PatchSystems(window, readings)
        for cells, group in zip(readings, _groups(system_of[chosen]), strict=True):
            system = systems.get(*cells) if len(cells[0]) else None
            rows = chosen[group]
            found = _from(window, system, cells, _rows(targets, rows), predicted)
            result[rows] += weights[group, None] * found
    return result


def _from(
    window: Window, system: System | None, cells: Cells, targets: Points, predicted: Covariance
) -> Array:
    """What one system, with the readings in those `cells`, says of the targets."""
    prior = predicted.diagonal(targets)
    result = np.zeros((len(prior), window.fields + 1))
    if system is None:
        if window.network.ordinary:
            raise no_readings()
        result[:, -1] = prior
        return result
    values = window.take(*cells)
    batch = max(_COVARIANCES_AT_ONCE // len(values), _LEAST_BATCH)
    for start in range(0, len(prior), batch):
        some = slice(start, start + batch)
        covariances = _covariances(window, cells, _rows(targets, some), predicted)
        result[some, :-1], result[some, -1] = system.predict(values, covariances, prior[some])
    return result


def _covariances(window: Window, cells: Cells, targets: Points, predicted: Covariance) -> Array:
    """On (reading, target)."""
    network = window.network
    used, rows = np.unique(cells[0], return_inverse=True)
    stations = network.stations[used]
    readings = window.points(*cells)
    if targets.days[0] == targets.days[-1] and len(used) < len(rows):
        # The readings before the targets' day share their lags with those after it.
        table = LagTable(predicted, stations, targets.places, network.step)
        return table.matrix(readings, Points(targets.places, targets.days[:1, None]))[:, 0]
    quantum = network.step * LAG_PRECISION
    lags = np.rint(np.abs(readings.days[:, None] - targets.days) / quantum) * quantum
    return predicted.at(predicted.all_pairs(stations, targets.places)[rows], lags)
