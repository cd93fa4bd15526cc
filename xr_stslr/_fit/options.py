"""How a fit is to be made: the user's options, checked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from xr_stslr._marginal.power import TRANSFORMS
from xr_stslr._messages import check_choice, check_count
from xr_stslr._types import Array
from xr_stslr._variogram import pairs

Bins = int | Sequence[float] | Array | None
Neighbors = int | str | None


def check_neighbors(neighbors: Neighbors) -> Neighbors:
    if neighbors is None or neighbors == "all":
        return neighbors
    if isinstance(neighbors, str):
        raise ValueError(f"neighbors={neighbors!r} is not known. Give a count, or 'all'.")
    return check_count("neighbors", neighbors)


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The arguments of `fit` other than the model and the trend. A saved fit keeps them."""

    method: str
    fixed: dict[str, Any]
    transform: str | None
    anisotropy: bool
    neighbors: Neighbors
    bins: Bins = None
    max_distance: float | None = None
    max_lag: Any = None
    estimator: str = "matheron"
    weighting: str = "pooled"
    auto_degree: bool = False

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("marginal", "sequential", "surface", "likelihood"))
        check_choice("estimator", self.estimator, pairs.ESTIMATORS)
        check_choice("weighting", self.weighting, pairs.WEIGHTINGS)
        if self.transform is not None:
            check_choice("transform", self.transform, TRANSFORMS)
        if check_neighbors(self.neighbors) is not None and self.method != "likelihood":
            raise ValueError(
                "neighbors= belongs to method='likelihood'. Use that, or leave it out."
            )
