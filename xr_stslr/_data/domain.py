"""Places × times at which a process is evaluated, and the covariates that are known there."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr

from xr_stslr._data import axes
from xr_stslr._data.clock import Clock
from xr_stslr._data.covariates import CovariateRange, stored
from xr_stslr._data.labels import stamps_of
from xr_stslr._data.record import Record
from xr_stslr._data.space import Sites
from xr_stslr._data.targets import Targets
from xr_stslr._data.units import conversion, same_units
from xr_stslr._data.values import decoded
from xr_stslr._messages import count, some, warn
from xr_stslr._parallel.graph import Values
from xr_stslr._types import Array


@dataclass(frozen=True, eq=False)
class Domain:
    """The `sites` at `days` from the first stamp of the `clock`.

    A *column* on a domain has the shape (place or 1, time or 1).
    """

    sites: Sites
    clock: Clock
    days: Array

    def covariate(self, name: str, units: str | None, *, gaps: bool = False) -> Values:
        """A covariate as a column. `units` are those in which it was fitted.

        If it may have `gaps`, they are NaN and call for no remark.
        """
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class RecordDomain(Domain):
    """A record's own stations and times."""

    record: Record

    @classmethod
    def of(cls, record: Record) -> RecordDomain:
        return cls(record.sites, record.clock, record.clock.days, record)

    def covariate(self, name: str, units: str | None, *, gaps: bool = False) -> Values:
        station, time = self.record.dims
        variable, scale = stored(self.record.dataset, name)
        found = _checked(self.record.dataset, variable, units, self.record.dims, "data")
        column = _as_column(self.record.align(found), [station], time)
        return column if scale is None else scale(column)


@dataclass(frozen=True, eq=False)
class TargetDomain(Domain):
    """The places and times that a user asks for."""

    targets: Targets
    stamps: Array
    # Several parts may ask for one covariate, and a remark on it is made once.
    _columns: dict[tuple[str, str | None], Values] = field(default_factory=dict)

    @classmethod
    def of(cls, targets: Targets, clock: Clock, stamps: Array) -> TargetDomain:
        return cls(targets.sites, clock, clock.days_of(stamps), targets, stamps)

    def covariate(self, name: str, units: str | None, *, gaps: bool = False) -> Values:
        if (name, units) not in self._columns:
            self._columns[name, units] = self._covariate(name, units, gaps)
        return self._columns[name, units]

    def _covariate(self, name: str, units: str | None, gaps: bool) -> Values:
        ds = self.targets.dataset
        places = self.targets.dims
        variable, scale = stored(ds, name)
        varies_in_time = variable in ds.variables and {*ds[variable].dims} - {*places}
        time = axes.find_time(ds) if varies_in_time else None
        dim = "time" if time is None else ds[time].dims[0]
        found = _checked(ds, variable, units, (*places, dim), "targets")
        if dim in found.dims:
            found = self._at_times(found, dim, self._columns_among(ds[time or dim], variable, gaps))
        if {*places} & {*found.dims}:
            found = found.expand_dims({d: ds.sizes[d] for d in places if d not in found.dims})
        column = _as_column(found, places, dim)
        column = column if scale is None else scale(column)
        if isinstance(column, np.ndarray) and not gaps:
            lacking = self.sites.placed & ~np.isfinite(column).all(axis=1)
            if lacking.any():
                fault = (
                    "missing" if scale is None else f"missing, or {variable!r} is too low for it,"
                )
                warn(
                    f"The covariate {name!r} is {fault} at {count(lacking.sum(), 'target')} "
                    f"({some(self.sites.names[lacking])}); the results there are NaN."
                )
        return column

    def _at_times(self, found: xr.DataArray, dim: Hashable, columns: Array) -> xr.DataArray:
        """A covariate in those columns of its time dimension, and NaN for the column −1."""
        found = found.isel({dim: columns})
        return found.where(xr.Variable(dim, columns >= 0)) if (columns < 0).any() else found

    def _columns_among(self, times: xr.DataArray, name: str, gaps: bool) -> Array:
        """Where the times asked for lie among those of the covariate `name`; −1 in its `gaps`."""
        known = pd.Index(self.clock.days_of(stamps_of(self.clock, times)))
        columns = known.get_indexer(self.days.ravel())
        if (columns < 0).any() and not (gaps and (columns >= 0).any()):
            absent = self.clock.on(self.stamps[columns < 0])
            (dim,) = times.dims
            raise ValueError(
                f"The covariate {name!r} is not given at {count(len(absent), 'time')} of the "
                f"{len(self.stamps):,} asked for, such as {absent.label(0)}. Extend it, and not "
                f"the readings, to all those times: ds.reindex({dim}=times).assign("
                f"{{{name!r}: ds[{name!r}].interp({dim}=times)}})."
            )
        return columns


def static_covariates(
    domain: Domain, names: Sequence[str], fitted: Mapping[str, CovariateRange]
) -> dict[str, Array]:
    """One value for each place, of each of the covariates that a covariance needs."""
    found = {}
    for name in names:
        column = domain.covariate(name, fitted[name].units if name in fitted else None)
        if column.shape[1] > 1:
            raise ValueError(
                f"The covariate {name!r} varies in time, and a term of the covariance needs one "
                "value for each place. Give its mean over time, or make it a slope with "
                f"covariates=[{name!r}]."
            )
        found[name] = np.broadcast_to(column, (len(domain.sites), 1))[:, 0]
    return found


def _checked(
    ds: xr.Dataset, name: str, units: str | None, dims: Sequence[Hashable], whose: str
) -> xr.DataArray:
    if name not in ds.variables:
        raise ValueError(
            f"The fit needs the covariate {name!r}, which is missing from the {whose} "
            f"(found {some(ds.variables, 10)}). Add it as a variable or column of that name."
        )
    found = ds[name]
    # A raster brings a dimension for its one band.
    found = found.squeeze([d for d, size in found.sizes.items() if size == 1 and d not in dims])
    if found.dtype.kind not in "fiub" or not {*found.dims} <= {*dims}:
        raise ValueError(
            f"The covariate {name!r} holds {found.dtype} on {found.dims}. It must hold numbers "
            f"on some of {tuple(dims)}; turn categories into 0/1 variables."
        )
    found = xr.DataArray(decoded(name, found.variable))
    given = found.attrs.get("units")
    if same_units(units, given):
        return found
    change = conversion(given, units)
    warn(
        f"The fit has the covariate {name!r} in {units!r}, but in the {whose} it is in "
        f"{given!r}. {'It is converted' if change else 'Nothing is converted'}."
    )
    return found if change is None else found * change[0] + change[1]


def _as_column(array: xr.DataArray, places: Sequence[Hashable], time: Hashable) -> Values:
    """Only a covariate on both places and times may stay lazy."""
    on_both = {*places} & {*array.dims} and time in array.dims
    variable = array.variable.to_base_variable().astype(float)
    variable = variable.set_dims([*places, time]).transpose(*places, time)
    data = variable.data if on_both and variable.chunks else variable.values
    return data.reshape(int(np.prod(data.shape[:-1])), data.shape[-1])
