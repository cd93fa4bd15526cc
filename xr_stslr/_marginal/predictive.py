"""The distribution that a process predicts for readings."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xr_stslr._data.record import Record, squared
from xr_stslr._marginal.marginal import Marginal
from xr_stslr._parallel import graph
from xr_stslr._parallel.graph import Values
from xr_stslr._types import Array

# 95% of a standard normal variable lies within this of zero.
Z95 = 1.959963984540054


class Predictive(NamedTuple):
    """Readings whose normal values have that `mean` and `variance`. Lazy if those are."""

    marginal: Marginal
    mean: Values
    variance: Values

    def fields(self) -> dict[str, Values]:
        """The prediction and its variance; and the 95% interval, where they do not imply it."""
        marginal = self.marginal
        if marginal.is_identity:
            return {"prediction": self.mean, "variance": self.variance}

        def summarise(mean: Array, variance: Array) -> tuple[Values, ...]:
            ends = (marginal.quantile(mean, variance, score) for score in (-Z95, Z95))
            return *marginal.moments(mean, variance), *ends

        fields = graph.elementwise(summarise, 4, self.mean, self.variance)
        return dict(zip(("prediction", "variance", "lower", "upper"), fields, strict=True))

    def scores(self, observed: Values) -> dict[str, Values]:
        """Each reading's error in standard deviations, and its CRPS."""
        marginal = self.marginal

        def score(observed: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
            deviation = np.sqrt(np.maximum(variance, 1e-300))
            z_score = (mean - marginal.forward(observed)) / deviation
            return z_score, marginal.crps(observed, mean, variance)

        z_score, crps = graph.elementwise(score, 2, observed, self.mean, self.variance)
        return {"z_score": z_score, "crps": crps}


def field_attributes(record: Record) -> dict[str, dict[str, str]]:
    """The CF attributes of each of `Predictive.fields`."""
    name = record.name
    units = record.units
    return {
        "prediction": {"long_name": f"predicted {name}", "units": units},
        "variance": {"long_name": f"variance of predicted {name}", "units": squared(units)},
        "lower": {"long_name": f"lower end of the 95% interval of {name}", "units": units},
        "upper": {"long_name": f"upper end of the 95% interval of {name}", "units": units},
    }
