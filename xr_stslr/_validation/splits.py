"""The ways to split a record into what is learnt from and what is predicted."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np

from xr_stslr._data import geometry
from xr_stslr._data.domain import Domain
from xr_stslr._data.record import Record
from xr_stslr._kriging.leaving_out import Omission, OmitPresentAndFuture, OmitReading, OmitStation
from xr_stslr._kriging.plan import krige
from xr_stslr._mean.left_out import FromEarlierTimes, LeftOutMean, WithoutReading, WithoutStation
from xr_stslr._messages import Neighbors
from xr_stslr._parallel.graph import Values
from xr_stslr._parallel.slabs import like
from xr_stslr._process import Process
from xr_stslr._types import Array
from xr_stslr._validation.one_by_one import one_by_one

SplitName = Literal["station", "observation", "time", "block"]


class Split:
    """Masks and fold numbers have a shape that broadcasts to the record's."""

    name: ClassVar[SplitName]
    # How kriging and the mean leave out one unit at a time, if they can.
    closed_form: ClassVar[tuple[Omission, type[LeftOutMean]] | None] = None
    least_folds: ClassVar[int] = 2
    # Whether more folds, or fewer, give each of them more to learn from.
    larger_training: ClassVar[str] = "more"

    def most_folds(self, record: Record) -> int:
        raise NotImplementedError

    def fold_numbers(self, record: Record, folds: int) -> Values:
        """Each reading's fold; −1 is never left out."""
        raise NotImplementedError

    def learnt(self, numbers: Values, fold: int) -> Values:
        """The readings from which the fold's process is estimated."""
        return numbers != fold

    def errors(
        self, record: Record, process: Process, tested: Values, neighbors: Neighbors
    ) -> tuple[Values, Values]:
        """The latent field less its prediction, and the variance. They hold where `tested`."""
        raise NotImplementedError

    def caution(self, record: Record, process: Process, numbers: Values, fold: int) -> str | None:
        """Why the fold's process may not carry over to what it predicts."""
        return None


def _spatial_rank(record: Record) -> Array:
    """The stations numbered in an order that follows space, as a column.

    Dealt out in that order, each fold is spread over the network.
    """
    rank = np.empty((len(record.sites), 1), int)
    rank[np.concatenate(geometry.clusters(record.sites.positions, 1)), 0] = np.arange(len(rank))
    return rank


class ByStation(Split):
    name: ClassVar[SplitName] = "station"
    closed_form: ClassVar[tuple[Omission, type[LeftOutMean]] | None] = OmitStation(), WithoutStation

    def most_folds(self, record: Record) -> int:
        return len(record.sites)

    def fold_numbers(self, record: Record, folds: int) -> Values:
        return _spatial_rank(record) % folds

    def errors(
        self, record: Record, process: Process, tested: Values, neighbors: Neighbors
    ) -> tuple[Values, Values]:
        latent = process.latent(record)
        left_out = np.asarray(tested)[:, 0]
        training = latent.select(~left_out)
        targets = process.places(record.sites[left_out], len(training.sites))
        kriged = krige(training, process, targets, record.clock.days, neighbors=neighbors)
        kriged = kriged[np.maximum(np.cumsum(left_out) - 1, 0)]  # a row for every station
        return latent.values - kriged[..., 0], kriged[..., 1]


class ByBlock(ByStation):
    """Compact groups of stations (Roberts and others, 2017)."""

    name = "block"
    closed_form = None

    def fold_numbers(self, record: Record, folds: int) -> Values:
        numbers = np.empty((len(record.sites), 1), int)
        for fold, block in enumerate(geometry.clusters(record.sites.positions, number=folds)):
            numbers[block] = fold
        return numbers


class ByObservation(Split):
    name = "observation"
    closed_form = OmitReading(), WithoutReading

    def most_folds(self, record: Record) -> int:
        return len(record.sites) * len(record.clock)

    def fold_numbers(self, record: Record, folds: int) -> Values:
        steps = like(np.arange(len(record.clock))[None, :], record.values)
        # With more folds than times, counting through all readings leaves no fold empty.
        stride = len(record.sites) if folds > len(record.clock) else 1
        return (_spatial_rank(record) + steps * stride) % folds

    def errors(
        self, record: Record, process: Process, tested: Values, neighbors: Neighbors
    ) -> tuple[Values, Values]:
        latent = process.latent(record)
        training = replace(latent, values=np.where(tested, np.nan, latent.values))
        stations = process.places(record.sites)
        kriged = krige(training, process, stations, record.clock.days, neighbors=neighbors)
        return latent.values - kriged[..., 0], kriged[..., 1]


class ByTime(Split):
    """Forecasts. The first of ``folds + 1`` periods is only learnt from."""

    name = "time"
    closed_form = OmitPresentAndFuture(), FromEarlierTimes
    least_folds = 1
    larger_training = "fewer"

    def most_folds(self, record: Record) -> int:
        return len(record.clock) - 1

    def fold_numbers(self, record: Record, folds: int) -> Values:
        length = len(record.clock)
        return (np.arange(length) * (folds + 1) // length - 1)[None, :]

    def learnt(self, numbers: Values, fold: int) -> Values:
        return numbers < fold

    def errors(
        self, record: Record, process: Process, tested: Values, neighbors: Neighbors
    ) -> tuple[Values, Values]:
        # The period's own earlier readings are known by then, though not to the process.
        return one_by_one(record, process, OmitPresentAndFuture(), None, neighbors)

    def caution(self, record: Record, process: Process, numbers: Values, fold: int) -> str | None:
        earlier = record.clock[numbers[0] < fold]
        learnt = Domain(record.sites, earlier, earlier.days)
        tested = Domain(record.sites, record.clock, record.clock.days[numbers[0] == fold])
        message = process.mean.beyond_period(learnt, tested)
        if message is None:
            return None
        return f"{message} Without folds= and refit=, it is estimated again at every step."


SPLITS: dict[str, Split] = {
    split.name: split for split in (ByStation(), ByObservation(), ByTime(), ByBlock())
}
