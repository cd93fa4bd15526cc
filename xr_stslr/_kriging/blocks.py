"""Blocks: weighted sums of nodes, which stand for the means over areas; or single points."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from xr_stslr._covariance.covariance import VALUES_AT_ONCE, Covariance
from xr_stslr._covariance.points import Places
from xr_stslr._covariance.separation import Separation
from xr_stslr._types import Array

# A node's covariance with itself must make up for what the sum over the other nodes misses. On a
# square lattice, that is the value at 0.229 widths for a linear variogram (the Epstein zeta
# function), and at zero for a quadratic one. These distances and weights give both, and give an
# exponential whose length is down to a tenth of the width to within 0.01 of its sill.
_OWN_DISTANCES = (0.3, 1.0)
_OWN_WEIGHTS = (1 / 0.91, -0.09 / 0.91)


@dataclass(frozen=True, eq=False)
class Blocks:
    """Block k has the `nodes` from `edges[k]` to `edges[k + 1]`, whose `weights` add up to one.

    A node stands for a cell that is `widths` km across. One of no width is an instrument, and the
    only node of its block.
    """

    nodes: Places
    edges: Array
    weights: Array
    widths: Array

    def __len__(self) -> int:
        return len(self.edges) - 1

    def __getitem__(self, blocks: Array) -> Blocks:
        rows = self.rows_of(blocks)
        edges = np.r_[0, np.cumsum(self.sizes[blocks])]
        return Blocks(self.nodes[rows], edges, self.weights[rows], self.widths[rows])

    @functools.cached_property
    def sizes(self) -> Array:
        return np.diff(self.edges)

    @functools.cached_property
    def owner(self) -> Array:
        return np.repeat(np.arange(len(self)), self.sizes)

    def rows_of(self, blocks: Array) -> Array:
        """The nodes of those blocks, in their order."""
        sizes = self.sizes[blocks]
        return np.repeat(self.edges[blocks] - np.cumsum(sizes) + sizes, sizes) + np.arange(
            sizes.sum()
        )

    def mean(self, values: Array) -> Array:
        """The mean in each block of values that have the nodes on their first axis."""
        weights = self.weights.reshape(-1, *[1] * (values.ndim - 1))
        return np.add.reduceat(weights * values, self.edges[:-1])

    def of_each_size(self, values_each: Callable[[int], int]) -> Iterator[tuple[Array, Array]]:
        """Batches of blocks with as many nodes, each with their rows on (block, node).

        `values_each` says how many values a block of some size takes.
        """
        for size in np.unique(self.sizes).tolist():
            alike = np.flatnonzero(self.sizes == size)
            batch = max(VALUES_AT_ONCE // values_each(size), 1)
            for start in range(0, len(alike), batch):
                blocks = alike[start : start + batch]
                yield blocks, self.edges[blocks, None] + np.arange(size)

    def with_itself(self, covariance: Covariance, lags: Array, nodes: Array) -> Array:
        """On (lag, …): the covariance of each of those nodes with itself. Areas have no nugget."""
        widths = self.widths[nodes]
        own = covariance.pairs(self.nodes[nodes], self.nodes[nodes])
        lags = lags.reshape(-1, *[1] * nodes.ndim)
        total = np.zeros((len(lags), *nodes.shape))
        for distance, weight in zip(_OWN_DISTANCES, _OWN_WEIGHTS, strict=True):
            apart = replace(own, distance=distance * widths, same=widths == 0)
            total += weight * covariance.at(apart, lags)
        return total

    def within(self, covariance: Covariance, lags: Array, other: Array | None = None) -> Array:
        """On (lag, block): the covariance of each block with itself, or with the sum of its nodes
        that has the `other` weights.
        """
        other = self.weights if other is None else other
        nodes = np.arange(len(self.nodes))
        total = self.mean((other * self.with_itself(covariance, lags, nodes)).T).T
        for first, second in self._pairs(VALUES_AT_ONCE // len(lags)):
            weights = self.weights[first] * other[second] + self.weights[second] * other[first]
            first = first[weights > 0]
            second = second[weights > 0]
            pairs = covariance.pairs(self.nodes[first], self.nodes[second])
            products = covariance.at(pairs, lags[:, None]) * weights[weights > 0]
            total += [np.bincount(self.owner[first], row, len(self)) for row in products]
        return np.asarray(total)

    def _pairs(self, most: int) -> Iterator[tuple[Array, Array]]:
        """Each node with each later one of its block, about `most` at a time."""
        nodes = np.arange(len(self.nodes))
        later = self.edges[1:][self.owner] - nodes - 1
        cuts = np.flatnonzero(np.diff(np.cumsum(later) // most)) + 1
        for some in np.split(nodes, cuts):
            first = np.repeat(some, later[some])
            yield first, first + 1 + np.arange(len(first)) - np.searchsorted(first, first)

    def to_stations(self, separation: Separation, stations: Places) -> Array:
        """On (lag, station, block): the covariances at the lags of the `separation`."""
        table = np.zeros((len(separation.lags), len(stations), len(self)))
        batch = max(VALUES_AT_ONCE // (len(separation.lags) * max(len(stations), 1)), 1)
        for start in range(0, len(self.nodes), batch):
            some = slice(start, start + batch)
            blocks, starts = np.unique(self.owner[some], return_index=True)
            of_nodes = separation.between(stations, self.nodes[some]) * self.weights[some]
            table[..., blocks] += np.add.reduceat(of_nodes, starts, axis=2)
        return table

    def part(self, nodes: Array, shares: Array) -> tuple[Array, Blocks]:
        """The blocks that have some of those sorted nodes, and their part in them. Its weights are
        multiplied by the `shares`, and add up to less than one.
        """
        blocks, starts = np.unique(self.owner[nodes], return_index=True)
        edges = np.r_[starts, len(nodes)]
        weights = self.weights[nodes] * shares
        return blocks, Blocks(self.nodes[nodes], edges, weights, self.widths[nodes])
