"""What a user's times mean on a record's time axis. Text means what it does to ``ds.sel``."""

from __future__ import annotations

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_stslr._data.clock import Clock, Times, as_stamps, zone_of
from xr_stslr._messages import warn
from xr_stslr._types import Array

# A year, a month, a day, an hour or a minute, with no zone. Each may hold several stamps.
_PARTIAL = re.compile(r"\d{4}(-\d\d(-\d\d([T ]\d\d(:\d\d)?)?)?)?")
# A period that would hold more stamps of an extended axis is no list of times to predict.
_MOST_STAMPS = 1_000_000


def clock_around(time: Times) -> Clock:
    """A clock for a user's times, when there is no record to take one from."""
    stamps = as_stamps(time)
    if stamps.dtype.kind in "UM":
        like = np.zeros(1, "M8[s]")
    elif stamps.size == 0 or stamps.dtype.kind in "fiu":
        like = np.zeros(1)
    else:
        like = stamps[:1]
    stamps = np.unique(instants(Clock(like), time))
    return Clock.of(stamps if stamps.size else like, getattr(time, "attrs", {}), zone_of(time))


def stamps_of(clock: Clock, time: Times | slice) -> Array:
    """A user's times, as stamps of the clock's kind."""
    if isinstance(time, slice):
        return _selected(clock, time)
    if clock.stamps.dtype.kind not in "MO":
        return instants(clock, time)
    if isinstance(time, pd.Period) and clock.stamps.dtype.kind == "M":
        return _within(clock, time)
    if isinstance(time, str):
        return _of_text(clock, time, alone=True)
    labels = np.asarray(time) if isinstance(time, list | tuple | np.ndarray) else np.zeros(0)
    if labels.dtype.kind == "U" and labels.ndim == 1 and labels.size:
        stamps = instants(clock, time)
        for k in np.flatnonzero(~np.isin(stamps, clock.stamps)):
            if len(labels[k]) <= len("2000-01-01"):
                stamps = stamps.astype(np.result_type(stamps, clock.stamps))
                (stamps[k],) = _of_text(clock, str(labels[k]), alone=False)
        return stamps
    return instants(clock, time)


def _of_text(clock: Clock, label: str, *, alone: bool) -> Array:
    """The stamps within a partial date. In a list it stands for one time, as it does in xarray."""
    instant = instants(clock, label)
    if not _PARTIAL.fullmatch(label := label.strip()):
        return instant
    if not clock.is_axis:
        if alone and len(label) < len("2000-01-01"):
            raise ValueError(
                f"time={label!r} is a period, and scattered readings have no time axis to select "
                "its steps from. Give the times, as in pandas.date_range(start, end, freq='D')."
            )
        return instant
    if clock.stamps.dtype.kind == "M":
        found = _within(clock, pd.Period(label))
    else:
        found = _selected(clock, slice(label, label), may_be_empty=True)
    return found if len(found) == 1 or (alone and len(found)) else instant


def _within(clock: Clock, period: pd.Period) -> Array:
    """The axis's stamps in the period; else those that it would have there; else the start."""
    local = clock.local(clock.stamps)
    start, stop = (np.datetime64(str(p.asfreq("s", "start"))) for p in (period, period + 1))
    found = clock.stamps[(local >= start) & (local < stop)]
    first, last = clock.from_local(np.array([start, stop]))
    few = (last - first) / np.timedelta64(1, "D") < _MOST_STAMPS * clock.step
    if not len(found) and len(clock) > 1 and clock.regular and few:
        found = clock.continued(first, last)
    return found if len(found) else np.array([first])


def _selected(clock: Clock, period: slice, *, may_be_empty: bool = False) -> Array:
    columns = xr.DataArray(np.arange(len(clock)), {"time": clock.coordinate(clock.stamps)})
    try:
        found = clock.stamps[columns.sel(time=period).values]
    except (KeyError, TypeError, ValueError):
        found = clock.stamps[:0]
    if not len(found) and not may_be_empty:
        raise ValueError(
            f"time={period!r} selects none of the data's times, which run from {clock.label(0)} "
            f"to {clock.label(-1)}. For other times, give a list such as pandas.date_range(...)."
        )
    return found


