"""The variable that holds the known standard deviations of a record's readings."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from xr_stslr._data.covariates import covariate_units
from xr_stslr._data.domain import Domain, RecordDomain, TargetDomain
from xr_stslr._data.record import Record
from xr_stslr._data.units import conversion, same_units
from xr_stslr._messages import count, some
from xr_stslr._parallel.graph import Values
from xr_stslr._parallel.memory import check_memory
from xr_stslr._types import Array

# The readings twice, their uncertainty, and its variance.
_BYTES_PER_CELL = 32


def check_name(record: Record, name: str) -> str:
    ds = record.dataset
    if name not in ds.variables:
        raise ValueError(
            f"The uncertainty {name!r} is not in the data, which have {some(ds.variables, 10)}. "
            "Add the standard deviations under that name, with zeros for exact readings."
        )
    if name == record.variable.name:
        raise ValueError(f"uncertainty={name!r} names the readings themselves. Choose with var=.")
    dims = ds[record.variable.name].dims
    if ds[name].dtype.kind not in "fiu" or not {*ds[name].dims} <= {*dims}:
        raise ValueError(
            f"The uncertainty {name!r} holds {ds[name].dtype} on {ds[name].dims}. It must hold "
            f"standard deviations, as numbers on some of {dims}."
        )
    return name


def varies_by_reading(record: Record, name: str) -> bool:
    return record.scattered or record.dims[1] in record.dataset[check_name(record, name)].dims


def in_memory(record: Record, name: str) -> Record:
    """The record with its readings and their uncertainty computed."""
    if not record.lazy and not record.dataset[name].chunks:
        return record
    check_memory(
        _BYTES_PER_CELL * record.values.size,
        f"An uncertainty for each of {count(record.values.size, 'reading')}",
        "Select a shorter period, or give each station one uncertainty.",
    )
    ds = record.dataset.copy()
    ds[name] = ds[name].variable.compute()
    return replace(
        record, dataset=ds, variable=record.variable.compute(), values=np.asarray(record.values)
    )


def of_record(record: Record, name: str) -> Values:
    """As a column, in the readings' units. It is not checked yet, and may be lazy."""
    return _column(RecordDomain.of(record), record.dataset, check_name(record, name), record.units)


def of_targets(domain: TargetDomain, name: str, units: str) -> Array:
    """One for each target: its own if the targets carry one each, and else zero."""
    ds = domain.targets.dataset
    size = len(domain.sites)
    if name not in ds.variables or not {*ds[name].dims} <= {*domain.targets.dims}:
        return np.zeros(size)
    deviations = np.broadcast_to(_column(domain, ds, name, units), (size, 1))
    check(deviations, np.zeros((size, 1), bool), name, domain.sites.names)
    return np.nan_to_num(deviations[:, 0], posinf=0)


def _column(domain: Domain, ds: xr.Dataset, name: str, units: str) -> Values:
    given = covariate_units(ds, name)
    column = domain.covariate(name, given, gaps=True)
    if same_units(units, given):
        return column
    if (change := conversion(given, units)) is None:
        raise ValueError(
            f"The uncertainty {name!r} is in {given!r}, and the readings are in {units!r}. Give "
            "standard deviations in the readings' units; multiply a relative one by the readings."
        )
    return column * change[0]  # a difference of temperatures takes no offset


def check(deviations: Array, read: Array, name: str, rows: Array) -> None:
    """Refuse a standard deviation that is negative, or unknown where there is a reading."""
    if (negative := np.broadcast_to(deviations < 0, read.shape)).any():
        raise ValueError(
            f"The uncertainty {name!r} is negative, down to {np.nanmin(deviations):g}, at "
            f"{some(rows[negative.any(axis=1)])}. A standard deviation is zero or more. If those "
            "are codes for gaps, replace them with a typical value."
        )
    if (lacking := ~np.isfinite(deviations) & read).any():
        raise ValueError(
            f"The uncertainty {name!r} is missing or infinite for "
            f"{count(int(lacking.sum()), 'reading')}, at {some(rows[lacking.any(axis=1)])}. Fill "
            f"it in, with zero for an exact reading, or drop those with "
            f"ds.where(numpy.isfinite(ds[{name!r}]))."
        )
