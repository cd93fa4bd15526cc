"""What a process asks of its scale, and the constant one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

from xr_stslr._data.domain import Domain
from xr_stslr._parallel.graph import Values
from xr_stslr._storable import Storable
from xr_stslr._types import Array

ScaleName = Literal["constant", "time", "station", "time+station"]


class View(NamedTuple):
    """What a prediction draws on.

    `history` says, for all places or for each, whether it has readings of its own. A forecast has
    the `past_only`. A field that is drawn freely is not `kriged` at all. Two masks mark the
    places and the times that are filled from a `learned` covariance, if there are any.
    """

    history: Array | bool
    past_only: bool = False
    kriged: bool = True
    learned: tuple[Array, Array] | None = None


@dataclass(frozen=True)
class Scale(Storable):
    """How large errors are, beside what the covariance says. It leaves kriging's weights alone."""

    def applied(self, domain: Domain, mean: Values, variance: Values, view: View) -> Values:
        """The variance of the errors, on (place, time), given kriging's `mean` and `variance`."""
        raise NotImplementedError

    def title(self) -> str:
        return ""


class ConstantScale(Scale):
    def applied(self, domain: Domain, mean: Values, variance: Values, view: View) -> Values:
        return variance
