"""What a variable's attributes say of its numbers: gaps, valid values and packing.

This follows the CF conventions, sections 2.5.1 and 8.1. xarray's decoding does a part of it: it
knows neither valid ranges, NetCDF's default fill value nor a raster's nodata, and it misses a fill
value that was written in another precision than the data.
"""

from __future__ import annotations

import sys
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xr_stslr._messages import count, warn
from xr_stslr._types import Array

_GAPS = ("_FillValue", "missing_value", "nodata", "nodatavals", "NODATA_value")
_VALID = ("valid_range", "valid_min", "valid_max")
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
# What the NetCDF library leaves in cells that were never written. Bytes use their whole range.
_DEFAULT_FILL = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
# Arithmetic keeps attributes, so a valid range may be left over from other units. Codes for gaps
# have fewer different values than this. With more, a share of the values outside the range above
# the first is worth a warning, and above the second the range cannot be meant.
_MOST_CODES = 10
_DOUBTFUL_SHARE = 0.02
_STALE_SHARE = 0.5


def is_code(values: Array, codes: Array | list[float]) -> Array:
    """Where the values are one of the codes, though either was rounded to single precision."""
    if values.dtype.kind != "f":
        return np.isin(values, codes)
    found = np.zeros(values.shape, bool)
    with np.errstate(over="ignore"):
        rounded = values.astype(np.float32, copy=False)
        for code, short in zip(codes, np.array(codes, np.float32), strict=True):
            found |= rounded == short if np.isfinite(short) else values == code
    return found


@dataclass(frozen=True)
class _Meaning:
    """`gaps`, `low` and `high` are in terms of the values as they are, before any unpacking."""

    name: str
    gaps: list[float]
    low: float
    high: float
    scale: float
    offset: float

    def __call__(self, values: Array) -> Array:
        missing = is_code(values, self.gaps)
        if np.isfinite([self.low, self.high]).any():
            missing |= self._invalid(values, missing)
        if (self.scale, self.offset) != (1, 0):
            values = values.astype(float) * self.scale + self.offset
        return np.where(missing, np.nan, values) if missing.any() else values

    def _invalid(self, values: Array, missing: Array) -> Array | bool:
        outside = ((values < self.low) | (values > self.high)) & ~missing
        share = outside.sum() / max((~missing & ~np.isnan(values)).sum(), 1)
        if share <= _DOUBTFUL_SHARE or len(np.unique(values[outside])) < _MOST_CODES:
            return outside
        stale = share > _STALE_SHARE
        warn(
            f"{self.name!r} has {count(int(outside.sum()), 'value')} ({share:.0%}) outside its "
            f"valid range, {self.low:g} to {self.high:g}. "
            f"{'So many are kept as they are' if stale else 'They are taken as gaps'}. If the "
            "range is left over from other units, delete valid_range, valid_min and valid_max from "
            "the attributes."
        )
        return False if stale else outside


def _numbers(name: Hashable, attrs: Mapping[Any, Any], key: str) -> list[float]:
    """An attribute's finite numbers, which may be written as text."""
    given = attrs.get(key)
    if given is None:
        return []
    items = given.replace(",", " ").split() if isinstance(given, str) else np.ravel(given).tolist()
    try:
        numbers = [float(item) for item in items if item is not None]
    except (TypeError, ValueError):
        if key in _GAPS:
            return []  # a word marks no number
        raise ValueError(
            f"{name!r} has {key}={given!r}, which is not a number. Correct the attribute, or "
            "delete it."
        ) from None
    return [number for number in numbers if not np.isnan(number)]


def _packing(name: Hashable, held: Mapping[Any, Any]) -> tuple[float, float]:
    scale, offset = (_numbers(name, held, key) for key in _PACKING[:2])
    return next(iter(scale), 1.0), next(iter(offset), 0.0)


def _valid_range(name: Hashable, variable: xr.Variable, stored: np.dtype) -> tuple[Array, bool]:
    """The limits, and whether they are in packed units, as they are unless their type differs."""
    attrs = variable.attrs
    limits = _numbers(name, attrs, "valid_range")
    if len(limits) != 2:
        low, high = (_numbers(name, attrs, key) for key in _VALID[1:])
        limits = [next(iter(low), -np.inf), next(iter(high), np.inf)]
    floats = any(np.asarray(attrs[key]).dtype.kind == "f" for key in _VALID if key in attrs)
    return np.array(limits), not (floats and stored.kind in "iu")


