"""Kriging graphs: a record and a model, cut into tasks over windows of time and runs of places."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from xr_stslr._covariance.model import kernel_of
from xr_stslr._covariance.tables import Network
from xr_stslr._data.record import Record, check_finite
from xr_stslr._data.space import Sites
from xr_stslr._fit.options import Neighbors, check_neighbors
from xr_stslr._kriging import window as kriging
from xr_stslr._kriging.neighbourhoods import Neighbourhood
from xr_stslr._messages import check_memory, count
from xr_stslr._parallel import graph
from xr_stslr._parallel.slabs import Slabs
from xr_stslr._parallel.threads import one_blas_thread
from xr_stslr._results.applying import Setting, naming_stations
from xr_stslr._types import Array

# Up to this many stations × times, exact kriging is quick enough to be the default.
_EXACT_CELLS = 2000
_PLACES_PER_TASK = 8192
_RESULTS_PER_TASK = 1_000_000
_SYSTEMS_PER_TASK = 400
# A target within a centimetre of a station is that station, whatever CRS it came through.
_SAME_PLACE_KM = 1e-5


@dataclass(frozen=True)
class KrigingPlan:
    """What every task needs. `neighbourhoods`, for new places and stations, is None if exact."""

    network: Network
    neighbourhoods: tuple[Neighbourhood, Neighbourhood] | None
    ordinary: bool
    name: str
    stations: Array

    @classmethod
    def of(cls, record: Record, setting: Setting, neighbors: Neighbors) -> KrigingPlan:
        clock = record.clock
        cells = record.values.size
        network = Network(
            kernel_of(setting.model), setting.positions(record.sites), clock.days, clock.step
        )
        if network.kernel.sill == 0:
            raise ValueError("The model has no variance, so it cannot weigh readings. Give it one.")
        neighbourhoods = None
        if (neighbors := check_neighbors(neighbors)) == "all" or cells <= int(
            neighbors or _EXACT_CELLS
        ):
            _check_size(cells if record.lazy else int((~np.isnan(record.values)).sum()))
        else:
            size = None if neighbors is None else int(neighbors)
            _check_size(2 * (size or 0))
            with one_blas_thread():
                neighbourhoods = (
                    Neighbourhood.of(network, size, history=False),
                    Neighbourhood.of(network, size, history=True),
                )
        return cls(network, neighbourhoods, setting.trend is None, record.name, record.sites.names)

    def span(
        self, neighbourhoods: Sequence[Neighbourhood], start: int, stop: int
    ) -> tuple[int, int]:
        """The columns that the systems for those from `start` to `stop` may draw on."""
        length = len(self.network.days)
        margin = max(
            (neighbourhood.block + neighbourhood.reach for neighbourhood in neighbourhoods),
            default=length,
        )
        return max(start - margin, 0), min(stop + margin, length)

    def times_per_task(self, neighbourhoods: Sequence[Neighbourhood]) -> int:
        each = [
            x.block * max(_SYSTEMS_PER_TASK // len(x.patches) // (1 + 3 * x.history), 4)
            for x in neighbourhoods
        ]
        return min(each, default=len(self.network.days))

    def window(self, first: int, values: Array, *columns: Array) -> kriging.Window:
        """For values on (station, time) or (station, time, field), and further columns."""
        values = values.reshape(*values.shape[:2], -1)
        check_finite(values[:, :, 0], self.name, self.stations)
        more = [np.broadcast_to(column, values.shape[:2]) for column in columns]

        def take(stations: Array, times: Array) -> Array:
            return np.column_stack([x[stations, times] for x in (values, *more)]).astype(float)

        return kriging.Window(self.network, first, ~np.isnan(values[:, :, 0]), take, self.ordinary)

    def whole(self, values: Array) -> Any:
        with naming_stations(self.stations):
            return self.window(0, values).whole()

    def predict(
        self,
        system: Any,
        first: int,
        values: Array,
        at: Array,
        places: Array,
        station_of: Array,
        filter_noise: bool,
    ) -> Array:
        fields = values.shape[2] if values.ndim == 3 else 1
        with naming_stations(self.stations):
            window = self.window(first, values)
            return kriging.predict(
                window, self.neighbourhoods or system, places, station_of, at, fields, filter_noise
            )


def _check_size(readings: int) -> None:
    check_memory(
        40.0 * readings**2,
        f"Kriging from {count(readings, 'reading')} at once",
        "Leave out neighbors= for local kriging, or select fewer stations or times.",
    )


def match_stations(stations: Sites, targets: Sites) -> Array:
    """The station that each target is, or −1. Among stations at one position, the id decides."""
    station_of = np.full(len(targets), -1)
    placed = np.flatnonzero(targets.placed)
    tolerance = (
        _SAME_PLACE_KM if stations.space.unit == "km" else 1e-12 * np.abs(stations.positions).max()
    )
    tree = scipy.spatial.KDTree(stations.positions)
    places = targets.positions[placed]
    reach, nearest = tree.query(places, k=2, distance_upper_bound=2 * tolerance + 1e-300)
    on = reach <= tolerance
    station_of[placed[on[:, 0] & ~on[:, 1]]] = nearest[on[:, 0] & ~on[:, 1], 0]
    for k in np.flatnonzero(on[:, 1]) if targets.ids is not None else ():
        here = tree.query_ball_point(places[k], tolerance)
        station_of[placed[k]] = next(
            (s for s in here if stations.names[s] == targets.names[placed[k]]), -1
        )
    return station_of


def krige(
    record: Record,
    values: Any,
    setting: Setting,
    targets: Sites,
    days: Array,
    *,
    neighbors: Neighbors,
    filter_noise: bool = False,
    row: int = 1,
    station_of: Array | None = None,
) -> Any:
    """Krige residual `values`, which are on (station, time) or (station, time, field).

    The result is on (target, day, field + 1), with the variance last, and is lazy if `values` are.
    Its chunks hold whole multiples of `row` targets. `station_of` overrides `match_stations`.
    """
    lazy = not isinstance(values, np.ndarray)
    fields = int(np.prod(values.shape[2:]))
    kriger = KrigingPlan.of(record, setting, neighbors)
    station_of = match_stations(record.sites, targets) if station_of is None else station_of
    if len(targets) == 0 or len(days) == 0:
        return np.zeros((len(targets), len(days), fields + 1))
    places = setting.positions(targets)
    places = np.where((station_of >= 0)[:, None], kriger.network.positions[station_of], places)
    neighbourhoods = [x for x in kriger.neighbourhoods or () if x.history in (station_of >= 0)]
    order = np.argsort(days, kind="stable")
    days = days[order]
    columns, _ = kriging.locate(kriger.network, days)

    # At least two runs of places where there are many, so that a short map uses both cores.
    most = min(_PLACES_PER_TASK, max(-(-len(targets) // 2), 1000))
    place_spans = graph.even_spans(len(targets), most, row)
    longest = max(_RESULTS_PER_TASK // (most * fields), 1)
    cuts = np.r_[
        0, np.flatnonzero(np.diff(columns // kriger.times_per_task(neighbourhoods))) + 1, len(days)
    ]
    time_spans = [
        (a + c, a + d) for a, b in graph.spans(cuts) for c, d in graph.even_spans(b - a, longest)
    ]

    slabs = Slabs(values)
    this = graph.shared(kriger)
    runs = [(graph.shared(places[a:b]), graph.shared(station_of[a:b])) for a, b in place_spans]
    system = None
    if kriger.neighbourhoods is None:
        system = graph.task(KrigingPlan.whole, this, slabs.window(0, values.shape[1]), alone=True)
    periods = []
    for a, b in time_spans:
        first, last = kriger.span(neighbourhoods, int(columns[a]), int(columns[b - 1]) + 1)
        periods.append((first, slabs.window(first, last), graph.shared(days[a:b])))
    nodes = [
        graph.task(KrigingPlan.predict, this, system, *period, *run, filter_noise)
        for run in runs
        for period in periods
    ]
    result = graph.assemble(
        nodes, [place_spans, time_spans, [(0, fields + 1)]], lazy=lazy, label="kriging"
    )
    return result if (np.diff(order) == 1).all() else result[:, np.argsort(order)]
