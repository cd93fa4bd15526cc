"""Coordinate systems, and positions in km."""

from __future__ import annotations

import functools
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import xarray as xr

from xr_stslr._data import axes, geometry
from xr_stslr._data.units import km_per
from xr_stslr._messages import count, some, warn
from xr_stslr._storable import Storable
from xr_stslr._types import Array, Index

if TYPE_CHECKING:
    import pyproj

CRS: TypeAlias = "str | int | pyproj.CRS"
Dims = Hashable | tuple[Hashable, ...]
# The ellipsoid of WGS 84: its equatorial radius in km, and its eccentricity squared.
EARTH_RADIUS = 6378.137
_ECCENTRICITY2 = 6.69437999014e-3
# Further from the centre than this, a tangent plane shortens distances by over 18%.
_PLANE_DEGREES = 35.0
# Instruments in one compound, whose positions may be rounded differently, lie within 50 m. In a
# small network that is a real distance, so it must also be under this share of the width.
_SIDE_BY_SIDE_KM = 0.05
_SIDE_BY_SIDE_SHARE = 3e-4


def parse_crs(crs: CRS) -> pyproj.CRS:
    """A `pyproj.CRS`, or an error that says what is accepted."""
    import pyproj

    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise ValueError(
            f"crs={crs!r} is not a coordinate system. Give an EPSG code such as 'EPSG:4326', "
            "WKT or a pyproj.CRS."
        ) from None


@dataclass(frozen=True)
class Space(Storable):
    """What a pair of coordinates means. `km` is the length of their unit, if that is known."""

    crs: str | None
    geographic: bool
    km: float | None

    @staticmethod
    @functools.lru_cache(maxsize=32)
    def of_crs(crs: str) -> Space:
        parsed = parse_crs(crs)
        unit = parsed.axis_info[0].unit_conversion_factor
        if parsed.is_geocentric or (parsed.is_geographic and abs(np.degrees(unit) - 1) > 1e-9):
            raise ValueError(f"The CRS {parsed.name!r} is not supported. Convert to EPSG:4326.")
        return Space(crs, parsed.is_geographic, None if parsed.is_geographic else unit / 1000)

    @property
    def unit(self) -> str:
        """The unit of distances."""
        return "km" if self.geographic or self.km else "coordinate units"

    @property
    def dimension(self) -> int:
        return 3 if self.geographic else 2

    @property
    def name(self) -> str:
        return "none" if self.crs is None else parse_crs(self.crs).name

    def positions(self, x: Array, y: Array) -> Array:
        """Planar or Earth-centred positions in km, one a row."""
        if not self.geographic:
            return np.stack([x, y], axis=-1) * (self.km or 1.0)
        lon = np.radians(x % 360)
        lat = np.radians(y)
        normal = EARTH_RADIUS / np.sqrt(1 - _ECCENTRICITY2 * np.sin(lat) ** 2)
        ring = np.where(np.abs(y) == 90, 0.0, normal * np.cos(lat))
        height = normal * (1 - _ECCENTRICITY2) * np.sin(lat)
        return np.stack([ring * np.cos(lon), ring * np.sin(lon), height], axis=-1)

    def coordinates(
        self, x: Array, y: Array, dims: tuple[Dims, Dims], names: tuple[str, str] | None = None
    ) -> dict[str, Any]:
        """CF coordinates, from which `read_sites` finds this space again."""
        if self.geographic:
            attrs = [axes.LON_ATTRS, axes.LAT_ATTRS]
        else:
            named = [u for u in ("m", "km", "ft") if self.km == km_per(u)]
            unit = {"units": named[0]} if named else {}
            attrs = [axes.X_ATTRS | unit, axes.Y_ATTRS | unit]
        names = names or (("lon", "lat") if self.geographic else ("x", "y"))
        coords = {n: (d, v, dict(a)) for n, d, v, a in zip(names, dims, (x, y), attrs, strict=True)}
        return coords | ({} if self.crs is None else {"spatial_ref": grid_mapping(self.crs)})


LONLAT = Space("EPSG:4326", True, None)


def grid_mapping(crs: CRS) -> tuple[tuple[()], int, dict[str, Any]]:
    """The scalar coordinate that holds a CRS."""
    return (), 0, parse_crs(crs).to_cf()


