"""The space in which a fit looks for parameters: its scales, its bounds and its starting points."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from xr_stslr._covariance.model import Family, Model, kind_of, parameter_slots
from xr_stslr._types import Array

# Two stations at one position make a kriging system singular if there is no noise at all.
_LEAST_NOISE = 1e-6


@dataclass(frozen=True)
class Extent:
    """The sizes of a record, which make the search the same in any units.

    No variance may exceed `most_variance` times that of the residuals.
    """

    variance: float
    spacing: float
    width: float
    step: float
    span: float
    dimension: int
    most_variance: float


@dataclass(frozen=True)
class Axis:
    """One free parameter, as x = value / unit or the logarithm of that."""

    name: str
    kind: str
    unit: float
    low: float
    high: float
    log: bool

    def x(self, value: float) -> float:
        return float(np.log(value / self.unit) if self.log else value / self.unit)

    def value(self, x: float) -> float:
        return float(np.clip(self.unit * (np.exp(x) if self.log else x), self.low, self.high))

    @property
    def may_vanish(self) -> bool:
        """Whether the lower bound just means that the term is absent."""
        return self.kind == "variance" and not self.log


def _axis(name: str, field: str, term: Any, extent: Extent) -> Axis:
    kind = kind_of(field)
    variance = extent.variance
    if kind == "length":
        return Axis(name, kind, extent.width, extent.spacing / 20, 10 * extent.width, True)
    if kind == "timescale":
        return Axis(name, kind, extent.step, extent.step / 20, 10 * extent.span, True)
    if kind == "shape":
        low, high = term._search_bounds(extent.dimension)[field]
        unit = np.degrees(1) if field == "angle" else 1.0
        return Axis(name, kind, unit, low, high, low > 0)
    main = isinstance(term, Family) and field == "variance"
    least = 1e-4 if main else _LEAST_NOISE if name == "noise" else 0.0
    return Axis(name, kind, variance, least * variance, extent.most_variance * variance, main)


@dataclass(frozen=True)
class Search:
    """A model's free parameters as a vector x whose entries are of order one."""

    template: Model
    axes: tuple[Axis, ...]
    extent: Extent

    @classmethod
    def of(cls, model: Model, fixed: Mapping[str, Any], extent: Extent) -> Search:
        model = model.replace(**fixed)
        slots = [(n, f, model.terms[i]) for n, (i, f) in parameter_slots(model).items()]
        return cls(model, tuple(_axis(*s, extent) for s in slots if s[0] not in fixed), extent)

    @property
    def names(self) -> list[str]:
        return [axis.name for axis in self.axes]

    @property
    def bounds(self) -> tuple[Array, Array]:
        return np.array([a.x(a.low) for a in self.axes]), np.array([a.x(a.high) for a in self.axes])

    def model(self, x: Array) -> Model:
        return self.template.replace(
            **{a.name: a.value(v) for a, v in zip(self.axes, x, strict=True)}
        )

    def vector(self, params: Mapping[str, float]) -> Array:
        return np.array([a.x(np.clip(params[a.name], a.low, a.high)) for a in self.axes])

    def slopes(self, x: Array) -> Array:
        """d parameter / dx."""
        return np.array(
            [a.value(v) if a.log else a.unit for a, v in zip(self.axes, x, strict=True)]
        )

    def ends(self, x: Array) -> Array:
        """−1 where a parameter is on its lower bound, 1 on its upper, and else 0."""
        low, high = self.bounds
        near = np.array([1e-6 if axis.may_vanish else 1e-3 for axis in self.axes])
        return (x >= high - near).astype(int) - (x <= low + near)

    def uncertain(self, x: Array) -> Array:
        """The parameters whose uncertainty counts. A nugget at zero could as well be above it."""
        vanishing = np.array([axis.may_vanish for axis in self.axes], bool)
        return (self.ends(x) == 0) | (vanishing & (self.ends(x) < 0))

    def snapped(self, x: Array) -> Array:
        """With the parameters that are all but on a bound put there."""
        return np.choose(self.ends(x) + 1, [self.bounds[0], x, self.bounds[1]])

    def starts(self) -> list[Array]:
        """Points spread over the lengths and timescales that the record can show."""
        extent = self.extent
        points = []
        lengths = np.geomspace(2 * extent.spacing, extent.width, 3)
        timescales = np.geomspace(extent.step, max(extent.span / 8, 2 * extent.step), 3)
        shares = [
            a.name
            for a in self.axes
            if a.kind == "variance" and a.name not in ("site_nugget", "noise")
        ]
        # Further lengths and timescales start a factor apart from the first, in either direction.
        several = sum(axis.kind == "length" for axis in self.axes) > 1
        spreads = [(0.1, 0.1), (0.1, 10.0), (0.1, 1.0)] if several else [(1.0, 1.0)]
        angles = (0, 45, 90, 135) if "angle" in self.names else (0,)
        for length, timescale, spread, angle in itertools.product(
            lengths, timescales, spreads, angles
        ):
            params = self.template.params | {"angle": angle, "ratio": 0.6}
            for kind, first, factor in (
                ("length", length, spread[0]),
                ("timescale", timescale, spread[1]),
            ):
                alike = [axis.name for axis in self.axes if axis.kind == kind]
                params |= {name: first * factor**k for k, name in enumerate(alike)}
            params |= dict.fromkeys(("site_nugget", "noise"), 0.05 * extent.variance)
            params |= {name: 0.9 * extent.variance / len(shares) for name in shares}
            points.append(self.vector(params))
        return points
