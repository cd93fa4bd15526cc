"""The centuries of years that are written with two digits."""

from __future__ import annotations

import datetime

import numpy as np
import pandas as pd

from xr_stslr._messages import warn
from xr_stslr._types import Array

# Years that fit into a run this short lie in it, however the rows are ordered. A record also
# reaches no further than this into the future.
_PLAIN_RUN = 30


def in_their_centuries(stamps: Array, name: object) -> Array:
    """From stamps in the order of the file, which pandas has put between 1969 and 2068.

    The years go into one run of under a century: that which keeps the file most nearly in order,
    forward or backward; of those, the shortest; and the latest that has begun by now.
    """
    written = stamps.astype("M8[Y]").astype(int) + 1970
    in_order = written[np.r_[True, np.diff(written) != 0]] % 100
    firsts = np.unique(in_order)
    if len(firsts) == 100:
        raise ValueError(
            f"The two-digit years in column {name!r} span a century or more, so each could be "
            "either of two. Write them with four digits."
        )

    def disorder(first: int) -> tuple[int, int]:
        since = (in_order - first) % 100
        steps = np.diff(since)
        return min(int((steps < 0).sum()), int((steps > 0).sum())), int(since.max())

    shortest = min(firsts.tolist(), key=lambda first: disorder(first)[1])
    first = min(firsts.tolist(), key=disorder)
    if disorder(shortest)[1] < _PLAIN_RUN:
        first = shortest
    now = datetime.date.today().year
    since = (written - first) % 100
    start = now - (now - first) % 100
    if start + since.max() > now + _PLAIN_RUN:
        start -= 100
    years = start + since
    if (years != written).all():
        warn(
            f"The two-digit years in column {name!r} are read as {years.min()} to {years.max()}, "
            "since a century later lies in the future. Write four digits if that was meant."
        )
    moved = stamps.copy()
    for shift in np.unique(years - written).tolist():
        those = years - written == shift
        moved[those] = pd.DatetimeIndex(stamps[those]) + pd.DateOffset(years=shift)
    return moved
