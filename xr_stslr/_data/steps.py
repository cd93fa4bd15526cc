"""A regular time axis as consecutive steps, those that it lacks included."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xr_stslr._data import geometry
from xr_stslr._data.clock import Clock
from xr_stslr._types import Array

# Absent steps cost more than others. With more than this many for each stamp, windows are faster.
_MOST_ABSENT = 4
# Stamps within this share of a step of their place are even. Calendar months stray up to the other.
_EVEN = 1e-6
_MONTHLY = 0.1
# A day within this share of a step of a stamp is that stamp.
_SAME_DAY = 2.0**-33


@dataclass(frozen=True)
class Steps:
    """The `days` of every step from a record's first to its last, and the step `of_columns`."""

    step: float
    days: Array
    of_columns: Array

    @classmethod
    def of(cls, clock: Clock) -> Steps | None:
        if len(clock) < 2 or not clock.regular or clock.absent > _MOST_ABSENT * len(clock):
            return None
        days = clock.days_of(clock.completed())
        return cls(clock.step, days, geometry.nearest_node(days, clock.days))

    def __len__(self) -> int:
        return len(self.days)

    @property
    def even(self) -> bool:
        return bool(np.abs(self.days / self.step - np.arange(len(self))).max() < _EVEN)

    def numbers(self, days: Array, ahead: int = 0) -> Array:
        """The step of each day, up to that many `ahead` of the record; or −1."""
        nearest = geometry.nearest_node(self.days, days)
        within = np.abs(self.days[nearest] - days) < self.step * _SAME_DAY
        past_end = (days - self.days[-1]) / self.step
        whole = np.rint(np.clip(past_end, 0, ahead + 1)).astype(int)
        later = (whole > 0) & (whole <= ahead)
        later &= np.abs(past_end - whole) < (_EVEN if self.even else _MONTHLY)
        return np.where(within, nearest, np.where(later, len(self) - 1 + whole, -1))
