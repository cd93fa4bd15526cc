"""The covariance of several variables: a linear model of coregionalisation.

Each variable is a weighted sum of independent copies of some *structures*. That is a valid
covariance for any weights (Chilès and Delfiner, 2012, section 5.6).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xr_stslr._covariance.kernel import Kernel, StationKernel
from xr_stslr._covariance.points import VARIABLE, Pairs
from xr_stslr._types import Array


@dataclass(frozen=True, eq=False)
class Coregional(Kernel):
    """A `structure` with its `loadings`, on (variable, copy). The first variable is the primary."""

    structure: Kernel
    loadings: Array

    @classmethod
    def of(cls, structure: Kernel, loadings: Array) -> Kernel:
        if structure._is_known:
            return structure  # its variances are zero for the other variables
        kind = _OfStations if isinstance(structure, StationKernel) else cls
        return kind(structure, loadings)

    @property
    def _is_error(self) -> bool:  # type: ignore[override]
        return self.structure._is_error

    @property
    def _is_offset(self) -> bool:  # type: ignore[override]
        return self.structure._is_offset

    def _factor(self, pairs: Pairs) -> Array:
        first, second = (np.asarray(v, int) for v in pairs.covariates.get(VARIABLE, (0, 0)))
        return np.asarray((self.loadings @ self.loadings.T)[first, second])

    def _covariance(self, pairs: Pairs, lag: Array) -> Array:
        return self._factor(pairs) * self.structure._covariance(pairs, lag)

    def _lasting(self, pairs: Pairs) -> Array:
        return self._factor(pairs) * self.structure._lasting(pairs)

    def _period(self) -> float | None:
        return self.structure._period()

    def _covariates(self) -> tuple[str, ...]:
        return (*self.structure._covariates(), VARIABLE)

    def _correlation_length(self) -> float:
        return self.structure._correlation_length() if self.loadings[0].any() else 0.0


class _OfStations(Coregional, StationKernel):
    """A nugget, which the variables of one station share."""
