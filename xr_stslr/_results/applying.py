"""The process that a user's fit or bare model stands for, checked against the data."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import xarray as xr

from xr_stslr._covariance.known_error import KnownError
from xr_stslr._covariance.model import Model, anisotropy_of, check_dimension, covariance_of
from xr_stslr._data import axes
from xr_stslr._data.axes import Data
from xr_stslr._data.clock import Clock
from xr_stslr._data.covariates import stored
from xr_stslr._data.crs import is_rotated
from xr_stslr._data.record import Record, read_record
from xr_stslr._data.space import Plane, Sites
from xr_stslr._data.units import km_per, same_units
from xr_stslr._data.values import declares_more
from xr_stslr._marginal.advice import on_a_direction
from xr_stslr._marginal.marginal import Gaussian
from xr_stslr._mean.mean import UnknownLevel
from xr_stslr._messages import every, some, warn
from xr_stslr._process import Process
from xr_stslr._results.contents import READING
from xr_stslr._results.fit import Fit
from xr_stslr._scale.scale import ConstantScale
from xr_stslr._secondary import record_of

# The lengths in km of the units that the first release knew, and none.
_FIRST_LENGTHS = (None, *map(km_per, ("m", "km", "ft", "us_survey_foot", "mi")))


def process_of(model: Model | Fit, sites: Sites, clock: Clock) -> Process:
    if isinstance(model, Fit):
        check_dimension(model.model, sites.space.dimension)
        _check_units(model, sites.space.unit, clock.unit)
        process = model._process
    elif isinstance(model, Model):
        check_dimension(model, sites.space.dimension)
        clock.warn_of_durations(model.params)
        plane = Plane.around(sites) if anisotropy_of(model) else None
        process = Process(UnknownLevel(), ConstantScale(), covariance_of(model), Gaussian(), plane)
    else:
        raise TypeError(
            f"model must be a Fit or a model such as STSLR(...); got {model!r}. "
            "Make a Fit with ds.stslr.fit()."
        )
    if process.plane is not None:
        process.plane.require("Anisotropy")
    return process


def _check_units(fit: Fit, distance_unit: str, lag_unit: str) -> None:
    source = fit._source
    if (source.distance_unit, source.lag_unit) != (distance_unit, lag_unit):
        raise ValueError(
            f"The fit is in {source.distance_unit} and {source.lag_unit}, but these data are in "
            f"{distance_unit} and {lag_unit}. Give the coordinates their units or CRS, or "
            "fit again."
        )


def _as_first_read(record: Record, fit: Fit) -> Record:
    """Warn of what the first release, which made the fit, would have read otherwise."""
    then = fit.trend._basis.origin.plane.space
    now = record.sites.space
    xy = axes.find_xy(record.dataset) or ()
    units = [record.dataset[name].attrs.get("units") for name in xy]
    projected = replace(now, misleading=False) == then != now
    changes = {
        "a projection that stretches distances or turns the axes": projected,
        "a rotated pole": is_rotated(then.crs),
        "positions in degrees that were taken as a plane": now.curved
        and not (then.curved or then.km),
        "the unit of the positions": any(km_per(u) not in _FIRST_LENGTHS for u in units),
        "a valid range or nodata value": declares_more(
            record.dataset.variables[record.variable.name]
        ),
        "local days across daylight saving": record.clock.local_days
        and not Clock(record.clock.stamps).regular,
    }
    if found := [words for words, changed in changes.items() if changed]:
        warn(
            f"This fit is from a release that passed over {' and '.join(found)}, which these data "
            "have. If it was made from such data, its parameters are off. Fit again."
        )
    # Its lengths are in the projection's own kilometres, and go together with those.
    return replace(record, sites=record.sites.to(then)) if projected else record


def require_covariates(model: Model | Fit, ds: xr.Dataset, whose: str) -> None:
    """Refuse data or targets that lack a covariate of a fit, with both ways out."""
    if not isinstance(model, Fit):
        return
    terms = model.trend.terms
    names = [*(terms.covariates if terms else ()), *model._axes]
    used = list(dict.fromkeys(stored(ds, name)[0] for name in names))
    if missing := [name for name in used if name not in ds.variables]:
        raise ValueError(
            f"The fit needs the covariate {every(missing)}, which is missing from the {whose} "
            f"(found {some(ds.variables, 10)}). Add it as a variable or column of that name, as "
            "assign_covariates does from a raster. Or fit without it: "
            f"{model._options.call_without(model._source.name, missing, used)}"
        )


def read_with(data: Data, model: Model | Fit, var: Hashable | None) -> tuple[Record, Process]:
    """The record and the process. A fit remembers its variable, so `var` may be left out."""
    if var is None and isinstance(model, Fit) and isinstance(data, xr.Dataset):
        var = model._source.name if model._source.name in data.data_vars else None
    bare = model.model if isinstance(model, Fit) else model
    terms = bare.terms if isinstance(bare, Model) else ()
    record = read_record(data, var, [t.variable for t in terms if isinstance(t, KnownError)])
    require_covariates(model, record.dataset, "data")
    if isinstance(model, Fit) and model._source.reading < READING:
        record = _as_first_read(record, model)
    if isinstance(model, Fit) and not same_units(model._source.units, record.units):
        warn(
            f"The fit is of {model._source.name!r} in {model._source.units!r}, but {record.name!r} "
            f"is in {record.units!r}. Nothing is converted."
        )
    if not isinstance(model, Fit) and (message := on_a_direction(record)):
        warn(message)  # a fit has said so already
    process = process_of(model, record.sites, record.clock)
    if process.secondaries is not None and not process.by_reading(record):
        for variable in process.secondaries.variables:
            if not same_units(variable.units, units := record_of(record, variable.name).units):
                warn(
                    f"The fit has {variable.name!r} in {variable.units!r}, but here it is in "
                    f"{units!r}. Nothing is converted."
                )
        process = replace(process, reporting=process.secondaries.reporting(record))
    return record, replace(process, mean=process.mean.used_with(record))
