"""Arrays in, arrays out. Nothing here knows a dimension name or a CRS."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