@dataclass(frozen=True, eq=False)
class Sites:
    """Places, with their ids as text if they have any. Unknown positions are NaN."""

    x: Array
    y: Array
    space: Space
    ids: Array | None = None

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Index) -> Sites:
        ids = None if self.ids is None else self.ids[rows]
        return Sites(self.x[rows], self.y[rows], self.space, ids)

    @functools.cached_property
    def positions(self) -> Array:
        return self.space.positions(self.x, self.y)

    @property
    def names(self) -> Array:
        return np.arange(len(self)).astype(str) if self.ids is None else self.ids

    @property
    def placed(self) -> Array:
        return np.isfinite(self.x) & np.isfinite(self.y)

    @functools.cached_property
    def position_numbers(self) -> Array:
        """A number for each place, which instruments side by side have in common."""
        tolerance = _SIDE_BY_SIDE_SHARE * geometry.diameter(self.positions)
        if self.space.unit == "km":
            tolerance = min(tolerance, _SIDE_BY_SIDE_KM)
        return geometry.linked(self.positions, tolerance)

    def to(self, space: Space) -> Sites:
        """The same places in other coordinates."""
        here = self.space
        if here == space:
            return self
        if here.crs is not None and space.crs is not None:
            import pyproj

            move = pyproj.Transformer.from_crs(here.crs, space.crs, always_xy=True)
            x, y = (np.array(v) for v in move.transform(self.x.tolist(), self.y.tolist()))
            lost = ~(np.isfinite(x) & np.isfinite(y))
            return Sites(np.where(lost, np.nan, x), np.where(lost, np.nan, y), space, self.ids)
        if here.geographic or space.geographic or (here.crs is not None and space.km is None):
            raise ValueError(
                f"Positions with the CRS {here.name!r} cannot be related to positions with the "
                f"CRS {space.name!r}. Name the missing one with ds.stslr.set_axes(crs=...) or "
                "gdf.set_crs(...)."
            )
        if here.crs != space.crs:
            warn(
                "Only one of the two sets of positions has a CRS; the other is taken to share "
                "it. Name it with ds.stslr.set_axes(crs=...) or gdf.set_crs(...)."
            )
        scale = here.km / space.km if here.km and space.km else 1.0
        return Sites(self.x * scale, self.y * scale, space, self.ids)


@dataclass(frozen=True)
class Plane(Storable):
    """East and north (and up, on the globe) in km from the centre of a network.

    A network is `flat` unless it is too large to treat as that.
    """

    space: Space
    x: float
    y: float
    flat: bool

    @classmethod
    def around(cls, sites: Sites) -> Plane:
        if not sites.space.geographic:
            return cls(sites.space, float(sites.x.mean()), float(sites.y.mean()), True)
        rays = sites.positions / np.linalg.norm(sites.positions, axis=1, keepdims=True)
        mean = rays.mean(axis=0)
        lon = np.degrees(np.arctan2(mean[1], mean[0]))
        lat = np.degrees(np.arctan2(mean[2], np.hypot(*mean[:2]) * (1 - _ECCENTRICITY2)))
        near = rays @ mean > np.cos(np.radians(_PLANE_DEGREES)) * np.linalg.norm(mean) + 1e-9
        return cls(sites.space, float(lon), float(lat), bool(near.all()))

    def require(self, purpose: str) -> Plane:
        if not self.flat:
            raise ValueError(
                f"{purpose} needs a plane, but some stations lie over {_PLANE_DEGREES:g}° of arc "
                "from the centre of the network. Select a region, or give projected coordinates."
            )
        return self

    def local(self, sites: Sites) -> Array:
        """The positions, shifted and turned. Their distances stay as they are."""
        centre = self.space.positions(np.array(self.x), np.array(self.y))
        offsets = sites.to(self.space).positions - centre
        if not self.space.geographic:
            return offsets
        lon, lat = np.radians([self.x, self.y])
        east = np.array([-np.sin(lon), np.cos(lon), 0.0])
        up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        return offsets @ np.stack([east, np.cross(up, east), up], axis=1)


def unwrapped(lon: Array) -> Array:
    """Longitudes in the shortest range that holds them all, across the date line if need be."""
    centred = (lon + 180) % 360 - 180
    eastward = lon % 360
    known = np.isfinite(lon)
    # Only a clear gain is worth longitudes past 180.
    return eastward if np.ptp(eastward[known]) < np.ptp(centred[known]) - 90 else centred


