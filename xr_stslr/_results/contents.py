"""What a fit holds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import xarray as xr

from xr_stslr._covariance.model import Model, anisotropy_of, covariance_of
from xr_stslr._data.record import Record, squared
from xr_stslr._marginal.marginal import Marginal
from xr_stslr._mean.mean import mean_of
from xr_stslr._mean.trend import FittedTrend
from xr_stslr._process import Process
from xr_stslr._scale.scale import Scale
from xr_stslr._storable import Storable

# The edition of the rules by which metadata are read. The first passed some of them over.
READING = 2


@dataclass(frozen=True)
class Source(Storable):
    """What was fitted, in which units, and by which rules of `reading` its metadata."""

    name: str
    units: str
    distance_unit: str
    lag_unit: str
    stations: int
    times: int
    readings: int
    reading: int = 1


class Recipe(Storable):
    """How a fit was made. It can make another, so validation need not know the estimators."""

    method: str
    transform: str | None
    fixed: Mapping[str, object]

    def repeat(self, record: Record, model: Model) -> Process:
        """The same kind of fit of another record. Of the `model`, only the structure counts."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FitContents:
    """The fields of a `Fit`, which describes them."""

    model: Model
    stderr: dict[str, float]
    trend: FittedTrend
    spatial_variogram: xr.Dataset
    temporal_variogram: xr.Dataset
    variogram: xr.Dataset | None
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    log_likelihood: float | None
    aic: float | None
    _scale: Scale
    _marginal: Marginal
    _source: Source
    _options: Recipe

    @property
    def _process(self) -> Process:
        plane = self.trend._basis.origin.plane if anisotropy_of(self.model) else None
        covariance = covariance_of(self.model)
        return Process(mean_of(self.trend), self._scale, covariance, self._marginal, plane)

    @property
    def _variance_unit(self) -> str:
        """Empty if the data have no unit, or are transformed."""
        if not self._marginal.is_identity or self._source.units == "1":
            return ""
        return squared(self._source.units)
