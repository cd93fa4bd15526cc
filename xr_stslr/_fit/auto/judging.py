"""Whether one process predicts held-out readings better than another, by more than chance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from xr_stslr._types import Array

# The chance that a useless part passes the test. Alternatives share it (Bonferroni).
_CHANCE = 0.025
# A part must save this share of the squared error. Less does not pay for its parameters and time.
LEAST_GAIN = 0.003


class Scores(NamedTuple):
    """For each station, the mean squared error when it is held out whole, and when single readings
    are. NaN where that was not tried. `counts` are its numbers of readings.
    """

    stations: Array
    readings: Array
    counts: Array

    def gains(self, before: Scores) -> tuple[float, float]:
        """The shares of the squared errors that are saved: of stations, and of readings."""
        return (
            _gain(before.stations, self.stations, self.counts),
            _gain(before.readings, self.readings, self.counts),
        )

    def beyond_chance(self, before: Scores, alternatives: int) -> bool:
        """A paired test over the stations, since one station's errors are not independent."""
        changes = np.array(
            [relative(before.stations, self.stations), relative(before.readings, self.readings)]
        )
        tried = np.isfinite(changes).any(axis=0)
        return is_beyond_chance(np.nansum(changes, axis=0)[tried], alternatives)


def _gain(before: Array, after: Array, counts: Array) -> float:
    total = np.nansum(before * counts)
    return float(1 - np.nansum(after * counts) / total) if total > 0 else 0.0


def relative(before: Array, after: Array) -> Array:
    """A change between −1 and 1, so that no one wild station decides."""
    return (before - after) / np.maximum(before + after, 1e-300)


def is_beyond_chance(changes: Array, alternatives: int = 1) -> bool:
    """Student's test that the mean of some independent changes is above zero."""
    if len(changes) < 2:
        return False
    error = changes.std(ddof=1) / np.sqrt(len(changes))
    return bool(
        changes.mean() > scipy.special.stdtrit(len(changes) - 1, 1 - _CHANCE / alternatives) * error
    )