def find_crs(ds: xr.Dataset, position: Hashable) -> str | None:
    """The CRS on a geometry index or array, in a CF grid mapping, or in a ``crs`` attribute."""
    variable = ds.variables[position]
    data = variable.data if axes.is_geometry(variable) else None
    for holder in (ds.xindexes.get(position), getattr(data, "array", data)):
        if (crs := getattr(holder, "crs", None)) is not None:
            return str(crs.to_wkt())
    linked = [(v.encoding | v.attrs).get("grid_mapping") for v in ds.variables.values()]
    for name in ["spatial_ref", *linked, "crs"]:
        attrs = ds.variables[name].attrs if name in ds.variables else {}
        for key in ("crs_wkt", "spatial_ref", "epsg_code", "proj4"):
            if key in attrs:
                return str(attrs[key])
        if "grid_mapping_name" in attrs:
            import pyproj

            return str(pyproj.CRS.from_cf(attrs).to_wkt())
    crs = variable.attrs.get("crs", ds.attrs.get("crs"))
    return None if crs is None else str(parse_crs(crs).to_wkt())


def _points(geometries: Array, name: Hashable, quiet: bool) -> tuple[Array, Array]:
    import shapely

    geometries = geometries.copy()
    geometries[~shapely.is_geometry(geometries)] = None
    if not quiet and (shapes := int((shapely.get_type_id(geometries) > 0).sum())):
        warn(f"{name!r} holds {count(shapes, 'shape')} other than points; centroids are used.")
    points = shapely.centroid(geometries)
    points[shapely.is_empty(points)] = None
    return shapely.get_x(points), shapely.get_y(points)


def read_sites(
    ds: xr.Dataset, xy: tuple[Hashable, Hashable], *, quiet: bool = False
) -> tuple[Sites, tuple[Hashable, ...]]:
    """The places of a station list or a grid, flattened, and the dimensions they lie along."""
    east, north = (ds.variables[name] for name in xy)
    crs = find_crs(ds, xy[0])
    space = Space(None, False, None) if crs is None else Space.of_crs(crs)
    dims = tuple(dict.fromkeys(north.dims + east.dims))
    if xy[0] == xy[1]:
        x, y = _points(east.values, xy[0], quiet)
    else:
        sizes = {dim: ds.sizes[dim] for dim in dims}
        x, y = (v.to_base_variable().set_dims(sizes).transpose(*dims) for v in (east, north))
        x, y = (np.array(v.values, dtype=float).ravel() for v in (x, y))
        km = [km_per(v.attrs.get("units")) for v in (east, north)]
        if axes.is_longitude(xy[0], east) and km[0] is None:
            space = space if space.geographic else LONLAT
        elif km[0] or km[1]:
            # A unit on the coordinate itself beats that of its CRS.
            space = space if space.km else Space(None, False, km[0] or km[1])
            unit = space.km or 1.0
            x = x * ((km[0] or unit) / unit)
            y = y * ((km[1] or unit) / unit)
    ids = axes.find_ids(ds, dims[0]) if len(dims) == 1 else None
    sites = Sites(x, y, space, None if ids is None else axes.as_text(ds[ids].values))
    if space.geographic:
        _check_degrees(sites, xy)
    return sites, dims


def _check_degrees(sites: Sites, xy: tuple[Hashable, Hashable]) -> None:
    for values, word, limit in ((sites.y, "latitude", 90), (sites.x, "longitude", 360)):
        if (bad := np.abs(values) > limit).any():
            remedy = "If these are projected coordinates, name their CRS with set_axes(crs=...)."
            if np.nanmax(np.abs(sites.x)) <= 90 and np.nanmax(np.abs(sites.y)) <= 360:
                remedy = f"Exchange them with ds.stslr.set_axes(x={xy[1]!r}, y={xy[0]!r})."
            raise ValueError(
                f"The {word} is past {limit} at {count(bad.sum(), 'station')} "
                f"({some(sites.names[bad], 3)}; the first is {values[bad][0]:g}). "
                f"Are longitude and latitude swapped? {remedy}"
            )
