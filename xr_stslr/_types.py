"""The array types that every folder shares."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
# What may stand between an array's brackets.
Index = int | slice | Array | tuple[int | slice | Array | None, ...]
