"""From a record to a `Fit`: transform, trend, variograms, parameters."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from xr_stslr._covariance.model import Model, anisotropy_of
from xr_stslr._covariance.names import blank, named
from xr_stslr._data import geometry
from xr_stslr._data.axes import Data
from xr_stslr._data.record import Record, read_record
from xr_stslr._fit.diagnostics import diagnose, richer_trends, standard_errors
from xr_stslr._fit.least_squares import fit_variograms
from xr_stslr._fit.options import Bins, FitOptions, Neighbors
from xr_stslr._fit.preparation import check_enough, choose_transform, with_readings
from xr_stslr._fit.search import Extent, Search
from xr_stslr._likelihood.likelihood import fit_likelihood, log_jacobian
from xr_stslr._mean.basis import Trend, as_trend
from xr_stslr._mean.fitted import estimate_trend, residuals
from xr_stslr._messages import count, warn
from xr_stslr._results.applying import check_dimension, transformed
from xr_stslr._results.fit import Fit, Source
from xr_stslr._variogram.empirical import gather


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
    options = FitOptions(
        method=method,
        fixed=dict(fixed or {}),
        transform=transform,
        anisotropy=anisotropy,
        neighbors=neighbors,
        bins=bins,
        max_distance=max_distance,
        max_lag=max_lag,
        estimator=estimator,
        weighting=weighting,
    )
    result = fit_record(read_record(data, var), model, as_trend(trend), options)
    for message in result.warnings:
        warn(message)
    return result


def refitted(fit: Fit, record: Record) -> Fit:
    """The same kind of fit, of another record. Nothing that was estimated carries over."""
    terms = fit.trend.terms
    if terms is not None and fit._options.auto_degree:
        terms = dataclasses.replace(terms, space="auto")
    return fit_record(record, blank(fit.model), terms, fit._options, seeded=False)


def fit_record(
    original: Record,
    model: str | Model,
    terms: Trend | None,
    options: FitOptions,
    *,
    seeded: bool = True,
) -> Fit:
    """`fit`, but its warnings are only kept. If `seeded`, a model's values are a start."""
    for name, value in options.fixed.items():
        if "timescale" in str(name):
            original.clock.lag(value, f"fixed[{name!r}]")
    template = _template(model, options)
    by_likelihood = options.method == "likelihood"
    check_dimension(template, original.sites.space.dimension)
    transform = choose_transform(original, options.transform)
    record, found = with_readings(transformed(original, transform), terms)
    check_enough(record, found)
    trend, variance = estimate_trend(found, terms, record.sites, record.clock)
    if variance <= (1e-7 * (found.high - found.low)) ** 2:
        raise ValueError(f"The trend explains all of {record.name!r}, and leaves nothing to fit.")
    if directional := anisotropy_of(template) is not None:
        trend._basis.plane.require("Anisotropy")

    # Sums of squares want values near zero, which trend="none" does not promise.
    counts = found.moments.count
    level = 0.0 if terms else float(np.average(found.moments.mean[:, -1], weights=counts))
    centred = dataclasses.replace(
        record, values=residuals(record, trend) if terms else record.values - level
    )
    empirical = gather(centred, counts / len(record.clock), options, directional=directional)
    extent = _extent(record, variance + by_likelihood * level**2, by_likelihood)
    search = Search.of(template, options.fixed, extent)
    start = search.vector(template.params) if seeded and isinstance(model, Model) else None
    estimate = fit_variograms(empirical, search, start, staged=options.method == "sequential")

    readings = int(counts.sum())
    value = None
    aic = None
    if by_likelihood:
        estimate, trend, value = fit_likelihood(
            record, trend, search, estimate.x, start, readings, options.neighbors
        )
        value += log_jacobian(original, transform)
        estimated = len(search.axes) + len(trend.coefficients) + (options.transform == "boxcox")
        aic = 2 * (estimated - value)
    warnings, notes = diagnose(
        empirical, search, estimate, options.method, richer_trends(trend.terms, record.clock)
    )
    stations, times = np.subtract(original.values.shape, record.values.shape)
    if empty := [count(n, word) for n, word in ((stations, "station"), (times, "time")) if n]:
        notes.append(f"Passed over {' and '.join(empty)} with no readings.")

    fitted = search.model(estimate.x)
    units = (record.units, record.sites.space.unit, record.clock.unit)
    kept = dataclasses.replace(
        options,
        fixed={name: fitted.params[name] for name in options.fixed},
        bins=None if options.bins is None else np.asarray(options.bins).tolist(),
        max_lag=None
        if options.max_lag is None
        else float(record.clock.lag(options.max_lag, "max_lag")),
        auto_degree=terms is not None and terms.space == "auto",
    )
    return Fit(
        model=fitted,
        stderr=standard_errors(search, estimate, len(record.sites)),
        trend=dataclasses.replace(trend, _basis=trend._basis.with_units(record.dataset)),
        spatial_variogram=empirical.spatial,
        temporal_variogram=empirical.temporal,
        variogram=empirical.surface,
        warnings=tuple(warnings),
        notes=tuple(notes),
        log_likelihood=value,
        aic=aic,
        _transform=transform,
        _source=Source(record.name, *units, len(record.sites), len(record.clock), readings),
        _options=kept,
    )


def _template(model: str | Model, options: FitOptions) -> Model:
    if not isinstance(model, str | Model):
        raise TypeError(
            f"model must be a name such as 'stslr', or a model; got a {type(model).__name__}. "
            "For a Fit, pass fit.model."
        )
    template = named(model) if isinstance(model, str) else model
    if (options.anisotropy or {"angle", "ratio"} & {*options.fixed}) and not anisotropy_of(
        template
    ):
        template = template.anisotropic(angle=0.0, ratio=0.8)
    return template.replace(**options.fixed)


def _extent(record: Record, variance: float, by_likelihood: bool) -> Extent:
    positions = record.sites.positions
    clock = record.clock
    sizes = geometry.spacing(positions), geometry.diameter(positions), clock.step, clock.days[-1]
    # A variogram that rises faster than the model's would drive variance and timescale to infinity
    # together. The likelihood sees the level of the data as well, and needs less of a fence.
    return Extent(variance, *sizes, record.sites.space.dimension, 100.0 if by_likelihood else 5.0)