def instants(clock: Clock, time: Times) -> Array:
    """One stamp for each time. A partial date stands for its start."""
    stamps = as_stamps(time)
    kind = clock.stamps.dtype.kind
    given = Clock.of(stamps, getattr(time, "attrs", {}))
    theirs = given.units
    if kind in "MO" and given.origin is not None:
        stamps = (
            xr.coders.CFDatetimeCoder(kind == "O")
            .decode(xr.Variable("time", stamps, given.attrs))
            .values
        )
    elif clock.origin is not None and stamps.dtype.kind in "UMO" and stamps.size:
        return _counted(clock, clock.origin, time)
    if clock.units and theirs and theirs != clock.units:
        raise ValueError(
            f"Some times are in {theirs!r}, but the data's are in {clock.units!r}. Give both "
            "the same units, or turn both into dates with xarray.decode_cf."
        )
    try:
        if kind in "MO" and stamps.size and isinstance(stamps[0], str):
            stamps = _parsed(clock, stamps)
        elif clock.zone is not None and stamps.dtype.kind == "M":
            stamps = _without_zone(clock, time, stamps)
        alike = stamps.dtype.kind in "fiu" if clock.numeric else stamps.dtype.kind == kind
        if stamps.size == 0:
            return clock.stamps[:0]
        if alike and stamps.ndim == 1 and np.isfinite(clock.days_of(stamps)).all():
            coarse = stamps.dtype in ("M8[m]", "M8[h]", "M8[D]", "M8[M]", "M8[Y]")
            return stamps.astype("M8[s]") if coarse else stamps
    except _UnclearHour:
        raise
    except (ValueError, TypeError):
        pass
    raise ValueError(
        f"time={time!r} does not match the data's time axis. Give one time or a list of "
        f"times, with no missing ones, like {clock.label(0)!r}."
    )


def _counted(clock: Clock, origin: Clock, time: Times) -> Array:
    """Dates as the numbers of a clock that counts from the `origin`."""
    if origin.calendar == "standard" and as_stamps(time).dtype.kind in "UM":
        dated = Clock(np.zeros(1, "M8[s]"))
        days = dated.days_of(instants(dated, time)) - origin.epoch
    else:
        days = origin.days_of(instants(origin, time))
    return np.round(days / (clock.scale or 1.0), 9)


class _UnclearHour(ValueError):
    """A local time that daylight saving skips or repeats."""


def _parsed(clock: Clock, texts: Array) -> Array:
    if clock.stamps.dtype.kind == "O":
        options: dict[str, Any] = {"calendar": clock.stamps[0].calendar, "periods": 1}
        return np.array([xr.date_range(str(t), use_cftime=True, **options)[0] for t in texts])
    stamps = as_stamps(pd.to_datetime(texts, utc=True, format="ISO8601"))
    if clock.zone is None:
        return stamps
    local = np.array([pd.Timestamp(str(text)).tz is None for text in texts])
    zoned = pd.DatetimeIndex(stamps).tz_localize(clock.zone, ambiguous="NaT", nonexistent="NaT")
    # A day whose midnight is skipped starts when the clocks have moved.
    unclear = local & zoned.isna() & (stamps != stamps.astype("M8[D]"))
    if unclear.any():
        raise _UnclearHour(
            f"time={str(texts[unclear][0])!r} is skipped or repeated by daylight saving in the "
            f"zone {clock.zone}. Add its offset from UTC, as in '2021-11-07 01:30-06:00'."
        )
    return np.where(local, clock.from_local(stamps), stamps)


def _without_zone(clock: Clock, time: Times, stamps: Array) -> Array:
    """Times that are not text, on an axis with a zone. xarray hands those out in UTC."""
    first = np.ravel(np.asarray(time, object))[:1].tolist()
    if zone_of(time) is not None or isinstance(time, xr.DataArray | xr.Variable) or not first:
        return stamps
    if type(first[0]) is datetime.date and np.asarray(time).dtype.kind == "O":
        return clock.from_local(stamps)
    if not (isinstance(time, np.ndarray) and np.isin(stamps, clock.stamps).all()):
        warn(
            f"time={first[0]} has no zone, and is taken as UTC, but the data's times are in "
            f"{clock.zone}. For local time, give it as text, or give it its zone."
        )
    return stamps
