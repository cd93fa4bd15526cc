"""The derivatives of a model's covariance by its parameters."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from xr_stslr._covariance.model import Anisotropy, Model, covariance_of, parameter_slots
from xr_stslr._covariance.points import Places
from xr_stslr._types import Array

# Central differences with this step in x are good to about ten digits.
_STEP = 1e-5


@dataclass(frozen=True)
class ModelSlopes:
    """A model as `gaussian.Slopes`. `free` maps the parameters to d parameter / dx."""

    model: Model
    free: dict[str, float]

    def __call__(self, first: Places, second: Places, lag: Array) -> Array:
        pairs = covariance_of(self.model).pairs(first, second)
        terms = self.model.terms
        slots = parameter_slots(self.model)
        closed_forms = [term._slopes(pairs, lag) for term in terms]

        def changed(name: str, value: float) -> Array:
            """Whatever part of the covariance depends on the parameter, at another value."""
            term = terms[slots[name].term]
            if isinstance(term, Anisotropy):
                covariance = covariance_of(self.model.replace(**{name: value}))
                stretched = covariance.pairs(first, second)
                return covariance.at(dataclasses.replace(stretched, same=np.zeros((), bool)), lag)
            return term._changed({slots[name].field: value})._covariance(pairs, lag)

        slopes = np.zeros((len(self.free), *np.broadcast_shapes(pairs.distance.shape, lag.shape)))
        for k, (name, unit) in enumerate(self.free.items()):
            position, field, parameter = slots[name]
            slope = closed_forms[position].get(field)
            if slope is None:
                value = terms[position]._value(field)
                low = max(value - _STEP * unit, parameter.bounds[0])
                high = min(value + _STEP * unit, parameter.bounds[1])
                slope = (changed(name, high) - changed(name, low)) / (high - low)
            slopes[k] = slope * unit
        return slopes
