"""From a record to a `Fit`, part by part: marginal, mean, covariance, scale."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import get_args

import numpy as np

from xr_stslr._covariance.known_error import KnownError
from xr_stslr._covariance.model import (
    Model,
    anisotropy_of,
    check_dimension,
    combine,
    covariance_of,
    parameter_slots,
)
from xr_stslr._covariance.names import blank, named
from xr_stslr._covariance.parameters import Extent
from xr_stslr._covariance.points import ERROR_VARIANCE, Places
from xr_stslr._covariance.readings import with_errors
from xr_stslr._data import geometry
from xr_stslr._data.clock import Clock
from xr_stslr._data.covariates import CovariateRange, covariate_units
from xr_stslr._data.domain import RecordDomain, static_covariates
from xr_stslr._data.record import Record
from xr_stslr._data.scattered import needs_stations
from xr_stslr._data.uncertainty import in_memory, varies_by_reading
from xr_stslr._data.units import Duration
from xr_stslr._fit import by_reading
from xr_stslr._fit.covariates import screened
from xr_stslr._fit.diagnostics import diagnose
from xr_stslr._fit.estimators import ESTIMATORS, Estimator, Method, Problem
from xr_stslr._fit.screening import Screening
from xr_stslr._fit.search import Search
from xr_stslr._fit.standard_errors import standard_errors
from xr_stslr._fit.steadiness import solve_steadily
from xr_stslr._fit.suitability import on_the_variable, on_wild_values
from xr_stslr._marginal.marginal import Marginal
from xr_stslr._marginal.normal_values import normal_values
from xr_stslr._marginal.tails import TailsName
from xr_stslr._mean.basis import Basis, Terms
from xr_stslr._mean.by_reading import trend_of_readings
from xr_stslr._mean.estimation import RecordMoments, estimate_trend, with_readings
from xr_stslr._mean.mean import Mean, mean_of, with_uncertainty
from xr_stslr._mean.terms import Covariate, Origin, Surface
from xr_stslr._messages import Neighbors, TooFewReadings, check_choice, check_neighbors, count
from xr_stslr._parallel import graph
from xr_stslr._process import Process
from xr_stslr._results.contents import READING, Recipe, Source
from xr_stslr._results.fit import Fit
from xr_stslr._scale.scale import ConstantScale, ScaleName
from xr_stslr._secondary import record_of
from xr_stslr._storable import by_keyword
from xr_stslr._variogram.empirical import VariogramOptions, gather
from xr_stslr._variogram.of_readings import gather_readings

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
    secondary: tuple[str, ...] = ()
    anisotropy: bool = False
    neighbors: Neighbors = None
    variograms: VariogramOptions = field(default_factory=VariogramOptions)
    uncertainty: str | None = None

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
        if not all(isinstance(name, str) for name in self.secondary):
            raise TypeError("secondary takes the names of variables, as in secondary=['tmax'].")
        if self.tails == "heavy" and not by_keyword(Marginal)[self.transform or "none"].takes_tails:
            raise ValueError(
                f"With transform={self.transform!r}, tails='heavy' could make the mean infinite. "
                "Use transform='censored' or 'censored_cbrt', or leave out tails=."
            )
        if not isinstance(self.uncertainty, str | None):
            raise TypeError(
                "uncertainty takes the name of a variable of standard deviations; got a "
                f"{type(self.uncertainty).__name__}. Add them to the data, as in "
                "ds.assign_coords(sd=...).stslr.fit(uncertainty='sd')."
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
    scattered = by_reading.is_scattered(record)
    if scattered:
        _refuse_intervals(options)
    template = template_of(model, options, record)
    if (known := _known_error(template)) is not None:
        options = replace(options, uncertainty=known.variable)
        if varies_by_reading(record, known.variable):
            record = in_memory(record, known.variable)
    if seeded and isinstance(model, Model):
        record.clock.warn_of_durations(model.params)
    for term in options.mean if seeded else ():
        record.clock.warn_of_durations(term.lags())
    marginal = marginal_of(options, record)
    start = template if seeded and isinstance(model, Model) else None
    problem, estimator = _posed(record, marginal, template, start, options, scattered)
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
    stations = len(np.unique(problem.latent.station_numbers))
    times = len(problem.latent.clock)
    notes += _on_what_is_empty(record, problem.latent)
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
            if name != ERROR_VARIANCE
        },
        _source=Source(record.name, *units, stations, times, problem.readings, READING, scattered),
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
    if options.secondary:
        from xr_stslr._fit.secondaries import with_secondaries  # it brings kriging with it

        fit = with_secondaries(fit, record, options.secondary, functools.partial(_alone, options))
    asked = options.scale, options.tails, options.calibrate, options.history
    if (chosen or any(asked) or marginal.has_mass) and not scattered:
        latent = problem.latent
        kept = np.isin(record.rows, latent.rows), np.isin(record.columns, latent.columns)
        fit = _tried_on_held_out(fit, record, record.select(*kept), options, chosen)
    if solution.log_likelihood is None:
        return fit
    log_likelihood = solution.log_likelihood + marginal.log_jacobian(record.values)
    estimated = len(search.axes) + len(fit.trend.coefficients) + marginal.estimated
    return replace(fit, log_likelihood=log_likelihood, aic=2 * (estimated - log_likelihood))


def check_secondary(record: Record, options: FitOptions) -> None:
    """Refuse at once what would fail only after the primary variable's fit."""
    names = options.secondary
    if not names:
        return
    if record.name in names or len({*names}) < len(names):
        raise ValueError(
            f"secondary= must name other variables than {record.name!r}, each once; got {[*names]}."
        )
    if by_reading.is_scattered(record):
        raise needs_stations("Co-kriging", "Name the other variables in covariates= instead.")
    if options.uncertainty and varies_by_reading(record, options.uncertainty):
        raise ValueError(
            "Co-kriging takes one uncertainty for each station, and not for each reading. Average "
            f"{options.uncertainty!r} over time, or leave out secondary=."
        )
    for name in names:
        record_of(record, name)


