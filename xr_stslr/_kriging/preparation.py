"""The nodes that all tasks share, for targets that are not a product of places and times."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from xr_stslr._covariance.points import Places
from xr_stslr._data.domain import RecordDomain
from xr_stslr._data.record import Record
from xr_stslr._kriging.offsets import OffsetPlan
from xr_stslr._kriging.plan import KrigingPlan
from xr_stslr._mean.uncertainty import Uncertainty
from xr_stslr._messages import Neighbors
from xr_stslr._parallel import graph
from xr_stslr._parallel.graph import Node
from xr_stslr._parallel.slabs import Slabs, column_windows
from xr_stslr._process import Process
from xr_stslr._types import Array


@dataclass(frozen=True, eq=False)
class Prepared:
    """A network's `plan`, with the nodes of its `exact` system or its `offsets`, if it has any, and
    of the mean's `uncertainty` and `error`.
    """

    plan: KrigingPlan
    shared_plan: Node
    exact: Node | None
    offsets: Node | None
    uncertainty: Node | None
    error: Node | None
    slabs: Slabs
    at_readings: Callable[[int, int], Sequence[Node]]

    @classmethod
    def of(
        cls, record: Record, process: Process, targets: Places, neighbors: Neighbors
    ) -> Prepared:
        latent = process.latent(record)
        histories = np.unique(targets.stations < len(latent.sites)).tolist()
        plan = KrigingPlan.of(latent, process, neighbors, histories)
        shared_plan = graph.shared(plan)
        slabs = Slabs(latent.values)
        of_mean = process.mean.columns(RecordDomain.of(record))
        at_readings = column_windows(of_mean, slabs.edges)
        offsets = None
        if plan.apart:
            offsets = OffsetPlan.of(
                plan.network, plan.station_names, latent.values, of_mean
            ).offsets()
        uncertainty = process.mean_uncertainty(record)
        exact = None
        error = None
        if not plan.neighbourhoods:
            everything = slabs.window(0, len(record.clock))
            exact = graph.task(KrigingPlan.exact_system, shared_plan, everything, alone=True)
            if uncertainty is not None:
                arrays = everything, *at_readings(0, len(record.clock))
                error = graph.task(
                    KrigingPlan.mean_error, shared_plan, uncertainty, None, exact, *arrays
                )
        elif uncertainty is not None:
            error = graph.task(Uncertainty.as_fitted, uncertainty, 1, None)
        return cls(plan, shared_plan, exact, offsets, uncertainty, error, slabs, at_readings)

    def window(self, days: Array) -> Node:
        """The node of the `Window` that targets on those sorted days may draw on."""
        columns, _ = self.plan.network.locate(days[[0, -1]])
        first, last = self.plan.span(int(columns[0]), int(columns[1]) + 1)
        arrays = self.slabs.window(first, last), *self.at_readings(first, last)
        return graph.task(KrigingPlan.window, self.shared_plan, first, *arrays)
