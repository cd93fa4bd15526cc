"""The package's warning class, and the wording that errors and warnings share."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Collection, Iterable
from typing import Any


class StslrWarning(UserWarning):
    """Something was dropped, merged or guessed, or a result needs a second look."""


def warn(message: str) -> None:
    """Issue a `StslrWarning` that points at the caller's own line."""

    package = os.path.dirname(__file__) + os.sep
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, StslrWarning, stacklevel=level)


def some(names: Iterable[Any], limit: int = 5) -> str:
    """The first few names, quoted, and how many more there are."""
    names = list(names)
    shown = ", ".join(repr(str(name)) for name in names[:limit])
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit:,} more"


def count(number: int, noun: str) -> str:
    """``count(3, "station")`` is "3 stations"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def check_choice(option: str, value: Any, choices: Collection[str], *, more: str = "") -> None:
    """Refuse a value that is not one of an option's words. `more` is what else it takes."""
    if not isinstance(value, str) or value not in choices:
        offer = some(choices, 99) + (f", or {more}" if more else "")
        raise ValueError(f"{option}={value!r} is not known. Use one of {offer}.")


def check_count(option: str, value: Any, least: int = 1) -> int:
    """Refuse a value that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"{option} must be a whole number of {least} or more; got {value!r}.")
    return int(value)


def check_memory(size: float, what: str, remedy: str) -> None:
    """Refuse, before anything is allocated, work that needs over half of the machine's memory."""
    import psutil

    limit = psutil.virtual_memory().total / 2
    if size > limit:
        raise ValueError(
            f"{what} would need {size / 1e9:,.1f} GB of memory, and the limit on this machine "
            f"is {limit / 1e9:,.1f} GB. {remedy}"
        )