def _alone(options: FitOptions, record: Record, transform: str | None) -> Fit:
    """The plain fit of a secondary variable, with the trend's terms of place and time."""
    terms = tuple(term for term in options.mean if not isinstance(term, Covariate))
    return fit_record(record, "stslr", FitOptions(mean=terms or (Surface(0),), transform=transform))


def _tried_on_held_out(
    fit: Fit, whole: Record, record: Record, options: FitOptions, chosen: bool
) -> Fit:
    """With any history, scale, tails and correction. `record` is the part that has readings."""
    # They bring kriging with them, which a plain fit does without.
    from xr_stslr._fit.history.choosing import with_history
    from xr_stslr._fit.intervals.choosing import Asked, with_intervals

    learned = None
    if options.history or (chosen and options.history is None):
        fit, learned = with_history(
            fit, whole if options.secondary else record, required=bool(options.history)
        )
    asked = Asked.of(options.scale, options.tails, options.calibrate, choose=chosen)
    if options.calibrate is None and fit._marginal.has_mass:
        asked = asked._replace(corrected=None)  # errors near a floor always depend on the level
    if options.calibrate is None and learned is not None:
        asked = asked._replace(corrected=True)  # a history's own variances flatter it
    return with_intervals(fit, record, asked, learned)


def _posed(
    record: Record,
    marginal: Marginal,
    template: Model,
    start: Model | None,
    options: FitOptions,
    scattered: bool,
) -> tuple[Problem, Estimator]:
    """Known errors make a variogram weigh its pairs, so it takes the readings one by one."""
    known = _known_error(template)
    if not scattered and (known is None or options.method == "composite"):
        normal = normal_values(record, marginal)
        return _pose(normal, template, start, options, marginal), ESTIMATORS[options.method]
    by_station = not (scattered or (known and varies_by_reading(record, known.variable)))
    estimator = by_reading.estimator_of(options.method, record, by_station=by_station)
    return pose_by_reading(record, marginal, template, start, options, estimator), estimator


def _refuse_intervals(options: FitOptions) -> None:
    if options.history:
        raise needs_stations("Learning the stations' history", "Leave out history=True.")
    if options.scale not in (None, "constant") or options.tails == "heavy" or options.calibrate:
        raise needs_stations("Fitting scale=, tails= or calibrate=", "Leave those out.")


def _on_what_is_empty(record: Record, kept: Record) -> list[str]:
    rows = len(record.sites) - len(kept.sites)
    if record.scattered:
        return [f"Passed over {count(rows, 'row')} with no reading."] if rows else []
    empty = {"station": rows, "time": len(record.clock) - len(kept.clock)}
    passed_over = [count(number, noun) for noun, number in empty.items() if number]
    return [f"Passed over {' and '.join(passed_over)} with no readings."] if passed_over else []


