"""How rough each time is."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from xr_stslr._data import geometry
from xr_stslr._data.domain import Domain
from xr_stslr._storable import Storable
from xr_stslr._types import Array


def pooled(sums: Array, memory: float, *, past_only: bool = False) -> Array:
    """Sums along the last axis, with the weight `memory` to the power of the steps between."""
    earlier = scipy.signal.lfilter([0, memory], [1, -memory], sums)
    if past_only:
        return np.asarray(earlier)
    later = scipy.signal.lfilter([0, memory], [1, -memory], sums[..., ::-1])[..., ::-1]
    return np.asarray(earlier + sums + later)


@dataclass(frozen=True, eq=False)
class Pooling(Storable):
    """A scale is found / expected, two sums of absolute errors, each with `shrinkage` added.

    That is the mean under a gamma prior with that weight. Scales have the variance `spread` about
    one. Sums of other times count with the weight `memory` for each step.
    """

    shrinkage: float
    spread: float
    memory: float = 0.0

    def square(self, found: Array, expected: Array) -> Array:
        """The expected square of the scale, which grows with its uncertainty."""
        weight = expected + self.shrinkage
        scale = (found + self.shrinkage) / weight
        return np.asarray(scale**2 * (1 + self.spread * self.shrinkage / weight))


@dataclass(frozen=True, eq=False)
class TimeScale(Storable):
    """`sums` has what was found and what was expected on `days` that count as `Clock.epoch` does.

    Away from those days, they fade with each `step`.
    """

    calendar: str
    days: Array
    step: float
    sums: Array
    pooling: Pooling

    def squares(self, domain: Domain, *, past_only: bool) -> Array:
        """For each of the domain's times."""
        days = domain.days + domain.clock.epoch
        nearest = geometry.nearest_node(self.days, days)
        steps = np.rint(np.abs(days - self.days[nearest]) / self.step)
        fading = self.pooling.memory**steps * (domain.clock.calendar == self.calendar)
        sums = pooled(self.sums, self.pooling.memory, past_only=past_only)
        return self.pooling.square(*(sums[:, nearest] * fading))

    @property
    def mean_square(self) -> float:
        return float(self.pooling.square(*pooled(self.sums, self.pooling.memory)).mean())
