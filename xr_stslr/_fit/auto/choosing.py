"""From a record to the `Fit` that predicts it best."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy

from xr_stslr._covariance.cholesky import naming_stations
from xr_stslr._covariance.matern import Matern, StaticField
from xr_stslr._covariance.model import Model
from xr_stslr._covariance.nuggets import Noise, SiteNugget
from xr_stslr._data.covariates import SCALES, parsed
from xr_stslr._data.domain import RecordDomain
from xr_stslr._data.record import Record
from xr_stslr._fit.auto import parts
from xr_stslr._fit.auto.cycles import Period, find_cycles, visible_periods
from xr_stslr._fit.auto.marginals import choose_marginal
from xr_stslr._fit.auto.trials import Columns, Selection, Trial, flat
from xr_stslr._fit.composite.decomposition import Errors
from xr_stslr._fit.composite.estimation import Composite
from xr_stslr._fit.composite.sample import Sample
from xr_stslr._fit.covariates import Covariates, screened
from xr_stslr._fit.design import Design
from xr_stslr._fit.pipeline import (
    FitOptions,
    extent_of,
    fit_record,
    marginal_of,
    stations_of,
    template_of,
)
from xr_stslr._marginal.normal_values import normal_values
from xr_stslr._mean.basis import Terms
from xr_stslr._mean.estimation import estimate_trend, with_readings
from xr_stslr._mean.patchy import PatchyCovariate
from xr_stslr._mean.span import highest_degree
from xr_stslr._mean.terms import Covariate, MeanTerm, Origin, Surface
from xr_stslr._messages import count
from xr_stslr._parallel import graph
from xr_stslr._parallel.threads import one_blas_thread
from xr_stslr._process import Process
from xr_stslr._results.contents import Choice
from xr_stslr._results.fit import Fit
from xr_stslr._types import Array

# With fewer positions, or fewer readings in all or at a time, the winner of a comparison is a
# matter of luck.
_LEAST_POSITIONS = 8
_LEAST_READINGS = 60
_LEAST_AT_A_TIME = 4
# Past this skewness a few stations decide a slope, so a scale that draws them in is tried too.
_SKEWED = 1.0
# In variances of the record. A term with more predicts no better, and simulates wild fields.
_MOST_VARIANCE = 1.5
_OPEN_MEAN = (Surface("auto"),)


@dataclass(frozen=True, kw_only=True)
class AutoOptions(FitOptions):
    """The options as they were chosen, with those that were `asked` for."""

    asked: FitOptions
    covariates: tuple[str, ...] | None

    def repeat(self, record: Record, model: Model) -> Process:
        return fit_auto(record, self.asked, self.covariates)._process

    def call_without(self, variable: str, missing: list[str], used: list[str]) -> str:
        kept = [name for name in used if name not in missing]
        return f"ds.stslr.fit({variable!r}, model='auto', covariates={kept!r})"


def fit_auto(record: Record, asked: FitOptions, named: tuple[str, ...] | None) -> Fit:
    """`fit` with ``model="auto"``, but its warnings are only kept."""
    template = template_of("stslr", asked, record)
    reporting, moments = with_readings(record, ())
    covariates = screened(reporting, named)
    notes = [
        f"Passed over the covariate {n!r}: it {why}." for n, why in covariates.passed_over.items()
    ]
    if reason := _too_small(reporting, moments.per_time, moments.range):
        fit = fit_record(record, "stslr", asked)
        notes.append(f"This is the plain model: {reason} is too small a record to choose on.")
    else:
        sample = Sample.of(reporting)
        bar = graph.progress_bar("choosing", "parts")
        with bar, one_blas_thread(), naming_stations(sample.record.sites.names):
            chosen = asked
            first: list[Choice] = []
            if asked.transform is None:
                quick = functools.partial(_quick_errors, reporting, sample)
                marginal, first = choose_marginal(sample.record, moments.lowest[-1], quick)
                chosen = replace(
                    asked, transform=None if marginal.is_identity else marginal._keyword
                )
            normal = normal_values(sample.record, marginal_of(chosen, record))
            structure = _Structure(reporting, sample.holding(np.asarray(normal.values)), asked)
            model, mean, choices = structure.chosen(template, covariates, bar.update)
        method = "composite" if asked.method == "marginal" else asked.method
        fit = fit_record(record, model, replace(chosen, mean=mean, method=method), chosen=True)
        fit = replace(fit, _choices=(*first, *choices, *fit._choices))
    used = vars(fit._options)  # its lags are numbers, which can be saved
    asked = replace(asked, fixed=used["fixed"], variograms=used["variograms"])
    options = AutoOptions(**used, asked=asked, covariates=named)
    return replace(fit, notes=(*fit.notes, *notes), _options=options)


def _quick_errors(record: Record, sample: Sample, normal: Array) -> Errors:
    """At held-out stations, under an exponential model with a static field."""
    sample = replace(sample.holding(normal), stacks=sample.stacks[:1])
    structure = _Structure(record, sample, FitOptions(mean=(Surface(0),)))
    level = {"level": [np.ones((1, 1))]}
    model = Matern(1, 1, 1, smoothness=0.5) + StaticField(1, 1, smoothness=0.5)
    model += SiteNugget(1) + Noise(1)
    return Trial.first(structure.composite([], level), model, level).errors


def _too_small(record: Record, per_time: Array, spread: float) -> str | None:
    """The record's size in words, if it is too small."""
    positions = len(np.unique(record.sites.position_numbers))
    readings = int(per_time.sum())
    if positions < _LEAST_POSITIONS or readings < _LEAST_READINGS or spread == 0:
        return f"{count(readings, 'reading')} at {count(positions, 'position')}"
    together = per_time @ per_time / readings
    if together < _LEAST_AT_A_TIME:
        return f"one with about {together:.1f} readings at a time"
    return None


