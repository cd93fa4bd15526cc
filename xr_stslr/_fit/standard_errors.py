"""The standard errors of a fit's parameters, where they can be given honestly."""

from __future__ import annotations

import numpy as np
import scipy

from xr_stslr._fit.search import Estimate, Search
from xr_stslr._types import Array


def held_by_a_bound(search: Search, x: Array) -> str | None:
    """The reason why there are no errors, if a scale is on a bound."""
    scales = np.array([axis.log and axis.kind != "shape" for axis in search.axes], bool)
    if search.ends(x)[scales].any():
        return "a parameter on a bound holds the others in place"
    return None


def why_no_errors(search: Search, estimate: Estimate) -> str | None:
    unknown = estimate.covariance if isinstance(estimate.covariance, str) else None
    return held_by_a_bound(search, estimate.x) or unknown


def standard_errors(search: Search, estimate: Estimate, stations: int) -> dict[str, float]:
    """By parameter; NaN where none can be given."""
    errors = dict.fromkeys(search.template.params, float("nan"))
    if why_no_errors(search, estimate) is not None:
        return errors
    found = np.sqrt(np.maximum(np.diagonal(estimate.covariance), 0)) * search.slopes(estimate.x)
    found[search.ends(estimate.x) != 0] = np.nan
    for axis, error in zip(search.axes, found.tolist(), strict=True):
        errors[axis.name] = error
        if axis.per_station:
            errors[axis.name] *= _skew_allowance(stations)
    return errors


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
