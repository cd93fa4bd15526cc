"""Which fields of a term are its parameters."""

from __future__ import annotations

import dataclasses
import functools

from xr_stslr._covariance.parameters import Length, Parameter, Range, Shape, Timescale, Variance
from xr_stslr._storable import is_built_in

# Users' families have no other way to declare a further scale than by the end of its name.
_BY_ENDING: dict[str, Parameter] = {
    "variance": Variance(),
    "length": Length(),
    "timescale": Timescale(),
}


def scale_by_name(field: str) -> Parameter | None:
    return next((scale for end, scale in _BY_ENDING.items() if field.endswith(end)), None)


@functools.lru_cache(maxsize=256)  # a fit makes a new term for each trial
def parameters_of(cls: type, bounds: tuple[tuple[str, Range], ...]) -> dict[str, Parameter]:
    """By field, from the ``_declared`` of the class and its bases, and from the term's `bounds`."""
    declared: dict[str, Parameter] = {}
    for base in reversed(cls.__mro__):
        declared |= vars(base).get("_declared", {})
    found = {}
    for field in dataclasses.fields(cls):
        name = field.name
        guessed = None if is_built_in(cls) else scale_by_name(name)
        parameter = _parameter(declared.get(name), dict(bounds).get(name), guessed)
        if parameter is not None:
            found[name] = parameter
    return found


def _parameter(
    declared: Parameter | None, bounds: Range | None, guessed: Parameter | None
) -> Parameter | None:
    if bounds is None:
        # A shape with no bounds is a constant, as the smoothness is for all shapes but Matérn's.
        return None if isinstance(declared, Shape) else declared or guessed
    if isinstance(declared, Shape):
        return dataclasses.replace(declared, bounds=bounds)
    if declared is not None:
        return dataclasses.replace(declared, search=bounds)
    # The bounds win over the name, but a timescale may still be given as a duration.
    return Shape(bounds=bounds, unit="lag" if isinstance(guessed, Timescale) else "none")