class _Structure:
    """The choice of the mean and the covariance, on a `sample` of the normal values of a record."""

    def __init__(self, record: Record, sample: Sample, asked: FitOptions) -> None:
        self.record = record
        self.asked = asked
        self.origin = Origin.of(record.sites, record.clock)
        self.domain = RecordDomain.of(sample.record)
        level = np.nanmean(sample.values) if asked.mean else 0.0
        self.sample = sample.holding(sample.values - level)
        # The terms of the mean that have been offered, by the words for them.
        self.terms: dict[str, MeanTerm] = {}

    def _columns(self, words: str, term: MeanTerm) -> dict[str, list[Array]]:
        self.terms[words] = term
        raw = dict(
            zip(term.names(self.origin), term.columns(self.origin, self.domain), strict=True)
        )
        return {words: Design.of_columns(raw, self.sample.record).arrays}

    def _scales(self, name: str) -> list[str]:
        """The covariate's name, and those of its scales, as far as it takes to lose its skew."""
        values = np.asarray(self.domain.covariate(name, None))[:, 0]
        names = [name]
        everywhere = np.asarray(RecordDomain.of(self.record).covariate(name, None))
        skewness = scipy.stats.skew(values)
        for scale, function in SCALES.items():
            takes_it = parsed(name)[1] is None and np.isfinite(function(everywhere)).all()
            if skewness > _SKEWED and takes_it and len(np.unique(values)) > 2:
                names.append(f"{scale}({name})")
                skewness = scipy.stats.skew(function(values))
        return names

    def composite(self, names: list[str], columns: Columns) -> Composite:
        sample = self.sample
        places = stations_of(sample.record, self.origin, names)
        seen = ~np.isnan(sample.values)
        design = [np.broadcast_to(c, seen.shape)[seen] for c in flat(columns)]
        design_matrix = np.reshape(design, (len(design), seen.sum())).T
        residuals = sample.values[seen]
        residuals = residuals - design_matrix @ np.linalg.lstsq(design_matrix, residuals)[0]
        extent = extent_of(self.record, places, float(np.mean(residuals**2)), _MOST_VARIANCE)
        return Composite(sample, places, extent, self.asked.fixed)

    def _first_mean(self) -> tuple[dict[str, list[Array]], list[Period], list[Choice]]:
        """The columns to start from, the periods that may differ by place, and any choices."""
        periods = visible_periods(self.record.clock)
        if self.asked.mean != _OPEN_MEAN:
            record, moments = with_readings(self.sample.record, self.asked.mean)
            trend, _ = estimate_trend(moments, self.asked.mean, record.sites, record.clock)
            return {"given": Design.of(trend, self.sample.record).arrays}, periods, []
        columns = self._columns("level", Surface(0))
        choices = []
        cycles = find_cycles(self.sample, self.record.clock)
        for period, (cycle, gain) in cycles.items():
            words = f"{period.name} cycle, {count(cycle.harmonics, 'harmonic')}"
            columns |= self._columns(words, cycle)
            choices.append(Choice(words, True, of_network=1 - (1 - gain) ** 0.5))
        choices += [Choice(f"a {p.name} cycle", False) for p in periods if p not in cycles]
        # Seasons and days of opposite phases cancel in a wide network's mean. Weeks do not.
        return columns, [p for p in periods if p in cycles or p.name != "weekly"], choices

    def chosen(
        self, template: Model, covariates: Covariates, tick: Callable[[], object]
    ) -> tuple[Model, Terms, list[Choice]]:
        static = [name for name in covariates.static if np.ptp(self.domain.covariate(name, None))]
        scales = {name: self._scales(name) for name in static}
        columns, periods, choices = self._first_mean()
        composite = self.composite([name for names in scales.values() for name in names], columns)
        numbers = self.sample.record.sites.position_numbers
        # An instrument beside another is no test of a map.
        alone = np.bincount(numbers)[numbers] == 1
        judges = alone if alone.sum() >= _LEAST_POSITIONS else np.ones_like(alone)
        selection = Selection(Trial.first(composite, template, columns), judges, tick, choices)
        open_mean = self.asked.mean == _OPEN_MEAN
        in_time = bool(self.sample.stacks)

        matern = parts.choose_family(selection)
        selection.best = selection.best.renewed()
        for name in covariates.moving if open_mean else ():
            words = f"slope on {name}"
            column = self._columns(words, PatchyCovariate.of(self.record, name))
            offer = {words: functools.partial(selection.best.with_columns, column)}
            selection.consider(f"a {words}", offer)
        selection.best = selection.best.with_levels(selection.best.model)
        if open_mean:
            parts.choose_slopes(selection, self._slopes(scales))
        if in_time:
            parts.choose_static_field(selection)
        if open_mean:
            parts.choose_slopes(selection, self._surfaces())
        if in_time:
            parts.choose_static_axes(selection, scales)
        parts.choose_moving_covariates(selection, matern, scales)
        if periods:
            selection.best = selection.best.renewed().on_outages()
            parts.choose_local_cycles(selection, periods)

        best = selection.best
        if not open_mean:
            return best.model, self.asked.mean, selection.choices
        terms = [self.terms[words] for words in (*best.columns, *best.slopes)]
        surface = [term for term in terms if isinstance(term, Surface)][-1]
        others = [term for term in terms if not isinstance(term, Surface)]
        return best.model, (surface, *others), selection.choices

    def _slopes(self, scales: parts.Scales) -> dict[str, dict[str, list[Array]]]:
        return {
            variable: {
                words: columns
                for name in names
                for words, columns in self._columns(f"slope on {name}", Covariate(name)).items()
            }
            for variable, names in scales.items()
        }

    def _surfaces(self) -> dict[str, dict[str, list[Array]]]:
        """A static field does the work of a quadratic, and does not run off outside the network."""
        if not highest_degree(self.origin, self.record.sites):
            return {}
        return {"position": self._columns("linear trend in space", Surface(1))}
