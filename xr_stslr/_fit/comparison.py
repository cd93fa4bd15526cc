"""Fit several models to one record, and rank them by how well they predict."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xr_stslr._covariance.model import Model
from xr_stslr._covariance.names import title
from xr_stslr._data.axes import Data
from xr_stslr._data.record import Record, read_record
from xr_stslr._fit.fitting import fit_record
from xr_stslr._fit.options import FitOptions, Neighbors
from xr_stslr._kriging.interpolation import left_out_idw
from xr_stslr._mean.basis import Trend, as_trend
from xr_stslr._messages import check_choice, some, warn
from xr_stslr._parallel import graph
from xr_stslr._results import storage
from xr_stslr._results.applying import Setting
from xr_stslr._results.fit import Fit
from xr_stslr._validation.validation import validate

_MODELS = ("stslr", "separable", "gneiting", "product_sum", "sum_metric", "stslr+stslr")
_SCORES = ("rmse", "mae", "bias", "crps", "coverage")
_BASELINE = "idw"


def compare(
    data: Data,
    var: Hashable | None = None,
    *,
    models: Sequence[str | Model] | Mapping[str, str | Model] = _MODELS,
    method: str = "likelihood",
    trend: Trend | str = "auto",
    transform: str | None = None,
    anisotropy: bool = False,
    by: str = "station",
    neighbors: Neighbors = None,
) -> xr.Dataset:
    """Fit each model, cross-validate it, and rank them by RMSE beside inverse distance squared.

    A model that fails is reported in a warning and in ``status``, and does not stop the others.

    Parameters
    ----------
    models
        Names or models as in `fit`, or a mapping from your own labels to them.
    by
        ``"station"`` ranks them for maps and ``"observation"`` for gap filling.
    var, method, trend, transform, anisotropy, neighbors
        As in `fit`.

    Returns
    -------
    xarray.Dataset
        On ``model``, best first, with the baseline as ``"idw"``: ``rmse``, ``mae``, ``bias``,
        ``crps``, ``coverage``, ``log_likelihood``, ``aic``, ``status``, and ``params`` and
        ``stderr`` on ``parameter``. `get_fit` takes a `Fit` out of it. Computed, also for dask
        input.
    """
    check_choice("by", by, ("station", "observation"))
    record = read_record(data, var)
    labelled = _labelled(models)
    options = FitOptions(
        method=method, fixed={}, transform=transform, anisotropy=anisotropy, neighbors=neighbors
    )
    terms = as_trend(trend)
    rows = {}
    errors = {}
    with graph.progress_bar("compare", "models", len(labelled)) as bar:
        for label, model in labelled.items():
            try:
                rows[label] = _row(record, fit_record(record, model, terms, options), by)
            except Exception as error:  # a user's own family can fail in any way
                rows[label] = {"status": f"failed: {error}"}
                errors[label] = error
            bar.update()
    if len(errors) == len(rows) and len({str(error) for error in errors.values()}) == 1:
        raise next(iter(errors.values()))  # the cause is then the data or an option
    for label, failure in errors.items():
        warn(f"The model {label!r} failed and is ranked last: {failure}")
    miss = left_out_idw(record) - record.values
    scores = xr.Dataset(
        {
            "rmse": ((), np.nanmean(miss**2) ** 0.5),
            "mae": ((), np.nanmean(abs(miss))),
            "bias": ((), np.nanmean(miss)),
        }
    )
    rows[_BASELINE] = {str(name): float(value) for name, value in scores.compute().items()} | {
        "status": "baseline"
    }
    return _table(
        record, dict(sorted(rows.items(), key=lambda row: row[1].get("rmse", np.inf)))
    ).assign_attrs(by=by, method=method)


def _labelled(models: Sequence[str | Model] | Mapping[str, str | Model]) -> dict[str, str | Model]:
    listed = [models] if isinstance(models, str | Model | Fit) else models
    if not listed:
        raise ValueError("models is empty. Give names such as ['stslr', 'separable'].")
    pairs = listed.items() if isinstance(listed, Mapping) else [(_label(m), m) for m in listed]
    labelled: dict[str, str | Model] = {}
    for label, model in pairs:
        taken = str(label) in (*labelled, _BASELINE)
        labelled[f"{label} ({len(labelled) + 1})" if taken else str(label)] = model
    return labelled


def _label(model: Any) -> str:
    if isinstance(model, Model):
        return title(model)
    return model if isinstance(model, str) else type(model).__name__


def _row(record: Record, fit: Fit, by: str) -> dict[str, Any]:
    setting = Setting.of(fit, record.sites, record.clock.unit)
    scores = validate(record, fit, setting, by, None, False, None)[list(_SCORES)].compute()
    return {name: float(scores[name]) for name in _SCORES} | {
        "log_likelihood": fit.log_likelihood,
        "aic": fit.aic,
        "status": " ".join(fit.warnings) or "ok",
        "params": fit.params,
        "stderr": fit.stderr,
        "fit": storage.dumps(fit),
    }


def _table(record: Record, rows: dict[str, dict[str, Any]]) -> xr.Dataset:
    parameters = list(
        dict.fromkeys(name for row in rows.values() for name in row.get("params", ()))
    )
    numbers = {
        "rmse": ("cross-validated root mean squared error", record.units),
        "mae": ("cross-validated mean absolute error", record.units),
        "bias": ("cross-validated mean error", record.units),
        "crps": ("cross-validated continuous ranked probability score", record.units),
        "coverage": ("share of readings within their 95% interval", "1"),
        "log_likelihood": ("log-likelihood", "1"),
        "aic": ("Akaike's information criterion", "1"),
    }
    table = xr.Dataset(coords={"model": list(rows), "parameter": np.array(parameters, str)})
    for name, (text, units) in numbers.items():
        values = np.array([row.get(name) for row in rows.values()], float)
        table[name] = "model", values, {"long_name": text, "units": units}
    for name, text in {"params": "estimate", "stderr": "standard error"}.items():
        values = np.array(
            [[row.get(name, {}).get(p) for p in parameters] for row in rows.values()], float
        )
        table[name] = (
            ("model", "parameter"),
            values,
            {"long_name": text, "units": "as the parameter"},
        )
    for name, text in {
        "status": "warnings, or why the model failed",
        "fit": "the fit as JSON, for get_fit",
    }.items():
        values = np.array([row.get(name, "") for row in rows.values()], object)
        table[name] = "model", values, {"long_name": text, "units": "1"}
    return table


def get_fit(data: xr.Dataset, model: str | None = None) -> Fit:
    """The `Fit` of one `model` from the result of `compare`; by default of the best one."""
    if not isinstance(data, xr.Dataset) or not {"fit", "model"} <= {*data.variables}:
        raise ValueError("get_fit takes the result of ds.stslr.compare().")
    pairs = zip(np.atleast_1d(data["model"].values), np.atleast_1d(data["fit"].values), strict=True)
    fits = {str(label): text for label, text in pairs if text}
    if (model := next(iter(fits), None) if model is None else model) not in fits:
        raise ValueError(
            f"There is no fit of {model!r} here. There are fits of {some(fits, 20) or 'none'}."
        )
    return storage.loads(fits[str(model)], f"The fit of {model!r}")
