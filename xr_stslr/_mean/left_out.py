"""The trend that cross-validation uses for a reading: fitted without what is left out with it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xr_stslr._data.record import Record
from xr_stslr._mean import regression
from xr_stslr._mean.fitted import FittedTrend, gather_moments, normal_equations
from xr_stslr._mean.regression import Moments, NormalEquations
from xr_stslr._parallel import graph
from xr_stslr._parallel.slabs import map_slabs
from xr_stslr._types import Array


@dataclass(frozen=True)
class LeftOutTrend:
    """Least-squares coefficients without each station, or from before each time.

    For a single reading they follow from those of the whole record instead.
    """

    by: str
    equations: NormalEquations
    active: Array
    coefficients: Array

    @classmethod
    def of(cls, by: str, equations: NormalEquations, active: Array) -> LeftOutTrend:
        grams = equations.total
        if by == "station":
            grams = grams - equations.grams
        elif by == "time":
            grams = np.cumsum(np.r_[0 * equations.grams[:1], equations.grams[:-1]], axis=0)
        solution, used = regression.solve(grams, active)
        return cls(
            by, equations, used if by == "observation" else active, equations.coefficients(solution)
        )

    def share(self, errors: Array, start: int, values: Array, columns: Sequence[Array]) -> Array:
        """The part of the data's kriging errors that is due to the trend.

        Kriging is linear, so that is the columns' own `errors`, on (station, time, column),
        times the coefficients.
        """
        if self.by == "station":
            return np.einsum("stk,sk->st", errors, self.coefficients)
        if self.by == "time":
            return np.einsum(
                "stk,tk->st", errors, self.coefficients[start : start + errors.shape[1]]
            )
        # Without one reading, the coefficients move by G⁻¹x e / (1 − xᵀG⁻¹x).
        equations = self.equations
        active = self.active
        design = np.stack([np.broadcast_to(column, values.shape) for column in columns], axis=-1)
        residual = values - design @ self.coefficients
        centre = equations.centre[:-1]
        scale = equations.scale[:-1]
        design = ((design - centre) / scale)[..., active]
        pull = design @ np.linalg.inv(
            equations.total[np.ix_(active.nonzero()[0], active.nonzero()[0])]
        )
        free = 1 - (pull * design).sum(axis=-1)
        standard = ((errors - errors[..., :1] * centre) / scale)[..., active]
        moved = (standard * pull).sum(axis=-1) * residual / np.where(free > 1e-8, free, np.inf)
        return errors @ self.coefficients - moved


def left_out_trend(record: Record, trend: FittedTrend, by: str) -> Any:
    """The node of the record's `LeftOutTrend`, with the terms of `trend`."""
    basis = trend._basis
    active = np.array([name in trend.coefficients for name in basis.names])
    if by == "time":
        moments = map_slabs(_by_time, record.values, basis.columns(record))
        equations = graph.task(_joined, basis.scales(record.sites, record.clock), *moments)
    else:
        moments = graph.task(getattr, gather_moments(record, basis), "moments")
        equations = graph.task(normal_equations, moments, basis, record.sites, record.clock)
    return graph.task(LeftOutTrend.of, by, equations, active)


def _by_time(values: Array, *columns: Array) -> Moments:
    return Moments.of([column.T for column in columns], values.T)


def _joined(scales: list[float | None], *parts: Moments) -> NormalEquations:
    fields = zip(*((part.count, part.mean, part.scatter) for part in parts), strict=True)
    return NormalEquations.of(Moments(*map(np.concatenate, fields)), scales)
