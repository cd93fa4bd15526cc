"""Empirical variograms: the two marginals and the joint surface."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xr_stslr._messages import check_choice, check_count, check_memory, count
from xr_stslr._numerics import Array, geometry, pairs
from xr_stslr._numerics.variogram_sums import LagClasses, StationSums, StationTiles, time_sums
from xr_stslr._observations.axes import Data
from xr_stslr._observations.record import Record, check_finite, read_record, squared
from xr_stslr._observations.space import Plane
from xr_stslr._operations import graph
from xr_stslr._operations.options import Bins

Azimuth = float | Sequence[float] | None
MARGINAL_STEPS, SURFACE_STEPS = 120, 7
_DEFAULT_BINS = 15
_MOST_CELLS = 1_000_000


def spatial_variogram(
    data: Data,
    var: Hashable | None = None,
    *,
    bins: Bins = None,
    max_distance: float | None = None,
    estimator: str = "matheron",
    weighting: str = "pooled",
    azimuth: Azimuth = None,
    tolerance: float = 22.5,
) -> xr.Dataset:
    """The spatial marginal variogram, from different stations at the same time.

    The values are not detrended.

    Parameters
    ----------
    var
        The variable. It may be left out when only one fits.
    bins
        The edges of the distance bins in km, or a count of equal bins. By default 15 bins that
        widen with distance. A bin is (low, high]; two stations at one position fall in the first.
    max_distance
        The last edge in km. By default half the width of the network.
    estimator
        ``"matheron"`` is half the mean squared difference. ``"cressie"`` resists outliers, and
        is much slower.
    weighting
        ``"pooled"`` averages all differences in a bin, as gstat does. ``"equal"`` averages within
        each pair first, as the paper does.
    azimuth, tolerance
        Take only pairs within `tolerance` degrees of this direction, clockwise from north.
        A list of directions adds an ``azimuth`` dimension.

    Returns
    -------
    xarray.Dataset
        ``gamma``, ``pairs`` and ``mean_distance`` on ``distance``. Lazy for dask input.
    """
    record = read_record(data, var)
    tiles = station_tiles(record, bins, max_distance, azimuth, tolerance)
    surface = _surface(record, tiles, lag_classes(record, None, 0), estimator, weighting, azimuth)
    return surface.isel(lag=0, drop=True).isel(distance=slice(1, None))


def temporal_variogram(
    data: Data,
    var: Hashable | None = None,
    *,
    max_lag: Any = None,
    estimator: str = "matheron",
    weighting: str = "pooled",
) -> xr.Dataset:
    """The temporal marginal variogram, from each station with itself at a later time.

    Parameters
    ----------
    max_lag
        The longest lag, in days or as a timedelta or a string such as ``"36h"``. By default a
        third of the record, and at most 120 steps. Lags are multiples of the time step; on an
        uneven axis, each pair of times goes to the nearest multiple.
    var, estimator, weighting
        As in `spatial_variogram`.

    Returns
    -------
    xarray.Dataset
        ``gamma``, ``pairs`` and ``mean_lag`` on ``lag``, from the first step on. Lazy for dask
        input.
    """
    record = read_record(data, var)
    lags = lag_classes(record, max_lag, MARGINAL_STEPS)
    if lags.last == 0:
        raise ValueError(
            f"A temporal variogram needs lags of one step or more, but {record.name!r} has "
            f"{count(len(record.clock), 'time')} and max_lag={max_lag!r}."
        )
    sums = temporal_sums(record, graph.Slabs(record.values), lags, estimator, weighting)
    node = graph.task(estimates, graph.total(sums), estimator)
    table = graph.finish(node, (3, lags.last), lazy=record.lazy, label="variogram")
    return label_temporal(record, table, lags, estimator, weighting)


def variogram(
    data: Data,
    var: Hashable | None = None,
    *,
    bins: Bins = None,
    max_distance: float | None = None,
    max_lag: Any = None,
    estimator: str = "matheron",
    weighting: str = "pooled",
    azimuth: Azimuth = None,
    tolerance: float = 22.5,
) -> xr.Dataset:
    """The joint space-time variogram.

    Options are as in `spatial_variogram` and `temporal_variogram`, except that `max_lag` is at
    most 7 steps by default.

    Returns
    -------
    xarray.Dataset
        ``gamma``, ``pairs`` and ``mean_distance`` on (``lag``, ``distance``), led by lag 0 and by
        distance 0, which is a station with itself. Lazy for dask input.
    """
    record = read_record(data, var)
    tiles = station_tiles(record, bins, max_distance, azimuth, tolerance)
    lags = lag_classes(record, max_lag, SURFACE_STEPS)
    return _surface(record, tiles, lags, estimator, weighting, azimuth)


def _surface(
    record: Record,
    tiles: StationTiles,
    lags: LagClasses,
    estimator: str,
    weighting: str,
    azimuth: Azimuth,
) -> xr.Dataset:
    plan = StationSums(tiles, lags, estimator, weighting)
    sums = graph.total(station_sums(record, graph.Slabs(record.values), plan))
    node = graph.task(estimates, graph.task(plan.finish, sums), estimator)
    table = graph.finish(node, (3, *plan.shape[2:]), lazy=record.lazy, label="variogram")
    surface = label_surface(record, table, plan)
    return surface.isel(azimuth=0) if azimuth is not None and np.ndim(azimuth) == 0 else surface


def bin_edges(positions: Array, bins: Bins, max_distance: float | None) -> Array:
    if max_distance is not None and not 0 < max_distance < np.inf:
        raise ValueError(f"max_distance must be above zero and finite; got {max_distance!r}.")
    if bins is not None and np.ndim(bins) > 0:
        edges = np.array(bins, dtype=float)
        rising = edges.ndim == 1 and len(edges) > 1 and (np.diff(edges) > 0).all()
        if not (rising and edges[0] >= 0 and np.isfinite(edges[-1])):
            raise ValueError(
                f"bins must be a count, or rising edges from zero or more; got {bins!r}."
            )
        if max_distance is not None and max_distance != edges[-1]:
            raise ValueError("The edges in bins set the largest distance. Leave out max_distance.")
        return edges
    # The odd factors keep default edges off the distances of a regular network, where
    # rounding would decide the bin.
    width = geometry.diameter(positions)
    last = max_distance or width * (0.50003 if len(positions) >= 20 else 1.00003)
    if last == 0:
        raise ValueError(
            f"A spatial variogram needs stations at two positions or more; found "
            f"{count(len(positions), 'station')} at one position."
        )
    if bins is not None:
        _check_cells(check_count("bins", bins), 1)
        return np.linspace(0, last, check_count("bins", bins) + 1)
    first = np.clip(0.70711 * geometry.spacing(positions), last / 500, last / (2 * _DEFAULT_BINS))
    return np.r_[0, np.geomspace(first, last, _DEFAULT_BINS)]


def station_tiles(
    record: Record, bins: Bins, max_distance: float | None, azimuth: Azimuth, tolerance: float
) -> StationTiles:
    positions = record.sites.positions
    edges, azimuths = bin_edges(positions, bins, max_distance), ()
    if azimuth is not None:
        azimuths = tuple(np.ravel(azimuth).astype(float).tolist())
        if not (azimuths and np.isfinite(azimuths).all() and 0 < tolerance <= 90):
            raise ValueError(
                f"Got azimuth={azimuth!r} and tolerance={tolerance!r}. Give degrees clockwise "
                "from north, and a tolerance above 0 and up to 90."
            )
        positions = Plane.around(record.sites).require("A direction").local(record.sites)
    return StationTiles.of(positions, edges, azimuths, tolerance)


def lag_classes(record: Record, max_lag: Any, default_steps: int, blocks: int = 1) -> LagClasses:
    clock = record.clock
    steps = round(clock.days[-1] / clock.step)
    if max_lag is None:
        last = min(max(steps // 3, min(steps, 3)), default_steps)
    else:
        lag = clock.lag(max_lag, "max_lag")
        if lag.ndim or not lag >= 0:
            raise ValueError(f"max_lag must be one lag of zero or more; got {max_lag!r}.")
        # The allowance lets "365D" reach twelve calendar months.
        last = int(min(lag / clock.step + (0.1 if clock.step > 27 else 1e-6), steps))
    _check_cells(1, last)
    block_of = np.arange(len(clock)) * min(blocks, len(clock)) // len(clock)
    return LagClasses(clock.days, clock.step, last, block_of)


def _check_cells(bins: int, lags: int) -> None:
    if bins * lags > _MOST_CELLS:
        raise ValueError(
            f"{count(bins, 'bin')} × {count(lags, 'lag')} make {bins * lags:,} cells, and the "
            f"limit is {_MOST_CELLS:,}. Use fewer bins or a shorter max_lag."
        )


def _windows(record: Record, slabs: graph.Slabs, lags: LagClasses) -> list[tuple[Any, int, int]]:
    """Each slab with the later times that pair with it, checked for infinite values."""
    longest = max(lags.reach(stop) - start for start, stop in slabs.spans)
    check_memory(
        40 * longest * (len(record.sites) + 8 * lags.last),
        f"A slab of {count(len(record.sites), 'station')} × {count(longest, 'time')}",
        "Use a shorter max_lag, or average to a longer time step first.",
    )
    names = graph.shared((record.name, record.sites.names))
    return [
        (graph.task(_checked, slabs.window(start, lags.reach(stop)), names), start, stop)
        for start, stop in slabs.spans
    ]


def _checked(slab: Array, names: tuple[str, Array]) -> Array:
    check_finite(slab, *names)
    return slab


def station_sums(record: Record, slabs: graph.Slabs, plan: StationSums) -> list[Any]:
    """A node for each slab. They add, and `plan.finish` takes their total."""
    check_choice("estimator", plan.estimator, pairs.ESTIMATORS)
    check_choice("weighting", plan.weighting, pairs.WEIGHTINGS)
    _check_cells(int(np.prod(plan.stations.shape)), plan.lags.last + 1)
    windows, tile_groups = _windows(record, slabs, plan.lags), plan.stations.in_range()
    if len(windows) * len(tile_groups) < 8:  # too few tasks to keep the cores evenly busy
        tile_groups = [g[i::2] for g in tile_groups for i in range(min(2, len(g)))]
    groups, this = [graph.shared(group) for group in tile_groups], graph.shared(plan)
    method: Callable[..., Any] = StationSums.binned
    if plan.weighting == "equal" and len(windows) > 1:
        # Equal weights divide each pair's sum by its count, so both are kept to the record's end.
        method, tile = StationSums.unbinned, len(plan.stations.tiles[0])
        cells = sum(map(len, tile_groups)) * tile**2 * (2 * plan.lags.last + 1)
        check_memory(
            16 * 6 * cells,
            f"weighting='equal', which keeps sums for {cells:,} pairs and lags,",
            "Use weighting='pooled', or a shorter max_distance or max_lag.",
        )
    return [graph.total([graph.task(method, this, *w, g) for g in groups]) for w in windows]


def temporal_sums(
    record: Record, slabs: graph.Slabs, lags: LagClasses, estimator: str, weighting: str
) -> list[Any]:
    """A node for each slab's sums over pairs of times."""
    check_choice("estimator", estimator, pairs.ESTIMATORS)
    check_choice("weighting", weighting, pairs.WEIGHTINGS)
    options = [graph.shared(lags), estimator, weighting]
    return [graph.task(time_sums, *window, *options) for window in _windows(record, slabs, lags)]


