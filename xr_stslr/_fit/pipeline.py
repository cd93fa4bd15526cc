"""From a record to a `Fit`, part by part: marginal, mean, covariance, scale."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import get_args

import numpy as np

from xr_stslr._covariance.model import (
    Model,
    anisotropy_of,
    check_dimension,
    covariance_of,
    parameter_slots,
)
from xr_stslr._covariance.names import blank, named
from xr_stslr._covariance.parameters import Extent
from xr_stslr._covariance.points import Places
from xr_stslr._data import geometry
from xr_stslr._data.covariates import CovariateRange, covariate_units
from xr_stslr._data.domain import RecordDomain, static_covariates
from xr_stslr._data.record import Record
from xr_stslr._data.units import Duration
from xr_stslr._fit.covariates import screened
from xr_stslr._fit.diagnostics import diagnose
from xr_stslr._fit.estimators import ESTIMATORS, Method, Problem
from xr_stslr._fit.screening import Screening
from xr_stslr._fit.search import Search
from xr_stslr._fit.standard_errors import standard_errors
from xr_stslr._fit.steadiness import solve_steadily
from xr_stslr._fit.suitability import on_the_variable, on_wild_values
from xr_stslr._marginal.marginal import Marginal
from xr_stslr._marginal.normal_values import normal_values
from xr_stslr._marginal.tails import TailsName
from xr_stslr._mean.basis import Terms
from xr_stslr._mean.estimation import RecordMoments, estimate_trend, with_readings
from xr_stslr._mean.mean import mean_of, with_uncertainty
from xr_stslr._mean.terms import Origin
from xr_stslr._messages import Neighbors, TooFewReadings, check_choice, check_neighbors, count
from xr_stslr._process import Process
from xr_stslr._results.contents import READING, Recipe, Source
from xr_stslr._results.fit import Fit
from xr_stslr._scale.scale import ConstantScale, ScaleName
from xr_stslr._storable import by_keyword
from xr_stslr._variogram.empirical import VariogramOptions, gather

# Five parameters need about as many distances.
_LEAST_STATIONS = 5
# Residuals under this share of the data's range are the rounding of single precision.
_ROUNDING = 1e-7


@dataclass(frozen=True, kw_only=True)
class FitOptions(Recipe):
    """The arguments of `fit` other than the model. None leaves a part plain, or to ``"auto"``."""

    mean: Terms
    method: Method = "marginal"
    fixed: Mapping[str, Duration] = field(default_factory=dict)
    transform: str | None = None
    scale: ScaleName | None = None
    tails: TailsName | None = None
    calibrate: bool | None = None
    history: bool | None = None
    anisotropy: bool = False
    neighbors: Neighbors = None
    variograms: VariogramOptions = field(default_factory=VariogramOptions)

    def __post_init__(self) -> None:
        check_choice("method", self.method, ESTIMATORS)
        if self.transform is not None:
            check_choice("transform", self.transform, by_keyword(Marginal))
        if self.scale is not None:
            check_choice("scale", self.scale, get_args(ScaleName))
        if self.tails is not None:
            check_choice("tails", self.tails, get_args(TailsName))
        for name, flag in {"calibrate": self.calibrate, "history": self.history}.items():
            if flag not in (None, True, False):
                raise TypeError(f"{name} must be True or False; got {flag!r}.")
        if self.tails == "heavy" and not by_keyword(Marginal)[self.transform or "none"].takes_tails:
            raise ValueError(
                f"With transform={self.transform!r}, tails='heavy' could make the mean infinite. "
                "Use transform='censored' or 'censored_cbrt', or leave out tails=."
            )
        given = check_neighbors(self.neighbors) is not None
        if given and self.method != "likelihood":
            raise ValueError(
                "neighbors= belongs to method='likelihood'. Use that, or leave it out."
            )

    def repeat(self, record: Record, model: Model) -> Process:
        return fit_record(record, blank(model), self, seeded=False)._process


def fit_record(
    record: Record,
    model: str | Model,
    options: FitOptions,
    *,
    seeded: bool = True,
    chosen: bool = False,
) -> Fit:
    """`fit`, but its warnings are only kept. If `seeded`, a model's values are a start.

    A model that was `chosen` for its predictions is nearly fitted, and its parameters are not meant
    to be read, so their bounds call for no remark.
    """
    template = template_of(model, options, record)
    if seeded and isinstance(model, Model):
        record.clock.warn_of_durations(model.params)
    for term in options.mean if seeded else ():
        record.clock.warn_of_durations(term.lags())
    marginal = marginal_of(options, record)
    start = template if seeded and isinstance(model, Model) else None
    problem = _pose(normal_values(record, marginal), template, start, options)
    estimator = ESTIMATORS[options.method]
    problem, solution = solve_steadily(problem._replace(nearly_right=chosen), estimator)

    search = problem.search
    fitted = search.model(solution.estimate.x)
    warnings, notes = diagnose(problem, solution.estimate, estimator, briefly=chosen)
    screening = problem.moments.extra
    if wild := on_wild_values(record, marginal, screening):
        # The other findings may be their doing.
        warnings, notes = [wild], warnings + notes
    if unsuited := on_the_variable(record, marginal, screening, problem.readings):
        warnings.insert(0, unsuited)
    stations, times = problem.latent.values.shape
    empty = {"station": len(record.sites) - stations, "time": len(record.clock) - times}
    if passed_over := [count(number, noun) for noun, number in empty.items() if number]:
        notes.append(f"Passed over {' and '.join(passed_over)} with no readings.")
    basis = solution.trend._basis
    basis = replace(basis, others=tuple(term.learnt_from(record) for term in basis.others))
    units = record.units, record.sites.space.unit, record.clock.unit
    fit = Fit(
        model=fitted,
        stderr=standard_errors(search, solution.estimate, stations),
        trend=replace(solution.trend, _basis=basis),
        spatial_variogram=problem.variograms.spatial,
        temporal_variogram=problem.variograms.temporal,
        variogram=problem.variograms.surface,
        warnings=tuple(warnings),
        notes=tuple(notes),
        log_likelihood=None,
        aic=None,
        _scale=ConstantScale(),
        _marginal=marginal,
        _axes={
            name: CovariateRange(
                covariate_units(record.dataset, name), *map(float, (z.min(), z.max()))
            )
            for name, z in problem.stations.covariates.items()
        },
        _source=Source(record.name, *units, stations, times, problem.readings, READING),
        _options=replace(
            options,
            fixed={name: fitted.params[name] for name in options.fixed},
            variograms=options.variograms.in_numbers(record.clock),
        ),
    )
    process = fit._process
    places = process.stations(problem.latent)
    trend = with_uncertainty(fit.trend, problem.latent, problem.moments, process.covariance, places)
    fit = replace(fit, trend=trend)
    asked = options.scale, options.tails, options.calibrate, options.history
    if chosen or any(asked) or marginal.has_mass:
        latent = problem.latent
        kept = np.isin(record.rows, latent.rows), np.isin(record.columns, latent.columns)
        fit = _tried_on_held_out(fit, record.select(*kept), options, chosen)
    if solution.log_likelihood is None:
        return fit
    log_likelihood = solution.log_likelihood + marginal.log_jacobian(record.values)
    estimated = len(search.axes) + len(fit.trend.coefficients) + marginal.estimated
    return replace(fit, log_likelihood=log_likelihood, aic=2 * (estimated - log_likelihood))


def _tried_on_held_out(fit: Fit, record: Record, options: FitOptions, chosen: bool) -> Fit:
    """With any history, scale, tails and correction."""
    # They bring kriging with them, which a plain fit does without.
    from xr_stslr._fit.history.choosing import with_history
    from xr_stslr._fit.intervals.choosing import Asked, with_intervals

    learned = None
    if options.history or (chosen and options.history is None):
        fit, learned = with_history(fit, record, required=bool(options.history))
    asked = Asked.of(options.scale, options.tails, options.calibrate, choose=chosen)
    if options.calibrate is None and fit._marginal.has_mass:
        asked = asked._replace(corrected=None)  # errors near a floor always depend on the level
    if options.calibrate is None and learned is not None:
        asked = asked._replace(corrected=True)  # a history's own variances flatter it
    return with_intervals(fit, record, asked, learned)


def marginal_of(options: FitOptions, record: Record) -> Marginal:
    return by_keyword(Marginal)[options.transform or "none"].estimate(record)


def stations_of(record: Record, origin: Origin, covariates: Sequence[str]) -> Places:
    """The stations, which all have readings, in the origin's plane and with those covariates."""
    for name in covariates:
        screened(record, [name])
    values = static_covariates(RecordDomain.of(record), covariates, {})
    return Places(origin.plane.local(record.sites), np.arange(len(record.sites)), values)


