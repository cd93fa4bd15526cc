"""A sample split into its mean, its stations' offsets and what moves, under one model.

That is the expectation step of an EM algorithm (Dempster, Laird and Rubin, 1977). The moving terms
are then fitted to the scatter of what moves, and the terms of each period to the stations' means.
Both also give held-out errors in closed form.
"""

from __future__ import annotations

import functools
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from xr_stslr._covariance import cholesky
from xr_stslr._covariance.covariance import Covariance
from xr_stslr._covariance.gaps import Gaps
from xr_stslr._covariance.model import Anisotropy, Model, combine, covariance_of, parameter_slots
from xr_stslr._covariance.offsets import Evidence, Posterior, period_of_offsets
from xr_stslr._covariance.parameters import Extent
from xr_stslr._covariance.points import NO_LAG, Places, Points
from xr_stslr._fit.composite.sample import SPELLS, Sample, Stack, by_spell
from xr_stslr._fit.composite.scatter import Scatter, fit_scatters
from xr_stslr._fit.search import Search
from xr_stslr._mean import regression
from xr_stslr._mean.basis import combine_columns
from xr_stslr._types import Array

_ONE_TIME = np.zeros(1)
# Spells of an eighth of a record are longer than most outages, yet leave every season some.
_OUTAGES = 8
# Across blocks, this leaves up to 80 stations, which cost less than one more block.
_ONE_STATION_IN = 10
# Rounds of EM from a fresh start: these, and one more for each tenth of the sample that is gaps.
_ROUNDS = 3
_ROUNDS_PER_GAP = 10
# It keeps the information invertible where a station's few readings say nothing of a cycle.
_LEAST_INFORMATION = 1e-9
# A block's own level counts as unknown: its variance is this many times that of the readings.
_UNKNOWN_LEVEL = 100.0


@dataclass(frozen=True, eq=False)
class Setting:
    """A sample with its `places`, and what all models that are fitted to it have in common."""

    sample: Sample
    places: Places
    extent: Extent
    fixed: Collection[str]


class Errors(NamedTuple):
    """Readings less their held-out predictions, and the variances that the model gives those."""

    errors: Array
    variances: Array


class _Means(NamedTuple):
    """A block's estimates of one offset of each station, with their `information`.

    `used` is how far they lie from their neighbours' once the expected offsets are taken off.
    """

    estimates: Array
    information: Array
    noise: Array
    used: Array


class _Block(NamedTuple):
    """`moving` is on (station, time). `remaining` is the covariance of the offsets' errors."""

    rows: Array
    places: Places
    moving: Array
    remaining: Array
    means: list[_Means]


def _block(rows: Array, posterior: Posterior, contrast: Array, moving: Array) -> _Block:
    evidence = posterior.evidence
    expected = posterior.expected @ contrast
    left = (evidence.scores @ contrast - evidence.information @ expected).reshape(-1, len(rows))
    expected = expected.reshape(left.shape)
    means = []
    for k in range(len(expected)):
        own = slice(k * len(rows), (k + 1) * len(rows))
        information = evidence.information[own, own]
        least = _LEAST_INFORMATION * np.diagonal(evidence.information).max()
        information = information + least * np.eye(len(rows))
        noise = np.linalg.inv(information)
        used = left[k] / np.diagonal(information)
        means.append(
            _Means(expected[k] + noise @ left[k], information, (noise + noise.T) / 2, used)
        )
    return _Block(rows, evidence.stations, moving, posterior.remaining, means)