def estimates(sums: Array, estimator: str) -> Array:
    """Gamma, pairs and mean separation, over all blocks of time."""
    return pairs.estimate(sums.sum(axis=1), estimator)


def _variables(record: Record, table: Any, dims: tuple[str, ...], separation: str) -> dict:
    unit = record.sites.space.unit if separation == "distance" else record.clock.unit
    gamma = {"long_name": f"semivariance of {record.name}", "units": squared(record.units)}
    return {
        "gamma": (dims, table[0], gamma),
        "pairs": (
            dims,
            table[1].astype(np.int64),
            {"long_name": "pairs of readings", "units": "1"},
        ),
        f"mean_{separation}": (dims, table[2], {"long_name": f"mean {separation}", "units": unit}),
    }


def _lag_axis(record: Record, lags: LagClasses, first: int) -> tuple:
    values = np.arange(first, lags.last + 1) * lags.step
    return "lag", values, {"long_name": "time lag", "units": record.clock.unit}


def label_temporal(
    record: Record, table: Any, lags: LagClasses, estimator: str, weighting: str
) -> xr.Dataset:
    attrs = {"estimator": estimator, "weighting": weighting}
    return xr.Dataset(
        _variables(record, table, ("lag",), "lag"), {"lag": _lag_axis(record, lags, 1)}, attrs
    )


def label_surface(record: Record, table: Any, plan: StationSums) -> xr.Dataset:
    tiles, unit = plan.stations, record.sites.space.unit
    lower, upper = np.r_[0, tiles.edges[:-1]], np.r_[0, tiles.edges[1:]]
    coords = {
        "lag": _lag_axis(record, plan.lags, 0),
        "distance": ("distance", (lower + upper) / 2, {"long_name": "distance", "units": unit}),
        "lower_edge": ("distance", lower, {"long_name": "lower edge of the bin", "units": unit}),
        "upper_edge": ("distance", upper, {"long_name": "upper edge of the bin", "units": unit}),
    }
    attrs: dict[str, Any] = {"estimator": plan.estimator, "weighting": plan.weighting}
    dims: tuple[str, ...] = ("lag", "azimuth", "distance")
    if tiles.azimuths:
        about = {"long_name": "direction clockwise from north", "units": "degrees"}
        coords["azimuth"] = ("azimuth", np.array(tiles.azimuths), about)
        attrs["tolerance"] = tiles.tolerance
    else:
        table, dims = table[:, :, 0], ("lag", "distance")
    return xr.Dataset(_variables(record, table, dims, "distance"), coords, attrs)
