"""The package's warning and error classes, and the wording that its messages share."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Collection, Iterable
from typing import Literal, SupportsIndex

Neighbors = int | Literal["all"] | None


class StslrWarning(UserWarning):
    """Something was dropped, merged or guessed, or a result needs a second look."""


class TooFewReadings(ValueError):
    """The readings are too few for an estimate, and more of the same record would help."""


def warn(message: str) -> None:
    """Issue a `StslrWarning` that points at the caller's own line."""
    package = os.path.dirname(__file__) + os.sep
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, StslrWarning, stacklevel=level)


def some(names: Iterable[object], limit: int = 5) -> str:
    """The first few names, quoted, and how many more there are."""
    names = list(names)
    shown = every(names[:limit])
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit:,} more"


def every(names: Iterable[object]) -> str:
    """All the names, quoted."""
    return ", ".join(repr(str(name)) for name in names)


def count(number: int, noun: str) -> str:
    """``count(3, "station")`` is "3 stations"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def check_choice(option: str, value: object, choices: Collection[str], *, more: str = "") -> None:
    """Refuse a value that is not one of an option's words. `more` is what else it takes."""
    if not isinstance(value, str) or value not in choices:
        offer = every(choices) + (f", or {more}" if more else "")
        raise ValueError(f"{option}={value!r} is not known. Use one of {offer}.")


def check_count(option: str, value: object, least: int = 1) -> int:
    """Refuse a value that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, SupportsIndex) or int(value) < least:
        raise ValueError(f"{option} must be a whole number of {least} or more; got {value!r}.")
    return int(value)


def check_neighbors(neighbors: Neighbors) -> Neighbors:
    """The option that kriging and the likelihood share."""
    if neighbors is None or neighbors == "all":
        return neighbors
    if isinstance(neighbors, str):
        raise ValueError(f"neighbors={neighbors!r} is not known. Give a count, or 'all'.")
    return check_count("neighbors", neighbors)
