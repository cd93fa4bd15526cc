"""Covariates for stations and targets, sampled from rasters."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xr_stslr._data import axes
from xr_stslr._data.labels import stamps_of
from xr_stslr._data.positions import read_sites
from xr_stslr._data.rasters import Raster, Rasters, read_rasters, time_axis
from xr_stslr._data.record import read_clock
from xr_stslr._data.space import Sites, Space
from xr_stslr._data.targets import At, Targets, read_targets
from xr_stslr._messages import count, some, warn
from xr_stslr._parallel.graph import Values
from xr_stslr._parallel.memory import check_memory
from xr_stslr._types import Array

if TYPE_CHECKING:
    import geopandas

PlacesT = TypeVar("PlacesT", xr.Dataset, xr.DataArray, "geopandas.GeoDataFrame")
# A result, its two running sums, and a neighbour's values with their products.
_BYTES_PER_VALUE = 48


class _Sample(NamedTuple):
    """A raster at the places, and what is to be said of its gaps."""

    variable: xr.Variable
    gaps: list[str]


def assign_covariates(data: PlacesT, rasters: Rasters) -> PlacesT:
    """Sample rasters at stations, points or the cells of a grid, as covariates for a `Trend`.

    Interpolation is bilinear, and passes over neighbours that are nodata. Between the outermost
    centres and a raster's edge, the edge cells' values hold. A place off the raster or in a nodata
    cell gets NaN, with a warning. Cells outside a grid's ``inside`` get NaN without one.

    Parameters
    ----------
    data : xarray.Dataset, xarray.DataArray or GeoDataFrame
        Stations, a grid from `grid`, or points.
    rasters : xarray.DataArray, xarray.Dataset or mapping
        A named raster, or several by name, in any CRS, as rioxarray or xarray opens them. Nodata,
        scale and offset are applied. Of a file or a dask array, only the chunks around the places
        are read. A raster with a time dimension is taken at the stamps of `data`, and is NaN at
        any that it lacks. If `data` has no times, it gets the raster's.

    Returns
    -------
    xarray.Dataset, xarray.DataArray or GeoDataFrame
        A copy of `data`, with each raster under its name and with its units, in place of any
        variable of that name. A static raster is a coordinate, or a column. One with times is a
        data variable (of a DataArray, a coordinate), so `fit` then needs the readings named as
        ``var``. It is lazy for a dask raster, and its nodata then get no warning.

    Examples
    --------
    >>> ds = xr_stslr.datasets.ozone_midwest().isel(time=slice(10))
    >>> lon, lat = np.arange(260.0, 285), np.arange(50.0, 30, -1)
    >>> height = 200 + 50 * np.outer(np.cos(lat), np.sin(lon))
    >>> raster = xr.DataArray(height, {"lat": lat, "lon": lon}, attrs={"units": "m"})
    >>> ds = ds.stslr.assign_covariates({"height": raster})
    >>> ds.height.dims, ds.height.units
    (('station',), 'm')
    >>> fit = ds.stslr.fit(trend=xr_stslr.Trend(covariates=["height"]))
    >>> cells = ds.stslr.grid(spacing=100).stslr.assign_covariates({"height": raster})
    >>> ds.stslr.predict(fit, cells, time="1987-06-05").prediction.shape
    (1, 9, 9)
    """
    is_table = isinstance(data, pd.DataFrame) and hasattr(data, "geometry")
    if not is_table and not isinstance(data, xr.Dataset | xr.DataArray):
        raise TypeError(
            "data must be a station Dataset, a grid from ds.stslr.grid() or a GeoDataFrame; got a "
            f"{type(data).__name__}. Make the last with geopandas.GeoDataFrame(geometry=points)."
        )
    layers = read_rasters(rasters)
    places = _read_places(data, layers[0].space)
    result = data.copy()
    moved: dict[Space, Sites] = {}
    gaps = []
    for raster in layers:
        _check_name(raster.name, data, places)
        if raster.space not in moved:
            moved[raster.space] = _in_space_of(raster, places.sites)
        time = None
        if raster.time is not None:
            result, time = _with_times(result, places, raster)
        sample = _sample(raster, places, moved[raster.space], time)
        result = _assigned(result, raster, sample.variable)
        gaps += sample.gaps
    if gaps:
        warn(f"{' '.join(gaps)} Those values are NaN. Extend or fill the raster, or drop those.")
    return result


def _read_places(data: At, space: Space) -> Targets:
    """As targets, but a record may have stations without a position."""
    if isinstance(data, xr.Dataset | xr.DataArray):
        ds = axes.as_dataset(data)
        xy = axes.find_xy(ds)
        if xy is not None and ds[xy[0]].ndim == 1 and ds[xy[0]].dims == ds[xy[1]].dims:
            sites, dims = read_sites(ds, xy)
            return Targets(ds, dims, sites, sites.space)
    places = read_targets(data)
    if places.space.crs is None and space.crs is not None and len(places.dims) == 2:
        return read_targets(data, space)  # the cells may have longitudes and latitudes
    return places


def _check_name(name: str, data: At, places: Targets) -> None:
    ds = places.dataset
    if isinstance(data, xr.Dataset | xr.DataArray):
        time = time_axis(ds, places.dims)
        taken = {*ds.dims, *(axes.find_xy(ds) or ()), axes.find_ids(ds, places.dims[0])}
        taken |= {"spatial_ref", "inside", "time" if time is None else time.name}
    else:
        taken = {data.geometry.name, *ds.coords}
    if name in taken:
        raise ValueError(
            f"The raster's name {name!r} is needed for the places or times of the data. Give it "
            "another, as in {'elevation': raster}."
        )


def _in_space_of(raster: Raster, sites: Sites) -> Sites:
    try:
        return sites.to(raster.space)
    except ValueError:
        raise ValueError(
            f"The raster {raster.name!r} has the CRS {raster.space.name!r}, which cannot be "
            f"related to that of the places, {sites.space.name!r}. Name the missing one with "
            "raster.rio.write_crs(...), ds.stslr.set_axes(crs=...) or gdf.set_crs(...)."
        ) from None


def _with_times(data: PlacesT, places: Targets, raster: Raster) -> tuple[PlacesT, xr.DataArray]:
    """The data, with the raster's times if it has none of its own, and those times."""
    assert raster.time is not None
    if isinstance(data, xr.Dataset | xr.DataArray):
        ds: xr.Dataset = axes.as_dataset(data)
        if (own := time_axis(ds, places.dims)) is not None:
            return data, own
        if "time" in ds.variables and not ds["time"].ndim:
            return data, xr.DataArray(ds.variables["time"], name="time")
        if isinstance(data, xr.Dataset) and "time" not in {*ds.variables, *ds.dims}:
            clock, _ = read_clock(raster.time)
            data = data.assign_coords(time=("time", clock.coordinate(clock.stamps), clock.attrs))
            return data, data["time"]
    raise ValueError(
        f"The raster {raster.name!r} has times, for which this {type(data).__name__} has no axis. "
        f"Select one with raster.isel({raster.time.dims[0]}=0), or give the places as a station "
        "Dataset."
    )


