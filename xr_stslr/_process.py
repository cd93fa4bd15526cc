"""A process: what `fit` estimates, and what prediction, validation and simulation take.

A reading is ``marginal.back(mean + scale × field)``. The *latent* field is Gaussian, with a mean
of zero and the process's covariance. Each use turns readings into that field, works there, and
turns its result back.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from xr_stslr._covariance.covariance import Covariance
from xr_stslr._covariance.points import Places
from xr_stslr._data.covariates import CovariateRange
from xr_stslr._data.domain import Domain, RecordDomain, static_covariates
from xr_stslr._data.record import Record
from xr_stslr._data.space import Plane
from xr_stslr._marginal.marginal import Marginal
from xr_stslr._marginal.normal_values import normal_values
from xr_stslr._marginal.predictive import Predictive
from xr_stslr._mean.basis import check_columns
from xr_stslr._mean.extrapolation import beyond_range
from xr_stslr._mean.mean import Mean
from xr_stslr._messages import warn
from xr_stslr._parallel.graph import Node, Values
from xr_stslr._scale.scale import Scale, scaled, unscaled


@dataclass(frozen=True)
class Process:
    """The four parts. A covariance that has directions takes them in the `plane`.

    `axes` has what a fit knows of the covariates that the covariance needs.
    """

    mean: Mean
    scale: Scale
    covariance: Covariance
    marginal: Marginal
    plane: Plane | None = None
    axes: Mapping[str, CovariateRange] = field(default_factory=dict)

    def places(self, domain: Domain, first_number: int = 0) -> Places:
        """The domain's places as the covariance takes them, each an instrument of its own."""
        sites = domain.sites
        positions = sites.positions if self.plane is None else self.plane.local(sites)
        covariates = static_covariates(domain, self.covariance.covariates, self.axes)
        return Places(positions, first_number + np.arange(len(sites)), covariates)

    def stations(self, record: Record) -> Places:
        """The `places` of a record. Only a station with no readings may lack a covariate."""
        stations = self.places(RecordDomain.of(record))
        for name, values in stations.covariates.items():
            rows = np.flatnonzero(~np.isfinite(values))
            readings = np.asarray(record.values[rows]) if len(rows) else np.zeros((0, 1))
            check_columns(readings, [values[rows, None]], [name], record.sites.names[rows])
        return stations

    def normal(self, record: Record) -> Record:
        """The record with the values of mean + scale × field."""
        return normal_values(record, self.marginal)

    def latent(self, record: Record) -> Record:
        """The record with the values of the latent field."""
        residuals = self.mean.residuals(self.normal(record))
        return replace(record, values=unscaled(residuals, self.scale.at(RecordDomain.of(record))))

    def log_jacobian(self, record: Record) -> float:
        """What carries the log-likelihood of the latent field over to the readings."""
        log_scale = np.log(self.scale.at(RecordDomain.of(record)))
        by_scale = 0.0
        if log_scale.any():
            by_scale = float(np.where(np.isnan(record.values), 0, log_scale).sum())
        return self.marginal.log_jacobian(record.values) - by_scale

    def on(self, domain: Domain) -> ProcessOnDomain:
        """The way back from the latent field. Making it checks that the domain will do."""
        columns = self.mean.columns(domain)
        self.mean.warn_if_extrapolated(domain, columns)
        axes = {name: axis for name, axis in self.axes.items() if name not in self.mean.names}
        for name, axis in axes.items():
            column = domain.covariate(name, axis.units)
            if message := beyond_range(name, (axis.low, axis.high), column, domain.sites):
                warn(message)
        return ProcessOnDomain(self, columns, self.scale.at(domain))

    def missing_by(self, record: Record, error: Values, variance: Values) -> Predictive:
        """The prediction of a record whose latent field exceeds the predicted one by `error`."""
        scale = self.scale.at(RecordDomain.of(record))
        mean = self.normal(record).values - scaled(error, scale)
        return _predictive(self.marginal, mean, variance, scale)

    def with_mean_from(self, record: Record) -> Process:
        """The process with its mean estimated again, and the other parts as they are."""
        stations = self.stations(record)
        mean = self.mean.estimated_from(self.normal(record), self.covariance, stations)
        return replace(self, mean=mean)

    def mean_uncertainty(self, record: Record) -> Node | None:
        """The node of what is not known of the coefficients of the `latent_columns`, if any."""
        stations = self.stations(record)
        return self.mean.uncertainty(self.normal(record), self.covariance, stations)

    def latent_columns(self, domain: Domain) -> list[Values]:
        """How an error in each of the mean's coefficients shows in the latent field."""
        return ProcessOnDomain(
            self, self.mean.columns(domain), self.scale.at(domain)
        ).latent_columns


class ProcessOnDomain(NamedTuple):
    """A process with the columns of its mean, and its scale, at some places and times."""

    process: Process
    columns: list[Values]
    scale: Values

    @property
    def latent_columns(self) -> list[Values]:
        return [unscaled(column, self.scale) for column in self.columns]

    def _normal(self, latent: Values) -> Values:
        return self.process.mean.add(scaled(latent, self.scale), self.columns)

    def readings(self, latent: Values) -> Values:
        """From values of the latent field, which end on (place, time)."""
        return self.process.marginal.back(self._normal(latent))

    def predictive(self, latent_mean: Values, latent_variance: Values) -> Predictive:
        mean = self._normal(latent_mean)
        return _predictive(self.process.marginal, mean, latent_variance, self.scale)


def _predictive(
    marginal: Marginal, normal_mean: Values, latent_variance: Values, scale: Values
) -> Predictive:
    # Where the mean is unknown, so is the variance.
    variance = scaled(latent_variance, scale**2) + 0 * normal_mean
    return Predictive(marginal, normal_mean, variance)
