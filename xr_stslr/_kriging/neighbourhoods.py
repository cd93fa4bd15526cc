"""Which readings a local kriging system takes.

Stations are grouped into patches and times into blocks. One system serves each patch and block:
it has the patch's stations and those around, during the block and just before and after. A place
between patches blends their predictions with weights that vary continuously, so maps have no
seams. Nothing here depends on the targets or the chunks, so neither changes a prediction.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from xr_stslr._covariance.cholesky import Singular
from xr_stslr._covariance.tables import LagTable, Network
from xr_stslr._data import geometry
from xr_stslr._kriging.system import System
from xr_stslr._types import Array

_CANDIDATES = 6
# A station in a long gap brings this many of its readings from either side, each with this many
# stations. It is the contrast with them that reveals its offset.
_FAR_READINGS = 4
_FAR_STATIONS = 4


@dataclass(frozen=True)
class Neighbourhood:
    """A system has `width` stations, at its `block` times and `depth` readings either side.

    No reading comes from over `reach` columns away. `history` is for targets that are stations.
    """

    width: int
    depth: int
    block: int
    reach: int
    history: bool
    patches: list[Array]

    @classmethod
    def of(cls, network: Network, neighbors: int | None, *, history: bool) -> Neighbourhood:
        n = len(network.positions)
        if neighbors is None:
            depth = max(4, 96 // n) if history else _depth(network)
            width = min(n, 48 if history else 80 if depth else 160)
        else:
            alone = not history and neighbors <= n and _depth(network) == 0
            usual = (
                neighbors if alone else min(neighbors / 3, (2 if history else 6) * neighbors**0.5)
            )
            width = min(n, max(round(usual), 2))
            depth = 0 if alone else max(round(neighbors / (3 * width)), 1)
        patches = geometry.clusters(network.positions, n if width == n else max(2 * width // 5, 1))
        reach = max(int(np.clip(4_000_000 // n, 64, 1000)), depth)
        return cls(width, depth, max(depth, 1), reach, history, patches)

    def shares(
        self, network: Network, places: Array, station_of: Array
    ) -> Iterator[tuple[int, Array, Array]]:
        """Each patch that matters to some places: its number, those places, and their weights."""
        n = len(network.positions)
        patch_of = np.empty(n, int)
        for number, patch in enumerate(self.patches):
            patch_of[patch] = number
        if self.history or len(self.patches) == 1:
            nearest = np.maximum(station_of, 0)[:, None]
            weights = np.ones((len(places), 1))
        else:
            # Franke and Little's weights: a station's falls to zero as it leaves the nearest few.
            k = min(int(np.clip(self.width // 5, 4, 16)) + 1, n)
            reach, nearest = scipy.spatial.KDTree(network.positions).query(places, k=k)
            reach = np.maximum(reach, 1e-9)
            weights = (1 / reach - 1 / (reach[:, -1:] * (1 + 1e-6))) ** 2
            weights /= weights.sum(axis=1, keepdims=True)
            weights[weights < 1e-9] = 0
            weights /= weights.sum(axis=1, keepdims=True)
        for number in np.unique(patch_of[nearest][weights > 0]).tolist():
            share = (weights * (patch_of[nearest] == number)).sum(axis=1)
            yield number, np.flatnonzero(share), share[share > 0]

    def readings(
        self,
        network: Network,
        seen: Array,
        patch: Array,
        starts: Array,
        stops: Array,
        *,
        past_only: bool = False,
        between: Array | None = None,
    ) -> list[tuple[Array, Array]]:
        """The stations and columns of the patch's system, for each block from `starts` to `stops`.

        `between` marks the blocks whose targets lie off the stamps, and so need both sides.
        """
        candidates, typical, close = _surroundings(
            network.positions, patch, _CANDIDATES * self.width
        )
        seen = seen[candidates]
        inside = np.isin(candidates, patch)
        sides = _nearest_readings(
            seen, starts, stops, max(self.depth, _FAR_READINGS * self.history, 1)
        )
        away = np.maximum(
            starts[:, None, None, None] - sides, sides - stops[:, None, None, None] + 1
        )
        usable = (sides >= 0) & (sides < seen.shape[1]) & (away <= self.reach)
        usable[:, :, 1] &= not past_only
        during = np.stack([seen[:, a:b].any(axis=1) for a, b in zip(starts, stops, strict=True)])
        silence = np.where(during, 0, np.where(usable, away, 2 * self.reach).min(axis=(2, 3)))
        chosen = silence <= self.reach
        if len(candidates) > self.width:  # the stations whose nearest reading covaries most
            lags, index = np.unique(silence, return_inverse=True)
            table = network.kernel.field(typical[:, None], lags * network.step)
            score = table[np.arange(len(candidates)), index.reshape(silence.shape)]
            order = np.lexsort((silence, -score, ~(inside & chosen), ~chosen), axis=1)
            np.put_along_axis(chosen, order[:, self.width :], False, axis=1)

        systems = []
        for k, (start, stop) in enumerate(zip(starts.tolist(), stops.tolist(), strict=True)):
            rows, columns = np.nonzero(seen[:, start:stop] & chosen[k, :, None])
            near = usable[k] & chosen[k, :, None, None]
            thin = 2 * len(rows) < chosen[k].sum() or len(rows) < 2
            near[:, :, max(self.depth, int(thin or (between is not None and between[k]))) :] = False
            if near.any():  # stale readings come in only if most are stale, as in a sparse record
                ranked = np.sort(away[k][near])
                near &= away[k] <= max(ranked[len(ranked) * 7 // 10], self.depth)
            rows = np.r_[rows, np.nonzero(near)[0]]
            columns = np.r_[columns + start, sides[k][near]]
            if self.history:
                brought = np.bincount(
                    rows[columns < start] if past_only else rows, minlength=len(candidates)
                )
                far = (
                    usable[k]
                    & (inside & (brought < (1 if past_only else _FAR_READINGS)))[:, None, None]
                )
                far[:, :, _FAR_READINGS:] = False
                partners = close[np.nonzero(far)[0]]
                when = np.broadcast_to(sides[k][far][:, None], partners.shape)
                there = seen[partners, when]
                rows = np.r_[rows, partners[there]]
                columns = np.r_[columns, when[there]]
            cells = np.unique(columns * len(network.positions) + candidates[rows])
            systems.append((cells % len(network.positions), cells // len(network.positions)))
        return systems


def _surroundings(positions: Array, patch: Array, most: int) -> tuple[Array, Array, Array]:
    """The stations around a patch, best first, with a typical distance and their own nearest.

    A station ranks by its best place among the neighbours of any of the patch's, so that a lone
    station keeps its neighbours beside a dense cluster.
    """
    k = min(most, len(positions))
    reach = geometry.distances(positions[patch], positions)
    reach[np.arange(len(patch)), patch] = -1
    nearest = np.argpartition(reach, k - 1, axis=1)[:, :k]
    nearest = np.take_along_axis(
        nearest, np.take_along_axis(reach, nearest, 1).argsort(axis=1, kind="stable"), 1
    )
    reach = np.maximum(np.take_along_axis(reach, nearest, 1), 0)
    stations, first = np.unique(nearest.T.ravel(), return_index=True)
    rank = first // len(patch)
    best = np.lexsort((reach.T.ravel()[first], rank))[:k]
    apart = geometry.distances(positions[stations[best]], positions[stations[best]])
    np.fill_diagonal(apart, -1)
    close = np.argpartition(apart, min(_FAR_STATIONS, k) - 1, axis=1)[:, :_FAR_STATIONS]
    return stations[best], np.median(reach, axis=0)[rank[best]], close


def _nearest_readings(seen: Array, starts: Array, stops: Array, depth: int) -> Array:
    """On (block, station, side, depth): the columns of the readings before and after each block.

    Where there is none, the column lies outside `seen`.
    """
    n, length = seen.shape
    cells = np.r_[-1, np.flatnonzero(seen), seen.size]
    origins = np.arange(n) * length
    before = np.searchsorted(cells, origins + starts[:, None])[..., None] - 1 - np.arange(depth)
    after = np.searchsorted(cells, origins + stops[:, None])[..., None] + np.arange(depth)
    return cells.take(np.stack([before, after], axis=2), mode="clip") - origins[:, None, None]


def _depth(network: Network) -> int:
    """How many times on either side bring a new place within 1% of the error that eight would.

    The site nugget is left out of this. It would ask for a long window, from which kriging strips
    each station of its mean; but real neighbours share their offsets in part, and lose by that.
    """
    kernel = dataclasses.replace(network.kernel, site_nugget=0.0)
    network, positions = dataclasses.replace(network, kernel=kernel), network.positions
    depths = (0, 1, 2, 3, 4, 8)
    variances = np.zeros(6)
    for cell in geometry.clusters(positions, number=min(3, len(positions))):
        place = positions[cell].mean(axis=0, keepdims=True)
        near = np.sort(np.argsort(geometry.distances(place, positions)[0], kind="stable")[:10])
        steps = np.repeat(sorted(range(-8, 9), key=abs), len(near)) * network.step
        stations = np.tile(near, 17)
        matrix = LagTable(network, near, positions[near], near).among(stations, steps)
        loads = LagTable(network, near, place, np.array([-1])).to_places(
            stations, steps, np.zeros(1)
        )
        try:
            lower = System(matrix, stations, False).lower
        except Singular:
            return 0  # the real system will name the stations
        explained = np.cumsum(scipy.linalg.solve_triangular(lower, loads[:, 0, 0], lower=True) ** 2)
        variances += kernel.sill - explained[len(near) * (2 * np.array(depths) + 1) - 1]
    return next(
        (d for d, v in zip(depths[:-1], variances, strict=False) if v <= 1.02 * variances[-1]), 4
    )