def _meaning(name: Hashable, variable: xr.Variable) -> tuple[_Meaning, Array]:
    """Also the valid range in unpacked units."""
    attrs = variable.attrs
    encoding = variable.encoding
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    scale, offset = _packing(name, attrs)
    # xarray may have unpacked the values already, but never the limits.
    done = (1.0, 0.0) if {*_PACKING[:2]} & {*attrs} else _packing(name, encoding)

    gaps = [gap for key in _GAPS for gap in _numbers(name, attrs, key)]
    codes = [gap for key in _GAPS[:2] for gap in _numbers(name, encoding, key)]
    codes = [code for code in codes if stored.kind == "f" and not code.is_integer()]
    kind = stored.str[1:]
    if kind in _DEFAULT_FILL and "source" in encoding and "_FillValue" not in {*attrs, *encoding}:
        codes.append(_DEFAULT_FILL[kind])
    gaps += [code * done[0] + done[1] for code in codes]

    limits, packed = _valid_range(name, variable, stored)
    if packed:
        here = np.sort(limits * done[0] + done[1])
        unpacked = np.sort(here * scale + offset)
    else:
        here = np.sort((limits - offset) / (scale or 1))
        unpacked = limits
    # A value on a limit stays valid, whichever way either was rounded.
    step = abs(done[0]) if done != (1, 0) and stored.kind in "iu" else 0.0
    slack = step / 2 + np.abs(np.nan_to_num(here, posinf=0, neginf=0)) * np.finfo(np.float32).eps
    low = float(here[0] - slack[0])
    high = float(here[1] + slack[1])
    return _Meaning(str(name), gaps, low, high, scale, offset), unpacked


def decoded(name: Hashable, variable: xr.Variable) -> xr.Variable:
    """Numbers as they are meant, with NaN in the gaps. Dask values stay lazy."""
    if variable.dtype.kind not in "fiu":
        return variable
    if "_Unsigned" in variable.attrs and variable.dtype.kind == "i":
        variable = _unsigned(variable)
    meaning, limits = _meaning(name, variable)
    if not meaning.gaps and not {*_GAPS, *_VALID, *_PACKING} & {*variable.attrs}:
        return variable
    attrs = {k: v for k, v in variable.attrs.items() if k not in (*_GAPS, *_PACKING)}
    if {*_PACKING[:2]} & {*variable.attrs, *variable.encoding}:
        restated = dict(zip(_VALID, (limits, *limits), strict=True))
        attrs |= {key: restated[key] for key in _VALID if key in attrs}
    dropped = (*_GAPS, *_PACKING, "dtype", "source")
    encoding = {k: v for k, v in variable.encoding.items() if k not in dropped}
    if variable.chunks:
        data = variable.data if variable.dtype.kind == "f" else variable.data.astype(float)
        packed = (meaning.scale, meaning.offset) != (1, 0)
        data = data.map_blocks(meaning, meta=data._meta.astype(float if packed else data.dtype))
    else:
        data = meaning(variable.values)
    return xr.Variable(variable.dims, data, attrs, encoding)


def _unsigned(variable: xr.Variable) -> xr.Variable:
    """NetCDF 3 has no unsigned integers, and marks signed ones that stand for them."""
    if str(variable.attrs["_Unsigned"]).lower() != "true":
        return variable
    kind = f"u{variable.dtype.itemsize}"
    attrs = dict(variable.attrs)
    for key in {*_GAPS, *_VALID} & {*attrs}:
        if np.asarray(attrs[key]).dtype.kind == "i":
            attrs[key] = np.asarray(attrs[key]).astype(kind)
    return xr.Variable(variable.dims, variable.data.astype(kind), attrs)


def declares_more(variable: xr.Variable) -> bool:
    """Whether there is a valid range or a nodata value, which the first release passed over."""
    return bool({*_VALID, *_GAPS[2:]} & {*variable.attrs})


def without_quantities(ds: xr.Dataset) -> xr.Dataset:
    """The Dataset with the units of any pint quantities as attributes."""
    if "pint" not in sys.modules:
        return ds
    plain = {}
    for name, variable in ds.variables.items():
        # Not `data`, which would load a variable that is still on disk.
        if isinstance(quantity := variable._data, sys.modules["pint"].Quantity):
            attrs = variable.attrs | {"units": f"{quantity.units:~}" or "1"}
            plain[name] = xr.Variable(variable.dims, quantity.magnitude, attrs, variable.encoding)
    coords = {name: plain.pop(name) for name in ds.coords if name in plain}
    return ds.drop_vars(coords).assign_coords(coords).assign(plain) if coords or plain else ds
