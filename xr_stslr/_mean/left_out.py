"""The mean that cross-validation uses for a reading: fitted without what is left out with it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from xr_stslr._data.domain import Domain, RecordDomain
from xr_stslr._data.record import Record
from xr_stslr._mean import regression
from xr_stslr._mean.basis import Basis
from xr_stslr._mean.estimation import gather_moments, normal_equations
from xr_stslr._mean.regression import Moments, NormalEquations
from xr_stslr._parallel import graph
from xr_stslr._parallel.slabs import map_slabs
from xr_stslr._types import Array

# A reading whose leverage is this close to one decides a coefficient alone. Without it there is
# no estimate, so that of the whole record stands.
_FULL_LEVERAGE = 1e-8


@dataclass(frozen=True, eq=False)
class LeftOutMean:
    """Least-squares coefficients, and the columns that they use."""

    equations: NormalEquations
    used: Array
    coefficients: Array

    @staticmethod
    def equations_of(record: Record, basis: Basis) -> graph.Node:
        """The node of the normal equations, in the shares that can be taken out."""
        by_station = graph.task(getattr, gather_moments(record, basis), "by_station")
        domain = Domain(record.sites, record.clock, record.clock.days)
        return graph.task(normal_equations, by_station, basis, domain)

    @staticmethod
    def grams(equations: NormalEquations) -> Array:
        """The equations that are left."""
        return equations.total

    @classmethod
    def of(cls, equations: NormalEquations, active: Array) -> Self:
        solution, used = regression.solve(cls.grams(equations), active)
        return cls(equations, used, equations.coefficients(solution))

    def share(self, errors: Array, start: int, values: Array, columns: Sequence[Array]) -> Array:
        """The part of the kriging errors of `values`, from column `start` on, due to the mean.

        Kriging is linear, so that is the columns' own `errors`, on (station, time, column),
        times the coefficients.
        """
        raise NotImplementedError


class WithoutStation(LeftOutMean):
    @staticmethod
    def grams(equations: NormalEquations) -> Array:
        return equations.total - equations.grams

    def share(self, errors: Array, start: int, values: Array, columns: Sequence[Array]) -> Array:
        return np.einsum("stk,sk->st", errors, self.coefficients)


class FromEarlierTimes(LeftOutMean):
    @staticmethod
    def equations_of(record: Record, basis: Basis) -> graph.Node:
        domain = RecordDomain.of(record)
        by_time = map_slabs(_by_time, record.values, basis.columns(domain))
        return graph.task(_joined, basis.sizes(domain), *by_time)

    @staticmethod
    def grams(equations: NormalEquations) -> Array:
        return np.cumsum(np.r_[0 * equations.grams[:1], equations.grams[:-1]], axis=0)

    def share(self, errors: Array, start: int, values: Array, columns: Sequence[Array]) -> Array:
        return np.einsum("stk,tk->st", errors, self.coefficients[start : start + errors.shape[1]])


class WithoutReading(LeftOutMean):
    """Without one reading, the coefficients of the whole record move by G⁻¹x e / (1 − xᵀG⁻¹x)."""

    def share(self, errors: Array, start: int, values: Array, columns: Sequence[Array]) -> Array:
        design = np.stack([np.broadcast_to(column, values.shape) for column in columns], axis=-1)
        residual = values - design @ self.coefficients
        centre = self.equations.centre[:-1]
        scale = self.equations.scale[:-1]
        used = np.flatnonzero(self.used)
        design = ((design - centre) / scale)[..., used]
        pull = design @ np.linalg.inv(self.equations.total[np.ix_(used, used)])
        free = 1 - (pull * design).sum(axis=-1)
        free = np.where(free > _FULL_LEVERAGE, free, np.inf)
        standard = ((errors - errors[..., :1] * centre) / scale)[..., used]
        return errors @ self.coefficients - (standard * pull).sum(axis=-1) * residual / free


def _by_time(values: Array, *columns: Array) -> Moments:
    return Moments.of([column.T for column in columns], values.T)


def _joined(sizes: list[float | None], *parts: Moments) -> NormalEquations:
    fields = zip(*((part.count, part.mean, part.scatter) for part in parts), strict=True)
    return NormalEquations.of(Moments(*map(np.concatenate, fields)), sizes)
