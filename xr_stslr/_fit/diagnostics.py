"""What a user should know about a fit, in plain words."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import scipy
import xarray as xr

from xr_stslr._covariance.model import Model, families_of, kernel_of
from xr_stslr._data.clock import Clock
from xr_stslr._fit.least_squares import Estimate
from xr_stslr._fit.search import Search
from xr_stslr._mean.basis import Trend
from xr_stslr._mean.extrapolation import spans_cycle
from xr_stslr._messages import some
from xr_stslr._variogram.empirical import EmpiricalVariograms

# Under this correlation between the nearest readings, a length or timescale means nothing.
_LEAST_CORRELATION = 0.05
# A variogram that grows linearly doubles over the second half of its range.
_MOST_RISE = 1.6
_YEAR = 365.25
_NO_NOISE = " Intervals in gaps may then be too narrow; method='likelihood' mends that."
_WHY = {
    ("length", -1): "The stations are too far apart to resolve it.",
    ("length", 1): "The network is too small to show it; a trend in space may be left.",
    ("timescale", -1): "The time step is too long to resolve it.",
    ("timescale", 1): "The record is too short to show it; a trend or a season may be left.",
    ("variance", -1): "That term adds next to nothing.",
    ("variance", 1): "The data vary more like a trend than like this model; try a richer trend=.",
}


def _rise(variogram: xr.Dataset, axis: str) -> float:
    """By what factor gamma grows over the second half of the range."""
    pairs = variogram.pairs.values.reshape(-1, variogram.sizes[axis])
    seen = pairs.sum(axis=0) > 0
    gamma = np.nansum(variogram.gamma.values * pairs, axis=0)[seen] / pairs.sum(axis=0)[seen]
    at = variogram[axis].values[seen]
    if len(at) < 4 or (half := np.interp(at[-1] / 2, at, gamma)) <= 0:
        return 1.0
    return float(gamma[-1] / half)


def _within_reach(search: Search, model: Model) -> bool:
    """Whether the network spans the lengths, and the record many timescales."""
    extent = search.extent
    return all(
        f.length < extent.width and f.timescale < extent.span / 8 for f in families_of(model)
    )


def richer_trends(terms: Trend | None, clock: Clock) -> dict[str, str]:
    """What to try next if a trend is left in space or in time."""
    terms = terms or Trend()

    def adding(**more: Any) -> str:
        return f"trend=xr_stslr.{dataclasses.replace(terms, **more)!r}"

    in_time = []
    seasons = clock.unit == "days" and spans_cycle(clock.days[-1] + clock.step, _YEAR)
    has_season = any(spans_cycle(period, _YEAR) for period in terms.harmonics)
    if seasons and clock.step < _YEAR / 5 and not has_season:
        in_time.append(f"{adding(harmonics={**terms.harmonics, _YEAR: 2})} for a season")
    if terms.time < 2:
        in_time.append(f"{adding(time=terms.time + 1)} for a drift")
    return {
        "space": "a covariate" + (f", or {adding(space=2)}" if terms.space != 2 else ""),
        "time": ", or ".join(in_time) or "a covariate",
    }


def diagnose(
    empirical: EmpiricalVariograms,
    search: Search,
    estimate: Estimate,
    method: str,
    richer: dict[str, str],
) -> tuple[list[str], list[str]]:
    """Warnings, which call for a second look, and notes, which do not."""
    model = search.model(estimate.x)
    extent = search.extent
    kernel = kernel_of(model)
    warnings = []
    notes = []
    explained = set()

    def correlation(distance: float, lag: float) -> float:
        return float(kernel.field(np.array(distance), np.array(lag)) / max(kernel.sill, 1e-300))

    marginals = [
        ("length", "space", correlation(extent.spacing, 0), _rise(empirical.spatial, "distance")),
        ("timescale", "time", correlation(0, extent.step), _rise(empirical.temporal, "lag")),
    ]
    for kind, where, nearest, rise in marginals if families_of(model) else ():
        if nearest < _LEAST_CORRELATION:
            explained |= {kind, "variance"}
            warnings.append(
                f"There is no correlation to find in {where}: it is {max(nearest, 0):.2f} between "
                f"the nearest readings, so the {kind} means little."
            )
        elif kind == "length" and _MOST_RISE < rise < 2 and _within_reach(search, model):
            notes.append(
                "The network is too small for the variogram to level off in space, so the sill is "
                "known from the variation in time."
            )
        elif rise > _MOST_RISE:
            warnings.append(
                f"The variogram does not level off in {where}: it grows by {rise - 1:.0%} over the "
                f"second half of its range, so the variance and {kind} are extrapolated. "
                f"A trend may be left; try {richer[where]}."
            )
    for parameter, end in zip(search.axes, search.ends(estimate.x), strict=True):
        name = parameter.name
        value = model.params[parameter.name]
        if end < 0 and parameter.may_vanish:
            notes.append(f"{name} ended on its lower bound: the fit finds none.")
            if name == "noise" and method != "likelihood":
                notes[-1] += _NO_NOISE
        elif end and parameter.kind == "shape":
            notes.append(
                f"{name} ended on its {'upper' if end > 0 else 'lower'} bound, {value:.3g}."
            )
        elif end and parameter.kind not in explained:
            warnings.append(
                f"{name} ended on its {'upper' if end > 0 else 'lower'} bound, {value:.3g}, and is "
                f"not determined by the data. {_WHY[parameter.kind, end]}"
            )
    if estimate.unseen.any():
        warnings.append(
            f"The marginal variograms cannot see {some(np.array(search.names)[estimate.unseen])}, "
            "which stays at its starting value. Use method='surface' or method='likelihood'."
        )
    if not estimate.settled:
        warnings.append(
            "The likelihood was still rising when the search stopped. Fix a parameter, or use a "
            "simpler model."
        )
    if not warnings and any(
        a.kind == "timescale" and model.params[a.name] > extent.span for a in search.axes
    ):
        notes.append(
            "A timescale is longer than the record. Its ratio to the variance and the length is "
            "well determined, and that is what predictions use; each alone is not."
        )
    if (reason := _why_no_errors(search, estimate)) and search.axes:
        notes.append(f"No standard errors: {reason}.")
    return warnings, notes


def _why_no_errors(search: Search, estimate: Estimate) -> str | None:
    scales = np.array([axis.log and axis.kind != "shape" for axis in search.axes], bool)
    if search.ends(estimate.x)[scales].any():
        return "a parameter on a bound holds the others in place"
    return estimate.covariance if isinstance(estimate.covariance, str) else None


def _skew_allowance(draws: int) -> float:
    """By what factor to widen the error of a variance of few draws, so that ±1.96 cover 95%.

    The estimate is χ² distributed, and one that falls low gets a small error as well.
    """
    freedom = max(draws - 1, 1)

    def missed(half_width: float) -> float:
        low = scipy.special.chdtr(freedom, freedom / (1 + half_width))
        high = scipy.special.chdtrc(freedom, freedom / max(1 - half_width, 1e-12))
        return float(low + high - 0.05)

    return float(scipy.optimize.brentq(missed, 0, 1e3) / (1.96 * np.sqrt(2 / freedom)))


def standard_errors(search: Search, estimate: Estimate, stations: int) -> dict[str, float]:
    """By parameter; NaN where none can be given."""
    errors = dict.fromkeys(search.template.params, float("nan"))
    if _why_no_errors(search, estimate) is None:
        found = np.sqrt(np.maximum(np.diagonal(estimate.covariance), 0)) * search.slopes(estimate.x)
        found[search.ends(estimate.x) != 0] = np.nan
        errors |= dict(zip(search.names, found.tolist(), strict=True))
        if "site_nugget" in errors:
            # It is the variance of one offset a station, however long the record.
            errors["site_nugget"] *= _skew_allowance(stations)
    return errors
