"""What a trend consists of, and its columns at any places and times."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from xr_stslr._data.clock import Clock
from xr_stslr._data.record import Record
from xr_stslr._data.space import Plane, Sites
from xr_stslr._data.units import same_units, to_days
from xr_stslr._messages import check_choice, check_count, some, warn
from xr_stslr._types import Array

_DEGREES = {"none": None, "constant": 0, "linear": 1, "quadratic": 2, "auto": "auto"}


@dataclass(frozen=True, kw_only=True)
class Trend:
    """The terms of a mean that varies in space and time. They add, and a constant is implied.

    Parameters
    ----------
    space
        Degree of the polynomial in position: 0, 1, 2, or ``"auto"`` for the degree that best
        predicts left-out stations.
    time
        Degree of the polynomial in time, up to 6.
    harmonics
        Periods, each with its number of harmonics: ``{"365.25D": 2}``.
    covariates
        Names of variables on the station dimension, on time, or on both.
    """

    space: int | str = 0
    time: int = 0
    harmonics: Mapping[Any, int] = field(default_factory=dict, hash=False)
    covariates: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.space not in (0, 1, 2, "auto"):
            raise ValueError(f"Trend(space={self.space!r}): use 0, 1, 2 or 'auto'.")
        if check_count("Trend(time=)", self.time, 0) > 6:
            raise ValueError(f"Trend(time={self.time}): use up to 6, or harmonics for a cycle.")
        if not isinstance(self.harmonics, Mapping):
            raise TypeError("harmonics maps periods to counts, as in harmonics={'365.25D': 2}.")
        harmonics = {}
        for period, number in self.harmonics.items():
            if not 0 < (days := float(to_days(period, "period"))) < np.inf:
                raise ValueError(f"A harmonic's period must be above zero; got {period!r}.")
            harmonics[days] = check_count(f"harmonics[{period!r}]", number)
        names = [self.covariates] if isinstance(self.covariates, str) else self.covariates
        object.__setattr__(self, "harmonics", harmonics)
        object.__setattr__(self, "covariates", tuple(dict.fromkeys(names)))

    def __repr__(self) -> str:
        return f"Trend({', '.join(f'{k}={v!r}' for k, v in vars(self).items() if v)})"


def as_trend(trend: Trend | str) -> Trend | None:
    """A user's `trend=`; None stands for a mean of zero."""
    if isinstance(trend, Trend):
        return trend
    check_choice("trend", trend, _DEGREES, more="xr_stslr.Trend(...) for time and covariates")
    degree: Any = _DEGREES[trend]
    return None if degree is None else Trend(space=degree)


