"""Variables that are directions, and so wrap from 360° to 0°."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from xr_stslr._parallel.graph import Values

_DEGREES = r"(angular |arc ?)?(deg|degrees?|°) ?(t|true|compass|n|(from )?(true )?north|magnetic)?"
_COMPASS = r".*(compass|true|degt)"
_NAMES = r"direction|\bdir\b|\b(wind|wave|swell|current|gust|w)dirn?\b|^(wd|mwd|drct)\d*\b|richtung"
# These name a direction only beside a unit of angle: SYNOP's dd could be degree days.
_NAMES_OF_ANGLES = r"^dd\b|azimuth|bearing|heading"
_NOT_DIRECTIONS = r"spread|deviation|\b(sd|std|stdev|sigma|variance|flag|qc|count|speed|sin|cos)"
# Directions whose mean vector is shorter than this cancel, as east and west do.
_CANCELLED = 1e-6


def full_turn(name: Hashable, attrs: Mapping[Any, object]) -> float | None:
    """360 or 2π if the variable is a direction, by its names and units; else None."""

    def words(text: object) -> str:
        return re.sub(r"[^\w°]+|_", " ", str(text).lower()).strip()

    units = words(attrs.get("units", ""))
    radians = units in ("rad", "radian", "radians")
    angle = radians or re.fullmatch(_DEGREES, units) is not None
    if units and not angle:
        return None
    names = [words(text) for text in (name, attrs.get("standard_name"), attrs.get("long_name"))]
    if any(re.search(_NOT_DIRECTIONS, text) for text in names):
        return None
    pattern = f"{_NAMES}|{_NAMES_OF_ANGLES}" if angle else _NAMES
    if re.fullmatch(_COMPASS, units) or any(re.search(pattern, text) for text in names):
        return 2 * np.pi if radians else 360.0
    return None


def components(angles: Values, turn: float) -> tuple[Values, Values]:
    """East and north of unit vectors."""
    radians = angles.astype(float) * (2 * np.pi / turn)
    return np.sin(radians), np.cos(radians)


def angle_of(east: Values, north: Values, turn: float) -> Values:
    """The direction of mean vectors, from zero to a `turn`; NaN where they cancel."""
    # Rounding first keeps a mean that is due north from coming out as 359.999….
    angles = np.round(np.arctan2(east, north) * (turn / (2 * np.pi)), 12) % turn
    return np.where(np.hypot(east, north) > _CANCELLED, angles, np.nan)
