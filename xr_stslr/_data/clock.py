"""Time stamps as days, and the step between them."""

from __future__ import annotations

import datetime
import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xr_stslr._data.units import days_per, to_days
from xr_stslr._parallel.memory import check_memory
from xr_stslr._types import Array, Index

# One time or several: dates, ISO 8601 text or plain numbers, to suit the record.
Times = ArrayLike | datetime.date | Sequence[datetime.date]
_DAY = np.timedelta64(1, "D")
# A step over this many days may be calendar months, since February has 28.
SHORTER_THAN_MONTH = 27
# The months of every calendar average within 1.1 days of 30.4. Monthly stamps stray from an even
# division of the record by under 4 days.
_MEAN_MONTH = 30.4
_MEAN_MONTH_TOLERANCE = 1.1
_MOST_DRIFT = 4
# Stamps within this share of a step are on it, as after rounding through single precision.
_ON_STEP = 1e-4
# The shortest gap is the step only if this share of the gaps has it. One stray stamp is no rhythm.
_COMMON = 0.1


def as_stamps(values: Times | xr.Variable) -> Array:
    """Times as datetime64 in UTC, cftime objects, timedelta64 or numbers."""
    if isinstance(getattr(values, "dtype", None), pd.DatetimeTZDtype):
        index = values.to_index() if isinstance(values, xr.DataArray | xr.Variable) else values
        return pd.DatetimeIndex(index).tz_convert(None).to_numpy()
    stamps = np.atleast_1d(np.asarray(values))
    first = stamps.flat[0] if stamps.size else None
    if isinstance(first, pd.Period):
        return pd.PeriodIndex(stamps).to_timestamp().to_numpy()
    if isinstance(first, datetime.date) or (
        stamps.dtype.kind == "O" and isinstance(first, np.datetime64)
    ):
        return pd.to_datetime(stamps, utc=True).tz_localize(None).to_numpy()
    return stamps


def _days_in_month(stamp: Any) -> int:
    return stamp.days_in_month if isinstance(stamp, pd.Timestamp) else stamp.daysinmonth


def _days_between(stamps: Array, origin: Any) -> Array:
    if stamps.dtype.kind == "O":
        return np.array([(s - origin) / datetime.timedelta(days=1) for s in stamps], float)
    # Seconds apart from their fractions: a difference in nanoseconds overflows after 292 years.
    whole = stamps.astype(f"{stamps.dtype.kind}8[s]")
    start = origin.astype(f"{origin.dtype.kind}8[s]")
    return (whole - start) / _DAY + ((stamps - whole) - (origin - start)) / _DAY