class Decomposition:
    """The `columns` of the mean get their generalised least-squares `coefficients`."""

    def __init__(self, setting: Setting, model: Model, columns: Sequence[Array]) -> None:
        self.setting = setting
        self.model = model
        self.covariance = covariance_of(model)
        sample = setting.sample
        shape = sample.values.shape
        fields = [sample.values, *(np.broadcast_to(column, shape) for column in columns)]
        posteriors = []
        gram = np.zeros((len(fields), len(fields)))
        for rows in sample.blocks:
            values = np.array([field[rows] for field in fields])
            evidence = Evidence(
                self.covariance, setting.places[rows], sample.record.clock.days, values
            )
            posteriors.append(Posterior(self.covariance, evidence))
            gram += evidence.products - evidence.scores.T @ posteriors[-1].expected
        gram = np.roll((gram + gram.T) / 2, -1, axis=(0, 1))  # the data come last
        self.coefficients, self.uncertainty = regression.generalised(
            gram, gram, np.ones(len(columns), bool)
        )
        contrast = np.r_[1, -self.coefficients]
        self.waves = posteriors[0].evidence.waves
        # The mean and the expected offsets, on (station, time).
        self.lasting = np.zeros(shape) + combine_columns(columns, self.coefficients)
        for rows, posterior in zip(sample.blocks, posteriors, strict=True):
            self.lasting[rows] += (posterior.expected @ contrast).reshape(
                -1, len(rows)
            ).T @ self.waves
        self.blocks = [
            _block(rows, posterior, contrast, (sample.values - self.lasting)[rows])
            for rows, posterior in zip(sample.blocks, posteriors, strict=True)
        ]

    def _vectors(self, stack: Stack) -> tuple[Places, Array]:
        block = self.blocks[stack.block]
        return block.places[stack.members], self.setting.sample.stacked(block.moving[stack.members])

    @functools.cached_property
    def _moving_scatters(self) -> list[Scatter]:
        sample = self.setting.sample
        moving = self.covariance.moving
        scatters = [
            _scatter(moving, block.places, _ONE_TIME, block.moving.T, block.remaining)
            for block in self.blocks
        ]
        if len(self.blocks) > 1:
            scatters.append(self._across_blocks())
        for stack in sample.stacks:
            places, vectors = self._vectors(stack)
            remaining = self.blocks[stack.block].remaining[np.ix_(stack.members, stack.members)]
            scatters.append(_scatter(moving, places, sample.lags, vectors, remaining))
        return scatters

    def _across_blocks(self) -> Scatter:
        """Some stations of each block, which show the distances that no one block spans."""
        some = slice(None, None, _ONE_STATION_IN)
        places = Places.joined([block.places[some] for block in self.blocks])
        vectors = np.concatenate([block.moving[some] for block in self.blocks]).T
        remaining = scipy.linalg.block_diag(*(block.remaining[some, some] for block in self.blocks))
        return _scatter(self.covariance.moving, places, _ONE_TIME, vectors, remaining)

    def fit_moving(self, model: Model, *, fresh: bool = False) -> Model:
        """Any model, with its moving terms fitted. If `fresh`, other starts are tried too."""
        return self._fitted(model, None, self._moving_scatters, fresh)[0]

    def fit_offsets(
        self, model: Model, period: float, slopes: Sequence[Array] | None = None
    ) -> tuple[Model, float]:
        """A model with this one's periods, with the terms of one fitted; and their log-likelihood.

        With `slopes`, each block has a level of its own and slopes on those columns, which are
        integrated out.
        """
        scatters = []
        for block in self.blocks:
            for k in self._offsets_of(period):
                means = block.means[k]
                known = means.noise + self._unknown(block, k, slopes)
                products = np.outer(means.estimates, means.estimates)
                scatters.append(Scatter(block.places, _ONE_TIME, products, 1, known))
        return self._fitted(model, period, scatters, fresh=True)

    def _offsets_of(self, period: float) -> Array:
        periods = self.covariance.periods
        return np.flatnonzero(period_of_offsets(periods) == periods.index(period))

    def _unknown(self, block: _Block, offset: int, slopes: Sequence[Array] | None) -> Array | float:
        """The covariance that unknown slopes add. Each could explain all the levels' variance."""
        if offset or slopes is None:
            return 0.0
        design = np.hstack([np.zeros((len(block.rows), 1)), *(s[block.rows] for s in slopes)])
        spread = np.concatenate([each.means[0].estimates for each in self.blocks]).var()
        return np.asarray(
            spread * design @ design.T + _UNKNOWN_LEVEL * self.setting.extent.variance
        )

    def _fitted(
        self, model: Model, period: float | None, scatters: list[Scatter], fresh: bool
    ) -> tuple[Model, float]:
        """Only what moves has a say in an anisotropy."""
        terms = list(model.terms)
        own = [k for k, term in enumerate(terms) if term._period() == period]
        stretch = [k for k, term in enumerate(terms) if isinstance(term, Anisotropy)]
        if not {*own} - {*stretch}:
            return model, 0.0
        positions = sorted({*own, *stretch})
        part = combine(terms[k] for k in positions)
        slots = parameter_slots(model)
        fixed = {slots[name][:2] for name in self.setting.fixed if name in slots}
        held = [
            name
            for name, slot in parameter_slots(part).items()
            if (positions[slot.term], slot.field) in fixed or positions[slot.term] not in own
        ]
        part, value = fit_scatters(scatters, Search.of(part, held, self.setting.extent), fresh)
        for position, term in zip(positions, part.terms, strict=True):
            terms[position] = term
        return combine(terms), value

    def moving_errors(self, model: Model) -> Errors:
        """On (station, time): of what moves, from the block's other stations at that time."""
        moving = covariance_of(model).moving
        found = Errors(*np.empty((2, *self.setting.sample.values.shape)))
        for block in self.blocks:
            gaps, read = _gaps(moving, block.places, _ONE_TIME, block.moving.T)
            for result, values in zip(found, gaps.left_out(block.moving.T[read]), strict=True):
                result[block.rows] = np.nan
                result[np.ix_(block.rows, read)] = values.T
        return found

    def offset_errors(self, model: Model, slopes: Sequence[Array]) -> Errors:
        """What a held-out station's offsets add to the `moving_errors`."""
        covariance = covariance_of(model)
        shape = len(self.setting.places), len(self.waves)
        errors = np.empty(shape)
        variances = np.empty(shape)
        for block in self.blocks:
            pairs = covariance.all_pairs(block.places, block.places)
            for period, part in zip(covariance.periods, covariance.by_period, strict=True):
                prior = part.at(pairs, NO_LAG)
                for k in self._offsets_of(period):
                    means = block.means[k]
                    matrix = prior + means.noise + self._unknown(block, k, slopes)
                    precision = np.linalg.inv(matrix)
                    variance = 1 / np.diagonal(precision)
                    errors[block.rows, k] = precision @ means.estimates * variance - means.used
                    variances[block.rows, k] = variance - 1 / np.diagonal(means.information)
        return Errors(errors @ self.waves, np.maximum(variances, 0) @ self.waves**2)

    def reading_errors(self, model: Model) -> Array:
        """On (station, spell): the squared errors of readings, given the rest of their stack."""
        sample = self.setting.sample
        moving = covariance_of(model).moving
        found = np.zeros((len(self.setting.places), SPELLS))
        for stack in sample.stacks:
            places, vectors = self._vectors(stack)
            gaps, read = _gaps(moving, places, sample.lags, vectors)
            errors = np.zeros(vectors.shape)
            errors[read] = gaps.left_out(vectors[read])[0]
            found[self.blocks[stack.block].rows[stack.members]] = by_spell(
                errors.reshape(-1, len(places)).T ** 2
            )
        return found


