"""Random numbers that follow from labels, so that they are the same however work is cut."""

from __future__ import annotations

import numpy as np
import scipy

from xr_stslr._types import Array


def scrambled(bits: Array) -> Array:
    """The finaliser of SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def station_normals(key: Array, stations: Array) -> Array:
    """A standard normal value on (station, 1). With keys for times, on (station, time)."""
    bits = scrambled(stations.astype(np.uint64) + np.uint64(1))[:, None] + key
    uniform = ((scrambled(bits) >> np.uint64(12)) + 0.5) * 2.0**-52
    return np.asarray(scipy.special.ndtri(uniform))


def reading_normals(key: Array, stations: Array, times: Array) -> Array:
    """A standard normal value on (station, time)."""
    # Adding zero turns −0.0 into 0.0, whose bits differ.
    return station_normals(scrambled((times + 0.0).view(np.uint64) + key), stations)