def template_of(model: str | Model, options: FitOptions, record: Record) -> Model:
    """The structure to be fitted, with the fixed parameters in place."""
    if not isinstance(model, str | Model):
        raise TypeError(
            f"model must be a name such as 'stslr', or a model; got a {type(model).__name__}. "
            "For a Fit, pass fit.model."
        )
    template = named(model) if isinstance(model, str) else model
    if not anisotropy_of(template):
        # Not quite round, or the angle would have no effect to start from.
        stretched = template.anisotropic(angle=0.0, ratio=0.8)
        added = stretched.params.keys() - template.params.keys()
        if options.anisotropy or added & options.fixed.keys():
            template = stretched
    for name, slot in parameter_slots(template).items():
        if name in options.fixed and slot.parameter.unit == "lag":
            record.clock.lag(options.fixed[name], f"fixed[{name!r}]")
    template = template.replace(**options.fixed)
    check_dimension(template, record.sites.space.dimension)
    return template


def _pose(normal: Record, template: Model, start: Model | None, options: FitOptions) -> Problem:
    """Estimate the mean, and gather the variograms of the latent field."""
    look = functools.partial(Screening.of, Screening.neighbours(normal.sites.positions))
    normal, moments = with_readings(normal, options.mean, look)
    _check_enough(normal, moments)
    trend, variance = estimate_trend(moments, options.mean, normal.sites, normal.clock)
    if variance <= (_ROUNDING * moments.range) ** 2:
        raise ValueError(f"The trend explains all of {normal.name!r}, and leaves nothing to fit.")
    directional = anisotropy_of(template) is not None
    if directional:
        trend._basis.origin.plane.require("Anisotropy")
    latent = replace(normal, values=mean_of(trend).residuals(normal))

    estimator = ESTIMATORS[options.method]
    counts = moments.by_station.count
    centred = latent
    if not options.mean:
        # Sums of squares want values near zero, which trend="none" does not promise.
        level = float(np.average(moments.by_station.mean[:, -1], weights=counts))
        centred = replace(latent, values=latent.values - level)
        if estimator.sees_readings:
            variance += level**2
    availability = counts / len(normal.clock)
    variograms = gather(
        centred, availability, options.variograms, joint=estimator.joint, directional=directional
    )
    stations = stations_of(normal, trend._basis.origin, covariance_of(template).covariates)
    extent = extent_of(normal, stations, variance, estimator.most_variance)
    search = Search.of(template, options.fixed, extent)
    if not variograms.lags:
        search = search.without_time()
    x = None if start is None else search.vector(start.params)
    return Problem(latent, trend, moments, variograms, search, x, options.neighbors, stations)


def _check_enough(record: Record, moments: RecordMoments) -> None:
    stations = len(record.sites)
    positions = len(np.unique(record.sites.positions, axis=0))
    if positions < _LEAST_STATIONS:
        shared = f" (at {count(positions, 'position')})" if positions < stations else ""
        raise TooFewReadings(
            f"Too few stations to fit: {record.name!r} has readings at "
            f"{count(stations, 'station')}{shared}, and a fit needs {_LEAST_STATIONS} positions. "
            "Use a larger record, or state a model such as STSLR(variance, length, timescale) and "
            "predict with that."
        )
    if moments.range == 0:
        raise ValueError(
            f"{record.name!r} is constant, so it has no covariance to fit. Check the variable."
        )


def extent_of(record: Record, stations: Places, variance: float, most_variance: float) -> Extent:
    return Extent(
        variance=variance,
        spacing=geometry.spacing(record.sites.positions),
        width=geometry.diameter(record.sites.positions),
        step=record.clock.step,
        span=record.clock.days[-1],
        dimension=record.sites.space.dimension,
        most_variance=most_variance,
        spreads={name: float(values.std()) for name, values in stations.covariates.items()},
    )
