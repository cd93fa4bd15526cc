"""The likelihood of labelled data, and the fit that maximises it."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable

import numpy as np

from xr_stslr._covariance.model import Model
from xr_stslr._data.axes import Data
from xr_stslr._data.record import Record
from xr_stslr._fit import maximise
from xr_stslr._fit.least_squares import Estimate
from xr_stslr._fit.options import Neighbors, check_neighbors
from xr_stslr._fit.preparation import with_readings
from xr_stslr._fit.search import Search
from xr_stslr._likelihood.evaluation import Likelihood, is_exact
from xr_stslr._marginal.power import Transform
from xr_stslr._mean.fitted import FittedTrend, residuals
from xr_stslr._results.applying import naming_stations, read_with, transformed
from xr_stslr._results.fit import Fit
from xr_stslr._types import Array


def log_likelihood(
    data: Data, model: Model | Fit, *, var: Hashable | None = None, neighbors: Neighbors = None
) -> float:
    """The Gaussian log-likelihood of the data.

    Parameters
    ----------
    model
        A `Fit`, with its trend and transform, or a bare model, with a mean of zero.
    neighbors
        ``"all"`` for the exact value, or about how many earlier readings each reading is
        conditioned on in a Vecchia approximation. By default exact up to 1,000 readings, and else
        256.

    Returns
    -------
    float
        Computed, also for dask input.
    """
    original, setting = read_with(data, model, var)
    record, found = with_readings(transformed(original, setting.transform), None)
    values = residuals(record, setting.trend)
    positions = setting.positions(record.sites, stretch=False)
    readings = int(found.moments.count.sum())
    likelihood = Likelihood(
        values, [], positions, record.clock.days, readings, check_neighbors(neighbors)
    )
    with naming_stations(record.sites.names):
        value = likelihood.at(setting.model, {}, label="likelihood").value
    return value + log_jacobian(original, setting.transform)


def log_jacobian(record: Record, transform: Transform | None) -> float:
    if transform is None:
        return 0.0
    values = record.values
    # The root's slope is infinite at zero. A zero stands for a value below the least one seen.
    floor = np.nanmin(np.where(values > 0, values, np.nan)) / 2
    return float(np.nansum(transform.log_slope(np.maximum(values, floor).astype(float))))


def fit_likelihood(
    record: Record,
    trend: FittedTrend,
    search: Search,
    x: Array,
    given: Array | None,
    readings: int,
    neighbors: Neighbors,
) -> tuple[Estimate, FittedTrend, float]:
    """Maximise from the marginal fit `x`, and correct the least-squares trend on the way."""
    basis = trend._basis
    columns = dict(zip(basis.names, basis.columns(record), strict=True))
    # Short conditioning sets hardly see the level, and a model that does not quite fit can drive it
    # far outside the data. So the approximation keeps the mean of the residuals at zero.
    free_level = is_exact(neighbors, readings)
    columns = {name: columns[name] for name in trend.coefficients if name != "1" or free_level}
    # Centred and scaled, so that the normal equations keep their digits.
    centres = {name: 0.0 if name == "1" else float(np.nanmean(c)) for name, c in columns.items()}
    scales = {name: float(np.nanmax(abs(c - centres[name]))) for name, c in columns.items()}
    design = [(c - centres[name]) / scales[name] for name, c in columns.items()]
    design = design if record.lazy else [np.asarray(column) for column in design]
    positions = basis.plane.local(record.sites)
    likelihood = Likelihood(
        residuals(record, trend), design, positions, record.clock.days, readings, neighbors
    )

    # The marginals often put a nugget at zero, where the likelihood is too steep to start from.
    lifted = np.array(
        [max(v, 0.02) if a.may_vanish else v for a, v in zip(search.axes, x, strict=True)]
    )
    starts = [lifted] if given is None else [lifted, given]
    if sum(axis.kind == "length" for axis in search.axes) > 1 or (search.ends(lifted) != 0).any():
        starts += search.starts()[3::4]
    objective = maximise.Objective(likelihood, search)
    with objective.bar, naming_stations(record.sites.names):
        x, settled = maximise.maximise(objective, starts)
        estimate = maximise.with_covariance(objective, x)
        best = objective(estimate.x)
    changes = {
        name: change / scales[name]
        for name, change in zip(columns, best.coefficients.tolist(), strict=True)
    }
    changes["1"] = changes.get("1", 0.0) - sum(changes[name] * centres[name] for name in columns)
    trend = dataclasses.replace(
        trend, coefficients={name: old + changes[name] for name, old in trend.coefficients.items()}
    )
    return dataclasses.replace(estimate, settled=settled), trend, best.value
