"""The likelihood of a latent field as a function of its covariance, by slabs of time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from xr_stslr._covariance.covariance import Covariance
from xr_stslr._covariance.points import Places
from xr_stslr._data.record import Record
from xr_stslr._likelihood import gaussian
from xr_stslr._likelihood.vecchia import Template, VecchiaScheme
from xr_stslr._messages import Neighbors, count
from xr_stslr._parallel import graph
from xr_stslr._parallel.graph import Node, Values
from xr_stslr._parallel.memory import check_memory
from xr_stslr._parallel.slabs import column_windows
from xr_stslr._types import Array

# Enough for several times of some 80 stations, whose factorisation takes milliseconds.
_DEFAULT_NEIGHBORS = 256
# Up to this many readings the exact likelihood is about as quick as the approximation.
_EXACT_READINGS = 1000
# The times of a slab share each factorisation. A longer one would leave cores idle.
_SLAB_TIMES = 400
# For each entry of a covariance matrix: itself, its index, its factors and its derivatives.
_BYTES_PER_ENTRY = 80
Result = TypeVar("Result")


def is_exact(neighbors: Neighbors, readings: int) -> bool:
    if neighbors is None:
        return readings <= _EXACT_READINGS
    return neighbors == "all" or neighbors >= readings


def _prepare(
    stations: Places,
    scheme: VecchiaScheme | None,
    days: Array,
    start: int,
    quantum: float,
    *columns: Array,
) -> gaussian.Slab:
    seen = ~np.isnan(columns[-1])
    if scheme is None:
        templates = [Template.of_all(seen, days)]
    else:
        templates = list(scheme.templates(seen, days, start, quantum))
    return gaussian.Slab(stations, templates, [np.broadcast_to(c, seen.shape) for c in columns])


class Likelihood:
    """A latent field at the `stations`, plus any multiples of the `columns`, which may be none.

    `neighbors` is the number of readings that condition a block, "all", or None to choose.
    """

    def __init__(
        self,
        latent: Record,
        columns: Sequence[Values],
        stations: Places,
        readings: int,
        neighbors: Neighbors,
    ) -> None:
        self.stations = stations
        self.readings = readings
        self.lazy = latent.lazy
        self.exact = is_exact(neighbors, readings)
        # One large factorisation is the whole graph, and may then use every core.
        self._alone = self.exact and readings > 2 * _EXACT_READINGS
        # Columns that are constant in time need not go through the slabs.
        static = [k for k, column in enumerate(columns) if column.shape[1] == 1]
        moving = [k for k in range(len(columns)) if k not in static]
        self.order = np.argsort(static + moving)
        self.design = np.zeros((len(stations), len(static)))
        for position, k in enumerate(static):
            self.design[:, [position]] = columns[k]

        conditioning = (
            _DEFAULT_NEIGHBORS if neighbors is None or neighbors == "all" else int(neighbors)
        )
        size = readings if self.exact else 2 * conditioning
        check_memory(
            _BYTES_PER_ENTRY * float(size) ** 2,
            f"A likelihood that takes {count(size, 'reading')} at once",
            "Leave out neighbors= for the approximation, or select fewer stations or times.",
        )
        scheme = None
        if not self.exact:
            filled = readings / latent.values.size
            scheme = VecchiaScheme.of(stations.positions, conditioning, filled)
        arrays = [*(columns[k] for k in moving), latent.values]
        self.slabs = self._slabs(scheme, latent.clock.days, arrays)

    def _slabs(self, scheme: VecchiaScheme | None, days: Array, arrays: list[Values]) -> list[Node]:
        edges = graph.even_edges(len(days), len(days) if scheme is None else _SLAB_TIMES)
        memory = 0 if scheme is None else scheme.memory
        shares = [graph.shared(share) for share in ([None] if scheme is None else scheme.split())]
        windows = column_windows(arrays, edges)
        quantum = 1e-8 * np.diff(days).min(initial=1.0)  # lags closer than this are one lag
        stations = graph.shared(self.stations)
        slabs = []
        for start, stop in graph.spans(edges):
            first = max(start - memory, 0)
            period = days[first:stop], start - first, quantum, *windows(first, stop)
            slabs += [graph.task(_prepare, stations, share, *period) for share in shares]
        if self.lazy:
            return slabs
        # The data are in memory anyway, so their patterns are found once.
        return [graph.shared(slab) for slab in graph.compute(*slabs, lazy=False, label=None)]

    def sum(
        self,
        method: Callable[..., Result],
        *args: object,
        slabs: Sequence[Node] = (),
        label: str | None = None,
    ) -> Result:
        """The total of a method of `gaussian.Slab` over some `slabs`, or else over all."""
        args = tuple(map(graph.shared, args))
        parts = [graph.task(method, slab, *args, alone=self._alone) for slab in slabs or self.slabs]
        return graph.compute(graph.total(parts), lazy=self.lazy, label=label)[0]

    def at(self, covariance: Covariance, label: str | None = None) -> Evaluation:
        return Evaluation(self, covariance, label)


class Evaluation:
    """The log-likelihood of one covariance, at the best `coefficients` of the columns.

    `offset_precision` is what the readings know of a constant for each station.
    """

    def __init__(self, likelihood: Likelihood, covariance: Covariance, label: str | None) -> None:
        self._likelihood = likelihood
        self.covariance = covariance
        products = likelihood.sum(gaussian.Slab.products, covariance, label=label)
        self.value, self._solution = gaussian.profile(
            products, likelihood.design, likelihood.readings
        )
        self.coefficients = self._solution[likelihood.order]
        self.offset_precision = products.stations

    def gradient(self, slopes: gaussian.Slopes) -> Array:
        design = self._likelihood.design
        static, moving = np.split(self._solution, [design.shape[1]])
        residuals = np.r_[-moving, 1], design @ static
        gradient = self._likelihood.sum(gaussian.Slab.gradient, self.covariance, slopes, *residuals)
        return np.asarray(gradient)

    def information(self, slopes: gaussian.Slopes) -> Array | float:
        """A rough Fisher information, from two slabs: enough to scale an optimiser's steps."""
        likelihood = self._likelihood
        sample = likelihood.slabs[:: -(-len(likelihood.slabs) // 2)]
        total = likelihood.sum(gaussian.Slab.information, self.covariance, slopes, slabs=sample)
        return total / len(sample) * likelihood.readings
