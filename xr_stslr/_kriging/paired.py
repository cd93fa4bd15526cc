"""The graph for places that each have a time of their own, cut into tasks in order of time."""

from __future__ import annotations

import numpy as np

from xr_stslr._covariance.cholesky import naming_stations
from xr_stslr._covariance.covariance import Covariance
from xr_stslr._covariance.points import Points
from xr_stslr._data.record import Record
from xr_stslr._kriging.network import Window
from xr_stslr._kriging.offsets import Offsets
from xr_stslr._kriging.pairs import predict_pairs
from xr_stslr._kriging.plan import KrigingPlan
from xr_stslr._kriging.preparation import Prepared
from xr_stslr._kriging.system import System
from xr_stslr._mean.uncertainty import MeanError, Uncertainty
from xr_stslr._messages import Neighbors
from xr_stslr._parallel import graph
from xr_stslr._parallel.graph import Node, Values
from xr_stslr._parallel.slabs import Slabs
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
    """As `krige`, on (target, 1, 2). The mean's `columns` are on (target, 1)."""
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
    return Slabs(column[rows] if len(column) > 1 else column).window(0, 1)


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
