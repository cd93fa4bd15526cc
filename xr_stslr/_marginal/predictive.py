"""The distribution that a process predicts for readings."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
import scipy

from xr_stslr._data.record import Record, squared
from xr_stslr._hashing import scrambled
from xr_stslr._marginal.marginal import Marginal
from xr_stslr._marginal.request import NOTHING_MORE, Request
from xr_stslr._parallel import blockwise
from xr_stslr._parallel.graph import Values
from xr_stslr._types import Array

# 95% of a standard normal variable lies within this of zero.
Z95 = 1.959963984540054


class Predictive(NamedTuple):
    """Readings whose normal values have that `mean` and `variance`. Lazy if those are.

    All are on (place, time). Where `known` is not NaN, the reading is exactly that.
    """

    marginal: Marginal
    mean: Values
    variance: Values
    known: Values | None = None

    def given(self, known: Values) -> Predictive:
        """With readings that are certain, which a trip through normal values would round."""
        return self._replace(known=known)

    def fields(self, request: Request = NOTHING_MORE) -> dict[str, Values]:
        """The prediction and its variance; the 95% interval, where they do not imply it; and the
        quantiles and exceedance that are requested, each on a first axis of its own.
        """
        fields = self._summary()
        if request.levels is not None:
            fields["quantiles"] = self._quantiles(request.levels)
        if request.thresholds is not None:
            fields["exceedance"] = self._exceedance(request.thresholds)
        return fields

    def drawn(self, scores: Values) -> Values:
        """The readings at standard normal `scores`, which are on (realisation, place, time)."""
        quantile = functools.partial(_quantile, self.marginal)
        return blockwise.elementwise(lambda *a: (quantile(*a),), 1, scores, *self._arrays)[0]

    def scores(self, observed: Values) -> dict[str, Values]:
        """Each reading's error in standard deviations, its CRPS, its probability integral
        transform, and whether the 95% interval covers it: 1, 0 or NaN.
        """
        marginal = self.marginal

        def score(
            observed: Array, mean: Array, variance: Array, row: Array, column: Array
        ) -> tuple[Array, ...]:
            observed = observed.astype(float, copy=False)
            deviation = np.sqrt(np.maximum(variance, 1e-300))
            z_score = (mean - marginal.forward(observed)) / deviation
            below, at_most = marginal.probabilities(mean, variance, observed)
            pit = below + _uniform(row, column) * (at_most - below)
            lower, upper = (marginal.quantile(mean, variance, end) for end in (-Z95, Z95))
            covered = np.where(np.isnan(z_score), np.nan, (lower <= observed) & (observed <= upper))
            return z_score, marginal.crps(observed, mean, variance), pit, covered

        cells = np.indices(observed.shape, sparse=True)
        scores = blockwise.elementwise(score, 4, observed, self.mean, self.variance, *cells)
        return dict(zip(("z_score", "crps", "pit", "covered"), scores, strict=True))

    @property
    def _arrays(self) -> tuple[Values, ...]:
        known = () if self.known is None else (self.known,)
        return self.mean, self.variance, *known

    def _summary(self) -> dict[str, Values]:
        marginal = self.marginal
        ends = {} if marginal.is_normal else {"lower": -Z95, "upper": Z95}
        names = ("prediction", "variance", *ends)

        def summarise(
            mean: Array, variance: Array, known: Array | None = None
        ) -> tuple[Values, ...]:
            interval = (marginal.quantile(mean, variance, score) for score in ends.values())
            fields = *marginal.moments(mean, variance), *interval
            if known is None:
                return fields
            unknown = np.isnan(known)
            return tuple(
                np.where(unknown, values, 0.0 if name == "variance" else known)
                for name, values in zip(names, fields, strict=True)
            )

        fields = blockwise.elementwise(summarise, len(names), *self._arrays)
        return dict(zip(names, fields, strict=True))

    def _quantiles(self, levels: Array) -> Values:
        quantile = functools.partial(_quantile, self.marginal)
        return blockwise.stacked(quantile, scipy.special.ndtri(levels), *self._arrays)

    def _exceedance(self, thresholds: Array) -> Values:
        marginal = self.marginal

        def exceedance(
            thresholds: Array, mean: Array, variance: Array, known: Array | None = None
        ) -> Values:
            _, at_most = marginal.probabilities(mean, variance, thresholds)
            if known is None:
                return 1 - at_most
            return np.where(np.isnan(known), 1 - at_most, exceeds(known, thresholds))

        return blockwise.stacked(exceedance, thresholds, *self._arrays)


def _quantile(
    marginal: Marginal, scores: Array, mean: Array, variance: Array, known: Array | None = None
) -> Values:
    found = marginal.quantile(mean, variance, scores)
    return found if known is None else np.where(np.isnan(known), found, known)


def exceeds(readings: Values, thresholds: Array) -> Values:
    """Whether readings are above thresholds. In single precision, 0.1 is not above 0.1."""
    with np.errstate(over="ignore"):
        return readings > thresholds.astype(readings.dtype)


def _uniform(row: Array, column: Array) -> Array:
    """A uniform number in [0, 1) for each cell, whatever the chunks: SplitMix64 of its place."""
    state = (row.astype(np.uint64) << 32) + column.astype(np.uint64) + 1
    state *= 0x9E3779B97F4A7C15
    return (scrambled(state) >> 11) * 2.0**-53


def field_attributes(record: Record, name: str | None = None) -> dict[str, dict[str, str]]:
    """The CF attributes of each of `Predictive.fields`, for the record's variable or a `name`."""
    name = name or record.name
    units = record.units
    return {
        "prediction": {"long_name": f"predicted {name}", "units": units},
        "variance": {"long_name": f"variance of predicted {name}", "units": squared(units)},
        "lower": {"long_name": f"lower end of the 95% interval of {name}", "units": units},
        "upper": {"long_name": f"upper end of the 95% interval of {name}", "units": units},
        "quantiles": {"long_name": f"quantile of predicted {name}", "units": units},
        "exceedance": {"long_name": f"probability of {name} above the threshold", "units": "1"},
    }
