"""What sets scattered readings apart: their clock, and which of them make one station."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xr_stslr._data.clock import Clock
from xr_stslr._data.space import Sites
from xr_stslr._types import Array

# The second dimension of a scattered record's values. Its length is one, and no result has it.
OWN_TIME = "stslr_own_time"


def needs_stations(call: str, instead: str) -> ValueError:
    return ValueError(
        f"{call} needs stations with series of readings, and these readings are scattered: each "
        f"has its own place and time. {instead}"
    )


@dataclass(frozen=True, eq=False)
class ScatteredClock(Clock):
    """The distinct stamps of scattered readings. They are no axis, so none is absent."""

    is_axis = False

    @property
    def nearly_regular_with_holes(self) -> bool:
        return False

    def completed(self) -> Array:
        raise needs_stations("Filling gaps", "Use ds.stslr.predict(fit, at, time=...).")


def find_instruments(ds: xr.Dataset, dim: Hashable) -> Hashable | None:
    """The name of the variable that says which instrument made each reading, if there is one."""
    along = {name: v for name, v in ds.variables.items() if v.dims == (dim,) and name != dim}
    roles = ("trajectory_id", "timeseries_id")
    tagged = [name for name, variable in along.items() if variable.attrs.get("cf_role") in roles]
    return next(iter(tagged), "station" if "station" in along else None)


def row_names(size: int) -> Array:
    return np.strings.add("row ", np.arange(size).astype(f"U{len(str(size))}"))


def numbered(*keys: Array) -> Array:
    """A number for each distinct combination of the keys, in order of first appearance."""
    numbers = np.zeros(len(keys[0]), int)
    for key in keys:
        codes, found = pd.factorize(key, use_na_sentinel=False)
        numbers = pd.factorize(numbers * len(found) + codes)[0]
    return numbers


def station_numbers(sites: Sites, time_of: Array, instruments: Array | None) -> Array:
    """A station is one instrument at one position. It reads once at a time, so a second reading
    there and then is from another.
    """
    numbers = numbered(sites.x, sites.y, *(() if instruments is None else (instruments,)))
    if numbers.max() + 1 == len(numbers):
        return numbers
    repeat = pd.Series(numbers).groupby([numbers, time_of]).cumcount().to_numpy()
    return numbered(numbers, repeat)
