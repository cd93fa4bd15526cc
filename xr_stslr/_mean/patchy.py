"""A slope on a covariate that varies in time and may have gaps, such as a satellite's reading."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from xr_stslr._data.covariates import covariate_units
from xr_stslr._data.domain import Domain, RecordDomain
from xr_stslr._data.record import Record
from xr_stslr._mean.terms import Covariate, Origin
from xr_stslr._parallel.graph import Values
from xr_stslr._types import Array


@dataclass(frozen=True, kw_only=True)
class PatchyCovariate(Covariate):
    """In a gap, the covariate takes its `typical` value: the mean over the stations at that time.

    The `days` of those count as `Clock.epoch` does. If gaps are `flagged`, they have a level of
    their own, since cloud that hides the ground also cools it. A gap has the `variance` of the
    covariate about the typical value, less the share that the fit has taken for noise.
    """

    days: Array = field(compare=False)
    typical: Array = field(compare=False)
    flagged: bool
    variance: float

    @classmethod
    def of(cls, record: Record, name: str) -> PatchyCovariate:
        """Of a covariate that is known somewhere."""
        units = covariate_units(record.dataset, name)
        column = RecordDomain.of(record).covariate(name, units, gaps=True)
        known = np.isfinite(column)
        counts = np.asarray(known.sum(axis=0))
        totals = np.asarray(np.where(known, column, 0).sum(axis=0))
        typical = totals / np.maximum(counts, 1)
        spread = float((np.where(known, column - typical, 0) ** 2).sum()) / counts.sum()
        if column.shape[0] == 1:
            spread = float(typical[counts > 0].var())
        read = ~np.isnan(record.values)
        missing = float((~known & read).sum() / read.sum())
        days = record.clock.days + record.clock.epoch
        return cls(
            name,
            units,
            days=days[counts > 0],
            typical=typical[counts > 0],
            flagged=missing > 0,
            variance=spread * (1 - missing),
        )

    def names(self, origin: Origin) -> list[str]:
        return [str(self.name), f"{self.name} missing"][: 1 + self.flagged]

    def doubt(self, domain: Domain) -> Values:
        return self.variance * ~np.isfinite(domain.covariate(self.name, self.units, gaps=True))

    def columns(self, origin: Origin, domain: Domain) -> list[Values]:
        column = domain.covariate(self.name, self.units, gaps=True)
        outside = self.typical.mean()
        days = origin.days(domain) + origin.middle
        typical = np.interp(days, self.days, self.typical, outside, outside)
        missing = ~np.isfinite(column)
        columns: list[Values] = [np.where(missing, typical, column), missing.astype(float)]
        return columns[: 1 + self.flagged]
