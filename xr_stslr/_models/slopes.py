"""A model's covariance between positions, and its derivatives by the parameters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xr_stslr._models.base import Family, Model, anisotropy_of, kind_of, nuggets_of, parameter_slots
from xr_stslr._numerics import Array, geometry


def stretched(model: Model, points: Array) -> Array:
    """Positions, or vectors between them, whose plain distances are those the model wants."""
    stretch = anisotropy_of(model)
    return points if stretch is None else geometry.stretch(points, stretch.angle, stretch.ratio)


@dataclass(frozen=True)
class Part:
    """The `passing` part of a covariance, the `lasting` one that is the same at every lag, or both.

    `free` maps the parameters to differentiate by to d parameter / dx.
    """

    model: Model
    free: dict[str, float]
    passing: bool = True
    lasting: bool = True

    def _field(self, model: Model, between: Array, lag: Array, only: int | None = None) -> Array:
        r = np.linalg.norm(stretched(model, between), axis=-1)
        total = np.zeros(np.broadcast_shapes(r.shape, lag.shape))
        for position, term in enumerate(model.terms):
            if isinstance(term, Family) and only in (None, position):
                if self.passing:
                    total += term._covariance(r, lag)
                total += (self.lasting - self.passing) * term._lasting(r)
        return total

    def _nuggets(self, lag: Array, same: Array) -> dict[str, Array]:
        return {"site_nugget": same * self.lasting, "noise": same * (lag == 0) * self.passing}

    def values(self, between: Array, lag: Array, same: Array) -> Array:
        (site, noise), where = nuggets_of(self.model), self._nuggets(lag, same)
        return (
            self._field(self.model, between, lag)
            + site * where["site_nugget"]
            + noise * where["noise"]
        )

    def slopes(self, between: Array, lag: Array, same: Array) -> Array:
        r = np.linalg.norm(stretched(self.model, between), axis=-1)
        terms, slots, nuggets = (
            self.model.terms,
            parameter_slots(self.model),
            self._nuggets(lag, same),
        )
        closed = [
            t._slopes(r, lag) if isinstance(t, Family) and self.passing else {} for t in terms
        ]
        slopes = np.zeros((len(self.free), *np.broadcast_shapes(r.shape, lag.shape)))
        for k, (name, unit) in enumerate(self.free.items()):
            position, field = slots[name]
            slope = nuggets.get(name, closed[position].get(field))
            if slope is None:
                term, value = terms[position], getattr(terms[position], field)
                low, high = term.bounds[field] if kind_of(field) == "shape" else (0, np.inf)
                ends = max(value - 1e-5 * unit, low), min(value + 1e-5 * unit, high)
                only = position if isinstance(term, Family) else None
                below, above = (
                    self._field(self.model.replace(**{name: v}), between, lag, only) for v in ends
                )
                slope = (above - below) / (ends[1] - ends[0])
            slopes[k] = slope * unit
        return slopes