def _gaps(
    covariance: Covariance, places: Places, lags: Array, vectors: Array
) -> tuple[Gaps, Array]:
    """For the vectors that have any readings, and which those are."""
    read = np.flatnonzero(~np.isnan(vectors).all(axis=1))
    points = Points(places, lags[:, None]).flattened()
    precision = cholesky.precision(covariance.matrix(points, points), points.places.stations)
    return Gaps(precision, np.isnan(vectors[read])), read


def _scatter(
    covariance: Covariance, places: Places, lags: Array, vectors: Array, remaining: Array
) -> Scatter:
    """The expected products. A reading is in as many vectors as there are lags, and counts once."""
    gaps, read = _gaps(covariance, places, lags, vectors)
    completed = gaps.completed(np.nan_to_num(vectors[read])[None])[0]
    products = completed.T @ completed + gaps.uncertainty()
    products += len(read) * np.tile(remaining, (len(lags), len(lags)))
    return Scatter(places, lags, products / len(lags), len(read) / len(lags))


def outage_errors(setting: Setting, model: Model, columns: Sequence[Array]) -> Array:
    """On (station, spell): the squared errors in long outages while its neighbours report.

    The record is cut into spells, and the offsets of every second spell come from the others.
    """
    sample = setting.sample
    times = sample.values.shape[1]
    tested = np.arange(times) * _OUTAGES // times % 2 == 1
    learnt = replace(setting, sample=sample.holding(np.where(tested, np.nan, sample.values)))
    parts = Decomposition(learnt, model, columns)
    moving = np.where(tested, sample.values - parts.lasting, np.nan)
    parts.blocks = [block._replace(moving=moving[block.rows]) for block in parts.blocks]
    return by_spell(parts.moving_errors(model).errors ** 2)


def settled(
    setting: Setting, model: Model, columns: Sequence[Array], *, fresh: bool
) -> Decomposition:
    """The decomposition once every term is fitted. Unless `fresh`, the model is nearly right."""
    rounds = 1 + round(_ROUNDS_PER_GAP * np.isnan(setting.sample.values).mean() / 2)
    if fresh:
        rounds = _ROUNDS + 2 * (rounds - 1)
        search = Search.of(model, setting.fixed, setting.extent)
        starts = search.starts()
        model = search.model(starts[len(starts) // 2])
    decomposition = Decomposition(setting, model, columns)
    for number in range(rounds):
        model = decomposition.fit_moving(model, fresh=fresh and not number)
        for period in decomposition.covariance.periods:
            model, _ = decomposition.fit_offsets(model, period)
        decomposition = Decomposition(setting, model, columns)
    return decomposition