def _steps(raster: Raster, time: xr.DataArray) -> tuple[Array, list[str]]:
    """The raster's step at each of the times, or −1; and what is to be said of those."""
    assert raster.time is not None
    clock, order = read_clock(time if time.ndim else time.expand_dims("step"))
    try:
        theirs, _ = read_clock(raster.time)
        known = pd.Index(clock.days_of(stamps_of(clock, raster.time)))
    except (TypeError, ValueError) as error:
        error.add_note(f"This is about the times of the raster {raster.name!r}.")
        raise
    steps = known.get_indexer(clock.days)
    absent = np.flatnonzero(steps < 0)
    if len(absent) == len(clock):
        dim = raster.time.dims[0]
        raise ValueError(
            f"The raster {raster.name!r} has none of the data's times: it starts at "
            f"{theirs.label(0)}, and they at {clock.label(0)}. Bring it onto them with "
            f"raster.sel({dim}=times, method='nearest').assign_coords({dim}=times), or make it "
            f"static with raster.isel({dim}=0)."
        )
    gaps = []
    if len(absent):
        gaps.append(
            f"The raster {raster.name!r} lacks {count(len(absent), 'time')} of {len(clock):,}, "
            f"such as {clock.label(absent[0])}."
        )
    return steps[np.argsort(order)], gaps


