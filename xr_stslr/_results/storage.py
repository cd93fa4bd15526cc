"""A fit as a JSON document with a format version."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import math
import os
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xr_stslr._covariance import names
from xr_stslr._data.space import Plane, Space
from xr_stslr._fit.options import FitOptions
from xr_stslr._marginal.power import Transform
from xr_stslr._mean.basis import Basis, Trend
from xr_stslr._mean.fitted import FittedTrend
from xr_stslr._results.fit import Fit, Source

FORMAT = "xr_stslr.fit"
VERSION = 1
_VARIOGRAMS = ("spatial_variogram", "temporal_variogram", "variogram")


def _plain(value: Any) -> Any:
    """With NumPy's types as Python's, and NaN as null, since JSON has no NaN."""
    if isinstance(value, np.ndarray | np.generic | range):
        value = np.asarray(value).tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and math.isnan(value) else value


def _number(value: float | None) -> float:
    return math.nan if value is None else value


def _in_order(numbers: dict[str, float | None], order: Iterable[str]) -> dict[str, float]:
    """Tools that rewrite JSON may sort its keys."""
    return {name: _number(numbers[name]) for name in order if name in numbers}


def _checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def dumps(fit: Fit) -> str:
    trend = fit.trend
    basis = fit.trend._basis
    terms = dataclasses.asdict(basis.trend) | {"harmonics": list(basis.trend.harmonics.items())}
    variograms = {name: getattr(fit, name) for name in _VARIOGRAMS}
    content = _plain(
        {
            "model": names.encode(fit.model),
            "stderr": fit.stderr,
            "trend": {
                "coefficients": trend.coefficients,
                "r": trend.r,
                "p_value": trend.p_value,
                "terms": terms,
                "plane": dataclasses.asdict(basis.plane),
                "calendar": basis.calendar,
                "middle": basis.middle,
                "span": basis.span,
                "box": basis.box,
                "units": basis.units,
            },
            "transform": fit._transform and dataclasses.asdict(fit._transform),
            "log_likelihood": fit.log_likelihood,
            "aic": fit.aic,
            "warnings": fit.warnings,
            "notes": fit.notes,
            "source": dataclasses.asdict(fit._source),
            "options": dataclasses.asdict(fit._options),
            **{name: None if v is None else v.to_dict() for name, v in variograms.items()},
        }
    )
    return json.dumps(
        {"format": FORMAT, "version": VERSION, "sha256": _checksum(content), "fit": content}
    )


def _dataset(stored: dict[str, Any] | None) -> Any:
    if stored is None:
        return None
    for name, variable in stored["data_vars"].items():
        variable["data"] = np.array(variable["data"], dtype=np.int64 if name == "pairs" else float)
    return xr.Dataset.from_dict(stored)


def _version_1(content: dict[str, Any]) -> Fit:
    trend = content["trend"]
    terms = Trend(**trend["terms"] | {"harmonics": dict(trend["terms"]["harmonics"])})
    plane = Plane(**trend["plane"] | {"space": Space(**trend["plane"]["space"])})
    basis = Basis(terms, plane, *(trend[k] for k in ("calendar", "middle", "span", "box", "units")))
    model = names.decode(content["model"])
    coefficients = _in_order(trend["coefficients"], basis.names)
    return Fit(
        model=model,
        stderr=_in_order(content["stderr"], model.params),
        trend=FittedTrend(coefficients, trend["r"], _number(trend["p_value"]), basis),
        **{name: _dataset(content[name]) for name in _VARIOGRAMS},
        warnings=tuple(content["warnings"]),
        notes=tuple(content["notes"]),
        log_likelihood=content["log_likelihood"],
        aic=content["aic"],
        _transform=content["transform"] and Transform(**content["transform"]),
        _source=Source(**content["source"]),
        _options=FitOptions(**content["options"]),
    )


def loads(text: str | bytes, origin: str) -> Fit:
    damaged = (
        f"{origin} is damaged, or is not a saved fit. Restore it from a copy, or fit and save "
        "again."
    )
    try:
        document = json.loads(text)
        known = document["format"] == FORMAT and isinstance(document["version"], int)
    except (ValueError, KeyError, TypeError, RecursionError):
        known = False
    if not known:
        raise ValueError(damaged)
    if document["version"] > VERSION:
        raise ValueError(
            f"{origin} has format version {document['version']}, and this release reads up to "
            f"version {VERSION}. Upgrade xr_stslr."
        )
    if "fit" not in document or document.get("sha256") != _checksum(document["fit"]):
        raise ValueError(
            f"{origin} is damaged, or was edited: its content does not match its checksum. Restore "
            "it from a copy. To change a parameter, use fit.model.replace(), or fit with fixed=."
        )
    return _version_1(document["fit"])


def save_fit(fit: Fit, path: str | os.PathLike[str]) -> None:
    target = Path(path).expanduser().resolve()
    text = dumps(fit)
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save the fit: there is no folder {str(target.parent)!r}. Make it first."
        )
    # Written beside the target and then renamed, which either happens whole or not at all.
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
    try:
        with draft.open("w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def load_fit(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote, in this release or an earlier one.

    A family of your own must be defined before its fit is loaded.
    """
    return loads(Path(path).expanduser().read_bytes(), repr(os.fspath(path)))
