"""Warnings for places and times about which a fitted mean has little to say."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from xr_stslr._data.domain import Domain
from xr_stslr._data.space import Sites
from xr_stslr._mean.basis import Basis, Terms
from xr_stslr._mean.span import Span
from xr_stslr._mean.terms import OVERRUN, Origin
from xr_stslr._messages import count, every, warn
from xr_stslr._parallel.graph import Values

# A forecast of the next step is ordinary use, however short the record.
_STEPS_AHEAD = 1.5
# A map's cells commonly pass the range of the stations' covariates by up to this share of it.
_COVARIATE_OVERRUN = 0.25
_CAUTION = "A prediction's variance grows there, but only as far as the trend keeps its form."


def warn_if_extrapolated(
    basis: Basis, used: Collection[str], span: Span | None, domain: Domain, columns: list[Values]
) -> None:
    """`used` has the names of the columns that have a coefficient."""
    sloping = {"x", "y", "z"} & {*basis.surface.names(basis.origin)} & {*used}
    messages = [_beyond_network(basis.origin, domain.sites)] if sloping else []
    if span is not None:
        named = dict(zip(basis.names, columns, strict=True))
        messages += [beyond_range(n, r, named[n], domain.sites) for n, r in span.ranges.items()]
        if not any(messages):
            messages.append(_beyond_cloud(span, named, domain.sites))
    if message := beyond_period(basis.terms, basis.origin, domain):
        messages.append(f"{message} Fit a longer record, or leave those terms out.")
    for message in filter(None, messages):
        warn(message)


def beyond_range(
    name: str, fitted: tuple[float, float], column: Values, targets: Sites
) -> str | None:
    """What to say of a covariate far outside its `fitted` range."""
    if not isinstance(column, np.ndarray):
        return None  # looking would compute it
    low, high = fitted
    excess = np.nan_to_num(np.maximum(column - high, low - column))
    if len(column) > 1:
        excess = excess * targets.placed[:, None]
    if not (excess > _COVARIATE_OVERRUN * (high - low)).any():
        return None
    return (
        f"The fit is extrapolated in the covariate {name!r}: it was fitted from "
        f"{low:,.4g} to {high:,.4g}, and is used at {column.flat[excess.argmax()]:,.4g}. "
        f"{_CAUTION} Check its units, or leave those targets out."
    )


def _beyond_cloud(span: Span, columns: dict[str, Values], targets: Sites) -> str | None:
    cloud = span.cloud
    if cloud is None:
        return None
    static = [columns[name] for name in cloud.names]
    if not all(isinstance(column, np.ndarray) and column.shape[1] == 1 for column in static):
        return None
    points = np.hstack([np.broadcast_to(column, (len(targets), 1)) for column in static])
    far = int((cloud.is_beyond(points) & targets.placed).sum())
    if not far:
        return None
    return (
        f"The trend is extrapolated to {count(far, 'target')}, far beyond what the stations span "
        f"in {every(cloud.names)} together, as across a strip or between clusters. {_CAUTION} "
        "Map only near the stations, or fit with trend='constant'."
    )


def _beyond_network(origin: Origin, targets: Sites) -> str | None:
    """What to say of targets over half the network's width from the box around it."""
    local = origin.plane.local(targets[targets.placed])
    low, high = np.array(origin.box)
    limit = (high - low).max() / 2
    far = int((np.linalg.norm(local - local.clip(low, high), axis=1) > limit).sum())
    if not far:
        return None
    return (
        f"The polynomial trend is extrapolated to {count(far, 'target')} over {limit:,.4g} "
        f"{targets.space.unit} from any station that it was fitted to. {_CAUTION} "
        "Check their positions, or fit with trend='constant'."
    )


def beyond_period(terms: Terms, origin: Origin, domain: Domain) -> str | None:
    """What to say if terms in time that do not repeat are asked for outside their record."""
    clock = domain.clock
    unrepeated = [words for term in terms if (words := term.unrepeated(origin, clock))]
    if not unrepeated:
        return None
    outside = np.abs(origin.days(domain)) - origin.span / 2
    if not (outside > max(OVERRUN * origin.span, _STEPS_AHEAD * clock.step)).any():
        return None
    return (
        f"The trend is extrapolated in time: it has {' and '.join(unrepeated)}, was fitted to "
        f"{origin.span:,.4g} {clock.unit}, and is used up to {outside.max():,.4g} outside them. "
        f"{_CAUTION}"
    )
