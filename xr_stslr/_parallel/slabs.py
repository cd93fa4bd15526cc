"""Arrays cut into slabs of time that hold every station, whatever their own chunks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from xr_stslr._parallel import graph
from xr_stslr._parallel.graph import Node, Values
from xr_stslr._types import Array

if TYPE_CHECKING:
    import dask.array

# A slab holds every station and about this many values, which bounds the memory of a task.
SLAB_VALUES = 4_000_000
# Shorter slabs would be mostly margin: a variogram reads up to 120 steps past each.
_MIN_SLAB_TIMES = 366
# A long record is sampled in this many runs of time, so that every season has its say.
_RUNS = 8


class Slabs:
    """A (station, time, …) array cut along time, to be handed to tasks."""

    def __init__(self, values: Values, edges: Array | None = None) -> None:
        if edges is None:
            most = max(SLAB_VALUES // values.shape[0], _MIN_SLAB_TIMES)
            edges = graph.even_edges(values.shape[1], most)
        self.edges = edges
        self.spans = graph.spans(edges)
        self._values = values
        if not isinstance(values, np.ndarray):
            lazy = values
            tallest, longest = map(max, lazy.chunks[:2])
            if longest > np.diff(edges).max() and SLAB_VALUES // longest > 2 * tallest:
                # Join thin chunks before they are split, or the pieces would be very many.
                lazy = lazy.rechunk({0: SLAB_VALUES // longest})
            chunks = (-1, tuple(np.diff(edges).tolist()), *[-1] * (values.ndim - 2))
            self._blocks = lazy.rechunk(chunks).to_delayed().ravel()

    def window(self, start: int, stop: int) -> Node:
        """All stations at the times from `start` to `stop`, as an argument for `task`."""
        if isinstance(self._values, np.ndarray):
            return graph.shared(self._values[:, start:stop])
        cuts = [
            (block, max(start - low, 0), min(stop, high) - low, high - low)
            for block, (low, high) in zip(self._blocks, self.spans, strict=True)
            if low < stop and high > start
        ]
        # A margin is cut out by a task of its own, so that its slab need not stay or travel.
        parts = [b if hi - lo == size else graph.task(_cut, b, lo, hi) for b, lo, hi, size in cuts]
        return parts[0] if len(parts) == 1 else graph.task(_join, *parts)


def _cut(block: Array, start: int, stop: int) -> Array:
    return block[:, start:stop].copy()


def _join(*parts: Array) -> Array:
    return np.concatenate(parts, axis=1)


def whole(values: Values) -> Node:
    """All of an array, as an argument for `task`."""
    length = values.shape[1]
    return Slabs(values, np.array([0, length])).window(0, length)


def map_slabs(
    function: Callable[..., object], values: Values, columns: Sequence[Values], *args: object
) -> list[Node]:
    """The nodes `function(*args, slab, *columns)`, for each slab of time."""
    slabs = Slabs(values)
    windows = column_windows(columns, slabs.edges)
    args = tuple(map(graph.shared, args))
    return [graph.task(function, *args, slabs.window(*s), *windows(*s)) for s in slabs.spans]


def column_windows(columns: Sequence[Values], edges: Array) -> Callable[[int, int], list[Node]]:
    """A function that cuts a window of time from every column that has a time axis."""
    cut = [Slabs(c, edges) if c.shape[1] > 1 else graph.shared(c) for c in columns]
    return lambda *span: [c.window(*span) if isinstance(c, Slabs) else c for c in cut]


def like(column: Values, values: Values) -> Values:
    """A column in memory if the values are, and else in their chunks."""
    return np.asarray(column) if isinstance(values, np.ndarray) else chunked_like(column, values)


def chunked_like(column: Values, values: dask.array.Array) -> Values:
    import dask.array

    both = zip(values.chunks[-2:], column.shape, strict=True)
    chunks = tuple(sizes if length > 1 else (1,) for sizes, length in both)
    if isinstance(column, np.ndarray):
        return dask.array.from_array(column, chunks)
    return column.rechunk(chunks)


def spread_columns(length: int, most: int) -> Array:
    """Up to `most` of that many columns, spread evenly, in no rhythm that a cycle could share."""
    if length <= most:
        return np.arange(length)
    counted = np.arange(most)
    golden = counted * (5**0.5 - 1) / 2 % 1
    return np.unique(((counted + golden) * length / most).astype(int))


def in_runs(length: int, most: int) -> Array:
    """A mask of about `most` of that many columns, in runs. A larger one holds a smaller one."""
    run = -(-most // _RUNS)
    starts = np.linspace(0, max(length - run, 0), _RUNS).astype(int)
    return np.isin(np.arange(length), starts[:, None] + np.arange(run))
