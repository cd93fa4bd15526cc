"""Kriging and cross-validation within one window of time."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from xr_stslr._covariance.tables import LagTable, Network
from xr_stslr._kriging.neighbourhoods import Neighbourhood
from xr_stslr._kriging.system import System
from xr_stslr._types import Array

_COVARIANCES_AT_ONCE = 2_000_000


class NoReadings(ValueError):
    """Ordinary kriging has nothing to take a mean from."""


@dataclass(frozen=True)
class Window:
    """A network's readings from column `first` on.

    `take(stations, columns)` gives values on (reading, field); its columns, like those of `seen`,
    count from the window's start.
    """

    network: Network
    first: int
    seen: Array
    take: Callable[[Array, Array], Array]
    ordinary: bool

    @property
    def days(self) -> Array:
        return self.network.days[self.first : self.first + self.seen.shape[1]]

    def system(self, table: LagTable, stations: Array, columns: Array) -> System:
        return System(table.among(stations, self.days[columns]), stations, self.ordinary)

    def table(self, stations: Array) -> LagTable:
        return LagTable(self.network, stations, self.network.positions[stations], stations)

    def everything(self) -> tuple[Array, Array]:
        """The stations and columns of all readings, in order of time."""
        columns, stations = np.nonzero(self.seen.T)
        return stations, columns

    def whole(self) -> System | None:
        """The exact system, of `everything`."""
        stations, columns = self.everything()
        return (
            self.system(self.table(np.unique(stations)), stations, columns)
            if len(stations)
            else None
        )

    def blocks(self, neighbourhood: Neighbourhood, numbers: Array) -> tuple[Array, Array]:
        starts = numbers * neighbourhood.block - self.first
        return starts, np.minimum(starts + neighbourhood.block, self.seen.shape[1])


class _Systems:
    """A patch's systems. Consecutive blocks with one pattern of readings share a factorisation."""

    def __init__(self, window: Window, readings: list[tuple[Array, Array]]) -> None:
        self.stations = np.unique(np.concatenate([stations for stations, _ in readings]))
        self._window = window
        self._table = window.table(self.stations)
        self._last: tuple[tuple[bytes, bytes], System] | None = None

    def get(self, stations: Array, columns: Array) -> System:
        days = self._window.days[columns]
        key = (
            stations.tobytes(),
            np.rint((days - days[0]) / self._window.network.step * 2.0**32).tobytes(),
        )
        if self._last is None or self._last[0] != key:
            self._last = key, self._window.system(self._table, stations, columns)
        return self._last[1]


def locate(network: Network, at: Array) -> tuple[Array, Array]:
    """The column nearest each time, and whether the time lies off that column's stamp."""
    columns = np.searchsorted((network.days[1:] + network.days[:-1]) / 2, at)
    return columns, np.abs(network.days[columns] - at) >= network.step * 2.0**-33


