"""Random fields from a model, free or conditioned on a record."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xr_stslr._messages import check_count, count
from xr_stslr._models.base import Model, families_of, kernel_of
from xr_stslr._models.names import title
from xr_stslr._numerics import Array, fields, spectra
from xr_stslr._observations.axes import Data
from xr_stslr._observations.clock import Clock
from xr_stslr._observations.record import Record
from xr_stslr._observations.targets import Targets, read_targets
from xr_stslr._operations import graph
from xr_stslr._operations.kriger import find_homes, krige
from xr_stslr._operations.options import Neighbors
from xr_stslr._operations.prediction import check_output, target_times
from xr_stslr._operations.result import Fit
from xr_stslr._operations.setting import Setting, read_with, transformed
from xr_stslr._operations.target_trend import trend_at, warn_if_far
from xr_stslr._operations.trend import residuals

_MOST_EXACT = 8000
_PLACES_PER_TASK, _TIMES_PER_TASK, _VALUES_PER_TASK = 2048, 1024, 1_000_000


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
    draw, stamps = _Draw.of(setting.model, n, seed, waves), target_times(record, time)
    check_output(targets, len(stamps), lazy=record.lazy, copies=draw.n)
    warn_if_far(setting.trend, record.sites, targets.sites)
    days = record.clock.days_of(stamps)
    if conditional and len(targets.sites) and len(days):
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
    targets, clock = read_targets(at), Clock.around(time)
    setting = Setting.of(model, targets.sites[targets.sites.placed], clock.unit)
    draw, stamps = _Draw.of(setting.model, n, seed, waves), clock.parse(time)
    check_output(targets, len(stamps), lazy=lazy, copies=draw.n)
    (values,) = draw.on([_cells(setting, targets, clock, clock.days_of(stamps))], lazy=lazy)
    name, units = (
        (model._source.name, model._source.units) if isinstance(model, Fit) else ("field", "1")
    )
    return _finished(values, setting, draw, targets, clock, stamps, name, units)


@dataclass(frozen=True)
class _Cells:
    """Places × days. Places with one number in `sites` share their nuggets."""

    places: Array
    sites: Array
    days: Array
    row: int = 1


def _cells(setting: Setting, targets: Targets, clock: Clock, days: Array) -> _Cells:
    return _Cells(
        setting.positions(targets.sites),
        np.arange(len(targets.sites)),
        days + clock.epoch,
        targets.row,
    )


@dataclass(frozen=True)
class _Draw:
    model: Model
    n: int
    seed: int
    waves: int

    @classmethod
    def of(cls, model: Model, n: int, seed: int | None, waves: int) -> _Draw:
        seed = int(np.random.default_rng().integers(2**63)) if seed is None else seed
        return cls(
            model, check_count("n", n), check_count("seed", seed, 0), check_count("waves", waves)
        )

    def _random(self, realisation: int, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, realisation, purpose])

    def _wave_sets(self, random: np.random.Generator, number: int) -> list[spectra.Waves] | None:
        sets = [f._waves(spectra.even_draws(number, random)) for f in families_of(self.model)]
        return None if None in sets else [waves for some in sets for waves in some or ()]

    def block(self, cells: _Cells, start: int, stop: int, exact: Array | None) -> Array:
        """Realisations `start` to `stop`, on (place, day, realisation)."""
        kernel, layers = kernel_of(self.model), []
        for k in range(start, stop):
            if exact is None:
                random = self._random(k, 0)
                field = fields.wave_field(
                    self._wave_sets(random, self.waves) or (), random, cells.places, cells.days
                )
            else:
                field = exact[..., k]
            layers.append(
                field + fields.nugget_field(kernel, self._random(k, 1), cells.sites, cells.days)
            )
        return np.where(np.isfinite(cells.places[:, :1, None]), np.stack(layers, axis=-1), np.nan)

    def exactly(self, parts: list[_Cells]) -> list[Array]:
        """The continuous field at all the parts together."""
        places = np.concatenate([np.repeat(p.places, len(p.days), axis=0) for p in parts])
        days = np.concatenate([np.tile(p.days, len(p.places)) for p in parts])
        placed = np.isfinite(places[:, 0])
        cells, cell_of = np.unique(np.c_[places, days][placed], axis=0, return_inverse=True)
        normals = np.stack(
            [self._random(k, 0).standard_normal(len(cells)) for k in range(self.n)], axis=1
        )
        drawn = np.zeros((len(places), self.n))
        drawn[placed] = fields.exact_fields(
            kernel_of(self.model), cells[:, :-1], cells[:, -1], normals
        )[cell_of.ravel()]
        cuts = np.cumsum([len(p.places) * len(p.days) for p in parts])[:-1]
        return [
            x.reshape(len(p.places), len(p.days), self.n)
            for p, x in zip(parts, np.split(drawn, cuts), strict=True)
        ]

    def on(self, parts: list[_Cells], *, lazy: bool) -> list[Any]:
        """The same realisations at each of the parts, on (place, day, realisation)."""
        size = sum(int(np.isfinite(p.places[:, 0]).sum()) * len(p.days) for p in parts)
        if size == 0:
            return [np.full((len(p.places), len(p.days), self.n), np.nan) for p in parts]
        if self._wave_sets(self._random(0, 0), 1) is not None:
            return [self._by_waves(part, lazy) for part in parts]
        if size > _MOST_EXACT:
            raise ValueError(
                f"{title(self.model)} has no known spectrum, so it is simulated exactly, for up "
                f"to {_MOST_EXACT:,} values; this needs {count(size, 'value')}, any conditioning "
                "record included. Use fewer places or times, or STSLR, Ma, Spartan, or a gstat "
                "family that is not spherical."
            )
        node = graph.task(_Draw.exactly, self, parts, alone=True)
        nodes = [graph.task(_Draw.block, self, p, 0, self.n, node[k]) for k, p in enumerate(parts)]
        if not lazy:
            return list(graph.compute(*nodes, lazy=False, label="simulation"))
        return [
            graph.as_array(x, (len(p.places), len(p.days), self.n))
            for x, p in zip(nodes, parts, strict=True)
        ]

    def _by_waves(self, cells: _Cells, lazy: bool) -> Any:
        n, length = len(cells.places), len(cells.days)
        runs, periods = (
            graph.even_spans(n, _PLACES_PER_TASK, cells.row),
            graph.even_spans(length, _TIMES_PER_TASK),
        )
        each = min(_VALUES_PER_TASK // (runs[0][1] * periods[0][1]), 32)
        groups, this = graph.even_spans(self.n, each), graph.shared(self)
        tiles = [
            [
                graph.shared(_Cells(cells.places[a:b], cells.sites[a:b], cells.days[c:d]))
                for c, d in periods
            ]
            for a, b in runs
        ]
        alone = len(runs) * len(periods) * len(groups) == 1
        nodes = [
            graph.task(_Draw.block, this, t, *g, None, alone=alone)
            for row in tiles
            for t in row
            for g in groups
        ]
        return graph.assemble(nodes, [runs, periods, groups], lazy=lazy, label="simulation")


def _conditional(
    record: Record,
    setting: Setting,
    draw: _Draw,
    targets: Targets,
    days: Array,
    neighbors: Neighbors,
) -> Any:
    """A free field, plus the kriged difference between the readings and that field."""
    own = Targets.of_stations(record)
    check_output(own, len(record.clock), lazy=record.lazy, copies=draw.n)
    stations, cells = (
        _cells(setting, own, record.clock, record.clock.days),
        _cells(setting, targets, record.clock, days),
    )
    homes = find_homes(record.sites, targets.sites)
    places = np.where((homes >= 0)[:, None], stations.places[homes], cells.places)
    cells = dataclasses.replace(
        cells, places=places, sites=np.where(homes >= 0, homes, len(record.sites) + cells.sites)
    )
    at_stations, at_targets = draw.on([stations, cells], lazy=record.lazy)
    values = residuals(transformed(record, setting.transform), setting.trend)[:, :, None]
    each = max(4 * graph.SLAB_VALUES // min(record.values.size, graph.SLAB_VALUES), 1)
    options: dict[str, Any] = {"neighbors": neighbors, "row": targets.row, "homes": homes}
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
    draw: _Draw,
    targets: Targets,
    clock: Clock,
    stamps: Array,
    name: str,
    units: str,
) -> xr.DataArray:
    values = trend_at(setting.trend, targets, clock, clock.days_of(stamps))(
        np.moveaxis(values, -1, 0)
    )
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
