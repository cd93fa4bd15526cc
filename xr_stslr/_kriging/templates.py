"""Kriging at new places from one factorisation for all blocks of time.

A patch's *template* is its stations at every time of a block's window. A block that has most of
those readings is corrected for its gaps, which costs only a factorisation of their size.
"""

from __future__ import annotations

import numpy as np

from xr_stslr._covariance import cholesky
from xr_stslr._covariance.covariance import Covariance
from xr_stslr._covariance.gaps import Gaps
from xr_stslr._covariance.points import Places, Points
from xr_stslr._covariance.tables import LagTable
from xr_stslr._kriging.network import Window
from xr_stslr._markov.stationary import stacked_covariance
from xr_stslr._types import Array

# Weights are gathered for this many values at once, which takes 8 MB.
_VALUES_AT_ONCE = 1_000_000


class TemplateSystem:
    """The sorted `stations`, in blocks of that `length` and `depth` columns either side.

    The blocks begin at the window's columns `starts`.
    """

    def __init__(
        self, window: Window, stations: Array, depth: int, length: int, starts: Array
    ) -> None:
        network = window.network
        self._network = network
        self._stations = network.stations[stations]
        self._length = length
        steps = np.arange(-depth, length + depth)
        rows = np.tile(stations, len(steps))
        offsets = np.repeat(steps, len(stations))
        self._readings = Points(network.stations[rows], offsets * network.step)
        matrix = stacked_covariance(
            network.covariance, self._stations, network.step, len(steps) - 1
        )
        self._precision = cholesky.precision(matrix, rows)
        # The values that each target takes: its covariances, and its results.
        self.size = length * (len(rows) + len(starts) * window.fields)
        columns = starts[:, None] + offsets
        seen = window.seen[rows, columns]
        self._gaps = Gaps(self._precision, ~seen)
        # The constant of ordinary kriging is the last field.
        values = np.zeros((window.fields + network.ordinary, *seen.shape))
        values[: window.fields, seen] = window.take(rows[np.nonzero(seen)[1]], columns[seen]).T
        values[window.fields :] = 1
        self._completed = self._gaps.completed(values)

    def predict(self, predicted: Covariance, targets: Places, prior: Array) -> Array:
        """On (block, time in it, target, field + 1), with the variance last."""
        step = self._network.step
        wanted = Points(targets, step * np.arange(self._length)[:, None])
        covariances = LagTable(predicted, self._stations, targets, step).matrix(
            self._readings, wanted
        )
        covariances = covariances.reshape(len(self._precision), -1)
        weights = self._precision @ covariances
        means = self._completed @ weights
        complete = np.tile(prior, self._length) - np.einsum("rt,rt->t", weights, covariances)
        variances = complete + self._lost(weights)
        if self._network.ordinary:
            products = np.sum(self._completed * (self._completed[-1] @ self._precision), axis=2)
            unexplained = 1 - means[-1]
            variances += unexplained**2 / products[-1, :, None]
            means = means[:-1] + (products[:-1] / products[-1])[:, :, None] * unexplained
        found = np.concatenate([means, np.maximum(variances, 0)[None]])
        return np.moveaxis(found, 0, -1).reshape(-1, self._length, len(targets), len(found))

    def _lost(self, weights: Array) -> Array:
        """On (block, target): the variance that the gaps add."""
        lost = np.zeros((len(self._gaps.gaps), weights.shape[1]))
        padded = np.pad(weights, ((0, 1), (0, 0)))
        for blocks, gaps, covariance in self._gaps.batches:
            batch = max(_VALUES_AT_ONCE // (gaps.shape[1] * weights.shape[1]), 1)
            for start in range(0, len(blocks), batch):
                some = slice(start, start + batch)
                of_gaps = padded[gaps[some]]
                lost[blocks[some]] = np.einsum("bgt,bgt->bt", covariance[some] @ of_gaps, of_gaps)
        return lost
