"""Warnings for places and times about which a fitted mean has little to say."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from xr_stslr._data.domain import Domain
from xr_stslr._data.space import Sites
from xr_stslr._mean.basis import Basis, Terms
from xr_stslr._mean.terms import OVERRUN, Origin
from xr_stslr._messages import count, warn

# A forecast of the next step is ordinary use, however short the record.
_STEPS_AHEAD = 1.5


def warn_if_extrapolated(basis: Basis, used: Collection[str], domain: Domain) -> None:
    """`used` has the names of the columns that have a coefficient."""
    sloping = {"x", "y", "z"} & {*basis.surface.names(basis.origin)} & {*used}
    if sloping and (message := _beyond_network(basis.origin, domain.sites)):
        warn(message)
    if message := beyond_period(basis.terms, basis.origin, domain):
        warn(f"{message} Fit a longer record, or leave those terms out.")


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
        f"{targets.space.unit} from any station that it was fitted to, and the variance does not "
        "allow for that. Check their positions, or fit with trend='constant'."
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
        f"{origin.span:,.4g} {clock.unit}, and is used up to {outside.max():,.4g} outside them. It "
        "may be far off there, and the variance does not allow for that."
    )