def predict(
    window: Window,
    plan: tuple[Neighbourhood, Neighbourhood] | System | None,
    places: Array,
    station_of: Array,
    at: Array,
    fields: int,
    filter_noise: bool,
) -> Array:
    """On (place, time, field + 1): predictions at the sorted times `at`, and then their variance.

    `plan` is the exact system, or the neighbourhoods for new places and for stations.
    `station_of` has the
    station that each place is, or −1. Places that are NaN give NaN.
    """
    network = window.network
    kernel = dataclasses.replace(network.kernel, noise=0.0) if filter_noise else network.kernel
    result = np.zeros((len(places), len(at), fields + 1))
    prior = kernel.sill
    result[~np.isfinite(places).all(axis=1)] = np.nan

    # A reading predicts itself.
    columns, between = locate(network, at)
    columns = columns - window.first
    known = (
        window.seen[np.maximum(station_of, 0)[:, None], columns]
        & ~between
        & (station_of >= 0)[:, None]
    )
    known &= kernel.noise == network.kernel.noise
    wanted = ~known & ~np.isnan(result[:, :, 0])

    for rows, share, times, readings, systems in _work(
        window, plan, places, station_of, at, wanted
    ):
        size = max(max(len(stations) for stations, _ in readings), 1)
        for batch in np.array_split(
            np.arange(len(rows)), -(-len(rows) * size // _COVARIANCES_AT_ONCE)
        ):
            here = rows[batch]
            used = np.unique(np.concatenate([s for s, _ in readings]))
            table = LagTable(network, used, places[here], station_of[here], kernel)
            for block_times, (stations, taken) in zip(times, readings, strict=True):
                if not len(stations):
                    if window.ordinary:
                        raise NoReadings
                    result[here[:, None], block_times, -1] += share[batch, None] * prior
                    continue
                system = systems(stations, taken)
                values = window.take(stations, taken)
                for few in np.array_split(
                    block_times,
                    min(
                        -(-len(block_times) * len(here) * size // _COVARIANCES_AT_ONCE),
                        len(block_times),
                    ),
                ):
                    loads = table.to_places(stations, window.days[taken], at[few])
                    found = np.column_stack(
                        system.predict(values, loads.reshape(len(stations), -1), prior)
                    )
                    result[here, few[:, None]] += (
                        found.reshape(len(few), len(here), -1) * share[batch, None]
                    )

    place, time = np.nonzero(known)
    result[place, time] = np.c_[window.take(station_of[place], columns[time]), np.zeros(len(place))]
    return result


def _work(
    window: Window,
    plan: tuple[Neighbourhood, Neighbourhood] | System | None,
    places: Array,
    station_of: Array,
    at: Array,
    wanted: Array,
) -> Iterator[tuple[Array, Array, list[Array], list[tuple[Array, Array]], Callable[..., System]]]:
    """For each patch: its places, their weights, and each block's target times and readings."""
    if not isinstance(plan, tuple):
        if len(rows := np.flatnonzero(wanted.any(axis=1))):
            yield (
                rows,
                np.ones(len(rows)),
                [np.arange(len(at))],
                [window.everything()],
                lambda *_: plan,
            )  # type: ignore[misc]
        return
    network = window.network
    columns, between = locate(network, at)
    for neighbourhood in plan:
        mine = np.flatnonzero(wanted.any(axis=1) & ((station_of >= 0) == neighbourhood.history))
        key_of = 2 * (columns // neighbourhood.block) + (between & (neighbourhood.depth == 0))
        shares = neighbourhood.shares(network, places[mine], station_of[mine]) if len(mine) else ()
        for patch, chosen, share in shares:
            needed = wanted[mine[chosen]].any(axis=0)
            keys = np.unique(key_of[needed])
            edges = window.blocks(neighbourhood, keys // 2)
            readings = neighbourhood.readings(
                network, window.seen, neighbourhood.patches[patch], *edges, between=keys % 2
            )
            times = [np.flatnonzero(needed & (key_of == key)) for key in keys]
            yield mine[chosen], share, times, readings, _Systems(window, readings).get


def leave_out(
    window: Window, neighbourhood: Neighbourhood | None, by: str, start: int, stop: int, fields: int
) -> Array:
    """On (station, time, field + 1), for the network's columns from `start` to `stop`: each reading
    less its prediction, and then the variance. `by` is "station", "observation" or "time".

    Without a neighbourhood the window is one exact system.
    """
    n = len(window.seen)
    result = np.full((n, window.seen.shape[1], fields + 1), np.nan)
    for patch in [np.arange(n)] if neighbourhood is None else neighbourhood.patches:
        if neighbourhood is None:
            spans = [(0, window.seen.shape[1])]
            readings = [window.everything()]
        else:
            edges = window.blocks(
                neighbourhood,
                np.arange(start // neighbourhood.block, -(-stop // neighbourhood.block)),
            )
            spans = list(zip(*edges, strict=True))
            readings = neighbourhood.readings(
                window.network, window.seen, patch, *edges, past_only=by == "time"
            )
        systems = _Systems(window, readings)
        inside = np.isin(np.arange(n), patch)
        busy = [window.seen[patch, low:high].any() for low, high in spans]
        for (low, high), (stations, columns) in itertools.compress(
            zip(spans, readings, strict=True), busy
        ):
            tested = inside[stations] & (columns >= low) & (columns < high)
            if by == "time":
                first = int(np.searchsorted(columns, low))
                found = systems.get(stations, columns).forecast(
                    window.take(stations, columns), columns, first
                )
            else:  # those to be left out go last
                last = inside[stations] if by == "station" else tested
                order = np.argsort(last, kind="stable")
                first = int((~last).sum())
                stations = stations[order]
                columns = columns[order]
                tested = tested[order]
                groups = stations[first:] if by == "station" else np.arange(first, len(stations))
                if window.ordinary and first == 0 and groups.min() == groups.max():
                    raise NoReadings
                found = systems.get(stations, columns).leave_out(
                    window.take(stations, columns), groups
                )
            result[stations[tested], columns[tested]] = np.column_stack(found)[tested[first:]]
    return result[:, start - window.first : stop - window.first]
