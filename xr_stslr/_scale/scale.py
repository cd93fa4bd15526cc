"""What a process asks of its scale, and the constant one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from xr_stslr._data.domain import Domain
from xr_stslr._data.record import Record
from xr_stslr._parallel.graph import Values
from xr_stslr._parallel.slabs import like
from xr_stslr._storable import Storable


@dataclass(frozen=True)
class Scale(Storable):
    """A factor above zero. It is about one on average, since the covariance has the variance."""

    @classmethod
    def estimate(cls, residuals: Record) -> Self:
        """The scale that suits a record of residuals about the mean."""
        return cls()

    def at(self, domain: Domain) -> Values:
        """The factor, as a column."""
        raise NotImplementedError


class ConstantScale(Scale):
    _keyword = "constant"

    def at(self, domain: Domain) -> Values:
        return np.ones((1, 1))


def _is_one(factor: Values) -> bool:
    return isinstance(factor, np.ndarray) and factor.size == 1 and factor.item() == 1


def scaled(values: Values, factor: Values) -> Values:
    """The values, which end on (place, time), times a column. A factor of one costs nothing."""
    return values if _is_one(factor) else values * like(factor, values)


def unscaled(values: Values, factor: Values) -> Values:
    return scaled(values, 1 / factor)