@dataclass(frozen=True, eq=False)
class Clock:
    """Sorted time stamps, with the CF `units` and `cf_calendar` of numbers that have any."""

    stamps: Array
    units: str = ""
    cf_calendar: str = ""

    @classmethod
    def of(cls, stamps: Array, attrs: Mapping[Hashable, object]) -> Clock:
        if stamps.dtype.kind not in "fiu":
            return cls(stamps)
        return cls(stamps, str(attrs.get("units", "")), str(attrs.get("calendar", "")))

    @classmethod
    def around(cls, time: Times) -> Clock:
        """A clock for a user's times, when there is no record to take one from."""
        stamps = as_stamps(time)
        if stamps.dtype.kind in "UM":
            like = np.zeros(1, "M8[s]")
        elif stamps.size == 0 or stamps.dtype.kind in "fiu":
            like = np.zeros(1)
        else:
            like = stamps[:1]
        stamps = np.unique(cls(like).parse(time))
        return cls.of(stamps if stamps.size else like, getattr(time, "attrs", {}))

    @property
    def scale(self) -> float | None:
        """The days in a unit of numeric stamps, if that is known."""
        return days_per(self.units.partition(" since ")[0])

    def __len__(self) -> int:
        return len(self.stamps)

    def __getitem__(self, columns: Index) -> Clock:
        return self.on(self.stamps[columns])

    def on(self, stamps: Array) -> Clock:
        """Other stamps of the same kind."""
        return Clock(stamps, self.units, self.cf_calendar)

    @property
    def attrs(self) -> dict[str, str]:
        """What a coordinate of these stamps needs in order to be decoded."""
        return {k: v for k, v in (("units", self.units), ("calendar", self.cf_calendar)) if v}

    @functools.cached_property
    def _origin(self) -> Clock | None:
        """The date that numeric stamps count from, if their units name one."""
        if " since " not in self.units or self.scale is None:
            return None
        zero = xr.Variable("time", [0], self.attrs)
        coder = xr.coders.CFDatetimeCoder(use_cftime=True)
        try:
            return Clock(coder.decode(zero).values)
        except ValueError:
            return None

    @property
    def numeric(self) -> bool:
        return self.stamps.dtype.kind in "fiu"

    @property
    def unit(self) -> str:
        """The unit of lags."""
        return "time units" if self.numeric and self.scale is None else "days"

    @property
    def calendar(self) -> str:
        """Clocks of one calendar share their `epoch`."""
        if self.stamps.dtype.kind in "MO":
            name = getattr(self.stamps[0], "calendar", "standard")
            return "standard" if "gregorian" in name else name
        if self._origin is not None:
            return self._origin.calendar
        return self.units if " since " in self.units else f"plain {self.unit}"

    @functools.cached_property
    def days(self) -> Array:
        """Days from the first stamp."""
        return self.days_of(self.stamps)

    @property
    def epoch(self) -> float:
        """The first stamp in days from 1970, or from zero."""
        first = self.stamps[0]
        kind = self.stamps.dtype.kind
        if self.numeric:
            return float(first) * (self.scale or 1.0) + (self._origin.epoch if self._origin else 0)
        if kind == "O":
            zero = first.replace(
                year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0
            )
        else:
            zero = np.zeros(1, f"{kind}8[s]")[0]
        return float(_days_between(self.stamps[:1], zero)[0])

    def days_of(self, stamps: Array) -> Array:
        if self.numeric:
            return (stamps.astype(float) - float(self.stamps[0])) * (self.scale or 1.0)
        return _days_between(stamps, self.stamps[0])

    def lag(self, value: object, option: str) -> Array:
        """A user's lag in this clock's unit."""
        if self.unit != "days" and np.asarray(value).dtype.kind not in "fiu":
            raise ValueError(
                f"{option}={value!r} is a duration, but time is plain numbers here. "
                "Give a number, or give the time coordinate a units attribute such as 'days'."
            )
        return to_days(value, option)

    def parse(self, time: Times) -> Array:
        """A user's times, as stamps of this clock's kind."""
        stamps = as_stamps(time)
        kind = self.stamps.dtype.kind
        theirs = Clock.of(stamps, getattr(time, "attrs", {})).units
        if self.units and theirs and theirs != self.units:
            raise ValueError(
                f"Some times are in {theirs!r}, but the data's are in {self.units!r}. Give both "
                "the same units, or turn both into dates with xarray.decode_cf."
            )
        try:
            if kind in "MO" and stamps.size and isinstance(stamps[0], str):
                if kind == "O":
                    options: dict[str, Any] = {"calendar": self.stamps[0].calendar, "periods": 1}
                    stamps = np.array(
                        [xr.date_range(str(s), use_cftime=True, **options)[0] for s in stamps]
                    )
                else:
                    stamps = as_stamps(pd.to_datetime(stamps, utc=True, format="ISO8601"))
            alike = stamps.dtype.kind in "fiu" if self.numeric else stamps.dtype.kind == kind
            if stamps.size == 0:
                return self.stamps[:0]
            if alike and stamps.ndim == 1 and np.isfinite(self.days_of(stamps)).all():
                return (
                    stamps.astype("M8[s]")
                    if stamps.dtype in ("M8[D]", "M8[M]", "M8[Y]")
                    else stamps
                )
        except (ValueError, TypeError):
            pass
        raise ValueError(
            f"time={time!r} does not match the data's time axis. Give one time or a list of "
            f"times, with no missing ones, like {self.label(0)!r}."
        )

    def label(self, column: int) -> str:
        stamp = self.stamps[column]
        return str(np.datetime_as_string(stamp, "auto") if self.stamps.dtype.kind == "M" else stamp)

    @functools.cached_property
    def _rhythm(self) -> tuple[float, int | None]:
        """The usual step in days, and its months: 0 for a fixed step, None for an uneven axis."""
        gaps = np.diff(self.days)
        if not gaps.size:
            return 1.0, 0
        typical = float(np.median(gaps))
        if typical > SHORTER_THAN_MONTH and self.stamps.dtype.kind in "MO":
            index = pd.DatetimeIndex(self.stamps) if self.stamps.dtype.kind == "M" else self.stamps
            months = np.diff([12 * stamp.year + stamp.month for stamp in index])
            drift = self.days[1:] - np.cumsum(months) * self.days[-1] / max(months.sum(), 1)
            if months.min() > 0 and np.abs(drift).max() < _MOST_DRIFT and np.ptp(gaps / months) > 0:
                each = int(np.gcd.reduce(months))
                if abs(self.days[-1] / months.sum() - _MEAN_MONTH) < _MEAN_MONTH_TOLERANCE:
                    return float(self.days[-1] / months.sum() * each), each
        step = self.days[-1] / np.rint(gaps / gaps.min()).sum()
        ticks = self.days / step
        if (
            np.abs(ticks - np.rint(ticks)).max() < _ON_STEP
            and (gaps < 1.5 * step).mean() >= _COMMON
        ):
            return float(f"{step:.15g}"), 0
        return typical, None

    @property
    def step(self) -> float:
        """The usual time between stamps, in days."""
        return self._rhythm[0]

    @property
    def regular(self) -> bool:
        """Whether the stamps lie on fixed steps or calendar months, some perhaps absent."""
        return self._rhythm[1] is not None

    @property
    def absent(self) -> int:
        """The number of steps that a regular axis lacks."""
        steps = np.rint(np.diff(self.days) / self.step)
        return int(steps.sum()) - len(steps) if self.regular else 0

    @property
    def nearly_regular_with_holes(self) -> bool:
        """Whether an axis that is not quite regular looks as if it lacked steps."""
        steps = np.diff(self.days) / self.step
        if self.regular:
            return False
        # Daylight saving changes a daily step by 4%.
        mostly_even = (abs(steps - 1) < 0.05).mean() > 0.8
        return bool(mostly_even and steps.max() > 1.5)

    def completed(self) -> Array:
        """The stamps, with those that a regular axis lacks put in."""
        if not self.absent:
            return self.stamps
        check_memory(64 * self.absent, "Filling the absent steps", "Select a shorter period.")
        steps = np.rint(np.diff(self.days) / self.step).astype(int)
        pieces = [self.stamps]
        months = self._rhythm[1]
        for i in np.flatnonzero(steps > 1):
            start = self.stamps[i]
            stop = self.stamps[i + 1]
            k = np.arange(1, steps[i])
            if months:
                pieces.append(self._months_after(int(i), k * months))
            elif self.stamps.dtype.kind == "f":
                pieces.append(start + (stop - start) / int(steps[i]) * k)
            else:
                pieces.append(
                    np.array([start + (stop - start) // int(steps[i]) * int(j) for j in k])
                )
        return np.sort(np.concatenate(pieces)).astype(self.stamps.dtype)

    def _months_after(self, column: int, months: Array) -> Array:
        """Stamps whole months later: at the month's end if all are, else on the same day."""
        stamps = self.stamps if self.stamps.dtype.kind == "O" else pd.DatetimeIndex(self.stamps)
        at_end = all(stamp.day == _days_in_month(stamp) for stamp in stamps)
        start = stamps[column]
        later = []
        for month in (12 * start.year + start.month - 1 + months).tolist():
            first = start.replace(year=month // 12, month=month % 12 + 1, day=1)
            last = _days_in_month(first)
            later.append(first.replace(day=last if at_end else min(start.day, last)))
        return as_stamps(later)
