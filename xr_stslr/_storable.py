"""The classes that a saved fit may hold, and the keywords by which users ask for them."""

from __future__ import annotations

import importlib
from typing import Any, ClassVar, Self, TypeVar

_CLASSES: list[type[Storable]] = []
# The classes whose modules are imported only on first use.
_DEFERRED = {"AutoOptions": "xr_stslr._fit.auto.choosing"}


class Storable:
    """A frozen dataclass that is saved as its class's name and its fields.

    The names of a released class and of its fields are therefore part of the saved format.
    """

    # The word for this class in an option such as transform=, if it has one.
    _keyword: ClassVar[str] = ""

    def __init_subclass__(cls) -> None:
        _CLASSES.append(cls)

    @classmethod
    def _restore(cls, fields: dict[str, Any]) -> Self:
        """The object that was saved with these fields."""
        return cls(**fields)


StorableT = TypeVar("StorableT", bound=Storable)


def is_built_in(cls: type) -> bool:
    return cls.__module__.startswith("xr_stslr.")


def classes_named(name: str) -> list[type[Storable]]:
    """The storable classes of that name, the latest to be defined first."""
    if name in _DEFERRED:
        importlib.import_module(_DEFERRED[name])
    return [cls for cls in reversed(_CLASSES) if cls.__name__ == name]


def by_keyword(kind: type[StorableT]) -> dict[str, type[StorableT]]:
    """The subclasses that declare a keyword, in the order of their definition."""
    return {
        cls._keyword: cls for cls in _CLASSES if issubclass(cls, kind) and vars(cls).get("_keyword")
    }
