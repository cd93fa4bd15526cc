"""Make a record ready for estimation: choose its transform, drop what is empty, check the rest."""

from __future__ import annotations

import dataclasses

import numpy as np

from xr_stslr._data.record import Record
from xr_stslr._marginal.power import Transform, boxcox_power
from xr_stslr._mean.basis import Basis, Trend
from xr_stslr._mean.fitted import RecordMoments, gather_moments
from xr_stslr._messages import count
from xr_stslr._parallel import graph
from xr_stslr._results.applying import transformed

_LEAST_STATIONS = _LEAST_TIMES = 5


def choose_transform(record: Record, name: str | None) -> Transform | None:
    if name is None:
        return None
    if name != "boxcox":
        return Transform(name, 0.5 if name == "sqrt" else 0.0)
    # An odd stride, so that the sample does not fall on one hour of the day.
    sample = record.values[
        :, :: min(record.values.size // 2_000_000, len(record.clock) // 50) // 6 * 6 + 1
    ]
    logs = np.asarray(
        transformed(dataclasses.replace(record, values=sample), Transform(name, 0.0)).values
    )
    if not np.isfinite(logs).any() or np.isinf(logs).any():
        return Transform(name, 1.0)  # the survey says what is wrong
    power = boxcox_power(np.exp(logs))
    typical = float(np.exp(np.nanmean(logs)))
    # Beside the usual origin of one, the powers of tiny values would be rounded away.
    return Transform(name, power, typical if typical**power < 1e-4 else 1.0)


def with_readings(record: Record, terms: Trend | None) -> tuple[Record, RecordMoments]:
    """The record without its empty stations and times, and the survey of what is left."""
    basis = Basis.of(terms or Trend(), record.sites, record.clock)
    (found,) = graph.compute(gather_moments(record, basis), lazy=record.lazy, label="trend")
    if not (alive := found.moments.count > 0).any():
        raise ValueError(
            f"{record.name!r} has no readings: every value is missing. Check the selection."
        )
    kept = record.select(alive, found.per_time > 0)
    if terms and (terms.time or terms.harmonics) and kept.clock.days[-1] != record.clock.days[-1]:
        return with_readings(
            kept, terms
        )  # the terms in time count from the middle, which has moved
    return kept, dataclasses.replace(found, moments=found.moments[alive])


def check_enough(record: Record, found: RecordMoments) -> None:
    stations, times = record.values.shape
    places = len(np.unique(record.sites.positions, axis=0))
    lacking = [
        word
        for word, short in [("stations", places < _LEAST_STATIONS), ("times", times < _LEAST_TIMES)]
        if short
    ]
    if lacking:
        shared = f" (at {count(places, 'position')})" * (places < stations)
        raise ValueError(
            f"Too few {' and too few '.join(lacking)} to fit: {record.name!r} has readings at "
            f"{count(stations, 'station')}{shared} and {count(times, 'time')}, and a fit needs "
            f"{_LEAST_STATIONS} positions and {_LEAST_TIMES} times. Use a larger record, or "
            "state a model such as STSLR(variance, length, timescale) and predict with that."
        )
    if found.low == found.high:
        raise ValueError(
            f"{record.name!r} is constant, so it has no covariance to fit. Check the variable."
        )
