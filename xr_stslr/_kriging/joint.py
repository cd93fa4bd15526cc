"""Co-kriging as kriging: a record with a row for each variable at each station that reads it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xr_stslr._covariance.covariance import Covariance
from xr_stslr._covariance.points import ERROR_VARIANCE, INSTRUMENT, VARIABLE, Places
from xr_stslr._data.domain import Domain, RecordDomain
from xr_stslr._data.record import Record
from xr_stslr._data.scattered import needs_stations
from xr_stslr._marginal.marginal import Gaussian
from xr_stslr._mean.mean import Mean
from xr_stslr._parallel.graph import Node, Values
from xr_stslr._parallel.slabs import like
from xr_stslr._process import Process
from xr_stslr._scale.scale import ConstantScale
from xr_stslr._types import Array


@dataclass(frozen=True, eq=False)
class _PrimaryMean(Mean):
    """The `primary` process's, for its `record`. The joint record's values are without it.

    `rows` has the record's row of each joint one, and `own` marks the primary's.
    """

    primary: Process
    record: Record
    rows: Array
    own: Array

    @property
    def names(self) -> list[str]:
        return self.primary.mean.names

    def columns(self, domain: Domain) -> list[Values]:
        """At the joint record's readings."""
        columns = self.primary.mean.columns(RecordDomain.of(self.record))
        columns = [like(c, self.record.values) if c.shape[1] > 1 else c for c in columns]
        return [
            np.where(self.own[:, None], c[self.rows] if len(c) > 1 else c, 0.0) for c in columns
        ]

    def add(self, values: Values, columns: list[Values]) -> Values:
        return self.primary.mean.add(values, columns)

    def uncertainty(self, record: Record, covariance: Covariance, stations: Places) -> Node | None:
        return self.primary.mean_uncertainty(self.record)


@dataclass(frozen=True, kw_only=True)
class _JointProcess(Process):
    """It has the `every` place of the joint record, whose `rows` have those `labels`."""

    every: Places
    labels: Array

    def stations(self, record: Record) -> Places:
        places = self.every[np.searchsorted(self.labels, record.rows)]
        return replace(places, stations=np.arange(len(places)))


class Joint(NamedTuple):
    """A `record` and a `process` that kriging takes as it does any other.

    `of_rows` has the joint row of each of the primary record's, or −1. It is None if there are no
    secondary variables, and the two are those that were given.
    """

    record: Record
    process: Process
    of_rows: Array | None = None

    @classmethod
    def of(cls, record: Record, process: Process) -> Joint:
        secondaries = process.secondaries
        if secondaries is None:
            return cls(record, process)
        if process.by_reading(record):
            raise needs_stations("Co-kriging", "Fit without secondary=.")
        stations = process.stations(record)
        reporting = (
            secondaries.reporting(record) if process.reporting is None else process.reporting
        )
        used = reporting[:, record.rows] & stations.located
        used[0, np.argmax(stations.located)] |= not used[0].any()
        variables, rows = np.nonzero(used)
        fields = [process.latent(record).values, *(v.latent(record) for v in secondaries.variables)]
        parts = [f[np.flatnonzero(u)] for f, u in zip(fields, used, strict=True) if u.any()]
        suffixes = np.array(["", *(f" ({v.name})" for v in secondaries.variables)])
        names = np.char.add(record.sites.names[rows].astype(str), suffixes[variables])
        labels = variables * record.variable.shape[0] + record.rows[rows]
        sites = replace(record.sites[rows], ids=names)
        joint = _JointProcess(
            _PrimaryMean(process, record, rows, variables == 0),
            ConstantScale(),
            secondaries.joint(process.covariance),
            Gaussian(),
            process.plane,
            history=process.history,
            every=_of_variables(stations[rows], variables),
            labels=labels,
        )
        of_rows = np.where(used[0], np.cumsum(used[0]) - 1, -1)
        return cls(
            replace(record, rows=labels, sites=sites, values=np.concatenate(parts)), joint, of_rows
        )

    def targets(self, places: Places) -> Places:
        """Places of the primary record's numbering, in the joint one's."""
        if self.of_rows is None:
            return places
        rows = np.r_[self.of_rows, -1][np.minimum(places.stations, len(self.of_rows))]
        numbers = np.where(rows < 0, len(self.record.sites) + places.stations, rows)
        return replace(_of_variables(places, np.zeros(len(places))), stations=numbers)


def _of_variables(places: Places, variables: Array) -> Places:
    covariates = {**places.covariates, VARIABLE: variables, INSTRUMENT: places.stations}
    if ERROR_VARIANCE in covariates:
        covariates[ERROR_VARIANCE] = covariates[ERROR_VARIANCE] * (variables == 0)
    return replace(places, covariates=covariates)