def _sample(raster: Raster, places: Targets, there: Sites, time: xr.DataArray | None) -> _Sample:
    around = raster.neighbours(there.x, there.y)
    wanted = places.sites.placed
    if not around.on_raster.any():
        raise ValueError(
            f"Every place is off the raster {raster.name!r}, whose x "
            f"runs from {raster.x.min():g} to {raster.x.max():g} and y from {raster.y.min():g} to "
            f"{raster.y.max():g} in the CRS {raster.space.name!r}. Check the CRS of both, and that "
            "longitude is x."
        )
    gaps: list[str] = []
    lacking = ~around.on_raster
    values: Values
    if time is None:
        values = raster.sample(around)
        lacking = np.isnan(np.asarray(values))
    else:
        steps, gaps = _steps(raster, time)
        if not raster.values.chunks:
            check_memory(
                _BYTES_PER_VALUE * len(steps) * len(there),
                f"{raster.name!r} at {count(len(there), 'place')} × {count(len(steps), 'time')}",
                "Select fewer times, or call .chunk() on the raster for a lazy result.",
            )
        found = steps >= 0
        values = raster.sample(around, steps[found])
        if isinstance(values, np.ndarray):
            lacking = np.isnan(values).sum(axis=0) > 0
        if not found.all():
            values = np.where(found[:, None], values[np.maximum(found.cumsum() - 1, 0)], np.nan)
    if (lacking := lacking & wanted).any():
        off = int((lacking & ~around.on_raster).sum())
        gaps.append(
            f"The raster {raster.name!r} has no value at {count(int(lacking.sum()), 'place')} of "
            f"{int(wanted.sum()):,} ({some(_names(places, lacking))}): {off:,} off it, and "
            f"{int(lacking.sum()) - off:,} on nodata."
        )
    return _Sample(_labelled(raster, values, places, time), gaps)


def _names(places: Targets, chosen: Array) -> Array:
    return np.flatnonzero(chosen) if places.sites.ids is None else places.sites.ids[chosen]


def _labelled(
    raster: Raster, values: Values, places: Targets, time: xr.DataArray | None
) -> xr.Variable:
    """On (station, time) or (time, y, x), as predictions are."""
    in_time: dict[Hashable, int] = {} if time is None else dict(time.sizes)
    about = raster.values.attrs
    attrs = {key: about[key] for key in ("long_name", "units") if isinstance(about.get(key), str)}
    shaped = values.reshape((*in_time.values(), *places.shape))
    variable = xr.Variable((*in_time, *places.dims), shaped, attrs)
    if len(places.dims) == 1:
        return variable.transpose(*places.dims, ...)
    if "spatial_ref" in places.dataset.coords:
        variable.encoding["grid_mapping"] = "spatial_ref"
    return variable


def _assigned(data: PlacesT, raster: Raster, variable: xr.Variable) -> PlacesT:
    name = raster.name
    if not isinstance(data, xr.Dataset | xr.DataArray):
        data[name] = variable.values
        return data
    # A single point has no dimension.
    variable = variable.squeeze([dim for dim in variable.dims if dim not in data.dims])
    data = data.drop_vars(name, errors="ignore")
    if isinstance(data, xr.Dataset) and raster.time is not None:
        return data.assign({name: variable})
    return data.assign_coords({name: variable})