def marginal_of(options: FitOptions, record: Record) -> Marginal:
    kind = by_keyword(Marginal)[options.transform or "none"]
    if options.transform is not None and by_reading.is_scattered(record):
        # With no station means to go by, the readings count as one series.
        values = np.asarray(record.values)
        values = values[~np.isnan(values)] if (~np.isnan(values)).any() else values.ravel()
        record = replace(record, values=values[None, :], clock=Clock(np.arange(len(values))))
    return kind.estimate(record)


def _known_error(model: Model) -> KnownError | None:
    return next((term for term in model.terms if isinstance(term, KnownError)), None)


def with_known_errors(stations: Places, record: Record, model: Model, marginal: Marginal) -> Places:
    if (known := _known_error(model)) is None:
        return stations
    return with_errors(stations, known.at_places(RecordDomain.of(record), marginal))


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
    known = _known_error(template)
    if name := options.uncertainty or (known and known.variable):
        others = [term for term in template.terms if term is not known]
        template = combine([*others, KnownError.of(record, name, marginal_of(options, record))])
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


def _pose(
    normal: Record, template: Model, start: Model | None, options: FitOptions, marginal: Marginal
) -> Problem:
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
    stations = with_known_errors(stations, normal, template, marginal)
    search = Search.of(template, options.fixed, extent)
    if not variograms.lags:
        search = search.without_time()
    x = None if start is None else search.vector(start.params)
    return Problem(latent, trend, moments, variograms, search, x, options.neighbors, stations)


def pose_by_reading(
    record: Record,
    marginal: Marginal,
    template: Model,
    start: Model | None,
    options: FitOptions,
    estimator: Estimator,
) -> Problem:
    """As `_pose`, for readings that are taken one by one. They are brought into memory."""
    normal, moments = with_readings(normal_values(record, marginal), ())
    _check_enough(normal, moments)
    basis = Basis.of(options.mean, normal.sites, normal.clock)
    directional = anisotropy_of(template) is not None
    if directional:
        basis.origin.plane.require("Anisotropy")
    covariance = covariance_of(template)
    screened(normal, covariance.covariates)
    process = Process(Mean(), ConstantScale(), covariance, marginal, basis.origin.plane)
    process = replace(process, scattered=by_reading.is_scattered(normal))
    columns = basis.columns(RecordDomain.of(normal))
    node = process.readings(normal, normal.values, columns, basis.names)
    (readings,) = graph.compute(node, lazy=normal.lazy, label=None)
    screening = by_reading.screening_of(record, normal, readings)
    trend, residuals = trend_of_readings(normal, basis, readings)
    if not options.mean:
        trend = replace(trend, coefficients={})
        residuals = residuals if not estimator.sees_readings else readings.values[:, 0]
    kept = np.isin(basis.names, trend._basis.names) & bool(options.mean)
    readings = readings.holding(np.c_[residuals, readings.values[:, 1:][:, kept]])
    dimension = normal.sites.space.dimension
    extent = by_reading.extent_of_readings(readings, covariance, dimension, estimator.most_variance)
    if extent.variance <= (_ROUNDING * moments.range) ** 2:
        raise ValueError(f"The trend explains all of {normal.name!r}, and leaves nothing to fit.")
    typical = known.typical if (known := _known_error(template)) else 0.0
    variograms = gather_readings(
        normal, readings, options.variograms, typical, directional=directional
    )
    search = by_reading.search_of(template, {*options.fixed}, extent, readings)
    return Problem(
        replace(normal, values=mean_of(trend).residuals(normal)),
        trend,
        replace(moments, extra=screening),
        variograms,
        search,
        None if start is None else search.vector(start.params),
        options.neighbors,
        process.stations(normal),
        one_by_one=readings,
    )


def _check_enough(record: Record, moments: RecordMoments) -> None:
    stations = len(record.sites)
    positions = len(np.unique(record.sites.positions, axis=0))
    if positions < _LEAST_STATIONS:
        noun = "row" if record.scattered else "station"
        shared = f" (at {count(positions, 'position')})" if positions < stations else ""
        raise TooFewReadings(
            f"Too few stations to fit: {record.name!r} has readings at "
            f"{count(stations, noun)}{shared}, and a fit needs {_LEAST_STATIONS} positions. "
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
