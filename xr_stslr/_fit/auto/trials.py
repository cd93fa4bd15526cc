"""A forward selection: parts are offered in turn, fitted, and kept if they predict better."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from xr_stslr._covariance.cholesky import Singular
from xr_stslr._covariance.model import Model
from xr_stslr._fit.auto.judging import LEAST_GAIN, Scores
from xr_stslr._fit.composite.decomposition import (
    Decomposition,
    Errors,
    Setting,
    outage_errors,
    settled,
)
from xr_stslr._fit.composite.sample import by_spell
from xr_stslr._parallel import graph
from xr_stslr._results.contents import Choice
from xr_stslr._types import Array

# The stations' levels are one draw each, too few for a paired test to see much. A part that lowers
# their held-out error also passes if it raises their log-likelihood by this, and one for each
# parameter: a chance of about 2%, which the alternatives share.
_CLEAR_EVIDENCE = 2.0
# What moves has taken a missing cycle for slow weather, and gives it up in this many rounds of EM.
_ROUNDS_WITH_CYCLE = 2
Columns = Mapping[str, list[Array]]


@dataclass(frozen=True, eq=False)
class Trial:
    """A model with its held-out errors. Its mean has the `columns`, which the `decomposition` takes
    off, and the `slopes` of the stations' levels. Both are by name.

    `evidence` is the log-likelihood of those levels.
    """

    decomposition: Decomposition
    model: Model
    columns: Columns
    slopes: Columns
    moving: Errors
    offsets: Errors
    readings: Array
    evidence: float = np.nan

    @classmethod
    def of(cls, setting: Setting, model: Model, columns: Columns, slopes: Columns) -> Trial:
        """From a decomposition of its own, with the model as it is."""
        parts = Decomposition(setting, model, _flat(columns))
        moving = parts.moving_errors(model)
        offsets = parts.offset_errors(model, _flat(slopes))
        return cls(parts, model, columns, slopes, moving, offsets, parts.reading_errors(model))

    @property
    def errors(self) -> Errors:
        return Errors(*(a + b for a, b in zip(self.moving, self.offsets, strict=True)))

    def with_moving(self, model: Model) -> Trial:
        parts = self.decomposition
        model = parts.fit_moving(model)
        moving = parts.moving_errors(model)
        readings = parts.reading_errors(model)
        return replace(self, model=model, moving=moving, readings=readings, evidence=np.nan)

    def with_levels(self, model: Model, slopes: Columns | None = None) -> Trial:
        slopes = self.slopes if slopes is None else slopes
        model, evidence = self.decomposition.fit_offsets(model, np.inf, _flat(slopes))
        offsets = self.decomposition.offset_errors(model, _flat(slopes))
        return replace(self, model=model, slopes=slopes, offsets=offsets, evidence=evidence)

    def with_columns(self, columns: Columns) -> Trial:
        columns = {**self.columns, **columns}
        return Trial.of(self.decomposition.setting, self.model, columns, self.slopes)

    def with_cycle(self, model: Model, period: float) -> Trial:
        setting = self.decomposition.setting
        for _ in range(_ROUNDS_WITH_CYCLE):
            parts = Decomposition(setting, model, _flat(self.columns))
            model = parts.fit_moving(parts.fit_offsets(model, period)[0])
        return Trial.of(setting, model, self.columns, self.slopes).on_outages()

    def on_outages(self) -> Trial:
        """With readings that are held out in long spells, where a station's own cycle counts."""
        setting = self.decomposition.setting
        return replace(self, readings=outage_errors(setting, self.model, _flat(self.columns)))

    def renewed(self) -> Trial:
        """With a decomposition under its own model."""
        return Trial.of(self.decomposition.setting, self.model, self.columns, self.slopes)


def _covariates(trial: Trial) -> set[str]:
    return {
        name for term in trial.model.terms for name in term._covariates() if term._period() is None
    }


def _flat(columns: Columns) -> list[Array]:
    return [column for group in columns.values() for column in group]


def first_trial(setting: Setting, model: Model, columns: Columns) -> Trial:
    return Trial.of(setting, settled(setting, model, _flat(columns), fresh=True).model, columns, {})


Offer = Mapping[str, Callable[[], Trial]]


@dataclass
class Selection:
    """The `best` trial so far, and what has been decided. Only the `judges` are scored."""

    best: Trial
    judges: Array
    tick: Callable[[], object]
    choices: list[Choice] = field(default_factory=list)

    def scores(self, trial: Trial) -> Scores:
        return Scores(by_spell(trial.errors.errors**2) * self.judges[:, None], trial.readings)

    def tried(self, offer: Offer) -> dict[str, Trial]:
        """Those that could be fitted, the best first."""
        nodes = [graph.task(_attempt, make) for make in offer.values()]
        found = dict(zip(offer, graph.compute(*nodes, lazy=False, label=None), strict=True))
        self.tick()
        return self.ranked({words: trial for words, trial in found.items() if trial is not None})

    def ranked(self, trials: Mapping[str, Trial]) -> dict[str, Trial]:
        now = self.scores(self.best)
        return dict(sorted(trials.items(), key=lambda item: -sum(self.scores(item[1]).gains(now))))

    def judge(self, part: str, trials: Mapping[str, Trial]) -> str | None:
        """Keep the first trial whose gain is beyond chance, and return its words."""
        now = self.scores(self.best)
        for words, trial in trials.items():
            scores = self.scores(trial)
            gains = scores.gains(now)
            added = max(len(trial.model.params) - len(self.best.model.params), 1)
            needed = _CLEAR_EVIDENCE + added + np.log(len(trials))
            clear = trial.evidence - self.best.evidence > needed
            # Only a covariate can flatter some stations for all time. Its scales are one choice.
            general = np.isnan(trial.evidence) and _covariates(trial) == _covariates(self.best)
            by_chance = not scores.beyond_chance(
                now, len(trials) if general else 1, by_spell=general
            )
            import os

            if os.environ.get("V"):
                print(words, gains, trial.evidence - self.best.evidence, by_chance)
            if sum(gains) > LEAST_GAIN and (clear or not by_chance):
                of_stations, of_readings = (1 - (1 - gain) ** 0.5 for gain in gains)
                self.choices.append(Choice(words, True, of_stations, of_readings))
                self.best = trial
                return words
        if trials:
            self.choices.append(Choice(part, False))
        return None

    def consider(self, part: str, offer: Offer) -> str | None:
        return self.judge(part, self.tried(offer)) if offer else None


def _attempt(make: Callable[[], Trial]) -> Trial | None:
    try:
        return make()
    except (Singular, np.linalg.LinAlgError):
        return None  # too smooth a model for these stations
