"""A model or a fit set against a record: the checks and conversions that its uses share."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xr_stslr._covariance.cholesky import Singular
from xr_stslr._covariance.model import Model, anisotropy_of
from xr_stslr._data.axes import Data
from xr_stslr._data.record import Record, read_record
from xr_stslr._data.space import Plane, Sites
from xr_stslr._data.units import same_units
from xr_stslr._kriging.window import NoReadings
from xr_stslr._likelihood.slopes import stretched
from xr_stslr._marginal.power import Transform
from xr_stslr._mean.fitted import FittedTrend
from xr_stslr._messages import some, warn
from xr_stslr._results.fit import Fit
from xr_stslr._types import Array


def check_dimension(model: Model, dimension: int) -> None:
    for term in model.terms:
        if reason := term._invalid_in(dimension):
            where = "for longitude and latitude" if dimension == 3 else "in the plane"
            raise ValueError(
                f"{type(term).__name__} is not a valid covariance {where} here: {reason}. "
                f"Change the model{', or use projected coordinates' * (dimension == 3)}."
            )


def transformed(record: Record, transform: Transform | None) -> Record:
    """The record with its values transformed; lazily, if they are lazy."""
    if transform is None:
        return record
    name = record.name
    stations = record.sites.names

    def forward(values: Array, block_info: Any = None) -> Array:
        if (outside := transform.outside(values)).any():
            first = block_info[0]["array-location"][0][0] if block_info else 0
            rule = "of zero or more" if transform.name == "sqrt" else "above zero"
            raise ValueError(
                f"transform={transform.name!r} needs values {rule}, but {name!r} goes down to "
                f"{np.nanmin(values):g}, at "
                f"{some(stations[first + np.flatnonzero(outside.any(axis=1))])}. Use "
                "transform='sqrt' if zero is the least, mask those values, or add a constant that "
                "is not small beside a typical value."
            )
        return transform.forward(values)

    if record.lazy:
        return dataclasses.replace(
            record, values=record.values.map_blocks(forward, meta=np.empty((0, 0)))
        )
    return dataclasses.replace(record, values=forward(record.values))


@contextlib.contextmanager
def naming_stations(names: Array) -> Iterator[None]:
    """Turn a solver's failure into an error that a user can act on."""
    try:
        yield
    except Singular as error:
        raise ValueError(
            "The covariance matrix is singular: under this model, readings at "
            f"{some(names[error.stations])} determine each other. They share a position, or the "
            "model is too smooth for their spacing. Add Noise(...) to the model, or merge the "
            "stations."
        ) from None
    except NoReadings:
        raise ValueError(
            "Some targets have no readings within reach, so ordinary kriging has no mean for them. "
            "Pass a Fit, whose trend gives one, or drop the empty times, or use neighbors='all'."
        ) from None


@dataclass(frozen=True)
class Setting:
    """A covariance model with its trend and transform, if it came from a fit."""

    model: Model
    trend: FittedTrend | None
    transform: Transform | None
    plane: Plane | None

    @classmethod
    def of(cls, model: Model | Fit, sites: Sites, lag_unit: str) -> Setting:
        if not isinstance(model, Model | Fit):
            raise TypeError(
                f"model must be a Fit or a model such as STSLR(...); got {model!r}. "
                "Make a Fit with ds.stslr.fit()."
            )
        fit, bare = (model, model.model) if isinstance(model, Fit) else (None, model)
        check_dimension(bare, sites.space.dimension)
        if fit and (fitted := (fit._source.distance_unit, fit._source.lag_unit)) != (
            sites.space.unit,
            lag_unit,
        ):
            raise ValueError(
                f"The fit is in {' and '.join(fitted)}, but these data are in {sites.space.unit} "
                f"and {lag_unit}. Give the coordinates their units or CRS, or fit again."
            )
        plane = None
        if anisotropy_of(bare):
            plane = fit.trend._basis.plane if fit else Plane.around(sites)
            plane = plane.require("Anisotropy")
        return cls(bare, fit.trend if fit else None, fit._transform if fit else None, plane)

    def positions(self, sites: Sites, *, stretch: bool = True) -> Array:
        """Positions whose plain distances are those that the model wants."""
        if self.plane is None:
            return sites.positions
        local = self.plane.local(sites)
        return stretched(self.model, local) if stretch else local


def read_with(data: Data, model: Model | Fit, var: Hashable | None) -> tuple[Record, Setting]:
    """The record and the model. A fit remembers its variable, so `var` may be left out."""
    if var is None and isinstance(model, Fit) and isinstance(data, xr.Dataset):
        var = model._source.name if model._source.name in data.data_vars else None
    record = read_record(data, var)
    if isinstance(model, Fit) and not same_units(model._source.units, record.units):
        warn(
            f"The fit is of {model._source.name!r} in {model._source.units!r}, but {record.name!r} "
            f"is in {record.units!r}. Nothing is converted."
        )
    return record, Setting.of(model, record.sites, record.clock.unit)
