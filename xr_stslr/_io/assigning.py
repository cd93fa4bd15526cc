"""Give the stations of a Dataset their positions and attributes."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xr_stslr._data import axes
from xr_stslr._data.axes import DataT
from xr_stslr._data.writing import link_crs
from xr_stslr._io import cells, headings, joining, places
from xr_stslr._io.files import File
from xr_stslr._messages import count, some, warn


def station_dimension(ds: xr.Dataset) -> Hashable:
    """The dimension of the ids or positions, or else the only one beside time."""
    xy = axes.find_xy(ds)
    time = axes.find_time(ds)
    tagged = [v.dims for v in ds.variables.values() if v.attrs.get("cf_role") == "timeseries_id"]
    for dims in (
        *tagged,
        ds[xy[0]].dims if xy else (),
        headings.matching(ds.dims, headings.STATION),
        [dim for dim in ds.dims if time is None or dim not in ds[time].dims],
    ):
        if len(dims) == 1:
            return dims[0]
    raise ValueError(
        f"Cannot tell which of the dimensions {some(ds.dims)} runs over the stations. "
        "Name it so with ds.rename({<dimension>: 'station'})."
    )


def id_variable(ds: xr.Dataset, dim: Hashable) -> Hashable | None:
    """The variable that is tagged as the ids or indexes the stations, or else is named like ids."""
    if (name := axes.find_ids(ds, dim)) is not None:
        return name
    along = [
        n for n, v in ds.variables.items() if v.dims == (dim,) and pd.Index(v.values).is_unique
    ]
    return next(iter(headings.matching(along, [*headings.STATION, ".+(?:id|name)"])), None)


def assign_stations(data: DataT, gdf: pd.DataFrame | File, *, on: Hashable | None = None) -> DataT:
    """Join positions and station attributes to a record by id.

    Parameters
    ----------
    data : xarray.Dataset or xarray.DataArray
        The record. It needs station ids, but no positions.
    gdf : GeoDataFrame, DataFrame or path
        One row a station: a table with a geometry or with position columns, a CSV file, or any
        file that geopandas reads. A table without positions adds only its attributes.
    on : str, optional
        The column or index of `gdf` that holds the ids. By default, the one that holds the most.
        ``07005`` finds ``7005`` when no other id differs from them by leading zeros alone.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        `data` with the positions, their CRS and the other columns as coordinates. Stations that
        `gdf` does not list keep what they had.

    Examples
    --------
    >>> ds = xr.Dataset(coords={"station": ["a", "b"]})
    >>> table = pd.DataFrame({"id": ["b", "a"], "lon": [8.4, 7.1], "lat": [49.0, 50.7]})
    >>> ds.stslr.assign_stations(table).lon.values
    array([7.1, 8.4])
    """
    ds = axes.as_dataset(data)
    dim = station_dimension(ds)
    name = id_variable(ds, dim)
    ids = np.array([cells.tidy(i) for i in ds[dim if name is None else name].values], str)
    table, spelling = joining.open_stations(gdf, cells.Spelling(), on=on)
    on = joining.id_column(table, ids, name) if on is None else headings.named(table, on, "on")
    taken = [n for n, v in ds.variables.items() if v.dims != (dim,) or n in (dim, name)]
    new, listed = joining.join(ids, table, spelling, on, taken=taken)
    result = joining.overlay(ds, new, dim)
    xy = places.position_names(new)
    if not listed.all():
        warn(
            f"The station table lacks {count((~listed).sum(), 'station')} of {len(ids):,}: "
            f"{some(ids[~listed])}. They keep the position and attributes they had, if any."
        )
    elif xy:
        places.note_unplaced(new.assign_coords({xy[0]: ("station", result[xy[0]].values)}))
    if xy:
        link_crs(result)
    if isinstance(data, xr.Dataset):
        return result
    return result[next(iter(ds.data_vars))].rename(data.name)
