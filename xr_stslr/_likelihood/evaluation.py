"""The likelihood of a record as a function of the model, by slabs of time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xr_stslr._covariance.model import Model
from xr_stslr._fit.options import Neighbors
from xr_stslr._likelihood import gaussian
from xr_stslr._likelihood.slopes import Differentiable
from xr_stslr._likelihood.vecchia import Template, VecchiaScheme
from xr_stslr._messages import check_memory, count
from xr_stslr._parallel import graph
from xr_stslr._parallel.slabs import column_windows
from xr_stslr._types import Array

_DEFAULT_NEIGHBORS = 256
_EXACT_READINGS = 1000
_SLAB_TIMES = 400


def is_exact(neighbors: Neighbors, readings: int) -> bool:
    if neighbors is None:
        return readings <= _EXACT_READINGS
    return isinstance(neighbors, str) or neighbors >= readings


def _prepare(
    positions: Array,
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
    return gaussian.Slab(positions, templates, [np.broadcast_to(c, seen.shape) for c in columns])


class Likelihood:
    """Values on (station, time) whose mean is linear in `columns`, which may be none.

    `neighbors` is the number of readings that condition a block, "all", or None to choose.
    """

    def __init__(
        self,
        values: Any,
        columns: Sequence[Any],
        positions: Array,
        days: Array,
        readings: int,
        neighbors: Neighbors,
    ) -> None:
        self.positions = positions
        self.readings = readings
        self.lazy = not isinstance(values, np.ndarray)
        static = [k for k, column in enumerate(columns) if column.shape[1] == 1]
        moving = [k for k in range(len(columns)) if k not in static]
        self.order = np.argsort(static + moving)
        self.design = np.hstack(
            [
                np.zeros((len(positions), 0)),
                *(np.broadcast_to(columns[k], (len(positions), 1)) for k in static),
            ]
        )
        self.exact = is_exact(neighbors, readings)
        neighbors = neighbors or _DEFAULT_NEIGHBORS
        self.alone = self.exact and readings > 2 * _EXACT_READINGS
        size = readings if self.exact else 2 * int(neighbors)
        check_memory(
            80.0 * size**2,
            f"A likelihood that takes {count(size, 'reading')} at once",
            "Leave out neighbors= for the approximation, or select fewer stations or times.",
        )
        schemes: Sequence[VecchiaScheme | None]
        if self.exact:
            schemes = [None]
            edges = np.array([0, len(days)])
            reach = 0
        else:
            scheme = VecchiaScheme.of(positions, int(neighbors), readings / values.size)
            schemes = scheme.split()
            edges = graph.even_edges(len(days), _SLAB_TIMES)
            reach = scheme.reach
        windows = column_windows([*(columns[k] for k in moving), values], edges)
        quantum = 1e-8 * np.diff(days).min(initial=1.0)
        places = graph.shared(positions)
        parts = [graph.shared(part) for part in schemes]
        self.slabs = []
        for start, stop in graph.spans(edges):
            first = max(start - reach, 0)
            rest = days[first:stop], start - first, quantum, *windows(first, stop)
            self.slabs += [graph.task(_prepare, places, part, *rest) for part in parts]
        if not self.lazy:  # the data are in memory anyway, so find their patterns once
            self.slabs = [
                graph.shared(s) for s in graph.compute(*self.slabs, lazy=False, label=None)
            ]

    def sum(
        self,
        method: Callable[..., Any],
        *args: Any,
        slabs: Sequence[Any] = (),
        label: str | None = None,
    ) -> Any:
        args = tuple(map(graph.shared, args))
        parts = [graph.task(method, slab, *args, alone=self.alone) for slab in slabs or self.slabs]
        return graph.compute(graph.total(parts), lazy=self.lazy, label=label)[0]

    def at(self, model: Model, free: dict[str, float], label: str | None = None) -> Evaluation:
        return Evaluation(self, model, free, label)


class Evaluation:
    """The likelihood of one model. Derivatives are by x, where `free` holds d parameter / dx."""

    def __init__(
        self, likelihood: Likelihood, model: Model, free: dict[str, float], label: str | None
    ) -> None:
        self._likelihood = likelihood
        self._covariance = Differentiable(model, free)
        products = likelihood.sum(gaussian.Slab.products, self._covariance, label=label)
        self.value, self._solution = gaussian.profile(
            products, likelihood.design, likelihood.readings
        )
        self.coefficients = self._solution[likelihood.order]
        self.offset_precision = products.stations

    def gradient(self) -> Array:
        design = self._likelihood.design
        static, moving = np.split(self._solution, [design.shape[1]])
        return self._likelihood.sum(
            gaussian.Slab.gradient, self._covariance, np.r_[-moving, 1], design @ static
        )

    def information(self) -> Array:
        """A cheap, rough Fisher information: enough to scale the steps of an optimiser."""
        likelihood = self._likelihood
        size = len(self._covariance.free)
        sample = likelihood.slabs[:: -(-len(likelihood.slabs) // 2)]
        each = likelihood.sum(gaussian.Slab.information, self._covariance, slabs=sample) / len(
            sample
        )
        return np.zeros((size, size)) + each * likelihood.readings
