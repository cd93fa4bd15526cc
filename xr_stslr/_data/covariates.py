"""Covariates by name: which a record offers, and the scales on which they can be taken."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xr_stslr._parallel.graph import Values
from xr_stslr._storable import Storable


def _root(values: Values) -> Values:
    """It keeps the sign, since elevations can be below the sea."""
    return np.sign(values) * np.sqrt(abs(values))


def _log(values: Values, offset: float = 0.0) -> Values:
    return np.log(np.where(values + offset > 0, values + offset, np.nan))


Scale = Callable[[Values], Values]


def parsed(name: str) -> tuple[str, Scale | None]:
    """The variable and the scale in ``"sqrt(name)"``, ``"log(name)"`` or ``"log(name + 0.5)"``."""
    if match := re.fullmatch(r"sqrt\((.+)\)", str(name)):
        return match[1], _root
    if match := re.fullmatch(r"log\((.+?)(?: ?\+ ?(\d+\.?\d*(?:e[+-]?\d+)?))?\)", str(name)):
        return match[1], functools.partial(_log, offset=float(match[2] or 0))
    return name, None


def stored(ds: xr.Dataset, name: str) -> tuple[str, Scale | None]:
    """The variable of the Dataset that a covariate's name stands for, and any scale."""
    variable, scale = (name, None) if name in ds.variables else parsed(name)
    # The readers join the words of a coordinate's name with underscores.
    joined = re.sub(r"\s+", "_", str(variable))
    return joined if variable not in ds.variables and joined in ds.variables else variable, scale


def covariate_units(ds: xr.Dataset, name: str) -> str | None:
    """Of the variable itself, before any scale."""
    units = ds[stored(ds, name)[0]].attrs.get("units")
    return str(units) if units else None


@dataclass(frozen=True)
class CovariateRange(Storable):
    """The `units` that a covariate had in a fit, and its least and greatest value there."""

    units: str | None
    low: float
    high: float
