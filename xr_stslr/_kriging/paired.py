"""The graph for places that each have a time of their own, cut into tasks in order of time."""

from __future__ import annotations

from typing import Any

import numpy as np

from xr_stslr._covariance.cholesky import naming_stations
from xr_stslr._covariance.covariance import Covariance
from xr_stslr._covariance.points import Points
from xr_stslr._data.record import Record
from xr_stslr._data.steps import Steps
from xr_stslr._kriging.by_reading import pairs_by_reading
from xr_stslr._kriging.joint import Joint
from xr_stslr._kriging.kriging import krige
from xr_stslr._kriging.learned import AHEAD
from xr_stslr._kriging.network import Window
from xr_stslr._kriging.offsets import Offsets
from xr_stslr._kriging.pairs import predict_pairs
from xr_stslr._kriging.plan import KrigingPlan, Prepared
from xr_stslr._kriging.system import System
from xr_stslr._kriging.wanted import Wanted
from xr_stslr._mean.uncertainty import MeanError, Uncertainty
from xr_stslr._messages import Neighbors
from xr_stslr._parallel import graph
from xr_stslr._parallel.graph import Node, Values
from xr_stslr._parallel.slabs import whole
from xr_stslr._process import Process
from xr_stslr._types import Array

# This keeps a task to a fraction of a second, in which few systems are factorised twice.
_PAIRS_PER_TASK = 50_000
# The offsets of this many places take some MB, for each array on (station, place).
_OFFSETS_AT_ONCE = 1024


def krige_pairs(
    record: Record,
    process: Process,
    targets: Points,
    columns: list[Values],
    *,
    neighbors: Neighbors,
    without_errors: bool = False,
) -> Values:
    """As `krige`, on (target, 1, 2). The mean's `columns` are on (target, 1).

    A station has the result of `krige`, which solves for all its times at once.
    """
    options: dict[str, Any] = {"neighbors": neighbors, "without_errors": without_errors}
    joint = Joint.of(record, process)
    record, process, _ = joint
    targets = Points(joint.targets(targets.places), targets.days)
    if process.by_reading(record):
        return pairs_by_reading(record, process, targets.places, targets.days, columns, **options)
    own = targets.places.stations < len(record.sites)
    steps = Steps.of(record.clock) if own.any() else None
    own &= steps is not None and steps.numbers(targets.days, AHEAD) >= 0
    if not own.any():
        return _by_windows(record, process, targets, columns, **options)
    parts = []
    for rows, method in ((own, _at_stations), (~own, _by_windows)):
        points = Points(targets.places[rows], targets.days[rows])
        at_rows = [c[np.flatnonzero(rows)] if len(c) > 1 else c for c in columns]
        parts.append(method(record, process, points, at_rows, **options))
    return np.concatenate(parts)[np.argsort(np.argsort(~own, kind="stable"))]


def _at_stations(
    record: Record, process: Process, targets: Points, columns: list[Values], **options: Any
) -> Values:
    _, first, rows = np.unique(targets.places.stations, return_index=True, return_inverse=True)
    days, times = np.unique(targets.days, return_inverse=True)
    # The cells that no target asks for take the columns of the first target.
    target_of = np.zeros((len(first), len(days)), int)
    target_of[rows, times] = np.arange(len(rows))
    on_cells = [
        c[target_of.ravel(), 0].reshape(target_of.shape) if len(c) > 1 else c for c in columns
    ]
    kriged = krige(record, process, Wanted(targets.places[first], days, on_cells), **options)
    cells = kriged if isinstance(kriged, np.ndarray) else kriged.vindex
    return cells[rows, times][:, None]


def _by_windows(
    record: Record,
    process: Process,
    targets: Points,
    columns: list[Values],
    *,
    neighbors: Neighbors,
    without_errors: bool,
) -> Values:
    prepared = Prepared.of(record, process, targets.places, neighbors)
    if not len(targets.days):
        return np.zeros((0, 1, 2))
    covariance = process.covariance
    predicted = graph.shared(covariance.without_errors() if without_errors else covariance)
    common = prepared.shared_plan, prepared.exact, prepared.offsets, predicted
    order = np.argsort(targets.days, kind="stable")
    stretch = prepared.plan.network.locate(targets.days[order])[0] // prepared.plan.times_per_task
    parts = []
    for together in np.split(order, np.flatnonzero(np.diff(stretch)) + 1):
        window = prepared.window(targets.days[together])
        for start, stop in graph.even_spans(len(together), _PAIRS_PER_TASK):
            rows = together[start:stop]
            run = Points(targets.places[rows], targets.days[rows])
            kriged = graph.task(_krige_run, *common, window, run)
            at_run = [_node_of(column, rows) for column in columns]
            parts.append(
                graph.task(_with_mean, prepared.uncertainty, prepared.error, kriged, *at_run)
            )
    node = graph.task(_in_given_order, order, *parts)
    return graph.finish(node, (len(order), 1, 2), lazy=record.lazy, label="kriging")


def _node_of(column: Values, rows: Array) -> Node:
    return whole(column[rows] if len(column) > 1 else column)


def _krige_run(
    plan: KrigingPlan,
    exact: System | None,
    offsets: Offsets | None,
    predicted: Covariance,
    window: Window,
    targets: Points,
) -> Array:
    with naming_stations(plan.station_names):
        if offsets is None:
            return predict_pairs(window, plan.neighbourhoods, exact, targets, predicted)
        moving = window.less(offsets.of_stations, offsets.in_time(window.days))
        kriged = predict_pairs(moving, plan.neighbourhoods, None, targets, predicted.moving)
    for start, stop in graph.even_spans(len(kriged), _OFFSETS_AT_ONCE):
        some = kriged[start:stop]
        expected, variance = offsets.at(targets.places[start:stop])
        some[:, :-1] += np.einsum("kp,pkf->pf", offsets.in_time(targets.days[start:stop]), expected)
        some[:, -1] += variance * (some[:, -1] > 0)  # a reading itself is known
    return kriged


def _with_mean(
    uncertainty: Uncertainty | None, error: MeanError | None, kriged: Array, *columns: Array
) -> Array:
    if uncertainty is None or error is None:
        return kriged[:, None]
    return uncertainty.applied(error, kriged[:, None], list(columns))


def _in_given_order(order: Array, *parts: Array) -> Array:
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    return np.concatenate(parts).take(rank, axis=0)
