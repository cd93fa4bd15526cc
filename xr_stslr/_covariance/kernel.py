"""A covariance model as the solvers see it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xr_stslr._types import Array


@dataclass(frozen=True)
class Kernel:
    """A continuous covariance `field(distance, lag)` and the two nuggets."""

    field: Callable[[Array, Array], Array]
    site_nugget: float
    noise: float

    @property
    def sill(self) -> float:
        """The variance of one reading."""
        return float(self(np.zeros(()), np.zeros(()), np.ones((), bool)))

    def __call__(self, distance: Array, lag: Array, same: Array) -> Array:
        """The covariance of two readings; `same` tells where they are of one station."""
        return self.field(distance, lag) + same * (self.site_nugget + self.noise * (lag == 0))
