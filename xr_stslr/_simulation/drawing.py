"""Graphs that draw a model's free fields, the same for one seed however they are cut."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from xr_stslr._covariance import spectra
from xr_stslr._covariance.model import Model, families_of, kernel_of
from xr_stslr._covariance.names import title
from xr_stslr._messages import check_count, count
from xr_stslr._parallel import graph
from xr_stslr._simulation import fields
from xr_stslr._types import Array

_MOST_EXACT = 8000
_PLACES_PER_TASK = 2048
_TIMES_PER_TASK = 1024
_VALUES_PER_TASK = 1_000_000


@dataclass(frozen=True)
class Cells:
    """Places × days. Places with one number in `sites` share their nuggets."""

    places: Array
    sites: Array
    days: Array
    row: int = 1


@dataclass(frozen=True)
class Draw:
    model: Model
    n: int
    seed: int
    waves: int

    @classmethod
    def of(cls, model: Model, n: int, seed: int | None, waves: int) -> Draw:
        seed = int(np.random.default_rng().integers(2**63)) if seed is None else seed
        return cls(
            model, check_count("n", n), check_count("seed", seed, 0), check_count("waves", waves)
        )

    def _random(self, realisation: int, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, realisation, purpose])

    def _wave_sets(self, random: np.random.Generator, number: int) -> list[spectra.Waves] | None:
        sets = [f._waves(spectra.even_draws(number, random)) for f in families_of(self.model)]
        return None if None in sets else [waves for some in sets for waves in some or ()]

    def block(self, cells: Cells, start: int, stop: int, exact: Array | None) -> Array:
        """Realisations `start` to `stop`, on (place, day, realisation)."""
        kernel = kernel_of(self.model)
        layers = []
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

    def exactly(self, parts: list[Cells]) -> list[Array]:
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

    def on(self, parts: list[Cells], *, lazy: bool) -> list[Any]:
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
        node = graph.task(Draw.exactly, self, parts, alone=True)
        nodes = [graph.task(Draw.block, self, p, 0, self.n, node[k]) for k, p in enumerate(parts)]
        if not lazy:
            return list(graph.compute(*nodes, lazy=False, label="simulation"))
        return [
            graph.as_array(x, (len(p.places), len(p.days), self.n))
            for x, p in zip(nodes, parts, strict=True)
        ]

    def _by_waves(self, cells: Cells, lazy: bool) -> Any:
        n = len(cells.places)
        length = len(cells.days)
        runs = graph.even_spans(n, _PLACES_PER_TASK, cells.row)
        periods = graph.even_spans(length, _TIMES_PER_TASK)
        each = min(_VALUES_PER_TASK // (runs[0][1] * periods[0][1]), 32)
        groups = graph.even_spans(self.n, each)
        this = graph.shared(self)
        tiles = [
            [
                graph.shared(Cells(cells.places[a:b], cells.sites[a:b], cells.days[c:d]))
                for c, d in periods
            ]
            for a, b in runs
        ]
        alone = len(runs) * len(periods) * len(groups) == 1
        nodes = [
            graph.task(Draw.block, this, t, *g, None, alone=alone)
            for row in tiles
            for t in row
            for g in groups
        ]
        return graph.assemble(nodes, [runs, periods, groups], lazy=lazy, label="simulation")
