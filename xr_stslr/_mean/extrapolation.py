"""Warnings for places and times about which a record or a trend has little to say."""

from __future__ import annotations

import numpy as np
import scipy

from xr_stslr._covariance.model import Model, families_of
from xr_stslr._data import geometry
from xr_stslr._data.clock import Clock
from xr_stslr._data.space import Sites
from xr_stslr._mean.basis import Basis
from xr_stslr._mean.fitted import FittedTrend
from xr_stslr._messages import count, warn
from xr_stslr._types import Array

# The share of the record's length, and of a period, by which a term in time may be overrun.
_OVERRUN = 0.1


def spans_cycle(span: float, period: float) -> bool:
    """Whether a record of that length shows enough of a cycle to repeat it."""
    return span >= (1 - _OVERRUN) * period


def warn_if_remote(model: Model, stations: Sites, targets: Sites) -> None:
    """Targets that are all far from the stations mostly have wrong coordinates."""
    if not targets.placed.any():
        return
    limit = max([geometry.diameter(stations.positions), *(f.length for f in families_of(model))])
    tree = scipy.spatial.KDTree(stations.positions)
    places = targets.positions[targets.placed]

    def remote(points: Array) -> bool:
        return bool(np.isinf(tree.query(points, distance_upper_bound=limit)[0]).all())

    # The first target nearly always settles it, which spares a search for every cell of a map.
    if limit > 0 and remote(places[:1]) and remote(places):
        warn(
            f"Every target is over {limit:,.4g} {stations.space.unit} from any station, so the "
            "readings add little to the mean. Check the targets' CRS, and that longitude is x."
        )


def _beyond_network(trend: FittedTrend, targets: Sites) -> str | None:
    """What to say if a polynomial is asked for far from the stations that it was fitted to."""
    if not {"x", "y", "z"} & {*trend.coefficients}:
        return None
    basis = trend._basis
    local = basis.plane.local(targets[targets.placed])
    (low, high) = np.array(basis.box)
    limit = (high - low).max() / 2
    if not (far := int((np.linalg.norm(local - local.clip(low, high), axis=1) > limit).sum())):
        return None
    return (
        f"The polynomial trend is extrapolated to {count(far, 'target')} over {limit:,.4g} "
        f"{targets.space.unit} from any station that it was fitted to, and the variance does not "
        "allow for that. Check their positions, or fit with trend='constant'."
    )


def beyond_period(basis: Basis, clock: Clock, days: Array) -> str | None:
    """What to say if terms in time that do not repeat are asked for outside their record."""
    terms = ["a polynomial in time"] * bool(basis.trend.time) + [
        f"a cycle of {period:g} {clock.unit}"
        for period in basis.trend.harmonics
        if not spans_cycle(basis.span + clock.step, period)
    ]
    outside = np.abs(days + (clock.epoch - basis.middle)) - basis.span / 2
    if not terms or not (outside > max(_OVERRUN * basis.span, 1.5 * clock.step)).any():
        return None
    return (
        f"The trend is extrapolated in time: it has {' and '.join(terms)}, was fitted to "
        f"{basis.span:,.4g} {clock.unit}, and is used up to {outside.max():,.4g} outside them. It "
        "may be far off there, and the variance does not allow for that."
    )


def warn_if_extrapolated(trend: FittedTrend, targets: Sites, clock: Clock, days: Array) -> None:
    if message := _beyond_network(trend, targets):
        warn(message)
    if message := beyond_period(trend._basis, clock, days):
        warn(f"{message} Fit a longer record, or leave those terms out.")
