"""From a record to a `Fit`: transform, trend, variograms, parameters."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from xr_stslr._messages import check_choice, count, warn
from xr_stslr._models.base import Model, anisotropy_of
from xr_stslr._models.names import blank, named
from xr_stslr._numerics import Array, geometry, pairs
from xr_stslr._numerics.transforms import TRANSFORMS, Transform, boxcox_power
from xr_stslr._observations.axes import Data
from xr_stslr._observations.record import Record, read_record
from xr_stslr._operations import graph, maximise
from xr_stslr._operations.diagnostics import diagnose
from xr_stslr._operations.evidence import gather
from xr_stslr._operations.least_squares import Estimate, fit_variograms
from xr_stslr._operations.likelihood import Likelihood
from xr_stslr._operations.result import Fit, Source
from xr_stslr._operations.search import Extent, Search
from xr_stslr._operations.setting import (
    Neighbors,
    check_dimension,
    check_neighbors,
    naming_stations,
    read_with,
    transformed,
)
from xr_stslr._operations.trend import FittedTrend, Survey, estimate_trend, residuals, survey
from xr_stslr._operations.trend_terms import Basis, Trend, as_trend
from xr_stslr._operations.variograms import Bins

METHODS = ("marginal", "sequential", "surface", "likelihood")
_LEAST_STATIONS = _LEAST_TIMES = 5


def fit(
    data: Data,
    var: Hashable | None = None,
    *,
    model: str | Model = "stslr",
    method: str = "marginal",
    trend: Trend | str = "auto",
    fixed: Mapping[str, Any] | None = None,
    transform: str | None = None,
    anisotropy: bool = False,
    bins: Bins = None,
    max_distance: float | None = None,
    max_lag: Any = None,
    estimator: str = "matheron",
    weighting: str = "pooled",
    neighbors: Neighbors = None,
) -> Fit:
    """Fit a trend and a space-time covariance model. No starting values are needed.

    Parameters
    ----------
    var
        The variable. It may be left out when only one fits.
    model
        A name, which stands for that family with both nuggets: ``"stslr"``, ``"heine"``, ``"ma"``,
        ``"gneiting"``, ``"spartan"``, ``"separable"``, ``"metric"``, ``"product_sum"`` or
        ``"sum_metric"``. The last four take a shape, as in ``"metric_matern"``, and names add, as
        in ``"stslr+stslr"``. Or a model, which gives the structure and the starting values.
    method
        ``"marginal"`` matches both marginal variograms at once, ``"sequential"`` first the
        temporal and then the spatial one, as the paper does, and ``"surface"`` the joint one.
        ``"likelihood"`` is slower, predicts better and gives truer intervals.
    trend
        As in `detrend`.
    fixed
        Parameters to hold, by name: ``{"noise": 0, "timescale": "36h"}``.
    transform
        ``"log"``, ``"sqrt"`` or ``"boxcox"``, for skewed data. Predictions come back in the
        original units.
    anisotropy
        Whether to add the parameters ``angle`` and ``ratio`` of `Model.anisotropic`.
    bins, max_distance, max_lag, estimator, weighting
        As in `spatial_variogram` and `temporal_variogram`.
    neighbors
        For the likelihood, as in `log_likelihood`.

    Returns
    -------
    Fit
        Computed, also for dask input.
    """
    options = {
        "fixed": dict(fixed or {}),
        "bins": bins,
        "max_distance": max_distance,
        "max_lag": max_lag,
        "estimator": estimator,
        "weighting": weighting,
        "neighbors": neighbors,
    }
    result = fit_record(
        read_record(data, var), model, method, trend, transform, anisotropy, options
    )
    for message in result.warnings:
        warn(message)
    return result


def fit_record(
    record: Record,
    model: str | Model,
    method: str,
    trend: Trend | str,
    transform: str | None,
    anisotropy: bool,
    options: dict[str, Any],
    *,
    seeded: bool = True,
) -> Fit:
    """`fit`, with its warnings kept in the result and not issued. If `seeded`, a model is a start."""
    check_choice("method", method, METHODS)
    check_choice("estimator", options["estimator"], pairs.ESTIMATORS)
    check_choice("weighting", options["weighting"], pairs.WEIGHTINGS)
    if check_neighbors(options["neighbors"]) is not None and method != "likelihood":
        raise ValueError("neighbors= belongs to method='likelihood'. Use that, or leave it out.")
    fixed, terms = options["fixed"], as_trend(trend)
    template = _template(model, anisotropy or bool({"angle", "ratio"} & {*fixed})).replace(**fixed)
    check_dimension(template, record.sites.space.dimension)

    original, change = record, _choose_transform(record, transform)
    record, found = _surveyed(transformed(record, change), terms)
    _check_enough(record, found)
    fitted, variance = estimate_trend(found, terms, record.sites, record.clock)
    if variance <= (1e-7 * (found.high - found.low)) ** 2:
        raise ValueError(f"The trend explains all of {record.name!r}, and leaves nothing to fit.")
    if directional := anisotropy_of(template) is not None:
        fitted._basis.plane.require("Anisotropy")

    # Sums of squares want values near zero, which a mean of zero does not promise.
    level = np.average(found.moments.mean[:, -1], weights=found.moments.count)
    centred = record.values - level if terms is None else residuals(record, fitted)
    availability = found.moments.count / len(record.clock)
    evidence = gather(
        dataclasses.replace(record, values=centred),
        availability,
        options,
        joint=method == "surface",
        directional=directional,
    )
    positions, clock = record.sites.positions, record.clock
    variance += level**2 if terms is None and method == "likelihood" else 0
    sizes = geometry.spacing(positions), geometry.diameter(positions), clock.step, clock.days[-1]
    search = Search.of(template, fixed, Extent(variance, *sizes, record.sites.space.dimension))
    start = search.vector(template.params) if seeded and isinstance(model, Model) else None
    estimate = fit_variograms(evidence, search, start, staged=method == "sequential")

    readings, extra = int(found.moments.count.sum()), []
    value = aic = None
    if method == "likelihood":
        estimate, fitted, value, extra = _by_likelihood(
            record, fitted, search, estimate.x, start, readings, options["neighbors"]
        )
        value += _log_jacobian(original, change)
        aic = 2 * (len(search.axes) + len(fitted.coefficients) + (transform == "boxcox") - value)
    if any(
        end and a.log and a.kind != "shape"
        for a, end in zip(search.axes, search.ends(estimate.x), strict=True)
    ):
        estimate = dataclasses.replace(
            estimate, covariance="a parameter on a bound holds the others in place"
        )
    warnings, notes = diagnose(evidence, search, estimate)
    if method != "likelihood" and any(note.startswith("noise ended") for note in notes):
        notes.append(
            "With no noise, intervals in gaps may be too narrow; method='likelihood' sees it better."
        )
    if (empty := len(original.sites) - len(record.sites), len(original.clock) - len(clock)) != (
        0,
        0,
    ):
        notes.append(
            f"Passed over {count(empty[0], 'station')} and {count(empty[1], 'time')} with no readings."
        )

    result = search.model(estimate.x)
    if options["max_lag"] is not None:
        options = options | {"max_lag": float(clock.lag(options["max_lag"], "max_lag"))}
    options = options | {
        "fixed": {name: result.params[name] for name in fixed},
        "auto": terms is not None and terms.space == "auto",
    }
    return Fit(
        model=result,
        stderr=_standard_errors(search, estimate),
        trend=fitted,
        method=method,
        spatial_variogram=evidence.spatial,
        temporal_variogram=evidence.temporal,
        variogram=evidence.surface,
        warnings=(*warnings, *extra),
        notes=tuple(notes),
        log_likelihood=value,
        aic=aic,
        _transform=change,
        _source=Source(
            record.name,
            record.units,
            record.sites.space.unit,
            clock.unit,
            *record.values.shape,
            readings,
        ),
        _options=options,
    )


def refitted(fit: Fit, record: Record) -> Fit:
    """The same kind of fit, of another record. Nothing that was estimated carries over."""
    terms, options = fit.trend.terms, fit._options
    if terms is not None and options["auto"]:
        terms = dataclasses.replace(terms, space="auto")
    return fit_record(
        record,
        blank(fit.model),
        fit.method,
        terms or "none",
        fit.transform,
        False,
        options,
        seeded=False,
    )


def _template(model: str | Model, anisotropy: bool) -> Model:
    if not isinstance(model, str | Model):
        raise TypeError(
            f"model must be a name such as 'stslr', or a model; got a {type(model).__name__}. For a Fit, pass fit.model."
        )
    template = named(model) if isinstance(model, str) else model
    if anisotropy and anisotropy_of(template) is None:
        return template.anisotropic(angle=0.0, ratio=0.8)
    return template


def _choose_transform(record: Record, name: str | None) -> Transform | None:
    if name is None:
        return None
    check_choice("transform", name, TRANSFORMS)
    if name != "boxcox":
        return Transform(name, 0.5 if name == "sqrt" else 0.0)
    # An odd stride, so that the sample does not fall on one hour of the day.
    sample = record.values[
        :, :: min(record.values.size // 2_000_000, len(record.clock) // 50) // 6 * 6 + 1
    ]
    logs = np.asarray(
        transformed(dataclasses.replace(record, values=sample), Transform(name, 0.0)).values
    )
    return Transform(
        name,
        boxcox_power(np.exp(logs)) if np.isfinite(logs).any() and not np.isinf(logs).any() else 1.0,
    )


def _log_jacobian(record: Record, transform: Transform | None) -> float:
    if transform is None:
        return 0.0
    values = record.values
    # The root's slope is infinite at zero. A zero stands for a value below the least one seen.
    floor = np.nanmin(np.where(values > 0, values, np.nan)) / 2
    return float(np.nansum(transform.log_slope(np.maximum(values, floor).astype(float))))


def _surveyed(record: Record, terms: Trend | None) -> tuple[Record, Survey]:
    """The record without its empty stations and times, and the survey of what is left."""
    basis = Basis.of(terms or Trend(), record.sites, record.clock)
    (found,) = graph.compute(survey(record, basis), lazy=record.lazy, label="trend")
    if not (alive := found.moments.count > 0).any():
        raise ValueError(
            f"{record.name!r} has no readings: every value is missing. Check the selection."
        )
    kept = record.select(alive, found.per_time > 0)
    if terms and (terms.time or terms.harmonics) and kept.clock.days[-1] != record.clock.days[-1]:
        return _surveyed(kept, terms)  # the terms in time count from the middle, which has moved
    return kept, dataclasses.replace(found, moments=found.moments[alive])


def _check_enough(record: Record, found: Survey) -> None:
    stations, times = record.values.shape
    places = len(np.unique(record.sites.positions, axis=0))
    lacking = [
        f"{word} ({number}; a fit needs {least})"
        for word, number, least in [
            ("stations at different positions", places, _LEAST_STATIONS),
            ("times", times, _LEAST_TIMES),
        ]
        if number < least
    ]
    if lacking:
        raise ValueError(
            f"Too few {' and too few '.join(lacking)} to fit: {record.name!r} has readings at "
            f"{count(stations, 'station')} and {count(times, 'time')}. Use a larger record, or "
            "state a model such as STSLR(variance, length, timescale) and predict with that."
        )
    if found.low == found.high:
        raise ValueError(
            f"{record.name!r} is constant, so it has no covariance to fit. Check the variable."
        )


def _by_likelihood(
    record: Record,
    trend: FittedTrend,
    search: Search,
    x: Array,
    given: Array | None,
    readings: int,
    neighbors: Neighbors,
) -> tuple[Estimate, FittedTrend, float, list[str]]:
    """Maximise from the marginal fit `x`, and correct the least-squares trend on the way."""
    basis = trend._basis
    columns = dict(zip(basis.names, basis.columns(record), strict=True))
    columns = {name: columns[name] for name in trend.coefficients}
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
        best = objective(x)
        estimate = maximise.with_covariance(objective, x)
    changes = {
        name: change / scales[name]
        for name, change in zip(columns, best.coefficients.tolist(), strict=True)
    }
    if changes:
        changes["1"] -= sum(changes[name] * centres[name] for name in changes)
    trend = dataclasses.replace(
        trend, coefficients={n: trend.coefficients[n] + changes[n] for n in changes}
    )
    unsettled = "The likelihood was still rising when the search stopped. Fix a parameter, or use a simpler model."
    return estimate, trend, best.value, [] if settled else [unsettled]


def _standard_errors(search: Search, estimate: Estimate) -> dict[str, float]:
    errors = dict.fromkeys(search.template.params, float("nan"))
    if not isinstance(estimate.covariance, str):
        found = np.sqrt(np.maximum(np.diagonal(estimate.covariance), 0)) * search.slopes(estimate.x)
        found[search.ends(estimate.x) != 0] = np.nan
        errors |= dict(zip(search.names, found.tolist(), strict=True))
    return errors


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
    record, found = _surveyed(transformed(original, setting.transform), None)
    values, positions = (
        residuals(record, setting.trend),
        setting.positions(record.sites, stretch=False),
    )
    readings = int(found.moments.count.sum())
    likelihood = Likelihood(
        values, [], positions, record.clock.days, readings, check_neighbors(neighbors)
    )
    with naming_stations(record.sites.names):
        value = likelihood.at(setting.model, {}, label="likelihood").value
    return value + _log_jacobian(original, setting.transform)
