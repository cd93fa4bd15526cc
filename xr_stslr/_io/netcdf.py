"""Open a NetCDF file within the memory limit, and decode a Dataset."""

from __future__ import annotations

import contextlib
import math
import os
from pathlib import Path

import xarray as xr

from xr_stslr._data.units import days_per, with_since
from xr_stslr._data.values import decoded
from xr_stslr._parallel.memory import check_memory, fits_in_memory

# A value as it is stored, as a float, and with its station and time while it is laid out.
_BYTES_PER_VALUE = 32
# An orthogonal layout is only decoded.
_BYTES_PER_ORTHOGONAL_VALUE = 16
_REMEDY = "Open it with xarray.open_dataset, and select fewer variables, stations or times."


def opened(path: str | os.PathLike[str]) -> xr.Dataset:
    """The file's variables as they are stored: in memory if they fit, and else lazy."""
    import netCDF4

    # xarray loads the coordinates as it opens a file, whatever their size.
    with contextlib.suppress(OSError), netCDF4.Dataset(Path(path).expanduser()) as file:
        vectors = sum(math.prod(v.shape) for v in file.variables.values() if v.ndim == 1)
        check_memory(_BYTES_PER_VALUE * vectors, f"Reading {Path(path).name!r}", _REMEDY)
    with xr.open_dataset(path, decode_cf=False) as ds:
        if fits_in_memory(_BYTES_PER_ORTHOGONAL_VALUE * _values(ds)):
            return ds.load()
    return xr.open_dataset(path, decode_cf=False, chunks="auto")


def _values(ds: xr.Dataset) -> int:
    return sum(variable.size for variable in ds.variables.values())


def check_loadable(ds: xr.Dataset) -> None:
    """For a layout that must be loaded."""
    check_memory(_BYTES_PER_VALUE * _values(ds), "Putting these series on one time axis", _REMEDY)


def interpreted(ds: xr.Dataset) -> xr.Dataset:
    """With its numbers as they are meant, its text joined, and its times as dates."""
    if not fits_in_memory(_BYTES_PER_ORTHOGONAL_VALUE * _values(ds)) and not all(
        variable._in_memory for variable in ds.variables.values()
    ):
        ds = ds.assign({n: v.chunk("auto") for n, v in ds.items() if v.ndim > 1 and not v.chunks})
    variables = {}
    for name, variable in ds.variables.items():
        # Ids are labels, and too long for a float if one is a gap.
        new = variable if "cf_role" in variable.attrs else decoded(name, variable)
        units = with_since(new.attrs.get("units"))
        if " since " in units and days_per(units.partition(" since ")[0]):
            new = new.copy(deep=False)
            new.attrs["units"] = units
        if new is not variable:
            variables[name] = new
    coords = {name: variables.pop(name) for name in ds.coords if name in variables}
    ds = ds.assign_coords(coords).assign(variables)
    undecoded = (
        {"_FillValue", "coordinates"} & {*v.attrs} or " since " in str(v.attrs.get("units"))
        for v in ds.variables.values()
    )
    if any(undecoded) or any(v.dtype == "S1" for v in ds.variables.values()):
        return xr.decode_cf(ds, decode_timedelta=False)
    return ds