@dataclass(frozen=True)
class Basis:
    """A trend's terms, tied to the centre of the network and the middle of the record.

    `span` is the record's length, `box` the least and the greatest of the stations' positions
    in the plane, and `units` those of the covariates that stated any.
    """

    trend: Trend
    plane: Plane
    calendar: str
    middle: float
    span: float
    box: list[list[float]] = field(hash=False)
    units: dict[str, str] = field(default_factory=dict, hash=False)

    @classmethod
    def of(cls, trend: Trend, sites: Sites, clock: Clock) -> Basis:
        plane = Plane.around(sites)
        span = float(clock.days[-1])
        local = plane.local(sites)
        box = [local.min(axis=0).tolist(), local.max(axis=0).tolist()]
        return cls(trend, plane, clock.calendar, clock.epoch + span / 2, span, box)

    def with_units(self, ds: xr.Dataset) -> Basis:
        """The basis with the units that its covariates have in `ds`."""
        found = {name: ds[name].attrs.get("units") for name in self.trend.covariates}
        return replace(self, units={name: str(unit) for name, unit in found.items() if unit})

    @property
    def monomials(self) -> list[tuple[int, ...]]:
        """The axes multiplied in each spatial term, in the paper's order."""
        # On a sphere z² follows from x² and y². Where a plane serves, z is left out altogether.
        axes = range(2 if self.plane.serves else 3)
        terms = [(), *((k,) for k in axes), (0, 0), (1, 1), *itertools.combinations(axes, 2)]
        degree = 2 if self.trend.space == "auto" else int(self.trend.space)
        return [term for term in terms if len(term) <= degree]

    @property
    def names(self) -> list[str]:
        def monomial(axes: tuple[int, ...]) -> str:
            letters = ["xyz"[axis] for axis in axes]
            return f"{letters[0]}^2" if len({*axes}) < len(axes) else "*".join(letters) or "1"

        powers = ["t" if k == 1 else f"t^{k}" for k in range(1, self.trend.time + 1)]
        waves = [f"{f}(2pi t/{period:g})" for period in self._periods for f in ("cos", "sin")]
        return [*map(monomial, self.monomials), *powers, *waves, *map(str, self.trend.covariates)]

    @property
    def _periods(self) -> list[float]:
        return [p / k for p, n in self.trend.harmonics.items() for k in range(1, n + 1)]

    def spatial(self, sites: Sites) -> list[Array]:
        """The constant and the spatial terms, each of shape (place, 1)."""
        if len(self.monomials) == 1:
            return [np.ones((len(sites), 1))]
        local = self.plane.local(sites)
        return [local[:, list(axes)].prod(axis=1, keepdims=True) for axes in self.monomials]

    def temporal(self, clock: Clock, days: Array) -> list[Array]:
        """The terms in time, each of shape (1, time), at `days` on the clock."""
        if (self.trend.time or self.trend.harmonics) and clock.calendar != self.calendar:
            raise ValueError(
                f"The trend was fitted on the calendar {self.calendar!r}, and these times are on "
                f"{clock.calendar!r}. Convert them, or fit again."
            )
        t = (days + (clock.epoch - self.middle))[None, :]
        waves = [f(2 * np.pi * t / period) for period in self._periods for f in (np.cos, np.sin)]
        return [*(t**k for k in range(1, self.trend.time + 1)), *waves]

    def others(self, record: Record) -> list[Any]:
        """The columns that follow the spatial ones, at the record's stations and times."""
        found = [
            self.covariate(record.dataset, name, record.dims, "data")
            for name in self.trend.covariates
        ]
        covariates = [as_column(record.align(c), record.dims[:1], record.dims[1]) for c in found]
        return [*self.temporal(record.clock, record.clock.days), *covariates]

    def columns(self, record: Record) -> list[Any]:
        return [*self.spatial(record.sites), *self.others(record)]

    def scales(self, sites: Sites, clock: Clock) -> list[float | None]:
        """The natural size of each column; None where it is the column's own spread."""
        radius = float(np.linalg.norm(self.plane.local(sites), axis=1).max())
        radius = max(radius, 1e-9 * float(np.abs(sites.positions).max())) or 1.0
        powers = [(clock.days[-1] / 2 or 1.0) ** k for k in range(1, self.trend.time + 1)]
        return [
            *(radius ** len(axes) for axes in self.monomials),
            *powers,
            *[1.0] * (2 * len(self._periods)),
            *[None] * len(self.trend.covariates),
        ]

    def covariate(
        self, ds: xr.Dataset, name: str, dims: Sequence[Hashable], whose: str
    ) -> xr.DataArray:
        """A covariate of the data or the targets, checked."""
        if name not in ds.variables:
            raise ValueError(
                f"The trend needs the covariate {name!r}, which is missing from the {whose} "
                f"(found {some(ds.variables, 10)}). Add it as a variable or column of that name."
            )
        found = ds[name]
        if found.dtype.kind not in "fiub" or not {*found.dims} <= {*dims}:
            raise ValueError(
                f"The covariate {name!r} holds {found.dtype} on {found.dims}. It must hold numbers "
                f"on some of {tuple(dims)}; turn categories into 0/1 variables."
            )
        if not same_units(fitted := self.units.get(name), given := found.attrs.get("units")):
            warn(
                f"The trend was fitted to the covariate {name!r} in {fitted!r}, but in the {whose} "
                f"it is in {given!r}. Nothing is converted."
            )
        return found


def as_column(array: xr.DataArray, places: Sequence[Hashable], time: Hashable) -> Any:
    """A covariate with the shape (place or 1, time or 1). Only one on both may stay lazy."""
    on_places = bool({*places} & {*array.dims})
    variable = array.variable.to_base_variable().astype(float)
    variable = variable.set_dims([*places, time]).transpose(*places, time)
    data = (
        variable.data if on_places and time in array.dims and variable.chunks else variable.values
    )
    return data.reshape(int(np.prod(data.shape[:-1])), data.shape[-1])


def combine_columns(columns: Sequence[Any], coefficients: Any) -> Any:
    """Σ coefficient × column, with the small columns added up before they are broadcast."""
    by_shape: dict[tuple[int, ...], Any] = {}
    for k, column in enumerate(columns):
        by_shape[column.shape] = by_shape.get(column.shape, 0.0) + coefficients[k] * column
    return sum(by_shape.values(), np.zeros((1, 1)))
