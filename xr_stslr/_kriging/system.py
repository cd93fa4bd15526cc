"""One kriging system: factorised once, and then asked for predictions or left-out errors."""

from __future__ import annotations

import functools

import numpy as np
import scipy

from xr_stslr._covariance import cholesky
from xr_stslr._types import Array

# The inverse of a larger factor would take over 32 MB.
_LARGEST_INVERTED = 2000


class System:
    """Readings with the covariance `matrix`. Their mean is unknown if `ordinary`, and else 0.

    Values have one column for each field that shares the readings' places and times.
    """

    def __init__(self, matrix: Array, stations: Array, ordinary: bool) -> None:
        self.lower = cholesky.factorise(matrix, stations)
        self.ordinary = ordinary

    @functools.cached_property
    def _whitener(self) -> Array:
        return cholesky.invert(self.lower)

    def _whiten(self, columns: Array) -> Array:
        # For many columns, a product with the inverse is the faster way.
        if len(self.lower) <= min(columns.shape[1], _LARGEST_INVERTED):
            return self._whitener @ columns
        return scipy.linalg.solve_triangular(self.lower, columns, lower=True, check_finite=False)

    def _centred(self, values: Array) -> tuple[Array, Array, Array]:
        """The whitened constant, the generalised mean, and the whitened values less that mean."""
        shift = values[0] * self.ordinary
        white = self._whiten(np.c_[np.ones(len(values)), values - shift])
        ones = white[:, 0]
        white = white[:, 1:]
        mean = ones @ white / (ones @ ones) * self.ordinary
        return ones, mean + shift, white - np.outer(ones, mean)

    def predict(self, values: Array, covariances: Array, prior: Array) -> tuple[Array, Array]:
        """Predictions on (target, column) and variances.

        `covariances` are on (reading, target), and `prior` has each target's own variance.
        """
        ones, mean, white = self._centred(values)
        loads = self._whiten(covariances)
        variance = prior - np.einsum("rt,rt->t", loads, loads)
        if self.ordinary:
            variance += (1 - ones @ loads) ** 2 / (ones @ ones)
        # The factorisation refused any matrix for which a negative could be more than rounding.
        return mean + loads.T @ white, np.maximum(variance, 0)

    def leave_out(self, values: Array, groups: Array) -> tuple[Array, Array]:
        """Value less prediction, and variance, of the last readings, each without its whole group.

        With P the precision, a group's errors are (P_gg)⁻¹ (P z)_g (Dubrule, 1983).
        """
        ones, _, white = self._centred(values)
        first = len(values) - len(groups)
        whitener = cholesky.invert(self.lower[first:, first:])
        scores = whitener.T @ white[first:]
        pull = whitener.T @ ones[first:]
        pull *= self.ordinary / np.sqrt(ones @ ones)
        errors = np.empty_like(scores)
        variances = np.empty(len(groups))
        order = np.argsort(groups, kind="stable")
        _, starts, sizes = np.unique(groups[order], return_index=True, return_counts=True)
        for size in np.unique(sizes):
            members = order[starts[sizes == size, None] + np.arange(size)]
            rows = whitener.T[members]
            precision = (
                rows @ rows.transpose(0, 2, 1) - pull[members][:, :, None] * pull[members][:, None]
            )
            covariance = np.linalg.inv(precision)
            errors[members] = covariance @ scores[members]
            variances[members] = np.diagonal(covariance, axis1=1, axis2=2)
        return errors, variances

    def forecast(self, values: Array, times: Array, first: int) -> tuple[Array, Array]:
        """Value less prediction, and variance, of the readings from `first` on, each from earlier
        times alone. The readings are in order of time; where there is no earlier one, NaN.
        """
        white = self._whiten(np.c_[np.ones(len(values)), values - values[0] * self.ordinary])
        errors = np.full(values.shape, np.nan)
        variances = np.full(len(values), np.nan)
        for time in np.unique(times[max(first, np.searchsorted(times, times[0], "right")) :]):
            start, stop = np.searchsorted(times, [time, time + 1])
            # What the past cannot tell is the factor's block for this time.
            block = self.lower[start:stop, start:stop]
            news = block @ white[start:stop]
            variance = np.einsum("ij,ij->i", block, block)
            if self.ordinary:
                ones = white[:start, 0]
                variance = variance + news[:, 0] ** 2 / (ones @ ones)
                news = news - np.outer(news[:, 0], ones @ white[:start] / (ones @ ones))
            errors[start:stop] = news[:, 1:]
            variances[start:stop] = variance
        return errors[first:], variances[first:]
