"""How well left-out predictions match the readings."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xr_stslr._data.record import Record
from xr_stslr._kriging.prediction import describe_fields, original_units
from xr_stslr._marginal.power import Z95, crps
from xr_stslr._parallel import graph
from xr_stslr._results.applying import Setting
from xr_stslr._types import Array


def judged(observed: Any, mean: Any, variance: Any, setting: Setting) -> dict[str, Any]:
    transform = setting.transform

    def judge(observed: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        error = mean - (observed if transform is None else transform.forward(observed))
        return error / np.sqrt(np.maximum(variance, 1e-300)), crps(
            observed, mean, variance, transform
        )

    z_score, score = graph.elementwise(judge, 2, observed, mean, variance)
    return original_units(mean, variance, transform) | {"z_score": z_score, "crps": score}


def scored(record: Record, fields: dict[str, Any]) -> xr.Dataset:
    name = record.name
    units = record.units
    about = describe_fields(record) | {
        "observed": {"long_name": f"observed {name}", "units": units},
        "error": {"long_name": f"predicted less observed {name}", "units": units},
        "z_score": {"long_name": "error in predicted standard deviations", "units": "1"},
        "crps": {},
    }
    fields = {
        "observed": record.values.astype(float),
        **fields,
        "error": fields["prediction"] - record.values,
    }
    result = xr.Dataset({n: record.label(v, **about[n]) for n, v in fields.items()})
    error = result["error"]
    z_score = result["z_score"]
    scores: dict[str, tuple[str, str, Any]] = {
        "rmse": ("root mean squared error", units, np.sqrt((error**2).mean())),
        "mae": ("mean absolute error", units, abs(error).mean()),
        "bias": ("mean error", units, error.mean()),
        "correlation": (
            "correlation of predicted and observed",
            "1",
            _correlation(result["prediction"], result["observed"]),
        ),
        "crps": ("continuous ranked probability score", units, result["crps"].mean()),
        "coverage": (
            "share of readings within their 95% interval",
            "1",
            (abs(z_score) <= Z95).sum() / z_score.count(),
        ),
    }
    return result.drop_vars("crps").assign(
        {n: ((), v.data, {"long_name": text, "units": u}) for n, (text, u, v) in scores.items()}
    )


def _correlation(a: xr.DataArray, b: xr.DataArray) -> xr.DataArray:
    a, b = a - a.mean(), b.where(a.notnull())
    b = b - b.mean()
    return (a * b).mean() / np.sqrt((a * a).mean() * (b * b).mean())
