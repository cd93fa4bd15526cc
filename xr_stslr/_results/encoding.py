"""Storable objects as JSON values, and back.

An object is ``{"type": its class, "fields": {...}}``. A user's class also has ``"defined_in"``.
Decoding makes only storable classes that are defined already. It imports nothing that a file names.
"""

from __future__ import annotations

import base64
import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from xr_stslr._storable import Storable, classes_named, is_built_in

Json = Any


def encode(value: object) -> Json:
    if isinstance(value, Storable) and dataclasses.is_dataclass(value):
        cls = type(value)
        fields = {
            f.name: encode(getattr(value, f.name)) for f in dataclasses.fields(value) if f.init
        }
        origin = {} if is_built_in(cls) else {"defined_in": _definition(cls)}
        return {"type": cls.__name__, **origin, "fields": fields}
    if isinstance(value, np.ndarray) and value.dtype == np.float32:
        # These are the large ones, which as digits would take four times the room.
        content = base64.b64encode(value.astype("<f4").tobytes()).decode()
        return {"float32": content, "shape": list(value.shape)}
    if isinstance(value, np.ndarray):
        items = encode(tuple(value.ravel().tolist()))
        return {"array": items, "shape": list(value.shape), "dtype": value.dtype.str}
    if isinstance(value, Mapping):
        # As pairs, because keys need not be text, and tools that rewrite JSON may sort them.
        return {"items": encode(tuple(value.items()))}
    if isinstance(value, list):
        return {"list": encode(tuple(value))}
    if isinstance(value, tuple | range):
        return [encode(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}  # JSON has neither NaN nor infinity
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise TypeError(
        f"Cannot save {value!r}. A field of your own family must hold numbers, text, or tuples, "
        "lists, dicts or arrays of them."
    )


def decode(stored: Json) -> Any:
    match stored:
        case list():
            return tuple(decode(item) for item in stored)
        case {"type": str(name), "fields": dict(fields)}:
            cls = _find_class(name, stored.get("defined_in"))
            return cls._restore({field: decode(value) for field, value in fields.items()})
        case {"array": items, "shape": shape, "dtype": dtype}:
            return np.array(decode(items), dtype).reshape(shape)
        case {"float32": str(content), "shape": shape}:
            return np.frombuffer(base64.b64decode(content), "<f4").reshape(shape)
        case {"list": items}:
            return list(decode(items))
        case {"items": items}:
            return dict(decode(items))
        case {"float": str(text)}:
            return float(text)
        case dict():
            raise KeyError(", ".join(stored))
    return stored


def _definition(cls: type) -> str:
    return f"{cls.__module__}:{cls.__qualname__}"


def _find_class(name: str, defined_in: str | None) -> type[Storable]:
    """A built-in class never stands in for a user's, nor the other way round."""
    if defined_in is None:
        built_in = [cls for cls in classes_named(name) if is_built_in(cls)]
        if not built_in:
            raise KeyError(name)
        return built_in[0]
    own = [cls for cls in classes_named(name) if not is_built_in(cls)]
    if not own:
        raise ValueError(
            f"The fit uses the family {name!r}, which is not defined here. "
            "Define or import that class first."
        )
    # A class may have moved, as from a script into a module. Then its name alone must do.
    found = [cls for cls in own if _definition(cls) == defined_in] or own
    definitions = sorted({_definition(cls) for cls in found})
    if defined_in and len(definitions) > 1:
        raise ValueError(
            f"The fit uses the family {name!r} from {defined_in}, which is not defined here, and "
            f"{' and '.join(definitions)} could each be meant. Define or import only the right one."
        )
    return found[0]
