"""How well left-out predictions match the readings."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xr_stslr._data.record import Record
from xr_stslr._marginal.predictive import Z95, Predictive, field_attributes
from xr_stslr._parallel.graph import Values


def judged(record: Record, predictive: Predictive) -> dict[str, Values]:
    """The prediction of each reading, with its scores."""
    return predictive.fields() | predictive.scores(record.values)


def scored(record: Record, fields: dict[str, Values]) -> xr.Dataset:
    name = record.name
    units = record.units
    about = field_attributes(record) | {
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
    scores: dict[str, tuple[str, str, xr.DataArray]] = {
        "rmse": ("root mean squared error", units, (error**2).mean() ** 0.5),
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
    a = a - a.mean()
    b = b.where(a.notnull())
    b = b - b.mean()
    return (a * b).mean() / np.sqrt((a * a).mean() * (b * b).mean())
