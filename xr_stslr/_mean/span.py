"""What a network spans: where a fitted mean is an interpolation, and which surface it supports."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xr_stslr._data import geometry
from xr_stslr._data.space import EARTH_RADIUS, Sites
from xr_stslr._mean.basis import Basis
from xr_stslr._mean.terms import Origin, Surface
from xr_stslr._storable import Storable
from xr_stslr._types import Array

# A place is beyond the stations if it is this many times as far out as the outermost of them, in
# any direction. The fourth corner of the box around a triangular network is about twice as far.
_OVERRUN = 2.5
# A direction in which the stations spread less than this share of a column's size is rounding.
_LEAST_SPREAD = 1e-6
# Stations within this share of the network's width of each other tell one thing about a surface.
_ONE_PLACE = 1 / 8
# With fewer stations, or places, for each coefficient, the degree that wins is a matter of luck.
_STATIONS_PER_COEFFICIENT = 3
_PLACES_PER_COEFFICIENT = 2
# Off the network, a quadratic may pass its values at the stations by this share of the range of
# their means. A network that fills its box stays well within that.
_MOST_BEND = 1 / 3
# The map of a network is tried at this many points from side to side.
_MAP_POINTS = 13


@dataclass(frozen=True, eq=False)
class Cloud(Storable):
    """The stations' values of some columns, as an ellipsoid. Its `shape` makes it the unit ball."""

    names: tuple[str, ...]
    centre: Array
    shape: Array

    @classmethod
    def around(cls, names: Sequence[str], points: Array, degree: int) -> Cloud:
        """For columns up to that `degree`, which grow by its power with distance."""
        centre = points.mean(axis=0)
        size = np.abs(points - centre).max(axis=0)
        size[size == 0] = 1
        centred = (points - centre) / size
        variances, directions = np.linalg.eigh(centred.T @ centred / len(points))
        shape = directions / np.sqrt(np.maximum(variances, _LEAST_SPREAD**2)) / size[:, None]
        outermost = max(np.linalg.norm((points - centre) @ shape, axis=1).max(), 1)
        return cls(tuple(names), centre, shape / (outermost * _OVERRUN ** max(degree, 1)))

    def is_beyond(self, points: Array) -> Array:
        return np.asarray(np.linalg.norm((points - self.centre) @ self.shape, axis=1) > 1)


@dataclass(frozen=True, eq=False)
class Span(Storable):
    """The `ranges` of the covariates, and the `cloud` of the columns that are constant in time."""

    ranges: dict[str, tuple[float, float]]
    cloud: Cloud | None

    @classmethod
    def of(
        cls,
        basis: Basis,
        sites: Sites,
        ranges: dict[str, tuple[float, float]],
        static: dict[str, Array],
    ) -> Span:
        """`static` has each station's value of the covariates that are constant in time."""
        origin = basis.origin
        # A slope that was dropped counts too: stations in a line say nothing of what is beside it.
        surface = basis.surface.at(origin, origin.plane.local(sites))
        columns = dict(zip(basis.surface.names(origin)[1:], surface.T[1:], strict=True)) | static
        if not columns:
            return cls(ranges, None)
        points = np.column_stack([*columns.values()])
        return cls(ranges, Cloud.around([*columns], points, int(basis.surface.degree)))


def highest_degree(origin: Origin, sites: Sites) -> int:
    """The highest degree of a surface that the shape of the network supports over its whole map."""
    stations = origin.plane.local(sites)
    width = geometry.diameter(stations)
    places = geometry.thinned(stations, _ONE_PLACE * width)
    positions = len(np.unique(sites.position_numbers))
    for degree in (1, 2):
        surface = Surface(degree)
        names = surface.names(origin)
        if positions < _STATIONS_PER_COEFFICIENT * len(names):
            return degree - 1
        if len(places) < _PLACES_PER_COEFFICIENT * len(names):
            return degree - 1
        cloud = Cloud.around(names[1:], surface.at(origin, stations)[:, 1:], degree)
        if cloud.is_beyond(surface.at(origin, _map_of(stations, width))[:, 1:]).any():
            return degree - 1
    return 2


def bends_away(origin: Origin, sites: Sites, coefficients: Array, spread: float) -> bool:
    """Whether a quadratic surface runs off in the empty corners of the network's box.

    `spread` is the range of the stations' means.
    """
    stations = origin.plane.local(sites)
    here, there = (
        Surface(2).at(origin, points) @ coefficients for points in (stations, _map_of(stations, 0))
    )
    return bool(max(there.max() - here.max(), here.min() - there.min()) > _MOST_BEND * spread)


def _map_of(stations: Array, width: float) -> Array:
    """Points in the box around the stations, and in the disc of that `width` about its middle.

    On the globe, positions are east, north and up from the surface at the network's centre.
    """
    low = stations[:, :2].min(axis=0)
    high = stations[:, :2].max(axis=0)
    steps = np.linspace(-0.5, 0.5, _MAP_POINTS)
    square = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    disc = square / np.maximum(2 * np.linalg.norm(square, axis=1, keepdims=True), 1)
    points = (low + high) / 2 + np.r_[square * (high - low), disc * width]
    if stations.shape[1] == 2:
        return points
    # Points past the rim come back onto it. The far side counts only as far as the stations go.
    points /= np.maximum(np.linalg.norm(points, axis=1, keepdims=True) / EARTH_RADIUS, 1)
    height = np.sqrt(np.maximum(EARTH_RADIUS**2 - (points**2).sum(axis=1), 0))
    far_side = np.c_[points, -height - EARTH_RADIUS]
    far_side = far_side[far_side[:, 2] >= stations[:, 2].min()]
    return np.r_[np.c_[points, height - EARTH_RADIUS], far_side]
