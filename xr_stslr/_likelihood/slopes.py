"""A model's covariance between positions, and its derivatives by the parameters."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from xr_stslr._covariance.model import (
    Family,
    Model,
    anisotropy_of,
    kernel_of,
    kind_of,
    parameter_slots,
)
from xr_stslr._data import geometry
from xr_stslr._types import Array


def stretched(model: Model, points: Array) -> Array:
    """Positions, or vectors between them, whose plain distances are those the model wants."""
    stretch = anisotropy_of(model)
    return points if stretch is None else geometry.stretch(points, stretch.angle, stretch.ratio)


@dataclass(frozen=True)
class Differentiable:
    """A model as `gaussian.Covariance`. `free` maps the parameters to d parameter / dx."""

    model: Model
    free: dict[str, float]

    def values(self, between: Array, lag: Array, same: Array) -> Array:
        return kernel_of(self.model)(_length(self.model, between), lag, same)

    def slopes(self, between: Array, lag: Array, same: Array) -> Array:
        r = _length(self.model, between)
        terms = self.model.terms
        slots = parameter_slots(self.model)
        closed = [term._slopes(r, lag) if isinstance(term, Family) else {} for term in terms]
        nuggets = {"site_nugget": same, "noise": same & (lag == 0)}
        slopes = np.zeros((len(self.free), *np.broadcast_shapes(r.shape, lag.shape)))
        for k, (name, unit) in enumerate(self.free.items()):
            position, field = slots[name]
            slope = nuggets.get(name, closed[position].get(field))
            if slope is None:
                term = terms[position]
                value = getattr(terms[position], field)
                low, high = term.bounds[field] if kind_of(field) == "shape" else (0, np.inf)
                ends = max(value - 1e-5 * unit, low), min(value + 1e-5 * unit, high)
                if isinstance(term, Family):
                    below, above = (
                        dataclasses.replace(term, **{field: v})._covariance(r, lag) for v in ends
                    )
                else:
                    models = (self.model.replace(**{name: v}) for v in ends)
                    below, above = (kernel_of(m).field(_length(m, between), lag) for m in models)
                slope = (above - below) / (ends[1] - ends[0])
            slopes[k] = slope * unit
        return slopes


def _length(model: Model, between: Array) -> Array:
    return np.linalg.norm(stretched(model, between), axis=-1)
