"""Distances as km and lags as days, from the forms in which users give them."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np
import pandas as pd

from xr_stslr._types import Array

# Days as a number, a timedelta, or a string such as "6h".
Duration = float | str | datetime.timedelta | np.timedelta64

_KM = {
    **dict.fromkeys(["km", "kilometer", "kilometre"], 1.0),
    **dict.fromkeys(["m", "meter", "metre"], 1e-3),
    **dict.fromkeys(["ft", "foot", "feet"], 0.3048e-3),
    **dict.fromkeys(["us survey foot", "us_survey_foot", "us-ft"], 1.2 / 3937),
    **dict.fromkeys(["mi", "mile"], 1.609344),
}
_DAYS = {
    **dict.fromkeys(["d", "day"], 1.0),
    **dict.fromkeys(["h", "hr", "hour"], 1 / 24),
    **dict.fromkeys(["min", "minute"], 1 / 1440),
    **dict.fromkeys(["s", "sec", "second"], 1 / 86400),
}


def _factor(table: dict[str, float], units: object) -> float | None:
    word = str(units).strip().lower()
    return None if word == "ms" else table.get(word, table.get(word.removesuffix("s")))


def km_per(units: object) -> float | None:
    """Kilometres in one of `units`, or None if that is no known length."""
    return _factor(_KM, units)


def days_per(units: object) -> float | None:
    """Days in one of `units`, or None if that is no known duration."""
    return _factor(_DAYS, units)


def same_units(first: object, second: object) -> bool:
    """False only if both are stated, and are not spellings of one unit."""
    if not first or not second or "1" in (first, second):
        return True
    return (km_per(first) or first) == (km_per(second) or second)


def to_days(lag: Any, option: str = "lag") -> Array:
    """Numbers as they are; timedeltas and strings such as "6h" as days."""
    values = np.asarray(lag, dtype=object if isinstance(lag, list | tuple) else None)
    if values.dtype.kind in "fiu":
        return values.astype(float)
    if values.dtype.kind == "m" and np.datetime_data(values.dtype)[0] not in ("Y", "M"):
        return values / np.timedelta64(1, "D")

    def one(value: Any) -> float:
        if isinstance(value, int | float | np.floating) or np.asarray(value).dtype.kind in "iu":
            return float(value)
        try:
            value = str(value) if isinstance(value, str) else value
            # pandas would read a bare "3" as nanoseconds.
            if not isinstance(value, str) or any(c.isalpha() or c == ":" for c in value):
                value = value[:-1] + "D" if str(value).endswith("d") else value
                return pd.Timedelta(value) / pd.Timedelta(days=1)
        except (ValueError, TypeError):
            pass
        raise ValueError(
            f"{option}={value!r} is not a duration. Give days as a number, a timedelta, "
            "or a string such as '6h' or '2D'."
        )

    return np.array([one(value) for value in values.ravel()], float).reshape(values.shape)
