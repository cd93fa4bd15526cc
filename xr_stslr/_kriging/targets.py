"""How targets relate to a record's stations: on them, among them, or far from them."""

from __future__ import annotations

import numpy as np
import scipy

from xr_stslr._covariance.points import Places
from xr_stslr._data import geometry
from xr_stslr._data.space import Sites
from xr_stslr._messages import warn
from xr_stslr._process import Process
from xr_stslr._types import Array

# A target within a centimetre of a station is that station, whatever CRS it came through.
_SAME_PLACE_KM = 1e-5


def target_places(process: Process, stations: Sites, targets: Sites) -> Places:
    """The targets as places. One that is a station has its number and its exact position."""
    new = process.places(targets, len(stations))
    station_of = _match_stations(stations, targets)
    matched = station_of >= 0
    own = process.places(stations).positions[station_of]
    positions = np.where(matched[:, None], own, new.positions)
    return Places(positions, np.where(matched, station_of, new.stations))


def _match_stations(stations: Sites, targets: Sites) -> Array:
    """The station that each target is, or −1. Among stations at one position, the id decides."""
    tolerance = _SAME_PLACE_KM
    if stations.space.unit != "km":
        tolerance = 1e-12 * np.abs(stations.positions).max()  # rounding alone
    placed = np.flatnonzero(targets.placed)
    positions = targets.positions[placed]
    tree = scipy.spatial.KDTree(stations.positions)
    distance, nearest = tree.query(positions, k=2, distance_upper_bound=2 * tolerance + 1e-300)
    on_one, on_two = (distance <= tolerance).T
    station_of = np.full(len(targets), -1)
    station_of[placed[on_one & ~on_two]] = nearest[on_one & ~on_two, 0]
    if targets.ids is not None:
        for k in np.flatnonzero(on_two):
            here = tree.query_ball_point(positions[k], tolerance)
            name = targets.ids[placed[k]]
            station_of[placed[k]] = next((s for s in here if stations.names[s] == name), -1)
    return station_of


def warn_if_remote(process: Process, stations: Sites, targets: Sites) -> None:
    """Targets that are all far from the stations mostly have wrong coordinates."""
    if not targets.placed.any():
        return
    limit = max(geometry.diameter(stations.positions), process.covariance.correlation_length)
    tree = scipy.spatial.KDTree(stations.positions)
    positions = targets.positions[targets.placed]

    def remote(points: Array) -> bool:
        return bool(np.isinf(tree.query(points, distance_upper_bound=limit)[0]).all())

    # The first target nearly always settles it, which spares a search for every cell of a map.
    if limit > 0 and remote(positions[:1]) and remote(positions):
        warn(
            f"Every target is over {limit:,.4g} {stations.space.unit} from any station, so the "
            "readings add little to the mean. Check the targets' CRS, and that longitude is x."
        )
