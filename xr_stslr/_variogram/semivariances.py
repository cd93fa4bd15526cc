"""Empirical semivariances as the rows of a least-squares problem, and their weights."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from xr_stslr._covariance.covariance import Covariance
from xr_stslr._covariance.points import Pairs
from xr_stslr._types import Array
from xr_stslr._variogram import pairs
from xr_stslr._variogram.pairs import VariogramEstimator
from xr_stslr._variogram.sums import StationSums

# Six directions show an ellipse's two parameters, and still leave each bin some pairs.
SECTORS = (0.0, 30.0, 60.0, 90.0, 120.0, 150.0)
SECTOR_TOLERANCE = 15.0
# The model is averaged over the middles of a sector's thirds.
_WITHIN_SECTOR = np.array([-10, 0, 10])
# The `cell` of a row over every pair of stations.
ALL_PAIRS = -1
# A jackknife of fewer blocks is too rough to give a standard error.
_JACKKNIFE_BLOCKS = (8, 12)
# A bin with this many pairs of stations counts half: their chance offsets do not average out.
_HALF_WEIGHT_PAIRS = 10
# The temporal marginal has up to 120 lags. Weights that fall with this power of the lag give most
# of the say to the first few, which decide predictions, and leave the rest some on the sill.
_LAG_WEIGHT_POWER = 1.5
# Each marginal weighs 1. With less than this, the chance offsets of a few close pairs of
# stations would decide the site nugget of a small network.
_SAMPLE_VARIANCE_WEIGHT = 0.3
# A mean over all pairs is taken at this many separations along each axis, from this many points.
_NODES = 12
_SAMPLE_POINTS = 400


@dataclass(frozen=True, eq=False)
class Semivariances:
    """Semivariances. Each is a mean over the next `nodes` of `distance`, `lag` and `azimuth`.

    `same` marks the rows of a station with itself. For the others, `cell` is the flattened
    (direction, bin) of their station pairs. `left_out[g]` holds gamma with each of g blocks of
    time left out in turn, on its last axis.
    """

    gamma: Array
    weight: Array
    same: Array
    cell: Array
    nodes: Array
    distance: Array
    lag: Array
    azimuth: Array
    left_out: dict[int, Array]

    @classmethod
    def of(
        cls,
        sums: Array,
        estimate: Callable[[Array], Array],
        weight: Array,
        cell: Array | int | None,
        *nodes: Array | float,
    ) -> Semivariances:
        """From sums on (statistic, block, …). `cell` is None for a station with itself."""
        total = sums.sum(axis=1)
        blocks = sums.shape[1]
        gamma = estimate(total)
        left_out = {}
        for groups in {
            g for g in (*_JACKKNIFE_BLOCKS, blocks) if _JACKKNIFE_BLOCKS[0] <= g <= blocks
        }:
            parts = np.array_split(sums, groups, axis=1)
            left_out[groups] = np.stack([estimate(total - p.sum(axis=1)) for p in parts], axis=1)
        grids = np.broadcast_arrays(np.zeros((len(gamma), 1)), *nodes)[1:]
        same, cells, counts = (
            np.broadcast_to(x, gamma.shape)
            for x in (cell is None, 0 if cell is None else cell, grids[0].shape[1])
        )
        distance, lag, azimuth = (grid.ravel() for grid in grids)
        return cls(gamma, weight, same, cells, counts, distance, lag, azimuth, left_out)

    def __add__(self, other: Semivariances) -> Semivariances:
        arrays = [field.name for field in dataclasses.fields(self)[:-1]]
        joined = {name: np.r_[getattr(self, name), getattr(other, name)] for name in arrays}
        left_out = {g: np.r_[self.left_out[g], other.left_out[g]] for g in self.left_out}
        return Semivariances(**joined, left_out=left_out)

    def __getitem__(self, used: Array) -> Semivariances:
        """The rows that a mask marks."""
        nodes = np.repeat(used, self.nodes)
        kept = {n: getattr(self, n)[used] for n in ("gamma", "weight", "same", "cell", "nodes")}
        kept |= {n: getattr(self, n)[nodes] for n in ("distance", "lag", "azimuth")}
        return Semivariances(
            **kept, left_out={g: gamma[used] for g, gamma in self.left_out.items()}
        )

    def expected(self, covariance: Covariance) -> Array:
        distance = self.distance * covariance.lengthening(self.azimuth)
        gamma = covariance.semivariance(Pairs(distance, np.repeat(self.same, self.nodes)), self.lag)
        return np.add.reduceat(gamma, np.cumsum(self.nodes) - self.nodes) / self.nodes

    def misfit(self, covariance: Covariance) -> Array:
        """Weighted relative errors, which make the fit the same in any unit."""
        ratio = np.maximum(self.expected(covariance) / self.gamma, 1e-30)  # zero has no logarithm
        return np.sqrt(self.weight) * np.log(ratio)


def _gamma(estimator: VariogramEstimator) -> Callable[[Array], Array]:
    return lambda sums: pairs.estimate(sums, estimator)[0]


def _shares(weight: Array) -> Array:
    return weight / max(weight.sum(), 1e-300)


def between_stations(sums: Array, plan: StationSums, availability: Array) -> Semivariances:
    """The rows of different stations, at lag zero or on the whole surface."""
    gamma, readings, distance = pairs.estimate(sums.sum(axis=1), plan.estimator)
    gamma[:, :, 0] = np.nan  # a station with itself is among the rows for time
    lag, direction, column = kept = np.nonzero(gamma > 0)
    # Default bins widen with distance, so equal weights favour the short distances that decide
    # predictions. A bin with few pairs of stations counts for less, and so does a longer lag.
    per_pair = len(plan.lags.days) * availability.mean() ** 2 * np.where(lag > 0, 2, 1)
    station_pairs = readings[kept] / per_pair
    weight = _shares(station_pairs / (station_pairs + _HALF_WEIGHT_PAIRS) / (1.0 + lag) ** 2)
    azimuth = np.zeros((1, 1))
    if plan.stations.azimuths:
        azimuth = np.array(plan.stations.azimuths)[direction, None] + _WITHIN_SECTOR
    cell = direction * gamma.shape[2] + column
    nodes = (distance[kept][:, None], lag[:, None] * plan.lags.step, azimuth)
    return Semivariances.of(
        sums[:, :, lag, direction, column], _gamma(plan.estimator), weight, cell, *nodes
    )


def within_stations(sums: Array, estimator: VariogramEstimator) -> Semivariances:
    """The rows of the temporal marginal, weighted toward short lags."""
    gamma, readings, lag = pairs.estimate(sums.sum(axis=1), estimator)
    (kept,) = np.nonzero(gamma > 0)
    weight = _shares(readings[kept] / (kept + 1.0) ** _LAG_WEIGHT_POWER)
    return Semivariances.of(
        sums[:, :, kept], _gamma(estimator), weight, None, 0.0, lag[kept, None], 0.0
    )


def from_sample_variances(moments: Array, positions: Array, days: Array) -> Semivariances:
    """Two rows that tie the sill to the variance of the residuals.

    A sample variance is the mean semivariance of all pairs of readings, and falls short of the
    sill if they are correlated. So it is matched as such, within stations and between them.
    `moments` has the count, sum and sum of squares on (statistic, block, station).
    """

    def squares(m: Array) -> tuple[Array, Array]:
        return (m[0] * m[2] - m[1] ** 2).sum(keepdims=True), (m[0] ** 2).sum(keepdims=True)

    def within(m: Array) -> Array:
        return squares(m)[0] / np.maximum(squares(m)[1] - m[0].sum(), 1)

    def between(m: Array) -> Array:
        everything = squares(m.sum(axis=1)[:, None])
        own = squares(m)
        return (everything[0] - own[0]) / np.maximum(everything[1] - own[1], 1)

    lags = _separations(days[:, None], 2 * _NODES)
    distances = _separations(positions[np.lexsort(positions.T)], _NODES)
    distance, lag = (
        grid.reshape(1, -1) for grid in np.meshgrid(distances, _separations(days[:, None], _NODES))
    )
    azimuth = np.resize(np.repeat(SECTORS, len(distances) + 1), distance.shape)
    weight = np.array([_SAMPLE_VARIANCE_WEIGHT])
    return Semivariances.of(moments, within, weight, None, 0.0, lags[None], 0.0) + Semivariances.of(
        moments, between, weight, ALL_PAIRS, distance, lag, azimuth
    )


def _separations(points: Array, nodes: int) -> Array:
    """The means of equally likely groups of the distances between points."""
    sample = points[:: -(-len(points) // _SAMPLE_POINTS)]
    ranked = np.sort(scipy.spatial.distance.pdist(sample))
    return np.array([part.mean() for part in np.array_split(ranked, min(nodes, len(ranked)))])
